"""`aimd` (the dissertation's TCP-RLC) and its baselines, `fixed-fec` and `reno`."""

import random
from collections import Counter
from itertools import count, pairwise

import pytest
import reedsolo

from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.tunnel import reed_solomon
from ferryd.protocol.tunnel.aimd_sender import AimdSender
from ferryd.protocol.tunnel.frames import AckKind, BlockAck, PathBlockAck
from ferryd.protocol.tunnel.path_window import PathWindow
from ferryd.scheduler.queueing.access_class import BACKGROUND
from support.sim.tunnels import path_profile, paths, tunnel


@pytest.fixture
def windows(monkeypatch):
    """A function that returns the successive values of the window W at the sending end."""
    seen, flush = {}, AimdSender.flush

    def watched(self, now):
        history = seen.setdefault(self, [])
        deadline = flush(self, now)
        history += [int(self.window)] * (history[-1:] != [int(self.window)])
        return deadline

    monkeypatch.setattr(AimdSender, "flush", watched)
    return lambda: max(seen.values(), key=len)


def running(world, mode=TunnelMode.AIMD, redundancy=2, **more):
    """Start a long burst on a path so fast that its rate is no limit."""
    boat, hub, (channel,) = tunnel(
        world, path_profile(1000, 100, **more), mode=mode, redundancy=redundancy
    )
    flow = world.flow(boat, hub).send(1000)
    world.run(0.55)
    return boat, channel, flow


def lose_data(boat, places):
    """Drop the data packets at these positions, counted from the next one that the boat sends."""
    transmit, counter = boat.transmit, count()

    def lossy(datagram):
        is_data = datagram.priority != BACKGROUND and len(datagram.data) > 1000
        if not (is_data and next(counter) in places):
            transmit(datagram)

    boat.transmit = lossy


def test_each_packet_is_followed_by_r_coded_ones_at_low_priority(world):
    boat, channel, _ = running(world, redundancy=3)
    sent = Counter()
    channel.tap = lambda host, d: sent.update([d.priority] * (host is boat and len(d.data) > 1000))
    world.run(1)
    assert sent.pop(BACKGROUND) == 3 * sent.total() > 100


def test_losses_that_repairs_recover_do_not_reduce_the_window(world, windows):
    boat, _, flow = running(world)
    lose_data(boat, range(0, 100, 2))
    world.run(5)
    assert windows() == sorted(windows())
    assert flow.numbers == list(range(1000))
    assert paths(boat)[0]["resent_bytes"] == 0


def test_a_block_that_fails_halves_the_window_which_then_grows_by_one_a_round_trip(world, windows):
    boat, _, flow = running(world, TunnelMode.RENO, 0)
    lose_data(boat, [5])
    world.run(2)
    history = windows()
    peak = next(at for at, (one, other) in enumerate(pairwise(history)) if other < one)
    assert history[peak + 1] == pytest.approx(history[peak] / 2, abs=1)
    assert history[peak + 1 :] == sorted(history[peak + 1 :])
    assert 12 <= history[-1] - history[peak + 1] <= 20
    assert flow.numbers == list(range(len(flow.numbers)))


def test_a_timeout_sets_the_window_to_one_and_loses_nothing(world, windows):
    _, channel, flow = running(world)
    channel.in_range = False
    world.run(0.8)
    assert windows()[-1] == 1 < windows()[-2]
    channel.in_range = True
    world.run(8)
    assert flow.each_arrived_once()


def test_all_four_kinds_of_feedback_are_given(world, monkeypatch):
    kinds, original = set(), AimdSender.feedback_received

    def record(self, now, path, feedback):
        kinds.add(feedback.kind if isinstance(feedback, BlockAck) else PathBlockAck)
        original(self, now, path, feedback)

    monkeypatch.setattr(AimdSender, "feedback_received", record)
    running(world, TunnelMode.FIXED_FEC, 0.2, loss=0.15)
    world.run(20)
    assert kinds == {*AckKind, PathBlockAck}


def test_a_paths_window_grows_when_w_arrive_and_halves_when_fewer_do():
    window, sizes = PathWindow(), []
    for is_short in [False] * 5 + [True, False]:
        ((block, size),) = {window.assign_block() for _ in range(window.size)}
        for _ in range(size):
            window.packet_resolved()
        window.note_ack(PathBlockAck(block, size - is_short))
        sizes.append(window.size)
    assert sizes == [3, 4, 5, 6, 7, 7, 5]


@pytest.mark.parametrize("seed", range(10))
def test_any_k_of_a_reed_solomon_block_decode_it(seed):
    rng = random.Random(seed)
    packets = [rng.randbytes(rng.randrange(60)) for _ in range(rng.randrange(1, 129))]
    lost = rng.sample(range(len(packets)), min(len(packets), rng.randrange(1, 20)))
    decoder, recovered = reed_solomon.Decoder(), {}
    for number in set(range(len(packets))) - set(lost):
        decoder.add_packet(number, packets[number])
    for repair in rng.sample(reed_solomon.repairs(0, packets, 30), len(lost)):
        assert not recovered
        recovered = decoder.add_repair(repair)
    assert recovered == {number: packets[number] for number in lost}


def test_reed_solomon_parity_matches_reedsolo():
    column = random.Random(1).randbytes(50)
    repairs = reed_solomon.repairs(0, [bytes([byte]) for byte in column], reed_solomon.MAX_REPAIRS)
    theirs = reedsolo.RSCodec(reed_solomon.MAX_REPAIRS).encode(column[::-1])[len(column) :]
    assert bytes(repair.data[-1] for repair in repairs) == theirs
