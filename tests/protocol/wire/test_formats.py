"""Wire formats: whatever is encoded decodes again, and anything else is rejected cleanly."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.common.names import check_name, node_id
from ferryd.protocol.common.settings import Role
from ferryd.protocol.link.arq_receiver import Reassembler
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.radio.beacon import Beacon
from ferryd.protocol.routing.directory import Entry, NodeDescription
from ferryd.protocol.security.identity import Peer
from ferryd.protocol.security.session import Session
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES, RejectedError
from ferryd.protocol.wire.frames import Ack, Claim, QueueReport
from ferryd.protocol.wire.packet import Packet

KEY = bytes(range(32))
ids = st.binary(min_size=6, max_size=6)
counts = st.integers(0, 0xFFFF)
metrics = st.floats(0, 2**60, width=32)
names = st.from_regex(r"[a-zé东][a-z0-9é东._-]{0,19}", fullmatch=True)


@given(st.binary(max_size=4000), st.integers(50, 1500), st.randoms())
def test_a_message_is_joined_from_its_pieces_in_any_order_and_once(body, limit, rng):
    parts = frames.encode_message(7, 1, body, limit)
    assert max(map(len, parts)) <= limit
    parts = rng.sample(parts * 2, 2 * len(parts))
    receiver = Reassembler(OutputBuffer())
    whole = [receiver.accept(frame) for frame in frames.decode(b"".join(parts))]
    assert [message.body for message in whole if message] == [body]


@given(
    st.integers(255, 2**31),
    st.integers(0, 2**frames.ACK_SPAN - 1),
    st.integers(0, 255),
    st.lists(st.builds(QueueReport, ids, counts, counts, counts), max_size=frames.MAX_REPORTS),
)
def test_an_ack_with_its_reports_comes_back_and_fits_any_datagram(highest, missing, back, reports):
    ack = Ack(highest, missing, highest - back, 123, 456)
    data = frames.encode_ack(ack) + frames.encode_reports(reports)
    assert frames.decode(data) == [ack, *reports]
    assert len(data) <= frames.ack_bytes(missing, len(reports))
    assert len(Session(0, b"ours", b"them", KEY, KEY).seal(data)) <= MIN_DATAGRAM_BYTES


@given(
    st.dictionaries(ids, metrics, max_size=frames.MAX_REPORTS), st.builds(Claim, metrics, metrics)
)
def test_weights_and_claims_come_back(weights, claim):
    data = frames.encode_weights(weights) + frames.encode_claim(claim)
    assert frames.decode(data) == [*weights.items(), claim]


@pytest.mark.parametrize("metric", [-1.0, float("nan")])
def test_a_negative_or_nan_float_is_rejected(metric):
    for data in (frames.encode_weights({b"target": metric}), frames.encode_claim(Claim(metric, 1))):
        with pytest.raises(RejectedError):
            frames.decode(data)


@given(st.floats(0, 1e9), st.floats(0, 1e9), st.floats(0, 86400))
def test_a_packet_keeps_its_lifetime_between_clocks_that_differ(here, there, left):
    packet = Packet(b"ip", here, here + left, b"target", b"origin", b"boot", 5, 2, hops=3)
    arrived = Packet.decode(there, packet.encode(here))
    assert arrived.expires - there == pytest.approx(left, abs=0.002)
    assert arrived.hops == 4
    assert (arrived.payload, arrived.destination, arrived.origin) == (b"ip", b"target", b"origin")
    assert (arrived.stream, arrived.sequence, arrived.follows) == (b"boot", 5, 2)


@given(
    st.builds(
        NodeDescription,
        names,
        st.sampled_from(Role),
        names,
        st.lists(st.ip_addresses().map(lambda a: a.packed), max_size=16).map(tuple),
        st.lists(ids, max_size=20).map(tuple),
        st.dictionaries(ids, st.integers(0, 31), max_size=20),
    )
)
def test_an_entry_keeps_its_age_and_the_fields_that_we_do_not_know(node):
    entry = Entry(node, (9, b"boot"), issued_at=100, encoded=node.encode() + b"later")
    assert Entry.decode(5000, entry.encode(160)) == Entry(node, (9, b"boot"), 4940, entry.encoded)


@given(names, st.dictionaries(ids, counts, max_size=60), st.integers(MIN_DATAGRAM_BYTES, 1452))
def test_a_beacon_carries_as_many_queue_lengths_as_fit(name, backlogs, limit):
    sent = Beacon(Peer(name, Role.GATEWAY, bytes(12)), 3, 0.4, (b"ab",), backlogs)
    datagram = sent.seal(KEY, limit)
    heard = Beacon.open(KEY, datagram)
    assert len(datagram) <= limit
    assert (heard.peer, heard.serial, heard.interval, heard.sessions) == (
        sent.peer,
        3,
        0.4,
        (b"ab",),
    )
    assert list(heard.backlogs.items()) == list(backlogs.items())[: len(heard.backlogs)]
    assert len(heard.backlogs) >= min(len(backlogs), 16)


@pytest.mark.parametrize(
    ("parse", "kind"),
    [
        (frames.decode, list),
        (frames.decode_reports, list),
        (lambda data: Packet.decode(0, data), Packet),
        (lambda data: Entry.decode(0, data), Entry),
    ],
)
@given(st.lists(st.integers(0, 8) | st.integers(0, 255), max_size=80).map(bytes))
def test_parsers_raise_nothing_but_a_rejection(parse, kind, data):
    with suppress(RejectedError):
        assert isinstance(parse(data), kind)


@pytest.mark.parametrize("name", ["", "-rf", "..", "a/b", "a b", "a\nb", "\x1b[2J", "x" * 64])
def test_an_unsafe_name_is_refused_from_files_and_from_the_network(name):
    with pytest.raises(ValueError, match="must"):
        check_name(name)
    described = NodeDescription(name, Role.NODE, "west", (), (), {})
    with pytest.raises(RejectedError):
        Entry.decode(0, bytes(12) + described.encode())


def test_letter_case_and_unicode_form_do_not_make_another_node():
    assert node_id(check_name("Troms\u00e9")) == node_id(check_name("TROMSE\u0301"))
    assert node_id("west") != node_id("west-gw")
