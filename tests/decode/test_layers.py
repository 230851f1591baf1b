"""Each layer gives the bytes that the node's own encoder does, and reads them back."""

import json
from ipaddress import ip_address, ip_network
from zlib import crc32

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import fuzz

from ferryd import decode as fy
from ferryd import gf
from ferryd.decode import _text
from ferryd.decode._plain import plain
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Role
from ferryd.protocol.mobility import messages
from ferryd.protocol.routing import directory
from ferryd.protocol.routing.measures import LinkMeasure, Measures
from ferryd.protocol.tunnel import frames as tunnel
from ferryd.protocol.wire import fragment, frames, parcel, survey
from ferryd.protocol.wire.custody import LaneReport, Signal
from ferryd.protocol.wire.envelope import Envelope
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.vitals import Vitals
from ferryd.scheduler.mobility.pickups import Offer
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import Forecast
from support.sim.captures import layers

A, B, C, D = map(node_id, "abcd")
INNER = IP(src="10.77.0.1", dst="10.77.0.2") / UDP(sport=5, dport=9) / b"hello"
INNER6 = IPv6(src="fd77::1", dst="fd77::2") / UDP(sport=5, dport=9) / b"hello"
TRANSFER, DIGEST = "0123456789abcdef-7", bytes(range(32))
REPORT = fy.Report(destination="a", backlog=1, room=2, delay_ms=3)
ACK = fy.Ack(highest=90, timed_back=2, arrival_us=3, delay_us=4, bitmap=b"\x02\x01")
ACK_BYTES = frames.encode_ack(frames.Ack(90, 0x102, 88, 3, 4))
ENDS = {"destination": "a", "origin": "b"}
PACKET = ENDS | {"stream": b"1234", "sequence": 5, "follows": 6, "hops": 8, "lifetime_ms": 9000}


def packet(inner, *gateways):
    made = Packet(bytes(inner), 0, 9, A, B, b"1234", 5, 6, 7)
    made.set_gateways(*gateways)
    return made.encode(0)


def parcels(kind, number, body, layer):
    transfer = parcel.transfer_id(bytes.fromhex(TRANSFER[:16]), 7)
    data = parcel.Parcel.make(kind, A, B, transfer, number, 50_000, body).data
    ours = fy.Parcel(ticket=3, transfer=TRANSFER, number=number, file_bytes=50_000, **ENDS)
    return MessageType.PARCEL, (3).to_bytes(4) + data, ours / layer


def entry():
    figures, subnets = {(directory.Metric.TOLL, D): 0.5}, (ip_network("10.9.0.0/24"),)
    addresses = (ip_address("10.77.0.1").packed, ip_address("fd77::1").packed)
    node = directory.NodeDescription(
        "tromsø", Role.GATEWAY, "north", addresses, (A, B), {C: 4}, True, False, figures, True,
        subnets=subnets, key_fingerprints=(b"mark",),
    )  # fmt: skip
    layer = fy.Entry(
        age_seconds=60, issue=2, boot=b"boot", role="gateway", node="tromsø", cluster="north",
        addresses=["10.77.0.1", "fd77::1"], neighbours=["a", "b"],
        contacts=[fy.Contact(node="c", wait_class=4)], flags=["keeps-files", "chooses-routes"],
        figures=[fy.EntryFigure(kind="toll", destination="d", value=0.5)],
        subnets=[fy.Subnet(prefix_length=24, address="10.9.0.0")], key_marks=[b"mark"],
    )  # fmt: skip
    return (
        MessageType.ENTRY,
        directory.Entry(node, (2, b"boot"), 0, node.encode()).encode(60),
        layer,
    )


def measured_entry(vitals=None):
    links = {A: LinkMeasure(1024, CargoClass.URGENT)}
    measures = Measures(2**30, links, {C: Forecast(64, 3, True, 4096, CargoClass.NORMAL)})
    figures = {(directory.Metric.BULK_BACKLOG, D): 512, (directory.Metric.RETIRED, B): 9}
    node = directory.NodeDescription(
        "gw", Role.GATEWAY, "", (), (A,), {C: 6}, metrics=figures, measures=measures, vitals=vitals
    )
    layer = fy.Entry(
        role="gateway", node="gw", neighbours=["a"], contacts=[fy.Contact(node="c", wait_class=6)],
        figures=[
            fy.EntryFigure(kind="bulk-backlog", destination="d", value=512),
            fy.EntryFigure(kind="retired", destination="b", value=9),
        ],
    ) / fy.Measures(
        quota_step=121, links=[fy.LinkMeasure(rate_step=41, carries="urgent")],
        contacts=[fy.ContactMeasure(gap_step=25, volume_step=49, bits=0x63)],
    )  # fmt: skip
    if vitals:
        layer /= fy.Vitals(
            major=1, minor=2, patch=3, time_of_day=4, disk_free_step=10_240, problems=["disk_full"]
        )
    body = directory.Entry(node, (0, bytes(4)), 0, node.encode()).encode(0)
    return MessageType.ENTRY, body, layer


def cargo():
    """The second fragment of a chunk, in an envelope that uses every field."""
    chunk = parcel.Parcel.make(parcel.ParcelKind.CHUNK, A, B, bytes(12), 1, 50_000, bytes(600))
    part, envelope = fragment.split(chunk, 300)[1], Envelope(CargoClass.URGENT, 9, 3, 60, C)
    ours = fy.Envelope(
        priority="urgent", payload_type=9, copies=3, lifetime_seconds=60, waypoint="c"
    )
    layer = fy.Cargo(ticket=3, envelope=ours, number=1, file_bytes=50_000, **ENDS)
    layer /= fy.Fragment(checksum=crc32(chunk.body), whole_bytes=600, start=300) / bytes(300)
    return MessageType.CARGO, (3).to_bytes(4) + envelope.encode() + part.data, layer


def cargo_custody():
    envelopes = [Envelope(), Envelope(CargoClass.URGENT, copies=6), Envelope(waypoint=C)]
    signal = Signal(5, [6, 7], [8], [LaneReport(each.lane(A), 1, 2, 3.0) for each in envelopes])
    lanes = [
        fy.Lane(destination="a"),
        fy.Lane(destination="a", priority="urgent", payload_type=0, replicated=1),
        fy.Lane(destination="a", priority="normal", payload_type=0, replicated=0, waypoint="c"),
    ]
    rows = [fy.LaneReport(lane=lane, backlog=1, room=2, queued_bytes=3) for lane in lanes]
    layer = fy.CargoCustody(serial=5, kept=[6, 7], refused=[8], rows=rows)
    return MessageType.CARGO_CUSTODY, signal.encode(has_lanes=True), layer


def offer():
    made = Offer({"north": 1.0, "south": 2.0}, "south", {A + b"\1": 3.0}, 4, 5, 6, True)
    layer = fy.Offer(
        serial=7, flags="published", under_way=1, most_packets=4, grace_seconds=5,
        patience_seconds=6, bars=[fy.Bar(destination="a", cargo="files", bar=3)],
        fares=[fy.Fare(route_name="north", fare=1), fy.Fare(route_name="south", fare=2)],
    )  # fmt: skip
    return MessageType.OFFER, messages.encode_offer(7, made), layer


def waybill():
    made = messages.Waybill(1, 2, 3.0, True, {A + b"\0": (4.0, 5.0, 6.0, 7.0)})
    row = fy.Sighting(destination="a", packets=4, taken=5, shortfalls=[6, 7])
    layer = fy.Waybill(offer=1, serial=2, untaken=3, flags="has-strays", routes=2, rows=[row])
    return MessageType.WAYBILL, messages.encode_waybill(made, 2), layer


RUNS, RUN = Ranges([(2, 5)]), fy.Run(start=2, stop=5)
FIGURE = fy.Figure(destination="a", value=2.5)
MESSAGES = [
    (MessageType.PACKET, packet(INNER), fy.Carried(**PACKET) / INNER),
    (MessageType.PACKET, packet(INNER6), fy.Carried(**PACKET) / INNER6),
    (MessageType.SHADOW, packet(bytes(9)), fy.Shadow(**PACKET) / bytes(9)),
    (
        MessageType.ROUTED,
        packet(INNER, C, D),
        fy.Routed(stop="c", last_gateway="d", **PACKET) / INNER,
    ),
    (
        MessageType.TRAIN,
        b"\0\x14\0\x02" + packet(INNER),
        fy.Train(segment_bytes=2, **PACKET) / INNER,
    ),
    (
        MessageType.REOPEN,
        frames.encode_report(frames.QueueReport(A, 1, 2, 3)),
        fy.Reopen(rows=[REPORT]),
    ),
    (MessageType.LEVELS, frames.encode_node_values({A: 2.5}), fy.Levels(rows=[FIGURE])),
    (MessageType.OFFER, messages.encode_offer(7, None), fy.Offer(serial=7, bars=None)),
    (
        MessageType.CUSTODY,
        Signal(5, [6], [], [LaneReport(Envelope().lane(A), 1, 2)]).encode(has_lanes=False),
        fy.Custody(serial=5, kept=[6], rows=[fy.Report(destination="a", backlog=1, room=2)]),
    ),
    (MessageType.SURVEY, survey.PACKET_PAIR[1], fy.Survey(kind="second-probe") / bytes(739)),
    (
        MessageType.SURVEY,
        survey.encode_rate(2.5),
        fy.Survey() / fy.SurveyRate(bytes_per_second=2.5),
    ),
    (
        MessageType.SURVEY,
        survey.encode_carries(CargoClass.URGENT),
        fy.Survey() / fy.SurveyCarries(carries="urgent"),
    ),
    (
        MessageType.SURVEY,
        survey.Stranger(2.5, frozenset([A])).encode(),
        fy.Survey() / fy.SurveyStranger(seconds=2.5, met=["a"]),
    ),
    cargo(),
    cargo_custody(),
    measured_entry(),
    measured_entry(Vitals((1, 2, 3), 4, 1023, 0, ("disk_full",))),
    entry(),
    offer(),
    waybill(),
    parcels(
        parcel.ParcelKind.CHUNK,
        0,
        Manifest("b", b"caf\xe9/x", DIGEST, -5).encode() + b"data",
        fy.Manifest(sha256=DIGEST, modified_ns=-5, path=b"caf\xe9/x", sender="b") / b"data",
    ),
    parcels(
        parcel.ParcelKind.CHUNK,
        0,
        Manifest("b", b"t", DIGEST[:8], 5_000_000, is_mail=True, lifetime=6, lead=7).encode()
        + b"m",
        fy.MailManifest(
            flags="mail+lifetime",
            digest=DIGEST[:8],
            posted_ms=5,
            topic="t",
            sender="b",
            lifetime_seconds=6,
            lead_seconds=7,
        )
        / b"m",
    ),
    parcels(parcel.ParcelKind.RECEIPT, 0, DIGEST[:8], fy.MailReceipt(digest=DIGEST[:8])),
    parcels(parcel.ParcelKind.CHUNK, 1, b"data", b"data"),
    parcels(parcel.ParcelKind.QUERY, 1, RUNS.encode(), fy.FileQuery(runs=[RUN])),
    parcels(
        parcel.ParcelKind.ANSWER,
        1,
        parcel.QueryAnswer(parcel.Verdict.NO_ROOM, 9, RUNS).encode(),
        fy.FileAnswer(verdict="no-room", arrived=9, runs=[RUN]),
    ),
    parcels(parcel.ParcelKind.RECEIPT, 0, DIGEST, fy.FileReceipt(sha256=DIGEST)),
]
FRAMES = [
    *(
        (frames.encode_message(4, topic, body, 1400)[0], fy.Whole(number=4) / layer)
        for topic, body, layer in MESSAGES
    ),
    (
        frames.encode_message(4, MessageType.ENTRY, b"abcdefgh", 15)[1],
        fy.Piece(number=4, topic="entry", place=1, pieces=3, data=b"def"),
    ),
    (ACK_BYTES, ACK),
    (frames.encode_reports([frames.QueueReport(A, 1, 2, 3)] * 2), fy.Reports(rows=[REPORT] * 2)),
    (frames.PING, fy.Ping()),
    (frames.GOODBYE, fy.Goodbye()),
    (frames.encode_weights({A: 2.5}), fy.Weights(rows=[FIGURE])),
    (frames.encode_claim(frames.Claim(1.5, 2.5)), fy.Claim(own=1.5, heard=2.5)),
    (tunnel.encode_rank(tunnel.Rank(10, [12, 15])), fy.Rank(floor=10, offsets=[2, 5])),
    (
        tunnel.encode_block(tunnel.Block(1, 2, 3, 4)),
        fy.Block(number=1, size=2, first=3, segments=4),
    ),
    (
        tunnel.encode_block_ack(tunnel.BlockAck(tunnel.AckKind.PSEUDO, 2, 3)),
        fy.Verdict(answer="pseudo", expected=2, held=3),
    ),
    (tunnel.encode_path_block_ack(tunnel.PathBlockAck(1, 2)), fy.Receipt(block=1, received=2)),
    (tunnel.encode_echo(b"indx", ACK_BYTES), fy.Echo(index=b"indx") / ACK),
    (
        tunnel.encode_source(
            9,
            tunnel.encode_pieces(1, 2, MessageType.PACKET, packet(INNER), 1400)[0]
            + tunnel.encode_pieces(3, 4, MessageType.ENTRY, b"abcdefgh", 14)[1],
        ),
        fy.Source(
            number=9,
            segment=[
                fy.TunnelWhole(number=1, follows=2) / fy.Carried(**PACKET) / INNER,
                fy.TunnelPiece(topic="entry", number=3, follows=4, place=1, pieces=3, data=b"def"),
            ],
        ),
    ),
    (
        tunnel.encode_repair(gf.Repair(5, 700, 9000, b"data")),
        fy.Repair(first=5, further=699, seed=9000, data=b"data"),
    ),
    (tunnel.encode_parts(b"abcdefgh", 6)[1], fy.Part(place=1, parts=3, data=b"def")),
    (tunnel.encode_padding(5), fy.PathPadding(data=bytes(4))),
]


def described(layer):
    return plain(layer, bytes.hex)


@pytest.mark.parametrize(("data", "layer"), FRAMES, ids=[layer.summary() for _, layer in FRAMES])
def test_a_layer_builds_and_reads_what_a_node_encodes(data, layer):
    assert bytes(layer) == data
    read = fy.PathFrames(data)
    assert [frame.layers() for frame in read.frames] == [layer.layers()]
    assert bytes(read) == bytes(read.copy()) == data
    assert layer.name in read.show(dump=True)
    assert "malformed" not in _text._summarise(described(read))


def test_every_frame_and_topic_is_tried():
    assert {data[0] for data, _ in FRAMES} == {*frames.FrameType, *tunnel.TunnelFrameType}
    # This has no standalone encoder, so test_traffic.py covers it.
    in_test_traffic = {MessageType.SUMMARY}
    in_test_identity = {MessageType.HOLDINGS, MessageType.RECORDS}
    assert {topic for topic, _, _ in MESSAGES} | in_test_traffic | in_test_identity == set(
        MessageType
    )


def test_an_ack_names_what_is_missing():
    assert described(fy.Ack(ACK_BYTES))["missing"] == [82, 89]


def test_what_a_later_release_adds_is_kept_and_skipped():
    _, body, _ = entry()
    data = (
        b"\x63\0\2hi" + bytes(fy.Whole(topic=99) / b"new") + bytes(fy.Whole(topic=3) / body / b"+")
    )
    read = fy.Frames(data + frames.PING)
    assert [type(frame) for frame in read.frames] == [fy.Frame, fy.Whole, fy.Whole, fy.Ping]
    assert (read[fy.Entry].node, read[fy.Entry].load) == ("tromsø", b"+")


def test_an_entry_may_end_before_its_flags():
    data = bytes(fy.Entry(node="old", flags=None, figures=None))
    assert directory.Entry.decode(0, data).node.name == "old"
    assert (fy.Entry(data).flags, bytes(fy.Entry(data))) == (None, data)


def test_a_message_that_ends_too_soon_is_malformed_and_spoils_no_other():
    read = fy.Frames(bytes(fy.Whole(topic="offer") / offer()[1][:-1]) + frames.PING + b"\3\0\x20")
    assert [frame.lastlayer().name for frame in read.frames] == ["malformed", "ping", "malformed"]


def test_an_edit_deep_in_a_datagram_takes_effect():
    read = fy.Frames(FRAMES[0][0])
    read[IP].ttl = 3
    assert fy.Frames(bytes(read))[IP].ttl == 3


@pytest.mark.parametrize(
    "layer", [fy.Beacon, fy.PathHello, fy.Entry, fy.Subnet, fy.Parcel, fy.Cargo]
)
def test_scapy_can_fuzz_a_layer(layer):
    fuzzed = fuzz(layer())
    assert bytes(fuzzed) != bytes(fuzzed)


def test_a_parcel_with_a_wrong_checksum_is_shown_as_such():
    data = MESSAGES[-1][1]
    assert described(fy.Parcel(data))["is_intact"]
    assert not described(fy.Parcel(data[:-1] + b"x"))["is_intact"]


def test_packets_within_packets_are_followed_only_so_far():
    inner = b""
    for _ in range(100):
        inner = bytes(IP(src="10.0.0.1", dst="10.0.0.2", proto=4) / inner)
    assert 10 < len(list(layers(described(fy.Carried(packet(inner)))))) < 30


@settings(max_examples=100)
@given(
    st.sampled_from([data for data, _ in FRAMES]),
    st.lists(st.tuples(st.integers(0, 150), st.integers(0, 255)), max_size=4),
    st.integers(0, 20),
)
def test_damaged_frames_are_described_all_the_same(data, changes, cut):
    damaged = bytearray(data)
    for at, value in changes:
        damaged[at % len(data)] = value
    output = described(fy.PathFrames.read(bytes(damaged[: len(data) - cut])))
    assert json.loads(json.dumps(output, allow_nan=False)) == output
    assert _text._summarise(output)


def test_a_manifest_shows_that_its_file_is_compressed_and_from_what_size():
    manifest = Manifest("b", b"x", DIGEST, 0, compression=1, original_bytes=100_000)
    shown = fy.Manifest(manifest.encode()).derived()
    assert shown == {"mode": "0666", "follows": None, "compression": 1, "original_bytes": 100_000}


def test_a_manifest_shows_its_mode_and_earlier_version_and_an_answer_its_cause():
    manifest = Manifest("b", b"x", DIGEST, 0, 0o600, bytes(11) + b"\2")
    assert fy.Manifest(manifest.encode()).derived() == {"mode": "0600", "follows": f"{0:016}-2"}
    answer = parcel.QueryAnswer(parcel.Verdict.NO_ROOM, cause=parcel.Cause.NO_INODES)
    assert fy.FileAnswer(answer.encode()).derived() == {"cause": "no-inodes"}


def summary(layer):
    names = dict(zip((A, B, C, D), "abcd", strict=True))
    return _text._summarise(plain(type(layer)(bytes(layer)), lambda node: names[node]))


def test_the_text_shows_only_what_sets_an_envelope_or_a_lane_apart():
    assert summary(fy.Cargo(number=1, **ENDS)).endswith("b > a ticket 0")
    assert summary(cargo()[2]).endswith(
        "ticket 3 urgent type=9 copies=3 lifetime=60s via=c from byte 300 of 600 data 300 B"
    )
    assert summary(cargo_custody()[2]) == (
        "custody kept 6,7 refused 8 a=1/room=2,a:urgent:replicated=1/room=2,a:via=c=1/room=2"
    )
    assert summary(fy.Survey() / fy.SurveyCarries(carries="urgent")) == "survey carries urgent"


def test_a_script_that_looks_for_parcels_and_custody_finds_their_new_forms():
    read = fy.Frames(b"".join(bytes(fy.Whole() / each()[2]) for each in (cargo, cargo_custody)))
    assert (read[fy.Parcel].ticket, read[fy.Custody].kept) == (3, [6, 7])
    assert next(layers(described(read), "parcel"))["is_intact"]


def test_measures_are_shown_in_their_units():
    measures = described(fy.Entry(measured_entry()[1]))["payload"]
    (link,), (contact,) = measures["links"], measures["contacts"]
    assert (measures["quota_bytes"], link["bytes_per_second"]) == (1.07e9, 1020)
    keys = ("gap_seconds", "volume_bytes", "lateness", "is_overdue", "carries")
    assert [contact[key] for key in keys] == [64, 4100, 3, True, "normal"]


def test_what_a_later_release_adds_to_an_envelope_or_to_measures_is_kept():
    data = bytes(fy.Cargo(envelope=fy.Envelope() / b"+", number=1) / b"data")
    assert (fy.Cargo(data).envelope.load, bytes(fy.Cargo(data))) == (b"+", data)
    assert described(fy.Cargo(data))["is_intact"]
    assert fy.Entry(measured_entry()[1] + b"+")[fy.Measures].load == b"+"


def test_an_edit_to_one_envelope_changes_no_other():
    edited = fy.Cargo()
    edited.envelope.copies = 5
    assert (fy.Cargo(bytes(edited)).envelope.copies, fy.Cargo().envelope.copies) == (5, 1)
