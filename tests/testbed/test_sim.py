"""The harness itself: it replays from its seed, and its channels are what they are set to."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from ferryd.protocol.outbox import Datagram
from ferryd.protocol.wire import IP_AND_UDP_BYTES

STORY = """
import hashlib, sys
from support.virtual import World
world, air = World(int(sys.argv[1])), hashlib.sha256()
(west, west_gw), (east, east_gw) = world.cluster("west"), world.cluster("east")
world.wires[west, west_gw].tap = lambda _, datagram: air.update(datagram.data)
world.tour(world.mobile("bus"), [west_gw, east_gw], rounds=3, loss=0.2)
flow = world.flow(west, east).send(100)
world.run(30)
assert flow.each_arrived_once()
print(air.hexdigest(), flow.delays)
"""


def test_a_run_replays_from_its_seed_in_another_process():
    def story(seed, hash_seed):
        tests = str(Path(__file__).parents[1])
        environment = os.environ | {"PYTHONPATH": tests, "PYTHONHASHSEED": hash_seed}
        return subprocess.check_output([sys.executable, "-c", STORY, seed], env=environment)

    assert story("1", "1") == story("1", "2") != story("2", "1")


@pytest.fixture
def arrivals(world):
    """When each of a burst of 1,000-byte frames arrives over a channel."""

    def send(count, **air):
        one, other = world.node("a"), world.node("b")
        channel, times = world.wire(one, other, up=False, **air), []
        other.hear = lambda *_: times.append(world.now)
        frame = Datagram(channel.name, None, bytes(1000 - IP_AND_UDP_BYTES))
        for _ in range(count):
            world.transmit(one, channel, frame)
        world.run(10)
        return times

    return send


def test_a_channel_has_its_rate_delay_and_queue(arrivals):
    times = arrivals(9, bytes_per_second=10_000, delay=0.5, queue_bytes=3500)
    assert times == pytest.approx([0.6, 0.7, 0.8])


@pytest.mark.parametrize(("air", "share"), [({"loss": 0.2}, 0.8), ({"duplication": 0.1}, 1.1)])
def test_a_channel_loses_and_duplicates_its_share(arrivals, air, share):
    assert len(arrivals(10_000, **air)) / 10_000 == pytest.approx(share, abs=0.015)
