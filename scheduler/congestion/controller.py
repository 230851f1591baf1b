"""How much to keep in flight on one of a tunnel's paths, and at what pace.

Loss by chance is not congestion; a queue that stands is. The window grows quickly while there is no
queue, and slowly once there is. When the queue reaches its limit, we *drain* our own part of it.
If it goes, it was ours, and we start again. If it stays, a rival fills it that heeds only loss, so
we behave as TCP does, until a later drain finds the rival gone.
"""

from dataclasses import dataclass
from math import inf, sqrt

from .cubic import DATAGRAM_BYTES, Cubic
from .loss_estimator import CLEAN, LossEstimator
from .policer import PolicerDetector
from .rounds import AckSample, RttRound, RttRounds, Timing

FIRST_WINDOW_BYTES = 16 * DATAGRAM_BYTES
"""More than TCP's first, so that we stay ahead of its slow start."""
MIN_WINDOW_BYTES = 3 * DATAGRAM_BYTES
MAX_WINDOW_BYTES = 8_000_000

QUEUE_LIMIT_SHARE = 0.25
"""Of the round trip, but within these, and no less than two datagrams take:"""
MIN_QUEUE_LIMIT_SECONDS = 0.006
MAX_QUEUE_LIMIT_SECONDS = 0.030
EMPTY_SHARE = 0.25
"""Of that limit. A shorter queue counts as none."""
CLIMB_SECONDS = 4.0
"""From no queue to the limit."""
MIN_GAIN = 1 / 32
"""The window's growth in a round without a queue. It doubles with each such round, up to 1."""
DRAIN_DEPTH = 0.92
STAYING_SHARE = 0.3
"""A queue has stayed if this much of it is left after a drain."""
VERDICTS = 2
"""Drains in a row that it takes to believe that a rival has come, or gone."""
RIVAL_TEST_SECONDS = 3.0
RIVAL_TEST_ROUNDS = 20
"""Between two drains, while there is a rival: the sum of these."""
RIVAL_MEMORY_SECONDS = 20.0
"""With no sign of a rival for this long, there is none."""
OVERFLOW_DEPTH = 0.7
"""Of the deepest queue lately. Only a loss above this can be the queue's overflow."""
BURST_SECONDS = 0.002
"""The pace may be exceeded by this much, and by two datagrams: timers are no finer."""


@dataclass(slots=True)
class _Drain:
    rate: float
    queue: float  # before it
    is_trial: bool  # of a glut, and not of a queue
    rounds: int  # until it is judged; only the last is of datagrams that were sent during it


class CongestionController:
    def __init__(self, now: float, rtt: float) -> None:
        self.window: float = FIRST_WINDOW_BYTES
        self.paced_until = -inf
        self.base_rtt = max(rtt, 1e-4)  # without the queue in front of us
        self.queue = 0.0
        self.losses = LossEstimator()
        self._rounds = RttRounds(now)
        self._gain = 1.0
        self._full_at = 0.4 * self.window  # with so much in flight, the window is in use
        self._limit = MAX_QUEUE_LIMIT_SECONDS
        self._pace = 2 * self.window / self.base_rtt
        self._drain: _Drain | None = None
        self._verdicts = 0  # in a row, against what we believe of a rival
        self._undrained = 0.0  # the window before the first of those
        self._glut = PolicerDetector()
        self._cubic: Cubic | None = None  # while there is a rival
        self._rival_seen_at = self._backed_off_at = self._test_at = -inf

    def room(self, now: float, in_flight: int) -> float:
        """Bytes that may leave now."""
        if now < self.paced_until:
            return 0.0
        by_pace = (now - max(self.paced_until, now - self._burst_seconds())) * self._pace + 1
        return max(min(self.window - in_flight, by_pace), 0.0)

    def has_spare(self, now: float, in_flight: int) -> bool:
        """Could a datagram go now, and be in nobody's way?"""
        is_free = self.queue < EMPTY_SHARE * self._limit or in_flight < 0.75 * self.window
        return (
            is_free
            and not self._cubic
            and in_flight + DATAGRAM_BYTES < self.window
            and now >= self.paced_until
        )

    def sent(self, now: float, size: int) -> None:
        self.paced_until = max(self.paced_until, now - self._burst_seconds()) + size / self._pace

    def resolved(self, now: float, sample: AckSample) -> None:
        is_used, rounds = False, self._rounds
        if sample.timing:
            sent_at, self.queue, in_flight = sample.timing
            is_used = in_flight >= self._full_at
            self._note_round_trip(now - sent_at)
        rounds.current.add(sample, is_full=is_used)
        if self.queue > max(OVERFLOW_DEPTH * rounds.deepest_queue, self._limit / 8):
            rounds.current.overflowed += sample.lost
        else:
            self.losses.add(sample.arrived + sample.lost, sample.lost)
        if sample.timing and is_used and not self._drain:
            if self._gain == 1 and self.queue > 2 * self._limit:  # too fast to wait for the round
                self._begin_drain(sample.timing, rounds=3)
            else:
                self._grow(now, sample.arrived_bytes + sample.lost_bytes)
        if sample.timing and (past := rounds.finish(now, sample.timing.sent_at)):
            self._review(now, past)
            self._full_at = self.window * (0.4 if self._gain == 1 else 0.8)
        self.window = min(max(self.window, MIN_WINDOW_BYTES), MAX_WINDOW_BYTES)
        rtt = self.base_rtt + (self.queue if self._cubic else 0)
        self._pace = (2 if self._gain == 1 else 1.25) * self.window / rtt

    def _note_round_trip(self, seconds: float) -> None:
        """A wait for ARP must not make a path look slow, for then it is left, and seldom timed."""
        bare = min(max(seconds - self.queue, 1e-4), 2 * self.base_rtt)
        self.base_rtt += (bare - self.base_rtt) / 8
        if seconds < self.base_rtt / 1.5:
            self.base_rtt = max(seconds, 1e-4)

    def _burst_seconds(self) -> float:
        is_gentle = self._glut.is_wary or self._glut.calls_for_trial
        return BURST_SECONDS + (0 if is_gentle else 2 * DATAGRAM_BYTES / self._pace)

    def _grow(self, now: float, size: int) -> None:
        if self._cubic:
            self._cubic.grow(now, size)
            self.window = self._cubic.window
        elif self.queue < EMPTY_SHARE * self._limit and not self._glut.is_suspected:
            self.window += self._gain * size
        else:
            rtt = max(self.base_rtt, self._limit)
            self.window += size * self._limit / CLIMB_SECONDS * rtt / (self.base_rtt + self.queue)

    # Once a round

    def _review(self, now: float, past: RttRound) -> None:
        share = QUEUE_LIMIT_SHARE * self.base_rtt
        limit = min(max(share, MIN_QUEUE_LIMIT_SECONDS), MAX_QUEUE_LIMIT_SECONDS)
        self._limit = max(limit, 2 * DATAGRAM_BYTES * self.base_rtt / self.window)
        if self._drain:
            self._drain.rounds -= 1
            if not self._drain.rounds:
                end = self._end_trial if self._drain.is_trial else self._end_drain
                end(now, self._drain, past)
            return
        self._glut.note(now, past)
        if self._glut.calls_for_trial:
            self._begin_trial()
        elif self._cubic:
            self._compete(now, self._cubic, past)
        elif self._has_own_queue(past):
            self._begin_drain(past.least)
        elif self._is_shallow_overflow(past):
            self._cubic = Cubic(now, self.window)
            self._compete(now, self._cubic, past)
        elif self._glut.is_wary or past.least.queue >= EMPTY_SHARE * self._limit:
            self._gain = MIN_GAIN
        elif past.was_full:
            self._gain = min(2 * self._gain, 1.0)

    def _has_own_queue(self, past: RttRound) -> bool:
        """With next to nothing in flight there is nothing to drain, whoever has made the queue."""
        return past.least.queue > self._limit and past.least.in_flight > MIN_WINDOW_BYTES

    def _has_overflowed(self, past: RttRound) -> bool:
        """By more than chance would explain."""
        expected = past.datagrams * self.losses.mean if self.losses.mean >= CLEAN else 0.0
        return past.overflowed > expected + 3 * sqrt(expected)

    def _is_shallow_overflow(self, past: RttRound) -> bool:
        """In a buffer shorter than our limit, loss is the only sign of a rival."""
        is_shallow = self._rounds.deepest_queue < self._limit and self.losses.mean < CLEAN
        return is_shallow and past.was_full and 0 < past.overflowed < past.datagrams / 4

    def _compete(self, now: float, cubic: Cubic, past: RttRound) -> None:
        self._gain = MIN_GAIN
        if self._has_overflowed(past) and past.began_at > self._backed_off_at:
            cubic.back_off(now)
            self.window, self._backed_off_at, self._rival_seen_at = cubic.window, now, now
        elif self._has_own_queue(past) and now >= self._test_at:
            self._begin_drain(past.least)
        elif now > self._rival_seen_at + RIVAL_MEMORY_SECONDS:
            self._cubic, self._verdicts = None, 0

    def _begin_trial(self) -> None:
        self._undrained = self.window
        self._hold_back(_Drain(self._glut.arrival_rate, 0.0, is_trial=True, rounds=2))

    def _end_trial(self, now: float, drain: _Drain, past: RttRound) -> None:
        self._drain = None
        if self._glut.judge(now, past):
            self.window = drain.rate * self.base_rtt
            self._cubic, self._verdicts = None, 0
        else:
            self.window = self._undrained

    def _begin_drain(self, timing: Timing, rounds: int = 2) -> None:
        if not self._verdicts:
            self._undrained = self.window
        _, queue, in_flight = timing
        self._hold_back(_Drain(in_flight / (self.base_rtt + queue), queue, False, rounds))

    def _hold_back(self, drain: _Drain) -> None:
        self._drain, self._gain = drain, MIN_GAIN
        self.window = min(self.window, DRAIN_DEPTH * drain.rate * self.base_rtt)

    def _dregs(self, rate: float) -> float:
        """The queue that no drain of ours can remove, since datagrams come whole."""
        least_window = (MIN_WINDOW_BYTES + DATAGRAM_BYTES) / rate - self.base_rtt
        return max(EMPTY_SHARE * self._limit, 1.5 * DATAGRAM_BYTES / rate, least_window)

    def _end_drain(self, now: float, drain: _Drain, past: RttRound) -> None:
        self._drain = None
        has_stayed = past.least.queue > max(STAYING_SHARE * drain.queue, self._dregs(drain.rate))
        self._verdicts = self._verdicts + 1 if has_stayed != bool(self._cubic) else 0
        if self._verdicts >= VERDICTS:
            self._cubic, self._verdicts = Cubic(now, self._undrained) if has_stayed else None, 0
        if has_stayed:
            self._rival_seen_at = now
        if self._cubic:
            self.window = self._cubic.window
            pause = RIVAL_TEST_SECONDS + RIVAL_TEST_ROUNDS * (self.base_rtt + drain.queue)
            self._test_at = now + pause / (4 if self._verdicts else 1)
        elif has_stayed:
            self._begin_drain(past.least)
        else:
            self.window = drain.rate * (self.base_rtt + 1.5 * EMPTY_SHARE * self._limit)
