"""What a node does with unauthenticated datagrams, replays, and datagrams of other releases."""

import random
import struct

import pytest

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import (
    LinkBegan,
    LinkEnded,
    NoAnswer,
    NoBeaconHeard,
    NoLinkReason,
    OtherVersion,
    WrongKey,
)
from ferryd.protocol.link import arq_sender, heard_table
from ferryd.protocol.radio import link as radio_link
from ferryd.protocol.routing import directory
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import DatagramKind
from support.sim.network import events, ip, ip_packet, neighbours, status

ELSEWHERE = Address("elsewhere", 7477)


def record(channel):
    """Everything that is sent from now on, as (host, datagram)."""
    capture = []
    channel.tap = lambda host, datagram: capture.append((host, datagram))
    return capture


def sent_by(host, capture):
    return [datagram.data for sender, datagram in capture if sender is host]


def sent_elsewhere(capture):
    return [datagram for _, datagram in capture if datagram.to == ELSEWHERE]


@pytest.fixture
def recorded(world):
    """Two neighbours, their channel, and a recording of how they met and talked."""
    one, other = world.node("a"), world.node("b")
    channel = world.wire(one, other)
    capture = record(channel)
    world.run(1)
    for ends in ((one, other), (other, one)):
        world.flow(*ends).send(20)
    world.run(1)
    assert {datagram.data[0] for _, datagram in capture} == {
        DatagramKind.BEACON,
        DatagramKind.GREETING,
        DatagramKind.WELCOME,
        DatagramKind.SESSION,
    }
    return one, other, channel, capture


def test_a_node_with_another_key_gets_nothing_in_or_out_and_both_say_why(world):
    ours, theirs = world.node("ours"), world.node("theirs", key=bytes(32))
    channel = world.wire(ours, theirs)
    capture = record(channel)
    world.flow(ours, theirs).send(5)
    world.flow(theirs, ours).send(5)
    world.run(150)
    assert {(datagram.data[0], datagram.to) for _, datagram in capture} == {
        (DatagramKind.BEACON, None)
    }
    for host in (ours, theirs):
        assert not host.delivered
        assert len(status(host)["directory"]) == 1
        assert len(events(host, WrongKey)) == 3  # once a minute
        assert host.node.trouble(host.clock, channel.name) is NoLinkReason.WRONG_KEY


def test_silence_is_reported_once_and_a_link_clears_it(world):
    one, other = world.node("a"), world.node("b")
    channel = world.wire(one, other, in_range=False)
    world.run(300)
    assert len(events(one, NoBeaconHeard)) == 1
    assert one.node.trouble(one.clock, channel.name) is NoLinkReason.SILENCE
    channel.in_range = True
    world.run(1)
    assert one.node.trouble(one.clock, channel.name) is None


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_node_that_is_heard_but_cannot_hear_is_named(world, names):
    hearing, deaf = map(world.node, names)
    channel = world.wire(hearing, deaf)
    deaf.receive_datagram = lambda *_: None
    world.run(30)
    assert events(hearing, NoAnswer) == [NoAnswer(deaf.settings.name, channel.name)]
    assert hearing.node.trouble(hearing.clock, channel.name) is NoLinkReason.NO_ANSWER


def test_a_capture_shows_no_name_address_or_payload(world):
    one, other = world.node("alpha-station", "far-ridge"), world.node("bravo-station", "far-ridge")
    capture = record(world.wire(one, other))
    one.send(ip_packet(ip(one), ip(other), size=28) + b"a season of readings")
    world.run(5)
    assert len(other.delivered) == 1
    traffic = b"".join(datagram.data for _, datagram in capture)
    for secret in (b"station", b"ridge", b"readings", ip(one).packed, world.key):
        assert secret not in traffic


def test_a_recording_played_to_a_live_session_changes_nothing_and_draws_no_reply(world, recorded):
    one, other, channel, capture = recorded
    for sender, datagram in list(capture) * 3:
        (other if sender is one else one).receive_datagram(channel.name, ELSEWHERE, datagram.data)
    flow = world.flow(one, other).send(5)
    world.run(10)
    assert flow.each_arrived_once()
    assert (len(one.delivered), len(other.delivered)) == (20, 25)
    assert not sent_elsewhere(capture)
    for host in (one, other):
        assert (len(events(host, LinkBegan)), len(events(host, LinkEnded))) == (1, 0)
        assert host.node.drops[Drop.REPLAYED] > 0


@pytest.mark.parametrize("swap", [False, True])
def test_a_recording_from_earlier_boots_disturbs_no_session(world, recorded, swap):
    one, other, channel, capture = recorded
    speaker, listener = (other, one) if swap else (one, other)
    recording = sent_by(speaker, capture)
    for host in (one, other):
        host.start()
        host.events.clear()
        host.delivered.clear()
    world.run(2)
    for _ in range(20):
        for data in recording:
            listener.receive_datagram(channel.name, ELSEWHERE, data)
        world.run(1)
    assert not listener.delivered
    assert not events(listener, LinkEnded)
    assert len(sent_elsewhere(capture)) == 1
    flow = world.flow(listener, speaker).send(5)
    world.run(0.1)
    assert flow.each_arrived_once()


def test_recordings_of_many_boots_draw_replies_at_a_limited_rate(world):
    one, other = world.node("a"), world.node("b")
    channel = world.wire(one, other, in_range=False)
    capture = record(channel)
    for _ in range(1000):
        other.start()
        world.run(0.001)
    other.crash()
    channel.in_range = True
    for data in sent_by(other, capture):
        one.receive_datagram(channel.name, ELSEWHERE, data)
    world.run(1)
    assert 0 < len(sent_elsewhere(capture)) <= heard_table.REPLIES_PER_SECOND + 2
    assert not neighbours(one)


def test_any_change_to_any_datagram_is_rejected_and_the_true_one_still_counts(world):
    one, other = world.node("a"), world.node("b")
    channel = world.wire(one, other)
    forged, kinds = 0, set()

    def forge_first(sender, datagram):
        nonlocal forged
        kinds.add(datagram.data[0])
        assert datagram.to != ELSEWHERE
        listener = other if sender is one else one
        for position in range(len(datagram.data)):
            changed = bytearray(datagram.data)
            changed[position] ^= 1 << world.random.randrange(8)
            for data in (bytes(changed), datagram.data[:position]):
                listener.receive_datagram(channel.name, ELSEWHERE, data)
                forged += 1

    channel.tap = forge_first
    flow = world.flow(one, other, size=100).send(5)
    world.run(0.2)
    assert flow.each_arrived_once()
    assert kinds == {
        DatagramKind.BEACON,
        DatagramKind.GREETING,
        DatagramKind.WELCOME,
        DatagramKind.SESSION,
    }
    assert sum(sum(host.node.drops.values()) for host in (one, other)) >= forged > 1000


def test_junk_is_counted_and_never_answered(world, recorded):
    one, other, channel, capture = recorded
    rng = random.Random(1)
    one.node.drops.clear()
    for _ in range(3000):
        start = rng.choice([b"", *(bytes([kind]) + b"fy\x01" for kind in range(6))])
        one.receive_datagram(
            channel.name, ELSEWHERE, start + rng.randbytes(rng.choice([0, 3, 30, 60, 1400]))
        )
    assert sum(one.node.drops.values()) == 3000
    world.run(1)
    assert not sent_elsewhere(capture)
    assert neighbours(one) == {other.settings.name}


def test_junk_under_the_right_key_crashes_nothing(world, monkeypatch):
    """The junk comes from a faulty neighbour, so it passes authentication."""
    one, other, _ = world.line("abc")
    rng, transmit = random.Random(1), radio_link.RadioLink._transmit

    def add_junk(self, data, priority):
        kind, length = rng.randrange(1, 9), rng.choice([0, 5, 12, 13, 24, 40, 90])
        body = bytearray(rng.randbytes(length))
        if length > 4:
            body[4] = rng.randrange(1, 10)  # a topic
        transmit(self, data + struct.pack("!BH", kind, length) + body, priority)

    monkeypatch.setattr(radio_link.RadioLink, "_transmit", add_junk)
    world.flow(one, other).send_steadily(100, 20)
    world.run(30)
    assert "malformed" in world.drops()


def test_another_protocol_version_is_named(world, recorded):
    one, other, channel, capture = recorded
    beacon = sent_by(other, capture)[0]
    one.receive_datagram(channel.name, ELSEWHERE, beacon[:3] + b"\x02" + beacon[4:])
    world.run(1)
    assert events(one, OtherVersion) == [OtherVersion(channel.name, ELSEWHERE.host, 2)]
    assert one.node.drops[Drop.OTHER_VERSION] == 1


def test_frames_topics_and_fields_of_a_later_release_are_skipped(world, monkeypatch):
    def extend(owner, method, change):
        original = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda self, *args: change(original, self, *args))

    new_frame = struct.pack("!BH", 200, 5) + b"later"
    extend(
        radio_link.RadioLink, "_transmit", lambda f, self, data, by: f(self, new_frame + data, by)
    )
    extend(directory.NodeDescription, "encode", lambda f, self: f(self) + b"later")

    def with_new_topic(submit, self, topic, *rest):
        if topic is frames.MessageType.SUMMARY:
            submit(self, 200, b"later")
        submit(self, topic, *rest)

    extend(arq_sender.ArqSender, "submit", with_new_topic)
    first, _, last = world.line("abc")
    flow = world.flow(first, last, size=100).send(5)
    world.run(1)
    assert flow.each_arrived_once()
    assert not world.drops()
