"""The optimum, against what can be worked out by hand."""

import json
from math import exp

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ferryd.testbed.optimum.solve import solve
from ferryd.testbed.scenario.read import load
from support.netns.daemons import run
from support.scenarios import ABC, FERRY, scenario_of

ROW = ABC + 'link = [{ along = ["a", "b", "c"], payload_rate = "90kB/s" }]\n'


def flows(*specs):
    """Return a scenario's flows. Each spec is "FROM TO [KEYS]"; without keys, the flow is
    elastic."""
    rows = []
    for number, (source, to, *keys) in enumerate(spec.split(" ", 2) for spec in specs):
        keys = keys[0] if keys else "weight = 1"
        rows.append(f'{{ name = "f{number}", from = "{source}", to = "{to}", {keys} }}')
    return f"\nflow = [{', '.join(rows)}]"


def best(text):
    """Return the flows' optimal rates in kB/s, for an approximate comparison."""
    rates = [f["bytes_per_second"] for f in solve(scenario_of(text)).document()["flows"].values()]
    return pytest.approx([rate / 1000 for rate in rates], rel=5e-4, abs=1e-3)


@pytest.mark.parametrize("name", ["line", "ferry-line"])
@pytest.mark.parametrize(
    ("weight", "rates"), [(200, (116.25, 232.5)), (400, (155, 155)), (800, (186, 93))]
)
def test_the_published_optima(name, weight, rates):
    optimum = solve(load(name, [f"flow.long.weight={weight}"]))
    assert (optimum.rate("long") / 1000, optimum.rate("short") / 1000) == pytest.approx(
        rates, rel=2e-4
    )


@settings(max_examples=15)
@given(st.lists(st.floats(0.5, 1000), min_size=3, max_size=3))
def test_a_long_flow_against_a_short_one_on_each_link(weights):
    specs = [f"{ends} weight = {w}" for ends, w in zip(("a c", "a b", "b c"), weights, strict=True)]
    long = 90 * weights[0] / sum(weights)
    assert best(ROW + flows(*specs)) == [long, 90 - long, 90 - long]


def test_routes_add_up_directions_are_independent_and_loss_costs_resends():
    links = """link = [
        { along = ["a", "b", "c"], payload_rate = "90kB/s" },
        { between = ["a", "c"], payload_rate = "40kB/s", loss = "25%", back = { loss = "50%" } },
    ]"""
    assert best(ABC + links + flows("a c", "c a")) == [120, 110]


def test_fixed_rates_come_first_and_share_an_overloaded_link_fairly():
    assert best(ROW + flows('a c rate = "30kB/s"', "a b")) == [30, 60]
    assert best(ROW + flows('a c rate = "1MB/s"', 'a b rate = "20kB/s"', "b c", "a b")) == [
        70,
        20,
        20,
        0,
    ]


def test_no_route_gives_nothing_and_no_limit_gives_null():
    free = ABC + 'link = [{ between = ["a", "b"] }]'
    optimum = solve(scenario_of(free + flows("a c", "a b", 'a b rate = "5kB/s"')))
    assert [optimum.rate(name) for name in ("f0", "f1", "f2")] == [0, None, 5000]


def test_a_link_that_carries_no_acks_or_begins_too_late_gives_nothing():
    for keys in ("back = { loss = 1 }", 'up = 1, down = 1, start = "1h"'):
        text = f'{ABC}link = [{{ between = ["a", "b"], rate = "1Mbit", {keys} }}]'
        assert best(text + flows("a b")) == [0]


def test_bursts_go_as_fast_as_they_can_and_the_optimum_ends_with_the_last():
    assert best(ROW + flows("a c count = 900")) == [90]
    assert best(ROW + flows("a c count = 900", "a b count = 90, start = 19")) == [45, 4.5]
    assert best(ROW + flows("a c count = 900", "a b")) == [15, 75]
    assert best("warmup = 20\n" + ROW + flows("a c count = 900")) == [0]


def test_flows_that_come_and_go_are_averaged_after_the_warm_up():
    text = "duration = 100\nwarmup = 20\n" + ROW + flows("a b", "a b weight = 2, stop = 60")
    assert best(text) == [(30 + 90) / 2, 60 / 2]


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ("packets = 600", 30),
        ('payload_rate = "100kB/s"', 10),
        ('packets = 9, rate = "1Gbit"', 0.45),
    ],
)
def test_a_mobile_carries_what_its_contacts_allow(keys, rate):
    tour = f'tour = [{{ mobile = "bus", stops = ["gw1", "gw2"], stay = 2, travel = 8, {keys} }}]'
    assert best(FERRY + tour + flows("gw1 gw2", "gw2 gw1")) == [rate, rate]


def test_contacts_of_random_length_meet_their_limit_only_sometimes():
    keys = 'up = 2, down = 8, timing = "markov", payload_rate = "100kB/s", packets = 200'
    text = f'{ABC}link = [{{ between = ["a", "b"], {keys} }}]'
    assert best(text + flows("a b")) == [20 * (1 - exp(-1))]


def test_the_command():
    document = json.loads(run("ferry", "lab", "optimum", "line", "--json").stdout)
    assert (document["version"], document["flows"]["short"]) == (1, {"bytes_per_second": 232_500})
    output = run("ferry", "lab", "optimum", "line", "--set", "flow.long.weight=800").stdout
    assert "186 kB/s" in output
