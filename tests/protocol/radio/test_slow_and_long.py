"""Discovery and timers follow the link, from 300 bit/s to a round trip of ten minutes."""

import pytest

from ferryd.protocol.common.events import LinkEnded
from ferryd.protocol.common.names import node_id
from ferryd.protocol.routing.directory import Metric
from ferryd.protocol.wire.codec import SESSION_KIND
from support.sim.crowds import share_of_air
from support.sim.network import MBIT, World, events, has_receipts, inbox, neighbours, reload
from support.tiers import further


def pair(world, *, is_told=False, **profile):
    hut, base = world.node("hut"), world.node("base")
    for host in (hut, base) if is_told else ():
        reload(host, rates=(("wire0", profile["bytes_per_second"]),))
    return hut, base, world.wire(hut, base, queue_bytes=None, **profile)


@pytest.mark.parametrize("alone_for", [0, 300])
@pytest.mark.parametrize(("rate", "is_told"), [(150, False), (37.5, True)])
def test_a_first_file_crosses_a_slow_half_duplex_line_within_a_minute(
    world, rate, is_told, alone_for
):
    hut, base, line = pair(world, is_told=is_told, bytes_per_second=rate, turnaround=0.1)
    base.crash()
    world.run(alone_for)
    base.start()
    hut.send_files("base", {"note": world.random.randbytes(100)})
    world.run_until(lambda: inbox(base), timeout=60)
    world.run(120)
    assert has_receipts(hut)
    assert share_of_air(world, line, 1800) < 0.02
    assert events(hut, LinkEnded) == events(base, LinkEnded) == []


@pytest.mark.parametrize(("rate", "needs_arp"), [(150, False), (MBIT, True)])
def test_a_first_handshake_avoids_arp_and_a_slow_link_goes_on_so(world, rate, needs_arp):
    hut, _, line = pair(world, bytes_per_second=rate, turnaround=0.01)
    sent = []
    line.tap = lambda _, datagram: sent.append(datagram)
    world.run(60)
    assert neighbours(hut) == {"base"}
    unicasts = [each for each in sent if each.to]
    assert unicasts[0].avoids_arp
    later = [each for each in unicasts if each.data[0] == SESSION_KIND or not needs_arp]
    assert {not each.avoids_arp for each in later} == {needs_arp}


@pytest.mark.parametrize("seed", [0, *further(1, 2, 3)])
@pytest.mark.parametrize(("round_trip", "loss"), [(20, 0.2), (600, 0), (600, 0.2)])
def test_a_file_crosses_a_link_with_a_long_round_trip(seed, round_trip, loss):
    world = World(seed)
    hut, base, _ = pair(world, bytes_per_second=MBIT, delay=round_trip / 2, loss=loss)
    hut.send_files("base", {"photo": (content := world.random.randbytes(40_000))})
    world.run_until(lambda: has_receipts(hut), timeout=100 * round_trip, step=round_trip)
    assert inbox(base) == {"hut/photo": content}
    assert events(hut, LinkEnded) == events(base, LinkEnded) == []


def test_a_long_link_forms_again_after_a_restart(world):
    hut, base, _ = pair(world, bytes_per_second=MBIT, delay=300)
    hut.send_files("base", {"first": world.random.randbytes(40_000)})
    world.run_until(lambda: has_receipts(hut), timeout=20_000, step=600)
    base.crash()
    base.start()
    hut.send_files("base", {"second": b"2"})
    world.run_until(lambda: len(inbox(base)) == 2, timeout=6000, step=600)


@pytest.mark.parametrize("jitter", [0.01, 0.1])
def test_reordering_is_not_taken_for_loss(world, jitter):
    hut, base, line = pair(world, bytes_per_second=10 * MBIT, delay=0.01, jitter=jitter)
    world.run(5)
    hut.send_files("base", {"scan": world.random.randbytes(3_000_000)})
    world.run_until(lambda: inbox(base), timeout=4.5)
    assert line.medium.bytes < 1.15 * 3_000_000


def test_a_slow_link_is_not_filled_by_the_changing_metrics_of_a_fast_network(world):
    hut, base, line = pair(world, bytes_per_second=300, turnaround=0.05)
    world.wire(base, busy := world.node("busy"))
    world.run(120)
    advertise, name = busy.node._flooding.advertise_metrics, node_id("busy")
    busy.node._flooding.advertise_metrics = lambda *_: advertise({(Metric.TOLL, name): world.now})
    for step in range(1200):
        world.at(world.now + step / 2, busy.reload)
    assert share_of_air(world, line, 600) < 0.03
    issued, heard = (host.node._directory.get(name).version[0] for host in (busy, hut))
    assert issued > 1000
    assert heard > 0.7 * issued
