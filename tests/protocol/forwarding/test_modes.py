"""The dissertation's modes, on its networks with a smaller time scale and smaller contacts."""

import pytest

from ferryd.daemon.telemetry.event_text import describe
from ferryd.protocol.common.events import OtherMode
from ferryd.protocol.common.settings import Mode, Tuning
from ferryd.testbed.scenario.read import built_in
from support.scenarios import simulated
from support.sim.network import events, has_receipts, inbox, packets_received, queued, status

PUBLISHED = [Mode.CLASSIC, Mode.TWO_SCALE, Mode.SOURCE_ROUTED]


def run(scenario, mode, *changes):
    return simulated(built_in()[scenario].read_text(), f"routing.mode={mode}", *changes).summary()


def ferry_line(mode, *changes):
    """Run `ferry-line` with a fortieth of its time scale.

    A fortieth of its time between contacts would be too short, so contacts are 0.5 s apart and each
    moves 300 packets, twice the time scale.
    """
    tour = ("tour.bus.stay=0.2", "tour.bus.travel=0.3", "tour.bus.packets=300")
    tuning = ("routing.time_scale=150", "routing.contact_packets=300", "routing.period=0.5")
    return run("ferry-line", mode, *tour, *tuning, *changes)


def rates(summary):
    return [flow["bytes_per_second"] / 1000 for flow in summary["flows"].values()]


def test_classic_with_rate_control_finds_the_optimum_of_a_line():
    summary = run("line", "classic", "duration=35", "warmup=20", "flow.long.weight=400")
    assert rates(summary) == pytest.approx([155, 155], rel=0.1)


@pytest.mark.long
def test_classic_starves_a_flow_that_crosses_a_mobile():
    long, _ = rates(run("ferry-line", "classic", "duration=100", "warmup=60"))
    assert 0 < long < 116 / 4


def two_scale(shadows, time_scale=150):
    """The long queues, and the time that they take to settle, grow with the time scale."""
    warmup = 0.6 * time_scale
    summary = ferry_line(
        "two-scale",
        f"duration={warmup + time_scale // 7.5}",
        f"warmup={warmup}",
        f"routing.time_scale={time_scale}",
        f"routing.shadows={shadows}",
    )
    data_share = 1 - 1 / shadows if shadows else 1
    assert rates(summary) == pytest.approx([116 * data_share, 232], rel=0.15)
    nodes = summary["nodes"]
    assert max(nodes[name]["queue_mean"] for name in ("src", "mid")) < 50
    long_queues = [nodes[name]["queue_mean"] for name in ("west-gw", "bus", "east-gw")]
    assert min(long_queues) > 7 * time_scale
    return summary


def test_two_scale_keeps_long_queues_at_the_gateways_and_drops_shadows_on_arrival():
    assert two_scale(shadows=3, time_scale=75)["nodes"]["dst"]["drops"]["shadow"] > 0


@pytest.mark.long
def test_shadows_cut_the_delay():
    plain, shadowed = (two_scale(shadows)["flows"]["long"]["delay_mean"] for shadows in (0, 3))
    assert shadowed < plain / 5


@pytest.mark.parametrize("is_prevented", [True, False])
def test_a_mobile_hands_nothing_back_unless_loop_prevention_is_off(world, is_prevented):
    mode = {"mode": Mode.TWO_SCALE, "tuning": Tuning(loop_prevention=is_prevented)}
    west, east = (world.gateway(name, name, **mode) for name in ("west", "east"))
    bus = world.mobile("bus", **mode)
    for gateway in (east, west, east):
        world.visit(bus, gateway)
    world.flow(west, east).send(100)
    world.visit(bus, west)
    assert queued(bus) == 100
    world.visit(bus, west)
    assert queued(west) == (0 if is_prevented else 100)


@pytest.mark.long
def test_a_long_cluster_fills_under_classic_and_stays_empty_when_routed_by_the_source():
    brief = ("duration=30", "warmup=20")
    classic, routed = (run("long-line-10", mode, *brief) for mode in ("classic", "source-routed"))
    assert classic["nodes"]["n5"]["queue_mean"] > 200
    assert routed["nodes"]["n5"]["queue_mean"] < 2
    assert rates(routed) == pytest.approx([200], rel=0.1)


def test_a_source_picks_the_gateways_with_the_shorter_queues():
    """Either bus alone would carry 30 packets a second."""
    record = simulated("""duration = 40\nwarmup = 20
    routing = { mode = "source-routed", time_scale = 60, period = 1, contact_packets = 60 }
    node = [
        { name = "src", cluster = "w" }, { name = "w{1..2}", cluster = "w", role = "gateway" },
        { name = "dst", cluster = "e" }, { name = "e{1..2}", cluster = "e", role = "gateway" },
        { name = "bus{1..2}", role = "mobile" },
    ]
    link = [{ along = ["w1", "src", "w2"] }, { along = ["e1", "dst", "e2"] }]
    tour = [
        { mobile = "bus1", stops = ["w1", "e1"], stay = 0.4, travel = 0.6 },
        { mobile = "bus2", stops = ["w2", "e2"], stay = 0.4, travel = 0.6 },
    ]
    flow = [{ name = "f", from = "src", to = "dst", rate = "50kB/s" }]""")
    assert rates(record.summary()) == pytest.approx([50], rel=0.1)


@pytest.mark.parametrize("mode", PUBLISHED, ids=str)
def test_within_a_cluster_a_lone_packet_and_a_file_arrive_and_nothing_bounces(world, mode):
    a, b, c = world.chain(*(world.node(name, mode=mode) for name in "abc"))
    world.run(5)
    flow = world.flow(a, c).send()
    a.send_files("c", {"data": bytes(50_000)})
    world.run_until(lambda: has_receipts(a))
    assert flow.each_arrived_once()
    assert len(inbox(c)) == packets_received(b) == 1
    assert status(a)["mode"] == str(mode)


@pytest.mark.parametrize("mode", PUBLISHED, ids=str)
def test_neighbours_in_different_modes_say_so_and_still_pass_packets(world, mode):
    a, b, c = world.chain(world.node("a"), world.node("b", mode=mode), world.node("c"))
    world.run(5)
    flow = world.flow(a, c).send(50)
    world.run(5)
    assert flow.each_arrived_once()
    assert events(a, OtherMode) == [OtherMode("b", mode, Mode.CARRY)]
    assert f"b routes in mode {mode} and we in mode carry" in describe(events(a, OtherMode)[0])[1]
    assert {event.peer for event in events(b, OtherMode)} == {"a", "c"}
