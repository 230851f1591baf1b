"""Tunnels in scenarios."""

import re

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.testbed.run import run
from ferryd.testbed.scenario.read import load
from support.scenarios import ABC, record_of, scenario_of, simulated

TUNNEL = ABC + '[[tunnel]]\nname = "t"\nbetween = ["a", "b"]\n'
FLOW = '\n[[flow]]\nname = "f"\nfrom = "a"\nto = "b"\nkind = "elastic"\n'


def kbit(record, flow="bulk"):
    return record.summary()["flows"][flow]["bytes_per_second"] * 8e-3


def fading(count, *changes, backend="sim"):
    record = record_of(load(f"fading-{count}", ("duration=25", "warmup=5", *changes)), backend)
    run(record)
    return record


@pytest.mark.parametrize("count", [1, 2, 4, 8])
def test_the_fading_scenarios_have_the_published_ceiling(count):
    scenario = load(f"fading-{count}")
    assert len(scenario.links) == count
    assert record_of(scenario).optimum.rate("bulk") * 8e-3 == pytest.approx(930, rel=0.005)


@pytest.mark.long
def test_coding_over_more_paths_beats_one_path_and_both_baselines():
    baselines = [kbit(fading(4, f"tunnel.downlink.mode={mode}")) for mode in ("reno", "fixed-fec")]
    assert max(baselines) < kbit(fading(1)) < kbit(fading(4)) < 930


def test_real_daemons_run_it_through_the_priority_router(namespaces):
    summary = fading(2, "duration=6", "warmup=1", backend="netns").summary()
    flow = summary["flows"]["bulk"]
    assert flow["delivered"] > flow["duplicates"] == 0
    assert all(link["drops"]["spare_repair"] for link in summary["links"].values())


def test_a_path_says_only_how_it_differs_from_its_tunnel():
    text = 'delay = "0.5s"\nloss = "1%"\npaths = [{ metered = true }, { loss = 0, mtu = 600 }]'
    one, other = scenario_of(TUNNEL + text).links
    assert [(x.name, x.profiles[1].delay, x.profiles[1].loss, x.mtu) for x in (one, other)] == [
        ("t-1", 0.5, 0.01, 1500),
        ("t-2", 0.5, 0, 600),
    ]
    assert (one.path.is_metered, other.path.is_metered) == (True, False)


def test_a_fault_cuts_one_path_and_the_other_carries_on():
    paths = 'rate = "1Mbit"\npaths = [{ delay = "10ms" }, { delay = "20ms" }]'
    text = f'duration = 14\nwarmup = 8\n{TUNNEL}{paths}{FLOW}[[fault]]\nat = 4\ncut = "t-1"'
    assert kbit(simulated(text), "f") == pytest.approx(850, rel=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TUNNEL.replace('"b"]', '"a"]'), "two different nodes"),
        (TUNNEL + '[[tunnel]]\nbetween = ["b", "a"]', "repeats a tunnel"),
        (TUNNEL + 'router = "lifo"', "priority"),
        (TUNNEL + '[[fault]]\nat = 1\ncut = ["a", "b"]', 'such as "t-1"'),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(BadInputError, match=re.escape(message)):
        scenario_of(text)
