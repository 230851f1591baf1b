"""Scenarios in which a mobile chooses its routes: their optimum, their runs, and their reports."""

import csv
import json

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.testbed import forecast
from ferryd.testbed.optimum.solve import solve
from ferryd.testbed.results import tables
from ferryd.testbed.run import run
from ferryd.testbed.scenario.read import load
from support.netns import daemons
from support.scenarios import ABC, record_of, scenario_of, simulated

SMALL = """
duration = "60 min"
warmup = "20 min"
node = [{ name = "S{1..4}", role = "gateway" }, { name = "drone", role = "mobile" }]
route = [
    { name = "fast", stops = ["S1", "S2"], duration = "30s", cost = 2, pickup_cost = { S1 = 1 } },
    { name = "slow", stops = ["S1", "S2"], duration = "60s" },
    { name = "away", stops = ["S3", "S4"], duration = "60s", duty = "10%" },
]
flow = [{ name = "f", from = "S1", to = "S2", rate = "22kB/min" }]
mobility = { packets = 20, stay = "1s" }
routing.lifetime = "1 day"
"""
MIN_COST = 0.2 * 4 + 8
"""The minimum cost a minute of `SMALL`. The fast route needs a fifth of the time, at 4 a minute,
and picks up 8 packets a minute, at 1 each."""
TWO = (
    "node=[{name='S{1..4}',role='gateway'},{name=['drone','boat'],role='mobile'}]",
    *(f"route.{name}.mobile=['drone','boat']" for name in ("fast", "slow", "away")),
)
"""The `--set` changes that give `SMALL` a second mobile, with the same routes."""


@pytest.fixture(autouse=True)
def _short_forecasts(monkeypatch):
    monkeypatch.setattr(forecast, "MAX_VISITS", 2000)


def backlog(record, start, end):
    """Return the network's mean backlog from `start` to `end`, which are shares of the run."""
    rows = [row for node in record.nodes.values() for row in node.series.rows(record.seconds)]
    chosen = [row for row in rows if start <= row[0] / record.seconds < end]
    return sum(row[3] for row in chosen) / sum(row[1] for row in chosen) * len(record.nodes)


def played(name, *changes):
    run(record := record_of(load(name, changes)))
    return record


# The optimum


@pytest.mark.parametrize(
    ("name", "cost", "shares"),
    [
        ("patrol", 0, {"left": 0.7, "right": 0.2}),
        ("four-stations", 20.4, {"R1": 0.15, "R2": 0.5, "R3": 0.25, "R4": 0.1}),
        ("twelve-stations", 28.32, None),
    ],
)
def test_the_dissertations_optima(name, cost, shares):
    document = solve(load(name)).document()
    assert document["mobility"]["cost_per_minute"] == cost
    assert shares in (None, document["mobility"]["route_share"])
    assert "overload" not in document


def test_a_load_that_cannot_be_carried_is_reported_with_its_bottlenecks():
    flows = (f"{{name='{to}',from='S1',to='{to}',rate='36kB/min'}}" for to in ("S2", "S3"))
    changes = f"flow=[{','.join(flows)}]", "route.fast.stops=['S1','S2','S3']"
    start, share, limits = solve(scenario_of(SMALL, *changes)).overload
    assert (start, share) == (0, 0.5)
    assert limits == [
        "the time of drone",
        "the pick-ups of drone at S1",
        "the duty of drone on away",
    ]
    assert solve(scenario_of(SMALL, *changes, *TWO)).overload is None


def test_a_negligible_bottleneck_is_not_named():
    flows = (
        "{name='f',from='S1',to='S2',rate='90kB/min'},{name='g',from='S3',to='S4',interval='9h'}"
    )
    limits = solve(scenario_of(SMALL, f"flow=[{flows}]", "route.away.duty=0")).overload.limits
    assert "the time of drone" in limits
    assert not any("S3" in limit for limit in limits)


def test_an_optimum_of_unlimited_visits_says_so():
    assert not list(tables.caveats(solve(scenario_of(SMALL))))
    (caveat,) = tables.caveats(solve(scenario_of(SMALL.replace("packets = 20,", ""))))
    assert caveat.startswith("Nothing limits what a call moves")


@pytest.mark.parametrize(
    ("link", "limit"),
    [
        ('{ along = ["a", "b", "c"], payload_rate = "5kB/s" }', "the link "),
        ('{ between = ["a", "b"] }', "the lack of any way from a to c"),
    ],
)
def test_an_overload_with_no_mobile_is_reported_too(link, limit):
    flow = 'flow = [{ name = "f", from = "a", to = "c", rate = "10kB/s", start = 7 }]'
    document = solve(scenario_of(f"{ABC}link = [{link}]\n{flow}")).document()
    assert "mobility" not in document
    assert document["overload"]["start"] == 7
    assert document["overload"]["limits"][0].startswith(limit)


def test_the_cost_is_a_mean_over_the_phases_and_with_no_flow_that_of_the_duties():
    half = solve(scenario_of(SMALL, "flow.f.stop=40min")).mobility
    assert half["cost_per_minute"] == pytest.approx(MIN_COST / 2)
    idle = solve(scenario_of(SMALL, "flow=[]", "route.away.cost=30")).mobility
    assert idle == {"cost_per_minute": 3, "route_share": {"fast": 0, "slow": 0, "away": 0.1}}


def test_a_visit_is_limited_by_its_link_rate_too():
    thin = ("mobility.payload_rate=10kB/s", "flow.f.rate=1MB/min")
    assert solve(scenario_of(SMALL, *thin)).rate("f") == pytest.approx(0.9 * 10_000 / 30, rel=0.001)


def test_the_command_prints_the_cost_and_the_limits():
    result = daemons.run("ferry", "lab", "optimum", "patrol", "--set", "flow.S1-S2.rate=90kB/min")
    assert result.returncode == 0
    assert "The load cannot be carried: at most 90.9% of every flow's rate can." in result.stdout
    assert "The least cost of those rates is 0 a minute." in result.stdout


# Runs


def test_four_stations_settles_at_the_least_cost_and_meets_its_duties_from_the_start():
    record = played("four-stations", "duration=200min", "warmup=100min")
    assert record.summary()["mobility"]["cost_per_minute"] == pytest.approx(20.4, rel=0.05)
    assert backlog(record, 0.75, 1) < 1.05 * backlog(record, 0.5, 0.75)
    patrolled = sum(
        trip.end - trip.start for trip in record.trip_logs[0].trips if trip.route == "R4"
    )
    assert patrolled / record.seconds == pytest.approx(0.1, abs=0.011)


@pytest.mark.parametrize(("rule", "is_stable"), [("timely", True), ("alternate", False)])
def test_patrol_is_stable_unless_the_mobile_merely_alternates(rule, is_stable):
    record = played("patrol", "duration=80min", f"mobility.rule={rule}")
    assert (backlog(record, 0.75, 1) < 1.2 * backlog(record, 0.25, 0.5)) == is_stable


def test_two_mobiles_carry_a_load_that_one_cannot():
    one, two = (simulated(SMALL, "flow.f.rate=50kB/min", *fleet) for fleet in ((), TWO))
    assert backlog(one, 0.75, 1) > 1.5 * backlog(one, 0.25, 0.5)
    assert backlog(two, 0.75, 1) < 1.1 * backlog(two, 0.25, 0.5)
    assert two.summary()["mobility"]["route_share"]["boat/away"] == pytest.approx(0.1, abs=0.02)


def test_once_the_sources_stop_everything_is_delivered_even_through_faults():
    faults = (
        "fault=[{kill='drone',at='31min',for='3min'},{cut=['drone','S2'],at='5min',for='6min'}]"
    )
    files = "{name='g',kind='file',from='S3',to='S1',size='100kB',count=3,start='25min'}"
    flows = f"flow=[{{name='f',from='S1',to='S2',rate='22kB/min',stop='10min'}},{files}]"
    record = simulated(SMALL, faults, flows, "duration=3h", "mobility.k=1e6")
    assert [(f.sent, f.delivered) for f in record.flows.values()] == [(220, 220), (3, 3)]


def test_a_run_and_its_forecast_agree():
    scenario = scenario_of(SMALL, "duration=2h", "warmup=1h", "mobility.k=60")
    run(record := record_of(scenario))
    summary, expected = record.summary(), forecast.forecast(scenario, 60)
    assert summary["mobility"]["cost_per_minute"] == pytest.approx(MIN_COST, rel=0.05)
    assert expected.cost_per_minute == pytest.approx(MIN_COST, rel=0.05)
    assert expected.delay == pytest.approx(summary["flows"]["f"]["delay_mean"], rel=0.1)


def test_a_greater_k_buys_a_lower_cost_with_a_longer_delay():
    first, *_, last = forecast.sweep(scenario_of(SMALL))
    assert first.cost_per_minute > 1.5 * last.cost_per_minute
    assert first.delay < last.delay / 3


@pytest.mark.parametrize(
    "change",
    [
        "mobility.rule=alternate",
        "flow=[]",
        "flow=[{name='f',from='S1',to='S2',count=5}]",
        "flow.f.rate=50kB/min",
    ],
)
def test_there_is_no_forecast_where_it_would_mean_nothing(change):
    assert forecast.sweep(scenario_of(SMALL, change)) == []


def test_the_report_shows_routes_over_time_and_cost_against_k(tmp_path):
    record = simulated(SMALL, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert all(f'aria-label="{title}"' in page for title in ("Routes over time", "Cost against K"))
    with (tmp_path / "trips.csv").open() as file:
        trips = [row for row in csv.DictReader(file) if float(row["start"]) >= 1200]
    cost = sum(float(trip["cost"]) for trip in trips) / 40
    assert cost == pytest.approx(record.summary()["mobility"]["cost_per_minute"], rel=0.05)
    simulated(ABC, out=tmp_path)
    assert not (tmp_path / "trips.csv").exists()
    assert "mobility" not in json.loads((tmp_path / "summary.json").read_text())


def test_a_run_shorter_than_a_trip_still_has_route_shares():
    summary = simulated(SMALL, "duration=10", "warmup=2").summary()
    assert sum(summary["mobility"]["route_share"].values()) == pytest.approx(1)


def test_real_daemons_choose_and_the_lab_follows_in_scaled_time(namespaces, tmp_path, monkeypatch):
    monkeypatch.setenv("FERRY_LAB_DIR", str(tmp_path))
    pings = "{name='p',kind='ping',from='S3',to='S2',count=3}"
    flows = f"flow=[{{name='f',from='S1',to='S2',rate='22kB/min',count=60}},{pings}]"
    scenario = scenario_of(SMALL, flows, "namespaces.speed=40", "warmup=0", "duration=2h")
    run(record := record_of(scenario, "netns"))
    summary = record.summary()
    assert [flow["delivered"] for flow in summary["flows"].values()] == [60, 3]
    assert summary["flows"]["p"]["delay_mean"] > 60  # on the scenario's clock
    assert sum(trip.picked_up for trip in record.trip_logs[0].trips) >= 60
    assert summary["mobility"]["route_share"]["away"] > 0


# The file


def test_namespaces_may_have_a_shorter_run_unless_it_is_set():
    def span(*changes, **where):
        scenario = load("four-stations", changes, **where)
        return scenario.duration / 60, scenario.warmup / 60

    assert span() == (3000, 1500)
    assert span(is_for_namespaces=True) == (300, 100)
    assert span("duration=500min", is_for_namespaces=True) == (500, 100)
    assert span("duration=60min", is_for_namespaces=True) == (60, 30)
    assert span("warmup=1000min", "duration=2000min", is_for_namespaces=True) == (2000, 1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("route.fast.stops=['S9']", r"'route\[1\].stops' .* must name a node"),
        ("route.fast.stops=['drone']", 'must name nodes with role = "gateway"'),
        ("route.fast.mobile=S1", 'must name nodes with role = "mobile"'),
        (TWO[0], r"'route\[1\].mobile' is missing"),
        ("mobility.stay=20s", "must be at most 15.0 s, for the stops of fast to fit"),
        ("routing.mode=classic", 'need mode = "carry"'),
        ("route=[]", "'mobility' means nothing without a"),
        ("link=[{between=['drone','S1'],up=1,down=1}]", "has S1, whose .* has 'up' and 'down'"),
        ("namespaces.speed=0.5", "'namespaces.speed' is 0.5, but must be a number from 1"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(BadInputError, match=message):
        scenario_of(SMALL, change)


def test_packets_that_would_expire_before_the_mobile_comes_draw_a_warning():
    assert not scenario_of(SMALL).warnings
    (warning,) = scenario_of(SMALL, "routing.lifetime=10min").warnings
    assert "raise 'routing.lifetime'" in warning
