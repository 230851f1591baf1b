"""A first handshake that is lost is not taken for one that is queued on a slow channel."""

from itertools import pairwise
from statistics import median

import pytest

from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.radio.round_trips import RoundTrips
from ferryd.protocol.wire.codec import DatagramKind
from support.sim.crowds import all_reach_each_other
from support.sim.network import World, neighbours

OURS, THEIRS = b"o" * 12, b"t" * 12


def seconds_to_routes(seed, loss):
    world = World(seed)
    hosts = [world.node(name) for name in "abcd"]
    for ends in pairwise(hosts):
        wire = world.wire(*ends, up=False, loss=loss)
        for host in ends:
            world.at(world.random.random() / 2, host.set_up, wire.name)
    return world.run_until(lambda: all_reach_each_other(hosts))


def lose_first(world, wire, kind, count):
    """Lose the first `count` datagrams of one kind. Returns the times at which any was sent."""
    times = []

    def tap(_, datagram):
        if is_of_kind := datagram.data[0] == kind:
            times.append(world.now)
        wire.carries_bytes = 0 if is_of_kind and len(times) <= count else 65535

    wire.tap = tap
    return times


def test_three_hops_that_each_lose_a_fifth_have_routes_within_seconds():
    seconds = [seconds_to_routes(seed, loss=0.2) for seed in range(100)]
    assert median(seconds) < 2
    assert max(seconds) < 20


@pytest.mark.parametrize("kind", [DatagramKind.GREETING, DatagramKind.WELCOME])
def test_a_handshake_that_is_lost_three_times_costs_under_a_second(world, kind):
    hut, base = world.node("hut"), world.node("base")
    times = lose_first(world, world.wire(hut, base), kind, 3)
    world.run_until(lambda: neighbours(hut) and neighbours(base), timeout=1)
    assert len(times) > 3


def test_with_a_node_that_sends_no_echo_a_lost_greeting_is_still_repeated_often(world, monkeypatch):
    monkeypatch.setattr(RoundTrips, "echo", lambda *_: None)
    hut, base = world.node("hut"), world.node("base")
    times = lose_first(world, world.wire(hut, base), DatagramKind.GREETING, 5)
    world.run_until(lambda: neighbours(hut) and neighbours(base))
    assert max(later - earlier for earlier, later in pairwise(times)) < 20


class TestAnEcho:
    """We send 100 bytes at time 0. Each datagram has 50 bytes of headers."""

    @pytest.fixture
    def ours(self):
        ours = RoundTrips(OURS, ControlBudget(0, 50))
        ours.note_sent(0, serial=70_000, size=100)
        return ours

    @staticmethod
    def echo(boot=OURS, serial=70_000, held=5.0, given_rate=0):
        theirs = RoundTrips(THEIRS, ControlBudget(0, 50, given_rate))
        theirs.note_heard(1000, boot, serial)
        return theirs.echo(1000 + held)

    def test_leaves_out_the_time_for_which_it_was_held(self, ours):
        assert ours.rate_shown(5.1, self.echo(), 200) == pytest.approx(400 / 0.1)

    @pytest.mark.parametrize("other", [{"boot": THEIRS}, {"serial": 69_999}])
    def test_of_another_datagram_shows_nothing(self, ours, other):
        assert ours.rate_shown(5.1, self.echo(**other), 200) == 0

    @pytest.mark.parametrize("arrives_at", [4.0, 6.5])
    def test_shows_nothing_if_it_is_impossibly_early_or_may_have_queued(self, ours, arrives_at):
        assert ours.rate_shown(arrives_at, self.echo(), 200) == 0

    @pytest.mark.parametrize("case", [{"held": 66}, {"given_rate": 120}])
    def test_is_not_sent_when_stale_or_needless(self, case):
        assert self.echo(**case) is None
