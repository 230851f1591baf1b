"""A mobile that chooses its routes and its stations, as whole nodes in virtual time."""

import json
import random
from dataclasses import replace
from pathlib import Path

import pytest

from ferryd.protocol.common.events import LinkEnded, RoutesLearnt, StoreNews
from ferryd.protocol.mobility import logbook_codec, messages
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.scheduler.mobility.itinerary import Itinerary, Rule
from ferryd.scheduler.mobility.pickups import Offer, Sighting
from ferryd.store.common.disk_api import LOGBOOK
from support.sim.flights import Flight, route, stations
from support.sim.network import MBIT, World, events, has_receipts, inbox, queued, status

WEST = route("west", "a b", packets=50)
EAST = route("east", "c d", packets=50)
FAST = route("fast", "a b", 10, pickup=1, cost=1, packets=50)


def costly(*routes):
    return [replace(each, cost=10) for each in routes]


def deficits(advice):
    return {each["name"]: each["deficit_seconds"] for each in advice["routes"]}


def test_a_station_learns_the_routes_that_visit_there_and_keeps_a_queue_for_each(world):
    a, b, c, _ = stations(world, "a b c d")
    Flight(world, WEST, FAST, EAST, k=30)
    world.run(60)
    world.flow(a, b).send(500)
    world.run(40)
    assert events(a, RoutesLearnt) == [RoutesLearnt("drone", ("west", "fast"))]
    assert events(c, RoutesLearnt) == [RoutesLearnt("drone", ("east",))]
    (drone,) = status(a)["mobility"]["mobiles"]
    assert drone["fares"] == {"west": 0, "fast": 30}
    (queue,) = drone["queues"]
    assert queue["destination"] == "b"
    assert queue["routes"] == {"west": queued(a), "fast": queued(a) - 30}


@pytest.mark.parametrize("rule", Rule, ids=str)
def test_no_visit_moves_more_than_the_visit_limit_in_either_direction(world, rule):
    a, b, c = stations(world, "a b c")
    flight = Flight(world, route("round", "a b c", packets=40), rule=rule)
    world.run(60)
    flows = [world.flow(*ends).send(150) for ends in ((a, c), (b, c), (a, b))]
    world.run(500)
    visits = [event.moved for event in events(flight.mobile, LinkEnded)]
    assert max(visit.sent_packets for visit in visits) == 40
    assert max(visit.received_packets for visit in visits) == 40
    assert all(flow.each_arrived_once() for flow in flows)


@pytest.mark.parametrize("k", [None, 1e9])
@pytest.mark.parametrize("size", [1000, 200_000])
def test_a_stream_that_fills_every_visit_starves_no_file(world, k, size):
    a, b = stations(world, "a b")
    Flight(world, *costly(WEST), k=k)
    world.flow(a, b).send_steadily(4, 900)
    world.run(200)
    a.send_files("b", {"survey": bytes(size)})
    world.run(700)
    assert has_receipts(a)


def test_a_visit_that_is_due_counts_what_its_pick_ups_would_cost(world):
    a, b = stations(world, "a b")
    flight = Flight(world, replace(WEST, cost=5), FAST, k=1e9)
    world.run(100)
    flow = world.flow(a, b).send_steadily(0.3, 1500)
    world.run(2000)
    assert flow.each_arrived_once()
    assert flight.picked_up("fast") < 0.2 * flight.picked_up()


def test_a_costly_route_picks_up_only_what_the_free_one_cannot_carry(world):
    a, b = stations(world, "a b")
    flight = Flight(world, WEST, FAST)
    light = world.flow(a, b).send_steadily(2, 600)
    world.run(700)
    assert light.each_arrived_once()
    assert "fast" not in flight.routes
    heavy = world.flow(a, b).send_steadily(3, 2000)
    world.run(2200)
    assert heavy.each_arrived_once()
    assert flight.picked_up("fast") == pytest.approx(2000, rel=0.1)  # a fifth of the time, at 5/s


@pytest.mark.parametrize(("rule", "arrives"), [(Rule.TIMELY, True), (Rule.PUBLISHED, False)])
def test_a_few_packets_are_not_stranded_behind_a_stream_to_the_same_node(world, rule, arrives):
    a, b, c = stations(world, "a b c")
    routes = route("near", "a b", duty=0.2, packets=50), route("far", "c", cost=1, packets=50)
    Flight(world, *routes, route("look", "c", 60, duty=0.02, packets=50), rule=rule, k=20_000)
    world.flow(a, c).send_steadily(1, 4000)
    world.run(2500)
    few = world.flow(b, c).send(5)
    world.run(1400)
    assert few.each_arrived_once() == arrives


def test_a_mobile_rests_while_no_route_is_worth_its_cost_and_still_delivers_a_few_packets(world):
    a, _, _, d = stations(world, "a b c d")
    flight = Flight(world, *costly(WEST, EAST))
    world.run(3000)
    advice = flight.ask()
    assert (advice["route"], advice["reason"]) == (None, "rest")
    assert len(flight.trips) * 20 < 3000 / 8
    few = world.flow(a, d).send(3)
    world.run(480 + 120 + 60)  # the patience, the grace period, and the trips
    assert few.each_arrived_once()


def test_what_is_sent_before_the_first_trip_is_fetched_once_its_destination_is_known(world):
    a, _, _, d = stations(world, "a b c d")
    flow = world.flow(a, d).send(3)
    flight = Flight(world, *costly(WEST, EAST))
    world.run(62)
    assert flight.routes == ["west", "east", "west"]
    assert queued(flight.mobile) == len(flow.sent_at)


def test_the_mobile_follows_the_demand_even_with_no_duty_to_bring_it_by(world):
    a, b, c, d = stations(world, "a b c d")
    flight = Flight(world, WEST, EAST)
    first = world.flow(a, b).send_steadily(2, 1000)
    world.run(1000)
    before, second = len(flight.trips), world.flow(c, d).send_steadily(2, 3000)
    assert flight.routes.count("west") > 0.8 * before
    world.run(3100)
    assert flight.routes[before + 30 : -5].count("east") > 0.8 * (len(flight.trips) - before - 35)
    assert first.each_arrived_once()
    assert second.each_arrived_once()


@pytest.mark.parametrize("packets", [None, 200])
def test_files_cross_between_clusters_and_their_receipts_come_back(world, packets):
    (west, _), (east, _) = world.cluster("west"), world.cluster("east")
    there = route("there", "west-gw", cost=3, packets=packets)
    flight = Flight(world, there, route("back", "east-gw", cost=3, packets=packets))
    flight.contact_options = {"bytes_per_second": 4 * MBIT}
    files = {"large": world.random.randbytes(3_000_000), **{f"s{n}": b"x" * n for n in range(40)}}
    west.send_files("east", files)
    world.run_until(lambda: has_receipts(west), timeout=1500, step=10)
    assert inbox(east) == {f"west/{name}": content for name, content in files.items()}
    assert flight.picked_up() == pytest.approx(3_000_000 * 12 / 16384, rel=0.02)
    assert flight.routes.count("there") < (20 if packets else 14)


def test_a_flood_of_packets_starves_no_file(world):
    a, b = stations(world, "a b")
    Flight(world, WEST)
    world.flow(a, b).send_steadily(5, 900)
    a.send_files("b", {"log": bytes(100_000)})
    world.run_until(lambda: has_receipts(a), timeout=800, step=10)
    assert queued(a) > 100


def test_a_ping_is_not_left_behind_a_backlog_for_another_node(world):
    a, b, c = stations(world, "a b c")
    Flight(world, route("round", "a b c", packets=100))
    world.run(60)
    world.flow(a, b).send(2000)
    ping = world.flow(a, c).send(1)
    world.run(45)
    assert ping.each_arrived_once()


def test_cargo_changes_mobiles_where_no_one_serves_both_ends(world):
    a, _, c = stations(world, "a b c")
    Flight(world, WEST, name="one")
    Flight(world, route("on", "b c", 35, cost=1, packets=50), name="other")
    flows = [world.flow(*ends).send_steadily(0.5, 600) for ends in ((a, c), (c, a))]
    world.run(1600)
    assert all(flow.each_arrived_once() for flow in flows)


def test_a_slow_free_mobile_gets_the_cargo_before_a_fast_costly_one(world):
    a, b = stations(world, "a b")
    boat = Flight(world, route("sail", "a b", 160, packets=400), name="boat")
    drone = Flight(world, replace(FAST, packets=400), name="drone", patience=1600)
    flow = world.flow(a, b).send_steadily(1.5, 3000)
    world.run(3600)
    assert flow.each_arrived_once()
    assert boat.picked_up() > 10 * drone.picked_up()


def test_a_scheduled_bus_carries_what_it_can_beside_a_costly_mobile(world):
    a, b = stations(world, "a b")
    world.tour(world.mobile("bus"), [a, b], rounds=20, stay=1, travel=49)
    drone = Flight(world, replace(FAST, packets=400), patience=1600)
    flow = world.flow(a, b).send_steadily(1, 1500)
    world.run(1800)
    assert flow.each_arrived_once()
    assert drone.picked_up() < 0.2 * len(flow.sent_at)


def test_what_was_kept_for_a_mobile_that_is_gone_goes_with_another(world):
    a, b = stations(world, "a b")
    free = Flight(world, WEST, name="boat")
    Flight(world, FAST, k=1000)
    world.run(100)
    free.is_grounded = True
    world.run(30)
    flow = world.flow(a, b).send(120)
    world.run(400)
    assert flow.each_arrived_once()


def test_a_mobile_may_stay_at_a_station_for_ever_while_others_visit(world):
    a, b = stations(world, "a b")
    moored = Flight(world, route("round", "a"), name="boat", patience=20)
    moored.is_grounded = True
    world.meet(moored.mobile, a, True)
    Flight(world, WEST)
    flow = world.flow(a, b).send_steadily(1, 100)
    world.run(200)
    assert flow.each_arrived_once()


def test_a_receipt_is_brought_back_within_a_grace_period_however_idle_the_senders_stop(world):
    a, _, _, d = stations(world, "a b c d")
    flight = Flight(world, *costly(WEST, EAST))
    flight.skips = {"d"}
    world.at(30, flight.skips.clear)
    world.at(42, flight.skips.add, "d")
    a.send_files("d", {"note": b"x"})
    world.run(2000)
    flight.skips.clear()
    world.run_until(lambda: inbox(d), step=5)
    assert world.run_until(lambda: has_receipts(a), step=5) <= 120 + 20


def test_a_stop_that_never_answers_does_not_hold_the_mobile(world):
    a, b, c, _ = stations(world, "a b c d")
    flight = Flight(world, WEST, *costly(EAST))
    world.run(60)
    flight.skips = {"c"}
    held, other = world.flow(a, c).send(1000), world.flow(a, b).send_steadily(1, 3000)
    world.run(3100)
    assert other.each_arrived_once()
    assert flight.routes[-60:].count("east") <= 12
    assert {tuple(trip["missed"]) for trip in flight.trips[3:]} == {(), ("c",)}
    flight.skips = set()
    world.run(1500)
    assert held.each_arrived_once()


def test_a_mobile_that_is_full_delivers_however_much_waits(world):
    a, _, c, _ = stations(world, "a b c d")
    routes = (replace(each, packets=300) for each in (WEST, EAST))
    Flight(world, *routes, settings={"memory_bytes": 1_000_000})
    world.run(60)
    flow = world.flow(a, c).send(6000)
    world.run(1.25 * 6000 / 300 * 40)
    assert flow.each_arrived_once()


def test_a_trip_that_overruns_by_days_leaves_no_days_of_patrols_to_make_up(world):
    stations(world, "a b c d")
    flight = Flight(world, WEST, replace(EAST, duty=0.2))
    world.run(205)
    flight.is_grounded = True
    world.run(2000)
    flight.is_grounded, before = False, len(flight.trips)
    world.run(800)
    assert flight.routes[before:].count("east") <= 0.2 * 40 + 7


def test_an_abandoned_route_earns_no_credit_and_is_skipped_for_a_while(world):
    flight = Flight(world, replace(WEST, duty=0.5, cost=8), EAST)
    flight.is_grounded = True
    flight.ask(done="west"), flight.ask(done="east")
    advice = flight.ask(done="east")
    assert advice["route"] == "west"
    assert flight.ask(start="west")["reason"] == "started"
    world.run(5)
    after = flight.ask(abandon="west")
    assert after["route"] == "east"
    assert deficits(after)["west"] > deficits(advice)["west"]
    assert (after["trips"], after["trip"]["cost"]) == (3, pytest.approx(2))
    world.run(20)
    assert flight.ask(done="east")["route"] == "west"


def test_a_trip_that_never_set_out_costs_nothing(world):
    flight = Flight(world, *costly(WEST, EAST))
    flight.is_grounded = True
    advised = flight.ask()["route"]
    world.run(15)
    assert flight.ask(abandon=advised)["spent"] == 0


def test_a_report_that_names_its_trip_counts_once(world):
    flight = Flight(world, *costly(WEST, EAST))
    flight.is_grounded = True
    for report in ("done", "abandon", "done"):
        again = {report: "west", "trip": flight.ask()["trip_number"]}
        assert flight.ask(**again)["trip"]
        world.run(1)
        flight.mobile.crash()
        flight.mobile.start()
        world.run(1)
        assert not flight.ask(**again)["trip"]
    assert [flight.ask()[key] for key in ("trip_number", "trips", "spent")] == [4, 2, 20]


def test_advice_stands_until_it_is_reported_on_or_expires(world):
    flight = Flight(world, WEST, replace(EAST, duty=0.5))
    flight.is_grounded = True
    flight.ask(done="west"), flight.ask(done="east"), flight.ask(done="east")
    assert flight.ask()["route"] == "west"
    world.run(55)
    assert flight.ask()["route"] == "west"
    world.run(10)
    assert (flight.ask()["route"], flight.ask()["reason"]) == ("east", "duty")


def test_a_vehicle_that_ignores_the_advice_loads_and_unloads_all_the_same(world):
    a, _, c, _, stray = stations(world, "a b c d stray")
    flight = Flight(world, WEST, EAST)
    flight.is_grounded = True
    flows = [world.flow(*ends).send(30) for ends in ((c, a), (stray, c), (a, stray))]
    world.tour(flight.mobile, [a, c, stray], rounds=3)
    world.run(40)
    assert all(flow.each_arrived_once() for flow in flows)


def test_a_route_of_the_vehicles_own_choice_sets_the_terms_at_the_stations(world):
    a, b = stations(world, "a b")
    flight = Flight(world, WEST, FAST, k=1000)
    world.run(41)
    flight.is_grounded = True
    world.run(20)
    world.flow(a, b).send(30)
    assert flight.ask(start="FAST")["reason"] == "started"
    world.visit(flight.mobile, a)
    assert queued(a) == 30
    world.meet(flight.mobile, a, True)
    world.run(1)
    flight.ask(start="west")
    world.run(1)
    assert queued(a) == 0


def test_what_is_for_the_mobile_itself_needs_no_route(world):
    (a,) = stations(world, "a")
    flight = Flight(world, route("r", "a", packets=5))
    flight.is_grounded = True
    world.meet(flight.mobile, a, True)
    world.run(1)
    flow = world.flow(a, flight.mobile).send(50)
    world.run(0.2)
    assert flow.each_arrived_once()


def test_a_station_of_an_earlier_release_is_served_too(world):
    """Such a station knows neither offers nor waybills, and hands over all that it has."""
    a, b, _, _ = stations(world, "a b c d")
    a.node._dispatch._visit_agent = None
    Flight(world, *costly(WEST, EAST))
    flow = world.flow(a, b).send_steadily(1, 600)
    world.run(1200)
    assert flow.each_arrived_once()


def test_visits_over_a_link_that_loses_and_reorders_carry_everything_once(world):
    a, b, c, d = stations(world, "a b c d")
    flight = Flight(world, WEST, FAST, EAST)
    flight.contact_options = {"loss": 0.25, "jitter": 0.02, "link_events": False}
    flight.stay = 2
    flows = [world.flow(*ends).send_steadily(0.6, 300) for ends in ((a, b), (b, c), (d, a))]
    world.run(700)
    assert all(flow.each_arrived_once() for flow in flows)


def test_a_mobile_whose_routes_are_removed_is_an_ordinary_one_again(world):
    a, b = stations(world, "a b")
    flight = Flight(world, replace(WEST, packets=1))
    world.run(45)
    flight.is_grounded, drone = True, flight.mobile
    world.run(20)
    drone.crash()
    drone.settings = replace(drone.settings, itinerary=None)
    drone.start()
    flow = world.flow(a, b).send(200)
    world.tour(drone, [a, b], rounds=1)
    world.run(10)
    assert flow.each_arrived_once()
    assert status(a)["mobility"] is None


# The logbook


@pytest.mark.parametrize("rule", [Rule.TIMELY, Rule.PUBLISHED], ids=str)
def test_deficits_knowledge_and_the_trip_under_way_survive_a_power_cut(world, rule):
    a, b, _, _ = stations(world, "a b c d")
    flight = Flight(world, replace(WEST, duty=0.1), replace(EAST, duty=0.3), rule=rule)
    world.flow(a, b).send_steadily(3, 300)
    world.run(286.2)
    before = flight.ask()
    flight.mobile.crash()
    flight.mobile.start()
    world.run(0.01)
    after = flight.ask()
    assert any(deficits(before).values())
    assert deficits(after) == pytest.approx(deficits(before), abs=0.1)
    assert [after[key] for key in ("route", "trips")] == [before["route"], 14]
    assert [each["score"] for each in after["routes"]] == [e["score"] for e in before["routes"]]


def test_a_power_cut_during_a_visit_does_not_make_it_a_missed_stop(world):
    a, b = stations(world, "a b")
    flight = Flight(world, WEST)
    world.run(45)
    flight.is_grounded, drone = True, flight.mobile
    world.run(20)
    flight.ask(done="west")
    world.flow(a, b).send(30)
    world.meet(drone, a, True)
    world.run(3)
    drone.crash()
    world.meet(drone, a, False)
    drone.start()
    world.run(1)
    trip = flight.ask(done="west")["trip"]
    assert (trip["picked_up"], trip["missed"]) == ({"a": 30}, ["b"])


def test_a_mobile_that_is_switched_off_between_all_its_stops_still_meets_its_duties(world):
    a, *_ = stations(world, "a b c d")
    flight = Flight(world, WEST, replace(EAST, duty=0.2))
    a.send_files("b", {"survey": bytes(3_000_000)})
    for leg in range(200):
        world.at(7 + 10 * leg, flight.mobile.crash)
        world.at(9.5 + 10 * leg, flight.mobile.start)
    world.run(2000)
    assert has_receipts(a)
    assert flight.routes[:50].count("east") == pytest.approx(10, abs=1)
    assert not any(trip["missed"] for trip in flight.trips)


def test_a_power_cut_at_any_step_leaves_the_old_logbook_or_the_new():
    outcomes = set()
    for steps in range(10):
        world = World(steps)
        flight = Flight(world, WEST)
        flight.is_grounded, drone = True, flight.mobile
        flight.ask(done="west")
        world.run(1)
        drone.disk.steps_left = steps
        flight.ask(done="west")
        world.run(1)
        drone.crash()
        drone.start()
        world.run(1)
        assert not events(drone, StoreNews)
        outcomes.add(flight.ask()["trips"])
    assert outcomes == {1, 2}


def test_the_routes_may_change_between_two_runs(world):
    stations(world, "a b c d")
    flight = Flight(world, WEST, replace(EAST, duty=0.3))
    world.run(130)
    flight.is_grounded, drone = True, flight.mobile
    owed = deficits(flight.ask(start="west"))["east"]
    world.run(0.1)
    drone.crash()
    routes = route("new", "a e"), replace(EAST, duty=0.3)
    drone.settings = replace(drone.settings, itinerary=Itinerary(routes))
    drone.start()
    world.run(0.01)
    advice = flight.ask()
    assert (advice["route"], advice["overdue"]) == ("new", ["e"])
    assert deficits(advice)["east"] == pytest.approx(owed, abs=0.1)


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda encoded: encoded.replace(b'"trips": 1', b'"trips": 7'), "is damaged"),
        (lambda encoded: b"", "is damaged"),
        (lambda encoded: encoded.replace(b"logbook 1", b"logbook 2"), "is of a later release"),
    ],
)
def test_a_logbook_that_cannot_be_read_is_reported_and_started_afresh(world, corrupt, message):
    flight = Flight(world, WEST)
    flight.is_grounded, drone = True, flight.mobile
    flight.ask(done="west")
    world.run(1)
    drone.crash()
    encoded = corrupt(drone.disk.read(LOGBOOK, 0, 10**6))
    drone.disk.remove(LOGBOOK)
    drone.disk.write(LOGBOOK, [(0, encoded)])
    drone.start()
    world.run(1)
    assert [message in news.text for news in events(drone, StoreNews)] == [True]
    assert flight.ask()["trips"] == 0


def test_a_disk_that_fails_is_reported_once_and_the_advice_goes_on(world):
    flight = Flight(world, WEST, EAST)
    world.run(1)
    flight.mobile.disk.is_failing = True
    world.run(100)
    assert len(flight.trips) == 5
    assert sum("logbook" in news.text for news in events(flight.mobile, StoreNews)) == 1


def test_a_logbook_of_version_1_opens_whole():
    encoded = (Path(__file__).parents[2] / "store/logbook-1").read_bytes()
    book = logbook_codec.decode(encoded)
    assert book.advice.pickups["a"]
    assert book.stops["a"].queues
    assert book.visits["a"].picked_up == 50
    assert json.loads(logbook_codec.encode(book).split(b"\n")[1]) == json.loads(
        encoded.split(b"\n")[1]
    )


# On the wire

OFFER = Offer({"west": 0.0, "fjörd": 1.5}, "fjörd", {b"123456\1": 7.0}, 50, 60.0, 720.0, True)
SIGHTINGS = {b"123456\0": Sighting(90.0, {"west": 90.0, "fjörd": -10.0}, 12.0)}
WAYBILL = messages.Waybill(3, 4, 5.0, True, messages.rows_of(SIGHTINGS))


def test_both_messages_come_back_as_they_were_sent_whatever_a_later_release_adds():
    assert messages.decode_offer(messages.encode_offer(9, OFFER) + b"more") == (9, OFFER)
    assert messages.decode_offer(messages.encode_offer(9, None)) == (9, None)
    waybill = messages.decode_waybill(messages.encode_waybill(WAYBILL, 2) + b"more")
    assert (waybill, waybill.sightings(list(OFFER.fares))) == (WAYBILL, SIGHTINGS)
    with pytest.raises(RejectedError):
        waybill.sightings(["west"])


def test_garbled_messages_are_counted_and_stop_nothing(world):
    a, b = stations(world, "a b")
    flight, rng = Flight(world, WEST, FAST), random.Random(1)
    flight.is_grounded, drone = True, flight.mobile
    world.flow(a, b).send(100)
    world.visit(drone, b)
    world.meet(drone, a, True)
    world.run(1)
    for serial in range(100, 700):
        offer = messages.encode_offer(serial, OFFER)
        waybill = messages.encode_waybill(WAYBILL._replace(offer=2, serial=serial), 2)
        for host, topic, body in (
            (drone, MessageType.OFFER, offer),
            (a, MessageType.WAYBILL, waybill),
        ):
            garbled = bytearray(body[: rng.choice([999, 999, rng.randrange(len(body))])])
            if len(garbled) > 8:
                garbled[rng.randrange(8, len(garbled))] = rng.choice([0, 127, 255])
            host._wake_node()._packets._context.links[0].send_message(topic, bytes(garbled))
        world.run(0.02)
        assert flight.ask()["routes"]
    assert a.node.drops["malformed"] > 100 < drone.node.drops["malformed"]
    world.meet(drone, a, False)
    flight.is_grounded = False
    flow = world.flow(a, b).send(10)
    world.run(400)
    assert flow.each_arrived_once()
