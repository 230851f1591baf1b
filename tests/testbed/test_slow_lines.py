"""Scenarios with half-duplex links, serial lines and late nodes, in both back ends."""

import json
from pathlib import Path

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import node_file
from ferryd.testbed import node_file_writer
from ferryd.testbed.real.lab import prepare
from support.netns.daemons import run
from support.scenarios import ABC, scenario_of, simulated

FILE = 'kind = "file", size = "5kB"'


def link(keys):
    return f'{ABC}link = [{{ name = "line", between = ["a", "b"], {keys} }}]\n'


@pytest.fixture(params=["sim", pytest.param("real", marks=pytest.mark.netns)])
def summary_of(request, tmp_path):
    def summary(text):
        if request.param == "sim":
            return simulated(text, out=tmp_path / "out").summary()
        request.getfixturevalue("namespaces")
        (file := tmp_path / "test.toml").write_text(text)
        result = run("ferry", "lab", "run", file, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return summary


def test_a_file_crosses_every_kind_of_line_to_a_late_node_despite_an_unplugging(summary_of):
    summary = summary_of(f"""duration = 100
    node = [{{ name = ["a", "b", "c"] }}, {{ name = "late", start = 3 }}]
    link = [
        {{ name = "radio", between = ["a", "b"], baud = 115200, garbled_bytes = "0.05%" }},
        {{ name = "ip", between = ["c", "late"], rate = "1Mbit", duplex = "half" }},
    ]
    channel = [{{ name = "lora", nodes = ["b", "c"], baud = 230400, framing = "kiss" }}]
    fault = [{{ cut = "radio", at = 0, for = 2 }}]
    flow = [{{ name = "log", from = "a", to = "late", {FILE} }}]""")
    (file,) = summary["flows"]["log"]["files"]
    assert (file["copies"], file["arrived"] > 3) == (1, True)
    for name, sender, rate in (("radio", "a", 11_520), ("lora", "b", 23_040), ("ip", "c", 125_000)):
        counters = summary["links"][name]
        assert counters["bytes"] == sum(counters["sent_bytes"].values())
        assert counters["sent_bytes"][sender] > 5000
        assert counters["airtime"] == pytest.approx(counters["bytes"] / rate, rel=0.1)
    assert summary["links"]["radio"]["busiest_hour_airtime"]["a"] > 5000 / 11_520


@pytest.mark.parametrize("framing", ["stream", "kiss"])
def test_a_file_crosses_a_serial_channel_by_way_of_a_node_that_both_ends_hear(framing):
    summary = simulated(
        f"""{ABC}duration = "1h"
        flow = [{{ name = "log", from = "a", to = "c", {FILE} }}]
        [[channel]]
        name = "air"
        nodes = ["a", "b", "c"]
        hears = "line"
        baud = 9600
        framing = "{framing}"
        """
    ).summary()
    assert summary["flows"]["log"]["delivered"] == 1
    assert summary["links"]["air"]["sent_bytes"]["b"] > 5000


def test_a_duty_cycle_holds_across_simulated_restarts():
    summary = simulated(
        link('baud = 9600, duty_cycle = "1%"')
        + """duration = "8h"
        skip_idle = false
        fault = [{ restart = "a", at = "10 min", every = "20 min" }]
        flow = [{ name = "log", kind = "file", from = "a", to = "b", size = "40kB" }]"""
    ).summary()
    assert summary["flows"]["log"]["delivered"] == 1
    assert 20 < summary["links"]["line"]["busiest_hour_airtime"]["a"] <= 36


@pytest.mark.parametrize("keys", ["baud = 9600", 'rate = "1Mbit"'])
def test_idle_traffic_is_counted_only_without_skipping(keys):
    def idle_bytes(*changes):
        record = simulated(link(keys) + 'duration = "2h"\nwarmup = "1h"', *changes)
        counters = record.summary()["links"]["line"]
        assert counters["after_warmup"]["bytes"] < counters["bytes"]
        return counters["after_warmup"]["bytes"]

    assert idle_bytes() == 0 < idle_bytes("skip_idle=false")


def test_a_late_node_is_not_heard_before_it_starts():
    text = link('rate = "1Mbit"') + "duration = 10"
    sent = simulated(text, "node.b.start=20").summary()["links"]["line"]["sent_bytes"]
    assert sent["b"] == 0 < sent["a"]


@pytest.mark.parametrize(
    ("keys", "hint"),
    [
        ('rate = "320bit", rate_hint = true', 40),
        ('rate = "1Mbit"', None),
        ('baud = 9600, rate = "9600bit", duplex = "full"', None),
        ('baud = 9600, rate = "1200bit", framing = "kiss", mtu = 255, preamble = "5ms"', 150),
        ('baud = 9600, rate = "1200bit", rate_hint = false, duty_cycle = "0.5%"', None),
    ],
)
def test_real_daemons_are_told_what_simulated_nodes_are(keys, hint):
    scenario = scenario_of(link(keys))
    settings = scenario.settings_of(scenario.nodes[0])
    assert dict(settings.rates).get("to-b") == hint
    ports = {each.device: each.device for each in settings.serial_links}
    text = node_file_writer.node_file(settings, ["to-b"], ports=ports)
    read = node_file.parse(Path("/a.toml"), text).settings
    for field in ("rates", "serial_links"):
        assert repr(getattr(read, field)).replace("/to-b", "to-b") == repr(getattr(settings, field))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (link('framing = "kiss"'), "means nothing without 'baud'"),
        (link('turnaround = "1s"'), 'means nothing without duplex = "half"'),
        (link('baud = 9600, back = { jitter = "1s" }'), "means nothing beside 'baud'"),
        (link("baud = 9600, mtu = 9000"), "from 200 to 1500"),
        (link("rate_hint = true"), "the link has no 'rate'"),
        (
            ABC
            + 'channel = [{ name = "c", nodes = ["a", "b", "c"], baud = 300, duplex = "full" }]',
            'must be "half" on a channel of over two nodes',
        ),
    ],
)
def test_keys_that_do_not_go_together_are_refused(text, message):
    with pytest.raises(BadInputError, match=message):
        scenario_of(text)


def test_real_serial_lines_are_not_sped_up():
    with pytest.raises(BadInputError, match="cannot be sped up"):
        prepare(scenario_of(link("baud = 9600") + "namespaces.speed = 10"))


@pytest.mark.parametrize(
    ("keys", "bytes_per_second"),
    [
        ("baud = 9600", 480),
        ('baud = 9600, duplex = "full"', 960),
        ('baud = 9600, duty_cycle = "1%"', 9.6),
    ],
)
def test_the_optimum_allows_for_half_duplex_and_duty_cycles(keys, bytes_per_second):
    flows = (
        f'{{ name = "{a}", kind = "elastic", from = "{a}", to = "{b}" }}' for a, b in ("ab", "ba")
    )
    record = simulated(link(keys) + f"duration = 1\nflow = [{', '.join(flows)}]")
    best = record.optimum.document()["flows"]["a"]["bytes_per_second"]
    assert best == pytest.approx(bytes_per_second * 1000 / 1028, rel=0.01)


def test_a_run_may_be_cut_short_before_its_probes_begin():
    flow = 'flow = [{ name = "probe", from = "a", to = "b", interval = 1, start = 30 }]'
    summary = simulated(link("baud = 9600") + flow, "duration=5").summary()
    assert summary["flows"]["probe"]["sent"] == 0
    assert summary["warnings"] == ["'duration' is over before 1 flow"]
