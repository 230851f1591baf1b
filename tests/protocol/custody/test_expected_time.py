"""Files take the routes that deliver them soonest, by measured waits and capacities."""

import pytest

from ferryd.protocol.common.events import ChunksLost
from support.sim.field import DAY, HOUR, KB, MB, MINUTE, URGENT, Field, carried, overdue
from support.sim.network import events, file_bytes_sent, inbox, queued

# Unlike routes side by side


@pytest.mark.parametrize(("round", "radio"), [(20 * MINUTE, 1200), (24.0, 60_000)])
def test_photos_take_the_bus_and_an_alarm_takes_the_thin_radio(field, round, radio):
    hut, base = field.gateway("hut", "valley"), field.gateway("base", "valley")
    field.wire(hut, base, bytes_per_second=radio)
    bus = field.mobile("bus")
    field.shuttle(bus, [hut, base], round, stay=4.0, bytes_per_second=2.5 * MB)
    field.run(3.8 * round)
    photos = field.send(hut, base, "photos", 6 * MB)
    field.run(0.1 * round)
    alarm = field.send(hut, base, "alarm", 100, URGENT)

    alarm.wait(within=10)
    photos.wait(within=round)
    assert carried(hut, bus) > 4 * MB
    assert file_bytes_sent(hut) < 6.05 * MB
    assert not carried(base, bus)


@pytest.mark.parametrize("scale", [1, pytest.param(1000, marks=pytest.mark.long)])
def test_a_frequent_small_drone_and_a_rare_large_bus_each_carry_what_they_can(field, scale):
    hut, base = field.sites("hut", "base")
    drone, bus, round = field.mobile("drone"), field.mobile("bus"), 900 * scale
    field.shuttle(drone, [hut, base], round / 6, start=10, bytes_per_second=10 * KB)
    field.shuttle(bus, [hut, base], round, stay=6.0, bytes_per_second=2.5 * MB)
    field.run(3.05 * round)
    survey = field.send(hut, base, "survey", 5 * MB)
    field.run(0.05 * round)
    note = field.send(hut, base, "note", 200)

    note.wait(within=round / 3)
    survey.wait(within=1.6 * round)
    assert carried(hut, drone) > 40 * KB
    assert carried(hut, bus) > 4.7 * MB
    assert not events(hut, ChunksLost)


def test_two_routes_carry_at_once_and_nothing_is_sent_twice(field, lap):
    hut, base, depot = field.sites("hut", "base", "depot")
    bus, boat, truck = (field.mobile(name, quota_bytes=300 * KB) for name in ("bus", "boat", "van"))
    field.shuttle(bus, [hut, base], lap)
    field.shuttle(boat, [hut, depot], lap, start=0.2 * lap)
    field.shuttle(truck, [depot, base], lap, start=0.85 * lap)
    field.run(4.9 * lap)
    survey = field.send(hut, base, "survey", 3 * MB)

    survey.wait(within=9 * lap)  # the bus alone needs twelve rounds
    field.deliver(hut, within=3 * lap)
    assert min(carried(bus, base), carried(truck, base)) > 0.8 * MB
    assert file_bytes_sent(hut) == carried(bus, base) + carried(truck, base) == 3 * MB


def film_from_a_deep_source(field, lap, **mesh):
    """Send 4 MB by two gateways, one of whose mobiles carries three times as much as the other's.
    Returns the file bytes that went each way between any two hosts, by their names."""
    camera, relay = field.node("camera", "farm"), field.node("relay", "farm")
    north, south = field.gateway("north", "farm"), field.gateway("south", "farm")
    for other in (camera, north, south):
        field.wire(relay, other, **mesh)
    (base,) = field.sites("base")
    field.shuttle(field.mobile("coach", quota_bytes=750 * KB), [north, base], lap)
    field.shuttle(field.mobile("van", quota_bytes=250 * KB), [south, base], lap, start=0.2 * lap)
    field.run(2.8 * lap)
    field.send(camera, base, "film", 4 * MB).wait(within=6 * lap)  # the coach alone needs 6.7
    field.run(2)
    return {(a.settings.name, b.settings.name): carried(a, b) for a, b in field.wires}


@pytest.mark.parametrize("lap", [pytest.param(60.0, marks=pytest.mark.long), 60_000.0])
def test_a_deep_source_divides_a_file_between_two_gateways_as_their_buses_can_carry(field, lap):
    moved = film_from_a_deep_source(field, lap, bytes_per_second=500 * KB)
    assert 2 < moved["north", "coach"] / moved["south", "van"] < 4.5
    assert moved["camera", "relay"] == moved["coach", "base"] + moved["van", "base"] == 4 * MB
    assert moved["north", "relay"] + moved["south", "relay"] < 0.25 * 4 * MB
    assert moved["relay", "camera"] == moved["coach", "north"] == moved["van", "south"] == 0


def test_a_gateway_does_not_hand_cargo_back_to_the_mobile_that_is_unloading_it(field):
    """From the pier, the boat leads to the farm too: back to the hut, and then by the bus."""
    pier, depot = field.gateway("pier", "town"), field.gateway("depot", "town")
    field.wire(pier, depot, bytes_per_second=500 * KB)
    hut, farm = field.sites("hut", "farm")
    boat, lap = field.mobile("boat"), 1000
    field.shuttle(boat, [hut, pier], lap)
    field.shuttle(field.mobile("bus"), [hut, depot], 3 * lap)
    field.shuttle(field.mobile("truck"), [depot, farm], lap)
    field.run(10 * lap)
    field.send(hut, farm, "film", MB).wait(within=6 * lap)
    assert carried(boat, pier) == MB
    assert carried(pier, boat) == 0


def test_two_gateways_move_only_a_part_of_their_cargo_to_even_out(field):
    moved = film_from_a_deep_source(field, lap=200)
    assert moved["north", "relay"] + moved["south", "relay"] < 0.3 * 4 * MB


def test_cargo_changes_hands_where_a_bus_meets_a_boat(field, lap):
    hut, island = field.sites("hut", "island")
    bus, boat = field.mobile("bus"), field.mobile("boat")
    field.shuttle(bus, [hut, boat], lap)
    field.shuttle(boat, [island], lap, start=0.75 * lap)
    field.run(3.9 * lap)
    there, back = (
        field.send(hut, island, "there", 300 * KB),
        field.send(island, hut, "back", 200 * KB),
    )

    there.wait(within=lap)
    back.wait(within=2.3 * lap)
    for sender in (hut, island):
        field.deliver(sender, within=3 * lap)
    assert (carried(bus, boat), carried(boat, bus)) == (300 * KB, 200 * KB)


# Short contacts


@pytest.mark.parametrize("contact_bytes", [24 * KB, 8 * KB, 3 * KB])
@pytest.mark.parametrize("round", [2 * MINUTE, 33 * HOUR])
def test_every_contact_makes_progress_however_short(field, round, contact_bytes):
    hut, base = field.sites("hut", "base")
    bus = field.mobile("bus")
    field.shuttle(bus, [hut, base], round, stay=contact_bytes / 1200, bytes_per_second=1200)
    field.run(5.9 * round)
    photo = field.send(hut, base, "photo", 20 * KB)
    field.run(round)
    note = field.send(hut, base, "note", 100)

    note.wait(within=3 * round)
    photo.wait(within=(3 + 20 * KB / (0.6 * contact_bytes - KB)) * round)
    field.deliver(hut, within=4 * round)
    assert not events(hut, ChunksLost)


def test_fragments_cross_several_hops_through_restarts_and_duplicated_frames(field):
    hut, depot, port = field.sites("hut", "depot", "port")
    office = field.node("office", "port")
    field.wire(port, office)
    bus, boat, round = field.mobile("bus"), field.mobile("boat"), 10 * MINUTE
    radio = {"bytes_per_second": 2400, "duplication": 0.1}
    field.shuttle(bus, [hut, depot], round, stay=6.0, **radio)
    field.shuttle(boat, [depot, port], round, stay=3.0, start=0.6 * round, **radio)
    field.run(5.9 * round)
    photo = field.send(hut, office, "photo", 40 * KB)
    field.every(1.37 * round, lambda: field.restart(*field.hosts), start=round)

    photo.wait(within=25 * round)
    field.deliver(hut, within=6 * round)
    field.run_until(lambda: not field.leftovers(), 6 * round, round / 4)
    assert list(inbox(office)) == ["hut/photo"]
    assert not office.disk.connect().execute("SELECT * FROM fragments").fetchall()


# Timetables that change


@pytest.mark.parametrize("round", [20.0, 20 * MINUTE, 5.5 * HOUR])
def test_a_file_leaves_by_the_truck_when_the_bus_is_gone_though_the_gateways_restart(field, round):
    west, east = field.sites("west", "east")
    bus, truck = field.mobile("bus"), field.mobile("truck")
    timetable = field.shuttle(bus, [west, east], round)
    field.shuttle(truck, [west, east], 12 * round, start=round / 4)
    field.every(2.9 * round, lambda: field.restart(west, east), start=2.8 * round)
    timetable.until = 25 * round
    field.run(26 * round)

    field.send(west, east, "report", 100 * KB).wait(within=17 * round)
    assert carried(truck, east) == 100 * KB


def rounds_until_a_wiped_load_arrives(field, round, drops):
    hut, base = field.sites("hut", "base")
    bus = field.mobile("bus")
    field.shuttle(bus, [hut, base], round, drops=drops)
    field.run(3.9 * round)
    log = field.send(hut, base, "log", 50 * KB)
    field.run(0.45 * round)
    assert queued(bus)
    field.restart(bus, wipe=True)
    return log.wait(within=6 * round) / round


@pytest.mark.parametrize("round", [5 * MINUTE, DAY])
def test_a_link_that_flickers_does_not_delay_the_resend_of_a_lost_load(field, round):
    steady = rounds_until_a_wiped_load_arrives(Field(), round, drops=0)
    assert rounds_until_a_wiped_load_arrives(field, round, drops=8) < steady + 0.1


def test_gateways_that_have_just_restarted_still_know_which_mobile_carries_more(field, lap):
    hut, base = field.sites("hut", "base")
    drone, bus = field.mobile("drone"), field.mobile("bus")
    field.shuttle(drone, [hut, base], lap, start=0.2 * lap, bytes_per_second=50 * KB)
    field.shuttle(bus, [hut, base], 3 * lap, bytes_per_second=2 * MB)
    field.run(10.9 * lap)
    survey = field.send(hut, base, "survey", 2 * MB)
    field.run(0.05 * lap)
    expected = survey.listing["expected_seconds"]

    field.restart(*field.hosts)
    field.run(0.05 * lap)
    assert survey.listing["expected_seconds"] == pytest.approx(expected, abs=lap)
    survey.wait(within=3 * lap)


def test_monthly_rounds_carry_files_for_a_year_and_nothing_is_forgotten_or_abandoned(field):
    station, port, town, city = field.sites("station", "port", "town", "city")
    month = 30 * DAY
    for number, stops in enumerate([(station, port), (port, town), (town, city)]):
        # Each leaves just before the one that it connects with arrives.
        field.shuttle(field.mobile(f"ship{number}"), stops, month, start=number * 14 * DAY)
    field.run(6.1 * month)
    logs = []
    for number in range(12):
        logs.append(field.send(station, city, f"log{number}", 20 * KB))
        field.run(month)
        assert not [each for host in field.hosts for each in overdue(host)]

    for log in logs:
        log.wait(within=5 * month)
    field.deliver(station, within=6 * month)
    assert file_bytes_sent(station) == 12 * 20 * KB
    assert "abandoned" not in field.drops()


def test_a_mobile_that_carries_less_than_a_chunk_helps_a_larger_one():
    field, lap = Field(), 600
    hut, base = field.sites("hut", "base")
    bus, bike = field.mobile("bus"), field.mobile("bike")
    field.shuttle(bus, [hut, base], lap, stay=20, bytes_per_second=1200)
    field.shuttle(bike, [hut, base], lap, stay=5, start=0.25 * lap, bytes_per_second=1200)
    field.run(3.1 * lap)
    field.send(hut, base, "log", 60 * KB).wait(within=5 * lap)
    assert carried(hut, bike) > 6 * KB


def test_a_gateway_loads_its_mobile_with_what_was_meant_for_the_thin_link(field):
    (logger, hut), (base,) = field.cluster("hut"), field.sites("base")
    field.wire(hut, base, bytes_per_second=1200)
    field.run(60)
    log = field.send(logger, base, "log", MB)
    field.run(10)
    field.shuttle(field.mobile("bus"), [base, hut], 10)
    log.wait(within=45)  # the link needs 14 s for each chunk


def test_a_chunk_does_not_shuttle_between_two_stops_of_a_tiny_mobile():
    field, lap = Field(), 6000
    base, farm, hut = field.sites("base", "farm", "hut")
    bus, truck = field.mobile("bus"), field.mobile("truck")
    field.shuttle(bus, [base, farm, hut], lap, stay=3.5, bytes_per_second=1200)
    field.shuttle(truck, [farm, base], lap / 9, start=50)
    field.run(4.5 * lap)
    field.send(base, hut, "log", 6 * KB).wait(within=6 * lap)
    assert carried(base, truck) + carried(farm, truck) < 30 * KB
