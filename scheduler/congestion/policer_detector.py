"""Tells a policer, or a buffer too shallow to show a queue, from heavy random loss.

A policer is a rate limiter that drops excess traffic without queueing it. Both a policer and heavy
random loss lose a large share of datagrams in every *round* (a period of about one RTT). To tell
them apart, the congestion controller runs a *test*: it sends no faster than data has been arriving.
If the loss then falls by more than half, the path is *policed*.
"""

from dataclasses import dataclass
from math import inf

from .rounds import RttRound

SUSPECT_RATIO = 1.25
"""A round is *suspect* (suggests a policer) if it sends more than this many bytes for each that
arrives, after allowing for known random loss. The ratio means a loss of a fifth; a lower one would
test more lossy paths needlessly."""
POLICED_SUSPECT_RATIO = 1.08
"""Replaces `SUSPECT_RATIO` on a policed path. It is lower, to keep near the policer's rate."""
MIN_ROUNDS = 6
"""A test needs this many suspect rounds in a row, so that one burst of loss does not start one."""
MIN_SECONDS = 0.8
"""A test also needs the suspect rounds to span this long, which outlasts a signal fade."""
POLICED_SECONDS = 10.0
"""How long a path counts as policed after a positive test. Meanwhile its cwnd grows slowly, since
an empty queue is no sign of free capacity. A longer time would be slower to notice a raised
limit."""
MEMORY_DATAGRAMS = 2000
"""When a round loses less than the estimated random loss rate, the estimate falls as an average
over this many datagrams: enough that one lucky round does not lead to another test."""
BUSY_BYTES = 30_000
"""A round that sends more than this, about 20 datagrams, can be suspect even if it was not
cwnd-limited. A policer's initial burst allowance can leave the cwnd too large ever to be filled
again."""


@dataclass(slots=True)
class _Streak:
    """Totals over the consecutive rounds whose loss suggests a policer."""

    rounds: int = 0
    seconds: float = 0.0
    sent_bytes: int = 0
    arrived_bytes: int = 0


class PolicerDetector:
    """Decides when a path should be tested for a policer, and judges the test."""

    def __init__(self) -> None:
        self.is_policed = False
        self._random_loss = 0.0  # the estimated loss rate that slowing down does not remove
        self._streak = _Streak()
        self._policed_until = -inf

    @property
    def is_suspected(self) -> bool:
        return self._streak.rounds > 0

    @property
    def needs_test(self) -> bool:
        return self._streak.rounds >= MIN_ROUNDS and self._streak.seconds >= MIN_SECONDS

    @property
    def arrival_rate(self) -> float:
        """Bytes a second that arrived during the suspect rounds."""
        return self._streak.arrived_bytes / self._streak.seconds

    def note_round(self, now: float, last_round: RttRound) -> None:
        """Extend or end the streak of suspect rounds with a round that has just finished."""
        self.is_policed = now < self._policed_until
        if last_round.loss < self._random_loss:
            weight = min(last_round.datagrams / MEMORY_DATAGRAMS, 1)
            self._random_loss += (last_round.loss - self._random_loss) * weight
        ratio = POLICED_SUSPECT_RATIO if self.is_policed else SUSPECT_RATIO
        is_busy = last_round.was_cwnd_limited or last_round.sent_bytes > BUSY_BYTES
        if not is_busy or ratio * (1 - last_round.loss) >= 1 - self._random_loss:
            self._streak = _Streak()
            return
        streak = self._streak
        streak.rounds += 1
        streak.seconds += last_round.seconds
        streak.sent_bytes += last_round.sent_bytes
        streak.arrived_bytes += last_round.arrived_bytes

    def judge_test(self, now: float, test_round: RttRound) -> bool:
        """Return whether the round at the reduced rate shows a policer, and remember the result."""
        loss_before = 1 - self._streak.arrived_bytes / self._streak.sent_bytes
        self.is_policed = test_round.loss < loss_before / 2
        self._policed_until = now + POLICED_SECONDS * self.is_policed
        self._random_loss = min(test_round.loss, loss_before)
        self._streak = _Streak()
        return self.is_policed
