"""The throughput, delay and repair overhead of an `adaptive` tunnel, in virtual time."""

from statistics import quantiles

import pytest

from support.sim.network import MBIT, queued
from support.sim.tunnels import (
    FADING,
    Transfer,
    path_profile,
    paths,
    paths_up,
    police,
    repair_share,
    tunnel,
)
from support.tiers import further


def loaded(world, *path_specs, window, seconds=8, **how):
    """Run a transfer with a fixed window through a new tunnel for some seconds."""
    boat, hub, channels = tunnel(world, *path_specs, **how)
    transfer = Transfer(world, boat, hub, window)
    world.run(seconds)
    return transfer, boat, channels


def latest_mbit(world, transfer, seconds=5):
    return transfer.mbit(world.now - seconds, world.now)


def p99(delays):
    return quantiles(delays, n=100)[-1]


def test_random_loss_is_not_taken_for_congestion(world):
    transfer, boat, _ = loaded(world, path_profile(10, 100, loss=0.05), window=220)
    assert latest_mbit(world, transfer) > 0.8 * 9.5
    assert transfer.is_in_order()
    (path,) = paths(boat)
    assert path["loss"] == pytest.approx(0.05, abs=0.02)
    assert 0.1 <= path["rtt"] < 0.14
    assert path["bytes_per_second"] == pytest.approx(9.2 * MBIT, rel=0.1)


def test_fading_paths_add_up_and_their_packets_stay_in_order(world):
    path_specs = [path_profile(2, ms, fading=FADING) for ms in (100, 133, 167, 200)]
    transfer, _, _ = loaded(world, *path_specs, window=300, seconds=12)
    assert latest_mbit(world, transfer, 8) > 0.8 * 8 * 0.93
    assert transfer.is_in_order()


def test_a_clean_path_costs_next_to_no_repair(world):
    transfer, boat, _ = loaded(world, path_profile(10, 100), window=150)
    assert latest_mbit(world, transfer) > 8.5
    assert repair_share(paths(boat)) < 0.01


@pytest.mark.parametrize("window", [500, *further(25, 60)])
def test_a_slow_path_never_slows_a_fast_one(world, window):
    rates = []
    for path_specs in ([path_profile(10, 20)], [path_profile(10, 20), path_profile(1, 200)]):
        ends = world.node(f"boat{len(path_specs)}"), world.node(f"hub{len(path_specs)}")
        transfer, _, _ = loaded(world, *path_specs, window=window, seconds=4, ends=ends)
        rates.append(latest_mbit(world, transfer, 3))
        transfer.window = 0
    assert rates[1] > (1.05 if window == 500 else 0.99) * rates[0] > 8


def test_each_path_has_its_own_loss_and_round_trip(world):
    _, boat, _ = loaded(world, path_profile(3, 40), path_profile(3, 120, loss=0.1), window=200)
    clean, lossy = paths(boat)
    assert (clean["loss"], lossy["loss"]) == pytest.approx((0, 0.1), abs=0.025)
    assert (clean["rtt"], lossy["rtt"]) == pytest.approx((0.05, 0.15), abs=0.02)


@pytest.mark.long
def test_repair_follows_the_loss_as_it_changes(world):
    _, boat, (channel,) = loaded(world, path_profile(4, 60), window=80, seconds=1)
    shares = []
    for loss in (0.0, 0.15, 0.0):
        channel.loss = loss
        world.run(25 if len(shares) == 2 else 4)
        (before,) = paths(boat)
        world.run(3)
        (after,) = paths(boat)
        repair, sent = (after[key] - before[key] for key in ("repair_bytes", "sent_bytes"))
        shares.append(repair / sent)
    assert shares == pytest.approx([0, 0.13, 0], abs=0.05)


@pytest.mark.parametrize("failed", [0, *further(1)])
def test_a_failed_path_blocks_no_traffic_and_is_soon_used_again(world, failed):
    transfer, boat, channels = loaded(
        world, path_profile(3, 50), path_profile(3, 80), window=100, seconds=3
    )
    channels[failed].in_range = False
    world.run(8)
    assert paths_up(boat) == [failed != 0, failed != 1]
    channels[failed].in_range = True
    world.run(3)
    assert latest_mbit(world, transfer, 1) > 4.5
    assert transfer.longest_stall() < 0.6
    assert transfer.is_in_order()


@pytest.mark.parametrize("was_up", [False, True])
def test_a_path_whose_first_datagrams_waited_for_arp_is_not_taken_for_slow(world, was_up):
    boat, hub, (late, _) = tunnel(world, path_profile(3, 50, in_range=was_up), path_profile(3, 50))
    transfer = Transfer(world, boat, hub, window=50)
    late.in_range, held = False, []
    world.run(4)
    transmit = hub.transmit
    hub.transmit = lambda d: held.append(d) if d.interface == late.name else transmit(d)
    late.in_range = True
    world.run(2)
    del hub.transmit
    for datagram in held:
        hub.transmit(datagram)
    world.run(2)
    assert latest_mbit(world, transfer, 1) > 3.8  # more than one path carries


def test_a_path_that_slows_is_followed_down_and_up_again(world):
    transfer, boat, (channel,) = loaded(
        world, path_profile(6, 50, queue_bytes=10**6), window=80, seconds=3
    )
    channel.bytes_per_second = MBIT
    world.run(8)
    assert paths(boat)[0]["rtt"] < 0.12
    channel.bytes_per_second = 6 * MBIT
    world.run(6)
    assert latest_mbit(world, transfer, 2) > 5


def test_a_buffer_too_shallow_to_show_a_queue_is_not_flooded(world):
    transfer, boat, _ = loaded(world, path_profile(5, 50, queue_bytes=8000), window=150, seconds=10)
    assert latest_mbit(world, transfer) > 3.8
    assert repair_share(paths(boat)) < 0.25


@pytest.mark.parametrize("bucket_bytes", [10_000, 400_000])
def test_a_policer_is_not_flooded(world, bucket_bytes):
    boat, hub, _ = tunnel(world, path_profile(30, 60))
    police(world, boat, 3, bucket_bytes)
    transfer = Transfer(world, boat, hub, window=100)
    world.run(4)
    before = paths(boat)[0]["sent_bytes"]
    world.run(10)
    assert latest_mbit(world, transfer, 10) > 2.3
    assert paths(boat)[0]["sent_bytes"] - before < 1.25 * 10 * 3 * MBIT


@pytest.mark.parametrize(("mbit", "rtt_ms"), [(0.25, 100), (0.5, 20), (2, 10)])
def test_serialisation_delay_on_a_slow_path_is_not_taken_for_a_competing_flow(world, mbit, rtt_ms):
    _, boat, _ = loaded(world, path_profile(mbit, rtt_ms, queue_bytes=10**6), window=30, seconds=20)
    assert paths(boat)[0]["rtt"] < rtt_ms / 1000 + 5 * 1500 / (mbit * MBIT)


def test_a_path_that_reorders_and_duplicates_is_not_taken_for_lossy(world):
    transfer, boat, _ = loaded(
        world, path_profile(5, 60, jitter=0.01, duplication=0.05), window=100
    )
    assert latest_mbit(world, transfer) > 3.8
    assert transfer.is_in_order()
    assert repair_share(paths(boat)) < 0.06


@pytest.mark.parametrize(("kbit", "rtt_ms"), [(9.6, 300), (64, 1400), (256, 600)])
def test_a_very_slow_path_stays_up_and_is_filled(world, kbit, rtt_ms):
    boat, hub, _ = tunnel(world, path_profile(kbit / 1000, rtt_ms, loss=0.01), settle=20)
    content = world.random.randbytes(int(kbit * 125 * 60))
    boat.send_files("hub", {"log": content})
    seconds = world.run_until(lambda: hub.disk.files("inbox") == {"boat/log": content}, 200, 1)
    assert seconds < 60 / 0.7
    assert paths(boat)[0]["for_seconds"] > seconds


def test_small_messages_are_recovered_without_waiting_for_a_retransmission(world):
    boat, hub, _ = tunnel(world, path_profile(10, 100, loss=0.05))
    flow = world.flow(boat, hub, size=128).send_steadily(50, 30)
    world.run(31)
    assert flow.each_arrived_once()
    assert p99(flow.delays) < 0.07


def test_a_metered_path_carries_no_tail_repairs(world):
    boat, hub, _ = tunnel(world, path_profile(10, 100, loss=0.05), is_metered=True)
    flows = [
        world.flow(*ends, size=500).send_steadily(50, 20) for ends in ((boat, hub), (hub, boat))
    ]
    world.run(22)
    assert all(flow.each_arrived_once() for flow in flows)
    assert max(repair_share(paths(boat)), repair_share(paths(hub))) < 0.12


def test_a_light_flow_does_not_wait_behind_a_heavy_one(world):
    boat, hub, _ = tunnel(world, path_profile(5, 100, loss=0.05, queue_bytes=10**6))
    Transfer(world, boat, hub, window=400)
    world.run(3)
    light = world.flow(boat, hub, size=84).send_steadily(20, 8)
    world.run(9)
    assert queued(boat) > 100
    assert light.each_arrived_once()
    assert quantiles(light.delays, n=20)[-1] < 0.1
