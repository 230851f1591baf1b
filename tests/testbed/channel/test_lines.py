"""Half-duplex links, transparent radios and KISS modems behave as configured."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.common.settings import Framing
from ferryd.testbed.channel import kiss_port
from ferryd.testbed.channel.airtime import AirtimeLog
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.half_duplex import HalfDuplexMedium
from ferryd.testbed.channel.parameters import LinkCondition, LinkProfile, SerialLine
from ferryd.testbed.channel.serial_medium import SerialMedium

TEXT = bytes(range(32, 132))


class Line(EventQueue):
    """Modems at 10,000 baud, which is 1,000 bytes a second, and what each has handed over."""

    def __init__(self, modems=2, turnaround=0.0, rate=1000, delay=0.0, **line):
        super().__init__()
        self.medium = SerialMedium(self, "seed", SerialLine(10_000, **line), turnaround)
        self.profile = LinkProfile(rate, delay)
        self.reads = [[] for _ in range(modems)]
        for reads in self.reads:
            self.medium.join(self.profile, lambda _, data, r=reads: r.append((self.now, data)))

    def write(self, at, modem, data):
        self.at(at, self.medium.write, self.medium.endpoints[modem], data)

    def heard(self, modem):
        self.advance(1e6)
        return b"".join(data for _, data in self.reads[modem])


def test_a_half_duplex_link_takes_turns_and_pauses_when_the_sender_changes():
    clock, arrivals = EventQueue(), []
    medium = HalfDuplexMedium(clock, "seed", turnaround=0.5)
    profile = LinkProfile(100, queue_bytes=250)
    a, b = (medium.join(profile, lambda _, data: arrivals.append((clock.now, data))) for _ in "ab")
    for sender, to, data in ((a, b, "a1"), (a, b, "a2"), (a, b, "overflows"), (b, a, "b1")):
        medium.send(sender, to, 100, 0, data)
    clock.advance(1.5)
    assert medium.counters()["airtime"] == 1.5
    clock.advance(10)
    medium.send(a, b, 100, 0, "a3")
    clock.advance(20)
    assert arrivals == [(1, "a1"), (2, "a2"), (3.5, "b1"), (11, "a3")]
    counters = medium.counters("ab")
    assert (counters["sent_bytes"], counters["airtime"]) == ({"a": 300, "b": 100}, 4)
    assert counters["drops"] == {"queue_full": 1}


@pytest.mark.parametrize(("rate", "seconds"), [(100, 1.0), (1000, 0.1), (5000, 0.1)])
def test_a_transparent_radio_streams_at_the_slower_of_air_and_port(rate, seconds):
    line = Line(rate=rate, delay=2, preamble=0.25)
    line.write(0, 0, TEXT[:50])
    line.write(0, 0, TEXT[50:])
    assert (line.heard(1), line.heard(0)) == (TEXT, b"")
    assert line.reads[1][0][0] < 2.25 + 0.017
    assert line.reads[1][-1][0] == pytest.approx(2.25 + seconds)
    assert line.medium.airtime == pytest.approx(0.25 + seconds)


def test_streams_that_overlap_are_garbled_for_others_and_unheard_by_their_senders():
    line = Line(modems=3, rate=100)
    line.write(0, 0, TEXT)
    line.write(0.5, 1, TEXT)
    assert (line.heard(1), line.heard(0)) == (TEXT[:50], TEXT[50:])
    heard = line.heard(2)
    assert (heard[:50], heard[-50:]) == (TEXT[:50], TEXT[50:])
    assert sum(byte in TEXT for byte in heard[50:-50]) < 60


def test_an_answer_within_the_turnaround_loses_its_beginning():
    for gap, lost in ((0.1, 20), (0.3, 0)):
        line = Line(rate=100, turnaround=0.3)
        line.write(0, 0, TEXT)
        line.write(1 + gap, 1, TEXT)
        assert line.heard(1) == TEXT
        assert line.heard(0)[lost:] == TEXT[lost:]
        assert line.medium.drops["collision"] == lost


def test_a_full_duplex_cable_has_no_collisions():
    line = Line(turnaround=None)
    line.write(0, 0, TEXT)
    line.write(0, 1, TEXT)
    assert line.heard(0) == line.heard(1) == TEXT


def test_a_modem_out_of_range_jams_nothing():
    line = Line(modems=4)
    far = frozenset(pair for a in (0, 1) for b in (2, 3) for pair in ((a, b), (b, a)))
    line.medium.apply(LinkCondition((line.profile,) * 4, out_of_range=far))
    line.write(0, 0, TEXT)
    line.write(0, 2, TEXT[::-1])
    assert (line.heard(1), line.heard(3)) == (TEXT, TEXT[::-1])


def test_the_given_shares_of_bytes_are_garbled_and_lost():
    line = Line(garbled=0.01, lost=0.02)
    for second in range(100):
        line.write(second, 0, bytes(1000))
    heard = line.heard(1)
    assert 100_000 - len(heard) == line.medium.lost_bytes == pytest.approx(2000, rel=0.1)
    assert len(heard) - heard.count(0) == pytest.approx(1000, rel=0.1)


def test_a_kiss_modem_hands_over_whole_packets_and_drops_long_ones():
    line = Line(framing=Framing.KISS, rate=100, preamble=0.5)
    frame = kiss_port.encode(TEXT)
    line.write(0, 0, frame[:40])
    line.write(1, 0, frame[40:])
    line.write(10, 0, kiss_port.encode(bytes(201)) + b"\xc0\x01\x32\xc0")  # and a command
    assert line.heard(1) == frame
    # The rest crosses the port, then all of it the air, and then the other port.
    assert [at for at, _ in line.reads[1]] == [pytest.approx(1 + 0.063 + 1.5 + 0.103)]
    assert line.medium.counters()["drops"] == {"too_long": 1}


def test_kiss_packets_that_overlap_are_both_lost():
    line = Line(modems=3, framing=Framing.KISS, rate=100)
    line.write(0, 0, kiss_port.encode(TEXT))
    line.write(0.9, 1, kiss_port.encode(TEXT))
    assert [line.heard(modem) for modem in range(3)] == [b""] * 3


def test_kiss_escapes_as_its_specification_says():
    assert kiss_port.encode(b"a\xc0\xdb\xdc") == b"\xc0\x00a\xdb\xdc\xdb\xdd\xdc\xc0"


@given(st.lists(st.lists(st.sampled_from(b"\0\xc0\xdb\xdc\xdd"), min_size=1)), st.integers(1, 9))
def test_kiss_packets_survive_any_cutting_and_long_ones_stay_long(packets, step):
    stream = b"".join(kiss_port.encode(bytes(each)) for each in packets)
    decoder = kiss_port.KissDecoder(8)
    found = [p for at in range(0, len(stream), step) for _, p in decoder.feed(stream[at:][:step])]
    assert [len(p) > 8 or p for p in found] == [len(p) > 8 or bytes(p) for p in packets]


def test_a_full_modem_drops_what_it_cannot_hold():
    line = Line(rate=100)
    line.profile.queue_bytes = 150
    line.write(0, 0, TEXT * 2)
    assert line.heard(1) == (TEXT * 2)[:150]
    assert line.medium.drops == {"queue_full": 1}


def test_the_busiest_hour_may_begin_at_any_moment():
    log = AirtimeLog(memory_seconds=1)
    for start, end in ((0, 10), (3000, 3020), (6590, 6605), (20_000, 20_005)):
        log.add(start, end)
    assert log.busiest_hour == 30
    log.add(20_100, 30_000)
    assert log.busiest_hour == 3600
