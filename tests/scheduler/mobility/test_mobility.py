"""The rules of a mobile that chooses its routes, tested on queue lengths with no real data."""

from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ferryd.scheduler.mobility.itinerary import Itinerary, Rule
from ferryd.scheduler.mobility.logbook import Logbook, VisitTotals
from ferryd.scheduler.mobility.pickups import (
    MAX_MOBILES,
    Demand,
    Offer,
    Sighting,
    StationQueues,
    StationVisit,
    Waiting,
    allot,
)
from ferryd.scheduler.mobility.route_selector import RouteSelector
from support.sim.flights import route

COMMODITY, MOBILE = b"to b", b"drone"


def offer(fares, on=None, bars=None, packets=inf, is_binding=False):
    return Offer(fares, on or next(iter(fares)), bars or {}, packets, 100, 400, is_binding)


def visit_at(now, station, packets, its_offer, mobile=MOBILE, mobiles=(MOBILE,)):
    visit = StationVisit(now, station, mobile, its_offer)
    station.count(now, {COMMODITY: Waiting(packets, mobiles)})
    return visit


class Backlog:
    """A stand-in for the mobile's queues: the packets aboard for each stop."""

    def __init__(self, **aboard):
        self.queues = {f"to {stop}".encode(): packets for stop, packets in aboard.items()}

    def aboard(self):
        return self.queues

    def dropoff_stops(self, commodity):
        return {commodity.decode()[3:]}

    def stops_with_cargo(self):
        return {stop for commodity in self.queues for stop in self.dropoff_stops(commodity)}

    def room(self, commodity):
        return inf


def make_selector(*routes, backlog=None, **terms):
    return RouteSelector(0, Itinerary(routes, **terms), backlog or Backlog(), Logbook())


def fly(selector, seconds, now=0.0):
    """Follow the advice for `seconds`, and return each route's share of the time."""
    began, shares = now, dict.fromkeys((each.name for each in selector.itinerary.routes), 0.0)
    while now < began + seconds:
        if taken := selector.itinerary.route(selector.advise(now).route or ""):
            now += taken.seconds
            shares[taken.name] += taken.seconds
            for stop in taken.stop_keys:
                selector.note_visit(now, stop, VisitTotals())
            selector.finish(now, taken)
        else:
            now += selector.rest_seconds(now)
    return {name: time / (now - began) for name, time in shares.items()}


@given(st.lists(st.integers(0, 60), min_size=1, max_size=5), st.lists(st.integers(0, 80)))
def test_assigning_in_bulk_equals_putting_each_packet_where_fare_and_queue_are_least(
    fares, arrivals
):
    fares = {f"r{n}": fare for n, fare in enumerate(fares)}
    station, queues, total = StationQueues(0), dict.fromkeys(fares, 0), 0
    for count in arrivals:
        for _ in range(count):
            queues[min(fares, key=lambda name: fares[name] + queues[name])] += 1
        total += count
        visit = visit_at(0, station, total, offer(fares, is_binding=True))
        assert visit.sightings()[COMMODITY].lengths == pytest.approx(queues, abs=1)


def test_under_published_an_assignment_stands_and_only_what_was_decided_is_picked_up():
    station, fares = StationQueues(0), {"slow": 0, "fast": 40}
    assert visit_at(0, station, 100, offer(fares, is_binding=True)).pickups(0) == {}
    visit = visit_at(999, station, 100, offer(fares, bars={COMMODITY: 0}, is_binding=True))
    assert visit.pickups(999) == {COMMODITY: 70}
    visit.take(999, COMMODITY, 70)
    station.count(999, {COMMODITY: Waiting(30, [MOBILE])})
    assert visit.sightings() == {COMMODITY: Sighting(30, {"slow": 0, "fast": 30}, 70)}


def test_by_default_a_route_takes_what_is_worth_its_fare_if_that_passes_the_mobiles_queue():
    fares = {"slow": 10, "fast": 50}

    def pickups(on, bar, now=0):
        return visit_at(now, StationQueues(0), 100, offer(fares, on, {COMMODITY: bar})).pickups(now)

    assert pickups("slow", 99) == {COMMODITY: 100}
    assert pickups("fast", 59) == {COMMODITY: 60}
    assert pickups("fast", 60) == pickups("fast", 60, now=99) == {}
    assert pickups("fast", 60, now=100) == {COMMODITY: 100}


def test_a_station_keeps_a_queue_for_each_route_of_each_mobile_that_could_carry_the_cargo():
    station, both = StationQueues(0), (b"one", b"two")
    for mobile in (*both, b"unrelated"):
        visit_at(0, station, 0, offer({"r": 0}, is_binding=True), mobile, both)
    station.count(0, {COMMODITY: Waiting(90, both)})
    assert [station.lengths(mobile) for mobile in both] == [{COMMODITY: (90, {"r": 45})}] * 2
    assert station.lengths(b"unrelated") == {}


def test_a_station_remembers_a_limited_number_of_mobiles():
    station = StationQueues(0)
    for number in range(MAX_MOBILES + 5):
        station.note_offer(0, bytes([number]), offer({"r": 0}))
    assert list(station.offers) == [bytes([n]) for n in range(5, MAX_MOBILES + 5)]


@given(st.lists(st.tuples(st.integers(1, 500), st.integers(0, 500))), st.integers(1, 1000))
def test_a_visit_is_filled_and_never_overfilled(demands, packets):
    demands = {bytes([n]): Demand(*demand) for n, demand in enumerate(demands)}
    shares = allot(demands, packets)
    assert sum(shares.values()) == min(packets, sum(demand.packets for demand in demands.values()))
    assert all(share <= demands[commodity].packets for commodity, share in shares.items())


def test_the_published_score_is_the_dissertations_formula():
    fast = route("fast", "a b a", 120, pickup=1, cost=6, packets=100)
    other = route("other", "c", 60, duty=0.25, packets=100)
    selector = make_selector(
        fast, other, backlog=Backlog(b=30), rule=Rule.PUBLISHED, k=150, kappa=7
    )
    selector.note_queues(0, "a", {COMMODITY: Sighting(200, {"fast": 80}, 0)}, is_first=True)
    selector.finish(120, fast)
    advice = selector.advise(120)
    assert advice.scores["fast"].total == (80 - 30) * 2 * 100 / 2 + 30 * 100 / 2 - 150 * 6 / 2
    assert advice.scores["other"].total == 7 * 2 * 0.25
    assert advice.pickups == {"a": [COMMODITY], "b": []}


def test_a_queue_is_expected_to_have_grown_but_one_burst_is_no_stream():
    def expected(*lengths):
        selector = make_selector(route("r", "a", 60, packets=1000))
        for minute, length in enumerate(lengths):
            selector.note_queues(
                60 * minute, "a", {COMMODITY: Sighting(0, {"r": 0}, length)}, is_first=True
            )
        return selector.advise(60 * (len(lengths) + 1)).scores["r"].pickups ** 0.5

    assert expected(0, 50, 50) == 100
    assert expected(0, 0, 900) == 0


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 20)), min_size=1, max_size=5))
def test_duties_are_met_from_the_start_however_much_cargo_waits_elsewhere(patrols):
    routes = [route(f"r{n}", f"s{n}", 60 * t, duty=p / 100) for n, (t, p) in enumerate(patrols)]
    busy = route("busy", "b", 60, packets=100)
    shares = fly(make_selector(*routes, busy, backlog=Backlog(b=1e9)), 600 * 60)
    slack = (
        0.01 if sum(each.duty for each in routes) < 0.7 else 0.03
    )  # the busy route needs some time
    assert all(shares[each.name] > each.duty - slack for each in routes)
    assert shares["busy"] > 0


def test_a_costly_patrol_is_flown_no_more_than_its_duty_asks():
    shares = fly(make_selector(route("r", "a", 600, cost=5, duty=0.3)), 10**6)
    assert shares["r"] == pytest.approx(0.3, abs=0.002)


def test_the_default_k_leads_to_the_same_choices_in_any_currency():
    def threshold(currency):
        selector = make_selector(route("r", "a", cost=3 * currency, pickup=currency, packets=100))
        return selector.k * currency

    assert threshold(1) == pytest.approx(threshold(1000))
    assert 150 < threshold(1) < 200


def test_the_default_k_is_ruled_neither_by_an_expensive_route_nor_by_one_that_is_nearly_free():
    def k(*costs):
        return make_selector(*(route(f"r{c}", "a", cost=c, packets=100) for c in costs)).k

    assert k(5) / 2 < k(5, 50) < k(5)
    assert k(5) < k(5, 1e-6) < 10 * k(5)


def test_what_a_visit_moves_is_learnt_where_the_routes_do_not_say():
    selector = make_selector(only := route("r", "a"))
    selector.note_visit(0, "a", VisitTotals(picked_up=700, left_at_station=9000))
    assert selector.packets(only) == 700


@pytest.mark.parametrize("rule", Rule, ids=str)
def test_a_time_scaled_itinerary_scores_in_proportion(rule):
    routes = route("r", "b", 120, cost=2, packets=10), route("p", "c", 60, duty=0.2, packets=10)

    def scores(speed):
        itinerary = Itinerary(routes, rule).time_scaled(speed)
        selector = RouteSelector(0, itinerary, Backlog(b=30), Logbook())
        selector.finish(120 / speed, itinerary.routes[0])
        return [score.total / speed for score in selector.advise(120 / speed).scores.values()]

    assert scores(60) == pytest.approx(scores(1))
