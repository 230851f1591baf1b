"""Groups a path's ACKs into rounds of about one RTT, with the loss and queueing delay of each."""

from collections import deque
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

MIN_ROUND_SECONDS = 0.02
"""The shortest round. On a path with a tiny RTT, a round would otherwise hold too few samples."""
PEAK_MEMORY_SECONDS = 12.0
"""How long the peak queueing delay is remembered. It stands for the depth of the bottleneck's
buffer, so it must last from one overflow to the next, yet follow a change of bottleneck."""


class Timing(NamedTuple):
    """The delay measurement of one datagram."""

    sent_at: float
    queue_delay: float  # one way, in seconds
    in_flight: int  # bytes in flight just after the datagram was sent


_UNTIMED = Timing(0.0, inf, 0)
"""A round's `min_delay` until its first measurement. Any real delay compares lower."""


@dataclass(slots=True)
class AckSample:
    """The arrivals and losses that one ACK newly shows, and its delay measurement."""

    arrived: int = 0
    arrived_bytes: int = 0
    lost: int = 0
    lost_bytes: int = 0
    timing: Timing | None = None


@dataclass(slots=True)
class RttRound:
    """Totals of the ACKs that came during one round."""

    began_at: float
    seconds: float = 0.0
    datagrams: int = 0  # datagrams acknowledged or lost
    overflow_losses: int = 0  # datagrams lost while the queueing delay was near its peak
    sent_bytes: int = 0  # bytes acknowledged or lost
    arrived_bytes: int = 0
    # The measurement with the lowest queueing delay. If any datagram was sent while the cwnd
    # limited sending, only such datagrams count.
    min_delay: Timing = _UNTIMED
    delay_sum: float = 0.0
    delay_samples: int = 0
    was_cwnd_limited: bool = False

    def add(self, sample: AckSample, *, is_cwnd_limited: bool, is_overflow: bool) -> None:
        self.datagrams += sample.arrived + sample.lost
        self.sent_bytes += sample.arrived_bytes + sample.lost_bytes
        self.arrived_bytes += sample.arrived_bytes
        if is_overflow:
            self.overflow_losses += sample.lost
        if timing := sample.timing:
            self.delay_sum += timing.queue_delay
            self.delay_samples += 1
            best = not self.was_cwnd_limited, self.min_delay.queue_delay
            if (not is_cwnd_limited, timing.queue_delay) < best:
                self.min_delay, self.was_cwnd_limited = timing, is_cwnd_limited

    @property
    def loss(self) -> float:
        return 1 - self.arrived_bytes / self.sent_bytes if self.sent_bytes else 0.0


class _WindowedMax:
    """A sliding-window maximum over the last `PEAK_MEMORY_SECONDS`."""

    def __init__(self) -> None:
        self.value = 0.0
        # Pairs of time and value, with the values in falling order.
        self._candidates: deque[tuple[float, float]] = deque()

    def add(self, now: float, value: float) -> None:
        candidates = self._candidates
        while candidates and candidates[-1][1] <= value:
            candidates.pop()
        candidates.append((now, value))
        while candidates[0][0] < now - PEAK_MEMORY_SECONDS:
            candidates.popleft()
        self.value = candidates[0][1]


class RttRounds:
    """A path's current round, and the peak queueing delay of its recent rounds."""

    def __init__(self, now: float) -> None:
        self.current = RttRound(now)
        self._peak_delay = _WindowedMax()

    @property
    def peak_queue_delay(self) -> float:
        """The highest mean queueing delay of any recent round, in seconds."""
        return self._peak_delay.value

    def finish(self, now: float, sent_at: float) -> RttRound | None:
        """End and return the current round if the datagram just acknowledged was sent during it.

        Return None if the round goes on, as it does for at least `MIN_ROUND_SECONDS`.
        """
        last_round = self.current
        if sent_at < last_round.began_at or now < last_round.began_at + MIN_ROUND_SECONDS:
            return None
        last_round.seconds, self.current = now - last_round.began_at, RttRound(now)
        self._peak_delay.add(now, last_round.delay_sum / last_round.delay_samples)
        return last_round
