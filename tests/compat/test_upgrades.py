"""The working copy's daemon takes over the `state_dir` of each release, with work half done."""

import shutil
from signal import SIGKILL, SIGTERM

import pytest

from compat.ferrying import SMALL_QUOTA, SPREAD_BYTES, Sites, arriving, damage, ferry_json, states
from support.netns.daemons import contents, wait_for
from support.netns.versions import start_as, upgrade
from support.tiers import further


def case(role, stop, *marks):
    return pytest.param(role, stop, id=f"{role}-{stop.name}", marks=marks)


def arrived_bytes(receiver):
    return sum(each["bytes_arrived"] for each in arriving(receiver))


@pytest.mark.parametrize(
    ("role", "stop"),
    [
        case("sender", SIGKILL),
        case("gateway", SIGTERM),
        case("mobile", SIGKILL),
        case("receiver", SIGTERM),
        case("sender", SIGTERM, pytest.mark.long),
        case("gateway", SIGKILL, pytest.mark.long),
        case("mobile", SIGTERM, pytest.mark.long),
        case("receiver", SIGKILL, pytest.mark.long),
    ],
)
def test_a_file_arrives_once_though_a_holder_of_part_of_it_is_upgraded(net, release, role, stop):
    sites = Sites(net, SMALL_QUOTA)
    west, east, upgraded = sites.west, sites.east, sites.playing(role)[0]
    start_as(net, release, connected=False)
    sites.join()
    west.send(east, net.file("earlier", 1000))
    wait_for(west.has_receipts, "the first receipt")
    sites.part()
    left = SPREAD_BYTES - sites.spread_out(net.file("season", SPREAD_BYTES))["bytes_here"]
    records = [(each["id"], each["name"], each["state"]) for each in west.transfers()]
    known = {each["name"] for each in upgraded.status()["directory"]}

    upgrade(upgraded, release, stop)
    assert [(each["id"], each["name"], each["state"]) for each in west.transfers()] == records
    assert {each["name"] for each in upgraded.status()["directory"]} == known
    assert west.transfers()[-1]["bytes_here"] < SPREAD_BYTES
    # The sender is cut off, so it cannot make up for any chunk that the upgrade has lost.
    sites.join()
    wait_for(lambda: arrived_bytes(east) >= left, "all that had left the sender")

    west.set_link(sites.west_gw, "up")
    wait_for(west.has_receipts, "the receipt")
    assert states(west) == {"earlier": "delivered", "season": "delivered"}
    sent = contents(net.folder / "files")
    assert east.inbox() == {f"west/{name}": content for name, content in sent.items()}
    assert [damage(box) for box in net.boxes] == [[]] * len(net.boxes)


@pytest.mark.parametrize("stop", [SIGKILL, *further(SIGTERM)], ids=lambda stop: stop.name)
def test_files_of_the_outbox_are_each_sent_once_after_an_upgrade(net, release, stop):
    west, east = net.box("west", **{"store.quota": "1MB"}), net.box("east")
    net.wire(west, east, up=False)
    start_as(net, release, connected=False)
    mistake = net.file("mistake", 1000)
    assert west.ferry("cancel", west.send(east, mistake), "--keep").returncode == 0
    files = [net.file(name, 600_000) for name in ("one", "other")]
    (outbox := west.state / "outbox/east").mkdir(parents=True)
    for file in files:
        shutil.copy(file, outbox)
    wait_for(lambda: len(contents(outbox)) == 1, "one to be taken, and one to wait for space")
    files.append(late := net.file("late", 1000))

    upgrade(west, release, stop, while_stopped=lambda: shutil.copy(late, outbox))
    west.set_link(east, "up")
    ended = {"mistake": "cancelled"} | {file.name: "delivered" for file in files}
    wait_for(lambda: states(west) == ended and not contents(outbox), "the receipts")
    assert len(west.transfers()) == len(ended)
    assert east.inbox() == {f"west/{file.name}": file.read_bytes() for file in files}
    assert contents(west.state / "returned") == {"east/mistake": mistake.read_bytes()}
    assert damage(west) == []


ROUTES = """
[[route]]
name = "coast"
stops = ["buoy"]
duration = "2h"
cost = 4
[[route]]
name = "ridge"
stops = ["mast"]
duration = "1h"
cost = 3
duty = "10%"
"""


@pytest.mark.parametrize("stop", [SIGKILL, *further(SIGTERM)], ids=lambda stop: stop.name)
def test_a_mobile_keeps_its_trips_deficits_and_the_trip_under_way_through_an_upgrade(
    net, release, stop
):
    drone, buoy = net.box("drone", role="mobile"), net.box("buoy", role="gateway")
    drone.tables.append(ROUTES)
    net.wire(drone, buoy)
    start_as(net, release)
    wait_for(lambda: buoy.status()["mobility"], "a visit, for the logbook to record")
    drone.set_link(buoy, "down")
    ferry_json(drone, "route", "--done", "coast")
    ferry_json(drone, "route", "--done", "ridge")
    before = ferry_json(drone, "route", "--start", "coast")

    upgrade(drone, release, stop)
    after = ferry_json(drone, "route", "--done", "ridge", "--trip", "2")  # reported already
    kept = ("trips", "spent", "trip_number", "route", "reason")
    assert [after[key] for key in kept] == [2, 7, 3, "coast", "started"]
    owed, still_owed = (advice["routes"][1]["deficit_seconds"] for advice in (before, after))
    assert abs(owed) > 600
    assert still_owed == pytest.approx(owed, abs=60)  # it grows by 0.1 s each second
    assert damage(drone) == []
