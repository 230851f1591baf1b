"""A serial link's framing, streams and ledger of airtime, each by itself."""

import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.common.settings import Framing
from ferryd.protocol.serial.duty_cycle import HOUR, AirtimeLedger
from ferryd.protocol.serial.streams import MAX_MESSAGE_BYTES, IncomingStream, OutgoingStream
from ferryd.protocol.wire import serial
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.serial import Deframer, Frame, Payload, Piece, SerialAck, Turn

AWKWARD = st.lists(st.sampled_from([0xC0, 0xDB, 0xDC, 0xDD, 0, 1]), min_size=3).map(bytes)


@given(st.sampled_from(Framing), st.lists(AWKWARD, max_size=5), st.integers(1, 20))
def test_frames_come_back_whole_however_the_bytes_are_read(framing, bodies, step):
    frames = [Frame(Turn.MORE | Turn.ASKS, b"\x01" + body) for body in bodies]
    data, deframer = b"".join(frame.encode(framing) for frame in frames), Deframer(framing)
    reads = [data[at : at + step] for at in range(0, len(data), step)]
    assert [frame for read in reads for frame in deframer.feed(read)] == frames
    assert not deframer.is_in_frame


def test_a_frame_is_kiss_data_with_the_usual_crc():
    """0x29B1 is the check value of CRC-16/CCITT-FALSE. The flag makes the first byte a "1"."""
    frame = Frame(Turn.AGAIN, b"\x1123456789")
    assert frame.encode(Framing.KISS) == b"\xc0\x00123456789\x29\xb1\xc0"


def test_a_garbled_byte_costs_only_its_own_frame():
    first, second = (Frame(Turn(0), b"\x04" + bytes([n]) * 30) for n in (7, 8))
    data = first.encode(Framing.STREAM)
    for at in range(1, len(data)):
        garbled = data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]
        frames = Deframer(Framing.STREAM).feed(garbled + second.encode(Framing.STREAM))
        assert frames == [None, second]


def test_a_modems_own_reports_are_no_garbled_frames_and_endless_noise_is_not_kept():
    deframer = Deframer(Framing.KISS)
    assert deframer.feed(b"\xc0\x23\x5a\xc0") == []
    assert deframer.feed(bytes(serial.MAX_ESCAPED_BYTES + 1)) == [None]
    assert not deframer.is_in_frame


@given(st.integers(0, 1 << 30), st.integers(0, 255))
def test_a_short_header_is_restored_across_any_gap_that_a_link_survives(highest, gap):
    datagram = b"\x04abcd" + (highest + gap).to_bytes(4) + b"sealed"
    assert serial.lengthen(serial.shorten(datagram), b"abcd", highest) == datagram


def test_a_payload_comes_back_as_it_was():
    payload = Payload(SerialAck(200, 0b1010 << 50), b"rows", (Piece(3, 65535, b"x"),), is_poll=True)
    assert Payload.decode(payload.encode()) == payload
    with pytest.raises(RejectedError):
        Payload.decode(payload.encode()[:-1])


@pytest.mark.parametrize("seed", range(5))
def test_a_stream_delivers_each_message_once_in_order_whatever_is_lost_or_repeated(seed):
    rng, ends = random.Random(seed), (b"sender", b"hearer")
    outgoing, incoming = OutgoingStream(ends), IncomingStream(ends)
    bodies = [rng.randbytes(rng.choice((0, 10, 20_000, 40_000))) for _ in range(20)]
    for body in bodies:
        outgoing.submit(MessageType.CARGO, body, None)
    received, confirmed = [], []
    while outgoing.is_ready:
        turn = [outgoing.take(rng.randint(60, 1000)) for _ in range(40) if outgoing.is_ready]
        for start, data in turn:
            if has_arrived := rng.random() < 0.7:
                received += incoming.accept(start % serial.OFFSET_WRAP, data)
            if has_arrived and rng.random() < 0.9:
                confirmed += outgoing.acknowledge(start, start + len(data))
            else:
                outgoing.lost(start, start + len(data))
        assert len(confirmed) <= len(received)
    assert [each.body for each in received] == [each.body for each in confirmed] == bodies


def test_a_stream_refuses_a_huge_message_and_endless_gaps():
    with pytest.raises(RejectedError):
        IncomingStream((b"sender", b"hearer")).accept(0, (MAX_MESSAGE_BYTES + 1).to_bytes(4))
    stream = IncomingStream((b"sender", b"hearer"))
    with pytest.raises(RejectedError):
        [stream.accept(offset, b"x") for offset in range(2, 30_000, 2)]


@pytest.mark.parametrize("seed", range(3))
def test_a_sender_that_obeys_the_ledger_fills_no_hour_beyond_its_allowance(seed):
    rng, ledger, now, sent = random.Random(seed), AirtimeLedger(), 0.0, []
    while now < 10 * HOUR:
        seconds = rng.uniform(0.05, 1)
        now = ledger.falls_to_at(now + rng.choice((0, 0, 0, 200)), 36 - seconds) + seconds
        ledger.spend(now, seconds)
        sent.append((now, seconds))
    assert all(one[0] < other[0] for one, other in pairwise(sent))
    hours = [sum(s for at, s in sent if start <= at <= start + HOUR + 1) for start, _ in sent]
    assert 35 < max(hours) <= 36
