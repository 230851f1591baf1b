"""Duplicate detection, and reordering at the destination, checked against simple models."""

from math import inf

from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.common import replay
from ferryd.protocol.common.replay import ReplayWindow, SeenSet
from ferryd.protocol.forwarding import egress
from ferryd.protocol.forwarding.egress import Egress
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.packet import Packet


@given(
    st.lists(
        st.integers(0, 30) | st.integers(replay.WINDOW_COUNTERS - 10, replay.WINDOW_COUNTERS + 40)
    )
)
def test_a_replay_window_passes_each_counter_once_unless_it_is_too_old(counters):
    window, model = ReplayWindow(), set()
    for counter in counters:
        is_new = counter not in model and counter > max(model, default=0) - replay.WINDOW_COUNTERS
        assert window.add(counter) == is_new
        model.add(counter)


@given(st.lists(st.integers(0, 20) | st.integers(0, 2**32 - 1)))
def test_a_seen_set_is_a_set(numbers):
    ours, model = SeenSet(), set()
    for number in numbers:
        assert (number in ours) == (number in model)
        assert ours.add(number) == (number not in model)
        model.add(number)


def test_a_seen_set_at_its_limit_forgets_gaps_and_never_what_it_saw():
    ours, numbers = SeenSet(), range(1, 3 * replay.MAX_PAGES * replay.PAGE_BITS, replay.PAGE_BITS)
    assert all(map(ours.add, numbers))
    assert not any(map(ours.add, numbers))
    assert not ours.add(0)
    assert ours.add(numbers[-1] + 1)


def stamped(flows, now=0.0):
    """One stream of packets, each of which follows the last one of its flow."""
    last = {}
    for sequence, flow in enumerate(flows):
        follows = sequence - last.get(flow, sequence)
        last[flow] = sequence
        yield Packet(bytes([flow]), now, inf, b"", b"origin", b"boot", sequence, follows)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=40), st.randoms())
def test_each_flow_is_delivered_in_order_and_once_however_it_arrives(flows, rng):
    output = OutputBuffer()
    destination = Egress(output)
    for packet in rng.sample([*stamped(flows), *stamped(flows)], 2 * len(flows)):
        destination.accept(packet)
    delivered = [(packet.payload[0], packet.sequence) for packet in output.take().packets]
    by_flow = sorted(delivered, key=lambda pair: pair[0])
    assert by_flow == sorted((flow, sequence) for sequence, flow in enumerate(flows))


def test_a_gap_holds_up_its_own_flow_alone_and_not_for_long():
    output = OutputBuffer()
    destination = Egress(output)
    late, *rest = stamped([0, 0, 1, 0, 1])

    def delivered():
        return [packet.sequence for packet in output.take().packets]

    for packet in rest:
        destination.accept(packet)
    assert destination.flush(0) == egress.HOLD_SECONDS
    assert delivered() == [2, 4]
    assert destination.flush(egress.HOLD_SECONDS) == inf
    assert delivered() == [1, 3]
    destination.accept(late)
    assert delivered() == [0]


def test_no_more_than_the_limit_is_held():
    output = OutputBuffer()
    destination = Egress(output)
    for packet in list(stamped([0] * (egress.MAX_HELD + 2)))[1:]:
        destination.accept(packet)
    assert len(output.take().packets) == egress.MAX_HELD + 1
