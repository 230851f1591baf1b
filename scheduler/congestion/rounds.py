"""What a path has done in each of its recent round trips."""

from collections import deque
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

MIN_ROUND_SECONDS = 0.02
MEMORY_SECONDS = 12.0


class Timing(NamedTuple):
    """Of one datagram."""

    sent_at: float
    queue: float  # that it met, in seconds
    in_flight: int  # as it left


_UNTIMED = Timing(0.0, inf, 0)


@dataclass(slots=True)
class AckSample:
    """What one ACK has told."""

    arrived: int = 0
    arrived_bytes: int = 0
    lost: int = 0
    lost_bytes: int = 0
    timing: Timing | None = None


@dataclass(slots=True)
class RttRound:
    began_at: float
    seconds: float = 0.0
    datagrams: int = 0
    overflowed: int = 0  # of those: lost while the queue was as long as it gets
    sent_bytes: int = 0  # whose fate was learnt
    arrived_bytes: int = 0
    least: Timing = _UNTIMED  # the shortest queue; of a full window, if it was full
    queue_sum: float = 0.0
    queue_samples: int = 0
    was_full: bool = False  # the window was in use

    def add(self, sample: AckSample, *, is_full: bool) -> None:
        self.datagrams += sample.arrived + sample.lost
        self.sent_bytes += sample.arrived_bytes + sample.lost_bytes
        self.arrived_bytes += sample.arrived_bytes
        if timing := sample.timing:
            self.queue_sum += timing.queue
            self.queue_samples += 1
            if (not is_full, timing.queue) < (not self.was_full, self.least.queue):
                self.least, self.was_full = timing, is_full

    @property
    def loss(self) -> float:
        return 1 - self.arrived_bytes / self.sent_bytes if self.sent_bytes else 0.0


class _Peak:
    """The greatest value of the recent past."""

    def __init__(self) -> None:
        self.value = 0.0
        self._candidates: deque[tuple[float, float]] = deque()  # times and falling values

    def add(self, now: float, value: float) -> None:
        candidates = self._candidates
        while candidates and candidates[-1][1] <= value:
            candidates.pop()
        candidates.append((now, value))
        while candidates[0][0] < now - MEMORY_SECONDS:
            candidates.popleft()
        self.value = candidates[0][1]


class RttRounds:
    def __init__(self, now: float) -> None:
        self.current = RttRound(now)
        self._queue = _Peak()

    @property
    def deepest_queue(self) -> float:
        return self._queue.value

    def finish(self, now: float, sent_at: float) -> RttRound | None:
        """The current round, if it ends with the ACK of a datagram that was sent then."""
        past = self.current
        if sent_at < past.began_at or now < past.began_at + MIN_ROUND_SECONDS:
            return None
        past.seconds, self.current = now - past.began_at, RttRound(now)
        self._queue.add(now, past.queue_sum / past.queue_samples)
        return past
