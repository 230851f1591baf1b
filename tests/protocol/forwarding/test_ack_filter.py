"""The filtering of TCP ACKs that enter a tunnel."""

import struct

import pytest

from support.sim.network import TCP, ip, ip_packet
from support.sim.tunnels import path_profile, tunnel

ACK, FIN, ECE = 0x10, 0x01, 0x40
SACK = bytes([1, 1, 5, 10]) + bytes(8)


def ack(boat, hub, number, flags=ACK, options=b""):
    header = struct.pack("!IIBBH4x", 0, number % (1 << 32), (20 + len(options)) << 2, flags, 1000)
    return (
        ip_packet(ip(boat), ip(hub), size=40 + len(options), protocol=TCP)[:24] + header + options
    )


def passed(world, acks, paths=2):
    boat, hub, _ = tunnel(world, *[path_profile(10, 100)] * paths)
    for index, each in enumerate(acks):
        world.at(world.now + index / 1000, boat.send, ack(boat, hub, *each))
    world.run(1)
    return [int.from_bytes(packet[28:32]) for _, packet in hub.delivered]


@pytest.mark.parametrize("first", [1, (1 << 32) - 50])
def test_acks_that_only_advance_are_thinned_and_the_last_arrives(world, first):
    numbers = passed(world, [(first + n,) for n in range(100)])
    assert 5 <= len(numbers) <= 7
    assert (numbers[0], numbers[-1]) == (first, (first + 99) % (1 << 32))
    assert world.drops() == {"superseded"}


@pytest.mark.parametrize("special", [(3,), (4, ACK | FIN), (4, ACK | ECE), (4, ACK, SACK)])
def test_a_duplicate_or_an_ack_with_flags_or_a_sack_always_passes(world, special):
    numbers = passed(world, [(1,), (2,), (3,), special, (5,), (6,)])
    assert numbers.count(special[0]) == (2 if special == (3,) else 1)
    assert 5 not in numbers


def test_on_one_clean_path_all_pass(world):
    assert passed(world, [(n,) for n in range(1, 30)], paths=1) == list(range(1, 30))
