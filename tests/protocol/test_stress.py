"""Junk, overload and air with little to spare, in virtual time."""

import pytest

from ferryd.protocol.events import LinkEnded
from support.tunnels import tunnel
from support.virtual import Channel, World, events, has_receipts, inbox, neighbours

SLOW = {"bytes_per_second": 1200, "delay": 1.0}


def nothing_broke(world):
    return not any(events(host, LinkEnded) for host in world.hosts)


# Little air


@pytest.mark.parametrize("seed", range(3))
def test_six_nodes_that_meet_on_a_slow_channel_soon_leave_it_almost_silent(seed):
    world, channel = World(seed), Channel(name="air", bytes_per_second=250_000 / 8)
    hosts = [world.node(f"station{number}") for number in range(6)]
    world.join(channel, *hosts, up=False, is_shared=True)
    for host in hosts:
        world.at(world.random.random(), host.set_up, "air")
    world.run(15)
    medium = hosts[0].ports["air"][0].medium
    before = medium.bytes
    world.run(30)
    assert (medium.bytes - before) / 30 < 0.02 * channel.bytes_per_second
    assert all(len(neighbours(host)) == 5 for host in hosts)
    assert nothing_broke(world)


@pytest.mark.parametrize("queue_bytes", [3000, 64_000])
@pytest.mark.parametrize("kind", ["link", "channel", "tunnel"])
def test_a_file_crosses_9600_bits_a_second_with_a_round_trip_of_2_s(world, kind, queue_bytes):
    if kind == "tunnel":
        source, sink, _ = tunnel(world, SLOW | {"queue_bytes": queue_bytes})
    else:
        source, sink = world.node("a"), world.node("b")
        channel = Channel(name="air", queue_bytes=queue_bytes, **SLOW)
        world.join(channel, source, sink, is_shared=kind == "channel")
    world.run(10)
    content = world.random.randbytes(60_000)
    source.send_files(sink.settings.name, {"log": content})
    world.run_until(lambda: has_receipts(source), most=180, step=1)
    assert list(inbox(sink).values()) == [content]
    assert nothing_broke(world)
