"""Contact schedules: tours, links that go up and down, and contact plans."""

from collections import Counter
from itertools import islice, pairwise
from statistics import fmean, pstdev

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.testbed.scenario.read import load
from support.scenarios import ABC, FERRY, scenario_of, simulated

NAMES = 'names = { 1 = "bus", 2 = "gw1", 3 = "gw2" }'


def windows(scenario, count):
    (schedule,) = scenario.schedules
    return list(islice(schedule.windows(scenario.seed), count))


def tour(moves, seed=None):
    keys = f'mobile = "bus", stops = "gw{{1..3}}", stay = 1, travel = 1, moves = {moves}'
    return scenario_of(f"{FERRY}tour = [{{ {keys} }}]", seed=seed)


def planned(plan, keys=NAMES):
    return {"text": f'{FERRY}plan = [{{ file = "plan", {keys} }}]', "files": {"plan": plan}}


def test_the_demo_mobile_is_at_one_gateway_at_a_time():
    demo = load("demo")
    stops = [(w.start, w.end, demo.links[w.link].ends[1].name) for w in windows(demo, 3)]
    assert stops == [(2, 4, "west-gw"), (6, 8, "east-gw"), (10, 12, "west-gw")]


@pytest.mark.parametrize(
    ("moves", "steps"),
    [
        ('"random"', [0, 0.5, 0.5]),
        ("{ on = 0.8, stay = 0.15, back = 0.05 }", [0.15, 0.8, 0.05]),
        ("[[0.3, 0.7, 0], [0, 0.3, 0.7], [0.7, 0, 0.3]]", [0.3, 0.7, 0]),
    ],
)
def test_a_markov_tour_moves_by_its_chances(moves, steps):
    seen = Counter((b.link - a.link) % 3 for a, b in pairwise(windows(tour(moves), 10_001)))
    assert [seen[step] / 10_000 for step in range(3)] == pytest.approx(steps, abs=0.015)


def test_a_tours_mean_contact_rates_match_its_visits():
    scenario = tour("[[0, 0.9, 0.1], [0.5, 0, 0.5], [0.2, 0.2, 0.6]]")
    visits = Counter(window.link for window in windows(scenario, 20_000))
    rates = {each.link: each.per_second for each in scenario.schedules[0].mean_contacts(60)}
    assert rates == pytest.approx(
        {link: count / 40_000 for link, count in visits.items()}, rel=0.04
    )


def test_a_tour_follows_its_seed():
    one, again, other = (windows(tour('"random"', seed), 30) for seed in (1, 1, 2))
    assert one == again != other


def test_a_link_can_be_up_and_down_by_turns():
    text = ABC + 'link = [{ between = ["a", "b"], up = 2, down = 8, start = 5 }]'
    assert [span[1:] for span in simulated(text, "duration=26").contacts] == [
        (5, 7),
        (15, 17),
        (25, 26),
    ]
    markov = windows(scenario_of(text, "link.1.timing=markov"), 5000)
    ups, downs = [w.end - w.start for w in markov], [b.start - a.end for a, b in pairwise(markov)]
    assert [fmean(ups), pstdev(ups), fmean(downs)] == pytest.approx([2, 2, 8], rel=0.06)


def test_a_plan_carries_packets_at_its_times_rates_and_ranges():
    plan = "".join(
        f"a contact +{start} +{start + 5} {a} {b} 50000\n"
        for start, gateway in ((0, 3), (10, 2), (30, 3))
        for a, b in ((1, gateway), (gateway, 1))
    )
    case = planned(plan + "a range +0 +99 1 3 0.25")
    flow = '\nflow = [{ name = "f", from = "gw1", to = "gw2", count = 20 }]'
    record = simulated(case["text"] + flow, files=case["files"])
    assert record.warnings == []
    assert record.flows["f"].delivered == 20
    assert 30.75 < record.flows["f"].delays.mean < 34
    assert [(span.link.name, span.start) for span in record.contacts] == [
        ("gw2~bus", 0),
        ("gw1~bus", 10),
        ("gw2~bus", 30),
    ]
    assert {link.name: link.is_emulated for link in record.scenario.links} == {
        "gw2~bus": True,
        "gw1~bus": False,
    }


def test_each_direction_has_its_own_rate_and_a_change_of_rate_breaks_no_contact():
    case = planned("a contact +0 +20 1 2 100\na contact +0 +9 2 1 300\na contact +9 +20 2 1 500")
    rates = [
        [profile.bytes_per_second for profile in w.profiles]
        for w in windows(scenario_of(**case), 9)
    ]
    assert rates == [[300, 100], [500, 100]]
    assert [span[1:] for span in simulated(**case).contacts] == [(0, 20)]


def test_the_scenario_may_skip_the_start_and_set_the_link_keys():
    case = planned(
        "100 CONN 1 2 up\n130 CONN 1 2 down\n140 CONN 2 1 up",
        NAMES + ', skip = 110, rate = "8kbit"',
    )
    first, last = windows(scenario_of(**case), 9)
    assert (first[:2], last[:2]) == ((0, 20), (30, float("inf")))
    assert first.profiles[0].bytes_per_second == 1000


def test_unusable_entries_of_a_plan_draw_warnings():
    plan = "a contact +0 +9 1 2 5000\na contact +0 +9 1 7 5000\na contact +9 +3 1 2 5000"
    message = "\n".join(scenario_of(**planned(plan)).warnings)
    assert "skipped 1 item with no contact: 1 ending no later than the start (line 3)" in message
    assert "left out 1 contact of nodes that are not in the scenario (7)" in message
    assert "gave 1 one-way contact a like way back" in message


@pytest.mark.parametrize(
    ("plan", "keys", "message"),
    [
        ("1 2 0 9 1 0", "skip = 0", "has no contact between these nodes; left out 2 contacts"),
        ("hello", NAMES, "'plan[1].file' is no use"),
        ("1 2 0 9 1 0", 'names = { 1 = "buss" }', "did you mean 'bus'?"),
    ],
)
def test_an_unusable_plan_is_refused(plan, keys, message):
    with pytest.raises(BadInputError) as raised:
        scenario_of(**planned(plan, keys))
    assert message in str(raised.value)
