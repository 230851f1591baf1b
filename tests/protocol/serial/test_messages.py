"""What a message costs on a serial line, and the header compression that it relies on."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.wire import packing
from ferryd.protocol.wire.envelope import Envelope
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.parcel import Parcel, ParcelKind
from ferryd.scheduler.queueing.cargo_class import CargoClass
from support.sim.mail import post, take, totals

ENDS = (b"sender", b"hearer")
SPARSE_BYTES = st.lists(st.sampled_from([0, 0, 0, 1, 8, 255]), max_size=90).map(bytes)


@given(st.sampled_from(list(MessageType)), st.one_of(st.binary(max_size=90), SPARSE_BYTES))
def test_any_message_comes_back_as_it_was_and_never_grows(topic, body):
    packed = packing.pack(topic, body, *ENDS)
    assert packing.unpack(*packed, *ENDS) == (topic, body)
    assert len(packed[1]) <= len(body)


def test_the_headers_of_a_parcel_between_neighbours_shrink_to_half():
    parcel = Parcel.make(ParcelKind.RECEIPT, ENDS[1], ENDS[0], bytes(range(1, 13)), 0, 100)
    body = (7).to_bytes(4) + Envelope().encode() + parcel.data
    assert len(packing.pack(MessageType.CARGO, body, *ENDS)[1]) <= len(body) / 2


@pytest.mark.parametrize(
    ("line", "commit_seconds", "most_bytes"),
    [
        ({}, 0.003, 400),
        ({}, 0.1, 400),
        ({"baud": 1200}, 0.003, 400),
        ({"baud": 1200}, 0.1, 400),
        ({"turnaround": None}, 0.003, 400),
        # A cable acknowledges at once, so a slow disk's answers need frames of their own.
        ({"turnaround": None}, 0.1, 450),
    ],
    ids=str,
)
def test_what_an_urgent_message_of_100_bytes_costs_with_its_receipt(
    world, line, commit_seconds, most_bytes
):
    hut, base = world.node("hut"), world.node("base")
    hut.commit_seconds = base.commit_seconds = commit_seconds
    medium = world.serial(hut, base, **line).medium
    world.run(200)
    before, body = medium.bytes, world.random.randbytes(100)
    (sent,) = post(hut, base, "alarms", body, cargo_class=CargoClass.URGENT)
    world.run(60)
    assert (take(base), totals(hut, sent)["states"]) == ([body], {"delivered": 1})
    assert medium.bytes - before < most_bytes
