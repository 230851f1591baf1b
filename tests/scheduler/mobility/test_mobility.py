"""The rules of a mobile that chooses its routes, on counts alone."""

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

CARGO, MOBILE = b"to b", b"drone"


def offer(fares, on=None, bars=None, packets=inf, is_binding=False):
    return Offer(fares, on or next(iter(fares)), bars or {}, packets, 100, 400, is_binding)


def call_at(now, bookings, packets, its_offer, mobile=MOBILE, mobiles=(MOBILE,)):
    call = StationVisit(now, bookings, mobile, its_offer)
    bookings.count(now, {CARGO: Waiting(packets, mobiles)})
    return call


class Load:
    def __init__(self, **aboard):
        self.cargo = {f"to {stop}".encode(): packets for stop, packets in aboard.items()}

    def aboard(self):
        return self.cargo

    def exits(self, cargo):
        return {cargo.decode()[3:]}

    def bound_for(self):
        return {stop for cargo in self.cargo for stop in self.exits(cargo)}

    def room(self, cargo):
        return inf


def selector(*routes, load=None, **terms):
    return RouteSelector(0, Itinerary(routes, **terms), load or Load(), Logbook())


def fly(pilot, seconds, now=0.0):
    """Returns each route's share of the time."""
    began, shares = now, dict.fromkeys((each.name for each in pilot.itinerary.routes), 0.0)
    while now < began + seconds:
        if taken := pilot.itinerary.route(pilot.advise(now).route or ""):
            now += taken.seconds
            shares[taken.name] += taken.seconds
            for stop in taken.stop_keys:
                pilot.visited(now, stop, VisitTotals())
            pilot.finish(now, taken)
        else:
            now += pilot.rest_seconds(now)
    return {name: time / (now - began) for name, time in shares.items()}


@given(st.lists(st.integers(0, 60), min_size=1, max_size=5), st.lists(st.integers(0, 80)))
def test_booking_in_bulk_is_putting_each_packet_where_fare_and_queue_are_least(fares, arrivals):
    fares = {f"r{n}": fare for n, fare in enumerate(fares)}
    bookings, queues, total = StationQueues(0), dict.fromkeys(fares, 0), 0
    for count in arrivals:
        for _ in range(count):
            queues[min(fares, key=lambda name: fares[name] + queues[name])] += 1
        total += count
        call = call_at(0, bookings, total, offer(fares, is_binding=True))
        assert call.sightings()[CARGO].lengths == pytest.approx(queues, abs=1)


def test_as_published_a_booking_stands_and_only_what_was_decided_is_picked_up():
    bookings, fares = StationQueues(0), {"slow": 0, "fast": 40}
    assert call_at(0, bookings, 100, offer(fares, is_binding=True)).pickups(0) == {}
    call = call_at(999, bookings, 100, offer(fares, bars={CARGO: 0}, is_binding=True))
    assert call.pickups(999) == {CARGO: 70}
    call.take(999, CARGO, 70)
    bookings.count(999, {CARGO: Waiting(30, [MOBILE])})
    assert call.sightings() == {CARGO: Sighting(30, {"slow": 0, "fast": 30}, 70)}


def test_by_default_a_route_takes_what_is_worth_its_fare_if_that_passes_the_mobiles_queue():
    fares = {"slow": 10, "fast": 50}

    def pickups(on, bar, now=0):
        return call_at(now, StationQueues(0), 100, offer(fares, on, {CARGO: bar})).pickups(now)

    assert pickups("slow", 99) == {CARGO: 100}
    assert pickups("fast", 59) == {CARGO: 60}
    assert pickups("fast", 60) == pickups("fast", 60, now=99) == {}
    assert pickups("fast", 60, now=100) == {CARGO: 100}


def test_a_station_keeps_a_queue_for_each_route_of_each_mobile_that_could_carry_the_cargo():
    bookings, both = StationQueues(0), (b"one", b"two")
    for mobile in (*both, b"astray"):
        call_at(0, bookings, 0, offer({"r": 0}, is_binding=True), mobile, both)
    bookings.count(0, {CARGO: Waiting(90, both)})
    assert [bookings.lengths(mobile) for mobile in both] == [{CARGO: (90, {"r": 45})}] * 2
    assert bookings.lengths(b"astray") == {}


def test_a_station_remembers_only_so_many_mobiles():
    bookings = StationQueues(0)
    for number in range(MAX_MOBILES + 5):
        bookings.hear(0, bytes([number]), offer({"r": 0}))
    assert list(bookings.offers) == [bytes([n]) for n in range(5, MAX_MOBILES + 5)]


@given(st.lists(st.tuples(st.integers(1, 500), st.integers(0, 500))), st.integers(1, 1000))
def test_a_call_is_filled_and_never_overfilled(wants, packets):
    wants = {bytes([n]): Demand(*want) for n, want in enumerate(wants)}
    shares = allot(wants, packets)
    assert sum(shares.values()) == min(packets, sum(want.packets for want in wants.values()))
    assert all(share <= wants[cargo].packets for cargo, share in shares.items())


def test_the_published_score_is_the_dissertations_formula():
    fast = route("fast", "a b a", 120, pickup=1, cost=6, packets=100)
    other = route("other", "c", 60, duty=0.25, packets=100)
    pilot = selector(fast, other, load=Load(b=30), rule=Rule.PUBLISHED, k=150, kappa=7)
    pilot.see(0, "a", {CARGO: Sighting(200, {"fast": 80}, 0)}, is_first=True)
    pilot.finish(120, fast)
    advice = pilot.advise(120)
    assert advice.scores["fast"].total == (80 - 30) * 2 * 100 / 2 + 30 * 100 / 2 - 150 * 6 / 2
    assert advice.scores["other"].total == 7 * 2 * 0.25
    assert advice.pickups == {"a": [CARGO], "b": []}


def test_a_queue_is_expected_to_have_grown_but_one_burst_is_no_stream():
    def expected(*lengths):
        pilot = selector(route("r", "a", 60, packets=1000))
        for minute, length in enumerate(lengths):
            pilot.see(60 * minute, "a", {CARGO: Sighting(0, {"r": 0}, length)}, is_first=True)
        return pilot.advise(60 * (len(lengths) + 1)).scores["r"].pickups ** 0.5

    assert expected(0, 50, 50) == 100
    assert expected(0, 0, 900) == 0


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 20)), min_size=1, max_size=5))
def test_duties_are_met_from_the_start_however_much_cargo_calls_elsewhere(patrols):
    routes = [route(f"r{n}", f"s{n}", 60 * t, duty=p / 100) for n, (t, p) in enumerate(patrols)]
    lure = route("lure", "b", 60, packets=100)
    shares = fly(selector(*routes, lure, load=Load(b=1e9)), 600 * 60)
    slack = 0.01 if sum(each.duty for each in routes) < 0.7 else 0.03  # the lure needs some time
    assert all(shares[each.name] > each.duty - slack for each in routes)
    assert shares["lure"] > 0


def test_a_costly_patrol_is_flown_no_more_than_its_duty_asks():
    shares = fly(selector(route("r", "a", 600, cost=5, duty=0.3)), 10**6)
    assert shares["r"] == pytest.approx(0.3, abs=0.002)


def test_the_usual_k_leads_to_the_same_choices_in_any_currency():
    def threshold(currency):
        pilot = selector(route("r", "a", cost=3 * currency, pickup=currency, packets=100))
        return pilot.k * currency

    assert threshold(1) == pytest.approx(threshold(1000))
    assert 150 < threshold(1) < 200


def test_the_usual_k_is_ruled_neither_by_a_dear_route_nor_by_one_that_is_nearly_free():
    def k(*costs):
        return selector(*(route(f"r{c}", "a", cost=c, packets=100) for c in costs)).k

    assert k(5) / 2 < k(5, 50) < k(5)
    assert k(5) < k(5, 1e-6) < 10 * k(5)


def test_what_a_call_moves_is_learnt_where_the_routes_do_not_say():
    pilot = selector(only := route("r", "a"))
    pilot.visited(0, "a", VisitTotals(up=700, left_ashore=9000))
    assert pilot.packets(only) == 700


@pytest.mark.parametrize("rule", Rule, ids=str)
def test_a_hurried_itinerary_scores_in_proportion(rule):
    routes = route("r", "b", 120, cost=2, packets=10), route("p", "c", 60, duty=0.2, packets=10)

    def scores(speed):
        itinerary = Itinerary(routes, rule).time_scaled(speed)
        pilot = RouteSelector(0, itinerary, Load(b=30), Logbook())
        pilot.finish(120 / speed, itinerary.routes[0])
        return [score.total / speed for score in pilot.advise(120 / speed).scores.values()]

    assert scores(60) == pytest.approx(scores(1))
