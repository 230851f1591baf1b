"""Mail reaches the mailbox once and in order, within its lifetime and the mailbox's limits."""

import pytest

from ferryd.protocol.wire.mail import MAX_MESSAGE_BYTES, check_filter, check_topic, matches
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store import mail_commands
from ferryd.store.receiving import arrivals, mailbox
from ferryd.store.sending import outgoing_mail
from ferryd.store.sending.spool import stream_of
from support import contents
from support.sim.crashes import CrashStorm
from support.sim.mail import post, take, totals, waiting
from support.sim.network import has_receipts, inbox, reload, transfers
from support.tiers import further

NUMBERS = [b"%d" % number for number in range(300)]


def test_messages_of_any_size_arrive_in_order_over_two_lossy_routes(world):
    world.compresses = True
    source, _, _, sink = world.diamond(loss=0.1, jitter=0.02, bytes_per_second=200_000)
    bodies = [contents.noisy_csv(size, size) for size in (300_000, 0, 17_000)] + NUMBERS
    for body in bodies:
        post(source, sink, "readings", body)
    world.run_until(lambda: not world.leftovers())
    assert (take(sink), inbox(sink), transfers(source)) == (bodies, {}, [])


def test_a_message_waits_for_one_that_was_lost_with_its_mobile(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    post(west, east, "t", b"first")
    world.visit(bus, west_gw)
    bus.wipe()
    bus.start()
    post(west, east, "t", b"second")
    post(west, east, "other", b"free")
    world.tour(bus, [east_gw, west_gw], 20)
    world.run_until(lambda: not world.leftovers())
    assert (take(east, "t"), take(east)) == ([b"first", b"second"], [b"free"])


def test_an_alarm_does_not_wait_for_its_topics_normal_messages(world):
    hut, base = world.line("ab")
    reload(hut, carries=((world.wires[hut, base].name, CargoClass.URGENT),))
    world.run(5)
    post(hut, base, "t", b"routine")
    post(hut, base, "t", b"alarm", cargo_class=CargoClass.URGENT)
    world.run(10)
    assert take(base) == [b"alarm"]


def test_a_cancelled_message_does_not_hold_up_the_next(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    first, _ = post(west, east, "t", b"first", b"second")
    world.run(1)
    west.cancel(first)
    world.tour(bus, [west_gw, east_gw], 20)
    world.run_until(lambda: not world.leftovers())
    assert take(east) == [b"second"]


def test_a_repeated_post_sends_nothing_before_or_after_its_receipt(world):
    one, other = world.line("ab")
    ids = post(one, other, "t", b"once", key=b"k")
    assert post(one, other, "t", b"once", key=b"k") == ids
    world.run(5)
    one.crash()
    one.start()
    assert post(one, other, "t", b"once", key=b"k") == ids
    world.run(5)
    assert take(other) == [b"once"]


@pytest.mark.parametrize("scale", [1, 60])
def test_fresh_messages_get_through_although_the_ones_before_them_expire_aboard(world, scale):
    west, west_gw, bus, east_gw, east = world.ferry()
    for number in range(20):
        post(west, east, "t", b"%d" % number, lifetime=105 * scale)
        world.run(10 * scale)
    world.visit(bus, west_gw, travel=50 * scale - 2)
    world.visit(bus, east_gw)
    assert take(east) == [b"%d" % number for number in range(15, 20)]
    world.tour(bus, [west_gw, east_gw], 10**3, travel=2 * scale)
    world.run_until(lambda: not world.leftovers(), 600 * scale, scale)
    assert "expired" in world.drops()


def test_a_message_expires_at_its_sender_and_in_the_mailbox(world):
    one, other = world.line("ab")
    (delivered,) = post(one, other, "t", b"x", lifetime=60)
    (stuck,) = post(one, world.node("far"), "t", b"x", lifetime=60)
    world.run(55)
    assert (waiting(other), totals(one, stuck)["states"]) == (1, {"waiting": 1})
    world.run(10)
    assert (waiting(other), totals(one, delivered)["states"]) == (0, {"delivered": 1})
    assert "lifetime" in totals(one, stuck)["reason"]
    assert (world.leftovers(), one.disk.files("returned")) == ({}, {})


def test_a_full_mailbox_pushes_back_on_its_own_topic_alone(world, monkeypatch):
    monkeypatch.setattr(outgoing_mail, "MAX_STREAM_MESSAGES", 100)
    one, other = world.chain(world.node("a"), world.node("b", mailbox_bytes=20_000))
    ids = post(one, other, "busy", *NUMBERS[:100])
    world.run(30)
    assert 40 < waiting(other) < 50
    assert [kind for kind, _ in other.node.health.file_problems()] == ["mailbox_full"]
    assert "mailbox is full" in one.node.health.file_problems()[0][1]
    stream = stream_of(b"busy", CargoClass.NORMAL, 0)
    why = mail_commands.reserve(one.store, one.clock, "b", stream, [1] * 60, CargoClass.NORMAL)
    assert "at most 100" in why

    post(one, other, "quiet", bytes(30_000))
    one.send_files("b", {"file": b"x"})
    world.run(5)
    assert (take(other, "quiet"), has_receipts(one)) == ([bytes(30_000)], True)
    other.crash()
    other.start()
    bodies = []
    world.run_until(lambda: bodies.extend(take(other, count=7)) or len(bodies) == 100)
    assert bodies == NUMBERS[:100]
    world.run_until(lambda: not world.leftovers())
    assert totals(one, ids[0][:16])["states"] == {"delivered": 100}
    assert one.node.health.file_problems() == other.node.health.file_problems() == []


def test_too_many_topics_leave_room_for_urgent_ones(world, monkeypatch):
    monkeypatch.setattr(mailbox, "MAX_TOPICS", 3)
    one, other = world.line("ab")
    for topic in "12345":
        post(one, other, topic, b"x")
    world.run(3)
    post(one, other, "alarm", b"!", cargo_class=CargoClass.URGENT)
    world.run(3)
    assert waiting(other) == 4


def test_a_message_beyond_the_limit_is_turned_down_for_good(world):
    one, other = world.line("ab")
    (large,) = post(one, other, "t", bytes(MAX_MESSAGE_BYTES + 1))
    world.run_until(lambda: not world.leftovers())
    assert (waiting(other), totals(one, large)["states"]) == (0, {"cancelled": 1})
    assert "unsupported" in world.drops()


def test_a_damaged_message_is_dropped_and_counted(world):
    one, other = world.line("ab")
    post(one, other, "t", b"bad", b"good")
    world.run(3)
    other.disk.connect().execute("UPDATE mail SET body = x'00' WHERE id = 1")
    assert take(other) == [b"good"]
    other._store_changed()
    world.run(1)
    assert "damaged" in world.drops()


def test_mail_is_sent_again_from_its_copy_when_the_senders_records_are_lost(world):
    one, other = world.node("a"), world.node("b")
    post(one, other, "t", *NUMBERS[:20])
    world.run(1)
    one.crash(loses_power=False)
    one.disk.connect().executescript("DELETE FROM outgoing; DELETE FROM parcels")
    one.start()
    world.wire(one, other)
    world.run_until(lambda: not world.leftovers())
    assert take(other) == NUMBERS[:20]


def test_each_listener_for_files_has_its_own_place_and_misses_are_counted(world, monkeypatch):
    monkeypatch.setattr(arrivals, "MAX_ARRIVALS", 3)
    one, other = world.line("ab")

    def next_for(name, done=None):
        return mail_commands.take_arrival(other.store, other.clock, name, done, wants_next=True)

    one.send_files("b", {"1": b"", "2": b""})
    world.run(3)
    first = next_for("x")
    assert (next_for("x").attempt, next_for("y")) == (2, first)
    assert [next_for("x", first.id).path for _ in range(2)] == ["inbox/a/2"] * 2
    one.send_files("b", {"3": b"", "4": b""})
    world.run(3)
    assert (next_for("y").path, other.node.drops["table_full"]) == ("inbox/a/2", 1)


@pytest.mark.parametrize("seed", [0, 1, *further(*range(2, 16))])
def test_messages_arrive_once_and_in_order_through_power_cuts_and_a_wiped_mobile(seed):
    storm = CrashStorm(seed)
    world, (west, east, _), posted = storm.world, storm.ends, []

    def post_next():
        body = b"%d" % len(posted) * world.random.choice((1, 1, 6000))
        if post(west, east, "t", body, key=b"%d" % len(posted)):
            posted.append(body)

    for _ in range(150):
        world.at(world.random.uniform(0, 60), post_next)
    storm.inject_faults()
    storm.settle()
    taken = [body[:6] for body in take(east)]
    # A post that was cut short may have been accepted, and then its repeat was not.
    assert len(posted) <= len(taken) <= len(posted) + 1
    assert all(body.startswith(b"%d" % number) for number, body in enumerate(taken))
    assert len(taken) > 50


@pytest.mark.parametrize(
    ("topic_filter", "matching"),
    [("a", ["a"]), ("a/#", ["a", "a/b", "a/b/c"]), ("#", ["a", "a/b", "a/b/c", "ab", "A"])],
)
def test_filters_match_as_in_mqtt(topic_filter, matching):
    topics = ["a", "a/b", "a/b/c", "ab", "A", "$synced/1"]
    assert [each for each in topics if matches(check_filter(topic_filter), each)] == matching


@pytest.mark.parametrize("topic", ["", " a", "a\nb", "a#", "a/#/b", "\x1b[2J", "é" * 128])
def test_a_bad_topic_is_refused(topic):
    for check in (check_topic, check_filter):
        with pytest.raises(ValueError, match=r"must|may"):
            check(topic)
