"""Delay-based congestion control for one tunnel path: its congestion window (cwnd) and pacing.

A standing queue counts as congestion, and random loss does not. The cwnd grows quickly while there
is no queueing delay, and slowly once there is. When the delay passes its target, the controller
*drains*: it cuts the cwnd until none of its own data should be queued. If the queue empties, growth
starts again. If it persists, a competing loss-based flow is filling it, so the controller follows
CUBIC until a later drain shows that the competing flow has gone.

A *round* is a measurement period of about one RTT. A *policer* is a rate limiter that drops excess
traffic without queueing it.
"""

from dataclasses import dataclass
from math import inf, sqrt

from .cubic import DATAGRAM_BYTES, Cubic
from .loss_estimator import CLEAN_LOSS_RATE, LossEstimator
from .policer_detector import PolicerDetector
from .rounds import AckSample, RttRound, RttRounds, Timing

INITIAL_CWND_BYTES = 16 * DATAGRAM_BYTES
"""The cwnd of a new path. It exceeds TCP's initial window of 10 segments, so that the path stays
ahead of the slow start of a TCP flow inside the tunnel."""
MIN_CWND_BYTES = 3 * DATAGRAM_BYTES
"""The smallest cwnd. With fewer datagrams in flight, one loss would leave too few ACKs to keep the
path sending; with more, a shallow buffer would overflow."""
MAX_CWND_BYTES = 8_000_000
"""The largest cwnd, which bounds the data in flight. It allows 640 Mbit/s at an RTT of 100 ms."""

TARGET_DELAY_SHARE = 0.25
"""The target queueing delay, as a share of the base RTT. A higher target adds latency, and a lower
one drains more often. The target is never less than the time that two datagrams take to send."""
MIN_TARGET_DELAY_SECONDS = 0.006
"""The lowest target queueing delay, so that jitter on a low-RTT path is not taken for a queue."""
MAX_TARGET_DELAY_SECONDS = 0.030
"""The highest target queueing delay, which bounds the latency that is added to a long path."""
EMPTY_QUEUE_SHARE = 0.25
"""A queue counts as empty below this share of the target delay, which allows for jitter."""
QUEUE_BUILD_SECONDS = 4.0
"""Once a queue has formed, the cwnd grows at a rate that takes the delay from zero to the target in
this time. A shorter time would claim free capacity sooner, but drain more often."""
MIN_GAIN = 1 / 32
"""The share by which the cwnd grows in the first round after a queue has emptied. It is small,
since the path was just full, and doubles with each further round that shows no queue."""
SLOW_START_GAIN = 1.0
"""The highest growth gain, at which the cwnd doubles each round. This gain means slow start."""
DRAIN_BDP_SHARE = 0.92
"""The cwnd during a drain, as a share of the bandwidth-delay product (BDP). It is below 1 so that
the queue empties, and close to 1 so that a drain costs little throughput."""
PERSISTENT_QUEUE_SHARE = 0.3
"""A queue has persisted if more than this share of its delay is left after a drain. A lower share
would take noise for a competing flow; a higher one would miss a flow that has just backed off."""
CONFIRMING_DRAINS = 2
"""Consecutive drains that must agree before a competing flow counts as having come or gone. One
drain alone can be misled by a brief burst, or by the other flow backing off."""
RETEST_SECONDS = 3.0
"""The fixed part of the interval between drains while another flow competes. Each drain yields
capacity to that flow, but with a longer interval CUBIC keeps the queue full for longer after the
flow has gone."""
RETEST_ROUNDS = 20
"""The part of the interval between drains that is counted in RTTs, added to `RETEST_SECONDS`. A
drain lasts two RTTs, so drains take under a tenth of the time even if the RTT is long."""
COMPETITOR_MEMORY_SECONDS = 20.0
"""A competing flow counts as gone after this long with no overflow and no persistent queue. The
time must span the quiet part of CUBIC's cycle, between one overflow and the next."""
OVERFLOW_DELAY_SHARE = 0.7
"""A loss counts as buffer overflow only while the queueing delay exceeds this share of its recent
peak; any other loss counts as random. The margin below 1 allows for a queue that fluctuates."""
BURST_SECONDS = 0.002
"""Pacing lets a path catch up on this much unused sending time in one burst, since timers are no
finer than that."""


@dataclass(slots=True)
class _Drain:
    """A few rounds at a reduced cwnd, to test for a competing flow or for a policer."""

    rate: float  # the delivery rate before the drain, in bytes a second
    queue_delay: float  # the queueing delay before the drain, in seconds
    is_policer_test: bool
    # Rounds until the drain is judged. Only the last round's ACKs are for datagrams sent during the
    # drain.
    rounds_left: int


class CongestionController:
    """Sets one path's cwnd and pacing rate from its ACKs. Sizes are in bytes, times in seconds."""

    def __init__(self, now: float, rtt: float) -> None:
        self.cwnd: float = INITIAL_CWND_BYTES
        self.paced_until = -inf  # pacing allows no datagram before this time
        self.base_rtt = max(rtt, 1e-4)  # the RTT without the outbound queueing delay
        self.queue_delay = 0.0  # the latest estimate of the outbound queueing delay
        self.losses = LossEstimator()
        self._rounds = RttRounds(now)
        self._gain = SLOW_START_GAIN  # the cwnd's growth per byte acknowledged, with no queue
        # The path counts as cwnd-limited while at least this many bytes are in flight.
        self._cwnd_limited_bytes = 0.4 * self.cwnd
        self._target = MAX_TARGET_DELAY_SECONDS  # the target queueing delay
        self._pacing_rate = 2 * self.cwnd / self.base_rtt  # bytes a second
        self._drain: _Drain | None = None
        # Consecutive drains whose result disagrees with whether we assume a competing flow.
        self._contrary_drains = 0
        # The cwnd before a drain, restored if CUBIC takes over or a test finds no policer.
        self._saved_cwnd = 0.0
        self._policer = PolicerDetector()
        self._cubic: Cubic | None = None  # set only while another flow competes for the bottleneck
        self._competitor_seen_at = self._backed_off_at = self._retest_at = -inf

    def sendable_bytes(self, now: float, in_flight: int) -> float:
        """Return the bytes that the cwnd and pacing allow to be sent now."""
        if now < self.paced_until:
            return 0.0
        unused_seconds = now - max(self.paced_until, now - self._burst_seconds())
        by_pacing = unused_seconds * self._pacing_rate + 1
        return max(min(self.cwnd - in_flight, by_pacing), 0.0)

    def has_spare_capacity(self, now: float, in_flight: int) -> bool:
        """Return whether one more datagram could go now without delaying other traffic."""
        is_free = (
            self.queue_delay < EMPTY_QUEUE_SHARE * self._target or in_flight < 0.75 * self.cwnd
        )
        return (
            is_free
            and not self._cubic
            and in_flight + DATAGRAM_BYTES < self.cwnd
            and now >= self.paced_until
        )

    def sent(self, now: float, size: int) -> None:
        """Charge `size` bytes to the pacer."""
        start = max(self.paced_until, now - self._burst_seconds())
        self.paced_until = start + size / self._pacing_rate

    def note_ack(self, now: float, sample: AckSample) -> None:
        """Update the loss estimate, the cwnd and the pacing rate from one ACK."""
        is_cwnd_limited, rounds = False, self._rounds
        if sample.timing:
            sent_at, self.queue_delay, in_flight = sample.timing
            is_cwnd_limited = in_flight >= self._cwnd_limited_bytes
            self._update_base_rtt(now - sent_at)
        overflow_delay = max(OVERFLOW_DELAY_SHARE * rounds.peak_queue_delay, self._target / 8)
        is_overflow = self.queue_delay > overflow_delay
        rounds.current.add(sample, is_cwnd_limited=is_cwnd_limited, is_overflow=is_overflow)
        if not is_overflow:
            self.losses.add(sample.arrived + sample.lost, sample.lost)
        if sample.timing and is_cwnd_limited and not self._drain:
            if self._gain == SLOW_START_GAIN and self.queue_delay > 2 * self._target:
                # Slow start builds a queue too fast to wait for the end of the round.
                self._begin_drain(sample.timing, rounds=3)
            else:
                self._grow(now, sample.arrived_bytes + sample.lost_bytes)
        if sample.timing and (last_round := rounds.finish(now, sample.timing.sent_at)):
            self._end_round(now, last_round)
            self._cwnd_limited_bytes = self.cwnd * (0.4 if self._gain == SLOW_START_GAIN else 0.8)
        self.cwnd = min(max(self.cwnd, MIN_CWND_BYTES), MAX_CWND_BYTES)
        rtt = self.base_rtt + (self.queue_delay if self._cubic else 0)
        self._pacing_rate = (2 if self._gain == SLOW_START_GAIN else 1.25) * self.cwnd / rtt

    def _update_base_rtt(self, seconds: float) -> None:
        """Move the base RTT slowly towards an RTT sample, or at once if the sample is far lower.

        One sample that waited for ARP must not make a path look slow. The scheduler would then
        avoid the path, and take few samples that could correct the estimate.
        """
        base_sample = min(max(seconds - self.queue_delay, 1e-4), 2 * self.base_rtt)
        self.base_rtt += (base_sample - self.base_rtt) / 8
        if seconds < self.base_rtt / 1.5:
            self.base_rtt = max(seconds, 1e-4)

    def _burst_seconds(self) -> float:
        """Return the unused sending time that the pacer may catch up on in one burst.

        The result includes the time to send two datagrams, unless a policer might drop such a
        burst.
        """
        may_be_policed = self._policer.is_policed or self._policer.needs_test
        return BURST_SECONDS + (0 if may_be_policed else 2 * DATAGRAM_BYTES / self._pacing_rate)

    def _grow(self, now: float, size: int) -> None:
        """Grow the cwnd for `size` bytes that have been acknowledged or lost."""
        if self._cubic:
            self._cubic.grow(now, size)
            self.cwnd = self._cubic.cwnd
        elif self.queue_delay < EMPTY_QUEUE_SHARE * self._target and not self._policer.is_suspected:
            self.cwnd += self._gain * size
        else:
            rtt = max(self.base_rtt, self._target)
            self.cwnd += (
                size * self._target / QUEUE_BUILD_SECONDS * rtt / (self.base_rtt + self.queue_delay)
            )

    # Once a round

    def _end_round(self, now: float, last_round: RttRound) -> None:
        """Update the target delay, and choose the next step from the round that has ended."""
        share = TARGET_DELAY_SHARE * self.base_rtt
        target = min(max(share, MIN_TARGET_DELAY_SECONDS), MAX_TARGET_DELAY_SECONDS)
        self._target = max(target, 2 * DATAGRAM_BYTES * self.base_rtt / self.cwnd)
        if self._drain:
            self._drain.rounds_left -= 1
            if not self._drain.rounds_left:
                end = self._end_policer_test if self._drain.is_policer_test else self._end_drain
                end(now, self._drain, last_round)
            return
        self._policer.note_round(now, last_round)
        if self._policer.needs_test:
            self._begin_policer_test()
        elif self._cubic:
            self._compete(now, self._cubic, last_round)
        elif self._has_own_queue(last_round):
            self._begin_drain(last_round.min_delay)
        elif self._is_shallow_overflow(last_round):
            self._cubic = Cubic(now, self.cwnd)
            self._compete(now, self._cubic, last_round)
        elif (
            self._policer.is_policed
            or last_round.min_delay.queue_delay >= EMPTY_QUEUE_SHARE * self._target
        ):
            self._gain = MIN_GAIN
        elif last_round.was_cwnd_limited:
            self._gain = min(2 * self._gain, SLOW_START_GAIN)

    def _has_own_queue(self, last_round: RttRound) -> bool:
        """Return whether the delay stayed above target all round, with enough in flight to cut."""
        return (
            last_round.min_delay.queue_delay > self._target
            and last_round.min_delay.in_flight > MIN_CWND_BYTES
        )

    def _has_overflowed(self, last_round: RttRound) -> bool:
        """Return whether overflow losses exceed expected random loss by 3 standard deviations."""
        expected = (
            last_round.datagrams * self.losses.mean if self.losses.mean >= CLEAN_LOSS_RATE else 0.0
        )
        return last_round.overflow_losses > expected + 3 * sqrt(expected)

    def _is_shallow_overflow(self, last_round: RttRound) -> bool:
        """Return whether a buffer that is too shallow to reach the target delay has overflowed.

        In such a buffer, loss is the only sign of a competing flow.
        """
        is_shallow = (
            self._rounds.peak_queue_delay < self._target and self.losses.mean < CLEAN_LOSS_RATE
        )
        return (
            is_shallow
            and last_round.was_cwnd_limited
            and 0 < last_round.overflow_losses < last_round.datagrams / 4
        )

    def _compete(self, now: float, cubic: Cubic, last_round: RttRound) -> None:
        """Take one round's step in CUBIC mode: back off, drain again, or leave the mode."""
        self._gain = MIN_GAIN
        if self._has_overflowed(last_round) and last_round.began_at > self._backed_off_at:
            cubic.back_off(now)
            self.cwnd, self._backed_off_at, self._competitor_seen_at = cubic.cwnd, now, now
        elif self._has_own_queue(last_round) and now >= self._retest_at:
            self._begin_drain(last_round.min_delay)
        elif now > self._competitor_seen_at + COMPETITOR_MEMORY_SECONDS:
            self._cubic, self._contrary_drains = None, 0

    def _begin_policer_test(self) -> None:
        """Test for a policer: send no faster than data has been arriving, and see if loss stops."""
        self._saved_cwnd = self.cwnd
        rate = self._policer.arrival_rate
        self._slow_down(_Drain(rate, 0.0, is_policer_test=True, rounds_left=2))

    def _end_policer_test(self, now: float, drain: _Drain, last_round: RttRound) -> None:
        self._drain = None
        if self._policer.judge_test(now, last_round):
            self.cwnd = drain.rate * self.base_rtt
            self._cubic, self._contrary_drains = None, 0
        else:
            self.cwnd = self._saved_cwnd

    def _begin_drain(self, timing: Timing, rounds: int = 2) -> None:
        if not self._contrary_drains:
            self._saved_cwnd = self.cwnd
        _, queue_delay, in_flight = timing
        rate = in_flight / (self.base_rtt + queue_delay)
        self._slow_down(_Drain(rate, queue_delay, is_policer_test=False, rounds_left=rounds))

    def _slow_down(self, drain: _Drain) -> None:
        self._drain, self._gain = drain, MIN_GAIN
        self.cwnd = min(self.cwnd, DRAIN_BDP_SHARE * drain.rate * self.base_rtt)

    def _residual_delay(self, rate: float) -> float:
        """Return the queueing delay that can remain after a drain with no competing flow.

        Datagrams are sent whole and the cwnd has a minimum, so a slow path always has some queue.
        """
        at_min_cwnd = (MIN_CWND_BYTES + DATAGRAM_BYTES) / rate - self.base_rtt
        return max(EMPTY_QUEUE_SHARE * self._target, 1.5 * DATAGRAM_BYTES / rate, at_min_cwnd)

    def _end_drain(self, now: float, drain: _Drain, last_round: RttRound) -> None:
        """Judge from the queue left by a drain whether another flow competes; set the cwnd."""
        self._drain = None
        limit = max(PERSISTENT_QUEUE_SHARE * drain.queue_delay, self._residual_delay(drain.rate))
        has_persisted = last_round.min_delay.queue_delay > limit
        is_contrary = has_persisted != bool(self._cubic)
        self._contrary_drains = self._contrary_drains + 1 if is_contrary else 0
        if self._contrary_drains >= CONFIRMING_DRAINS:
            self._cubic = Cubic(now, self._saved_cwnd) if has_persisted else None
            self._contrary_drains = 0
        if has_persisted:
            self._competitor_seen_at = now
        if self._cubic:
            self.cwnd = self._cubic.cwnd
            interval = RETEST_SECONDS + RETEST_ROUNDS * (self.base_rtt + drain.queue_delay)
            self._retest_at = now + interval / (4 if self._contrary_drains else 1)
        elif has_persisted:
            self._begin_drain(last_round.min_delay)
        else:
            self.cwnd = drain.rate * (self.base_rtt + 1.5 * EMPTY_QUEUE_SHARE * self._target)
