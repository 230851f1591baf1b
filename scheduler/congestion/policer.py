"""Tells a policer, or a buffer too shallow to show a queue, from a path that loses much by chance.

Both lose a large share, round after round. That is a *glut* until a trial shows otherwise: we send
no more than has been arriving, and see whether the loss goes.
"""

from dataclasses import dataclass
from math import inf

from .rounds import RttRound

MARGIN, WARY_MARGIN = 1.25, 1.08
"""Sent for each that arrives, beyond what chance is known to take."""
MIN_ROUNDS = 6
MIN_SECONDS = 0.8
"""Both, which is longer than a fade."""
WARY_SECONDS = 10.0
"""After a glut, the lack of a queue is no sign of room."""
MEMORY_DATAGRAMS = 2000
BUSY_BYTES = 30_000
"""In a round. A policer's first burst can leave a window too large ever to be full again."""


@dataclass(slots=True)
class _Streak:
    rounds: int = 0
    seconds: float = 0.0
    sent_bytes: int = 0
    arrived_bytes: int = 0


class PolicerDetector:
    def __init__(self) -> None:
        self.is_wary = False
        self._by_chance = 0.0  # the share that is lost whatever we send
        self._streak = _Streak()
        self._wary_until = -inf

    @property
    def is_suspected(self) -> bool:
        return self._streak.rounds > 0

    @property
    def calls_for_trial(self) -> bool:
        return self._streak.rounds >= MIN_ROUNDS and self._streak.seconds >= MIN_SECONDS

    @property
    def arrival_rate(self) -> float:
        return self._streak.arrived_bytes / self._streak.seconds

    def note(self, now: float, past: RttRound) -> None:
        self.is_wary = now < self._wary_until
        if past.loss < self._by_chance:
            weight = min(past.datagrams / MEMORY_DATAGRAMS, 1)
            self._by_chance += (past.loss - self._by_chance) * weight
        margin = WARY_MARGIN if self.is_wary else MARGIN
        is_busy = past.was_full or past.sent_bytes > BUSY_BYTES
        if not is_busy or margin * (1 - past.loss) >= 1 - self._by_chance:
            self._streak = _Streak()
            return
        streak = self._streak
        streak.rounds += 1
        streak.seconds += past.seconds
        streak.sent_bytes += past.sent_bytes
        streak.arrived_bytes += past.arrived_bytes

    def judge(self, now: float, trial: RttRound) -> bool:
        """Was it a glut?"""
        before = 1 - self._streak.arrived_bytes / self._streak.sent_bytes
        self.is_wary = trial.loss < before / 2
        self._wary_until = now + WARY_SECONDS * self.is_wary
        self._by_chance = min(trial.loss, before)
        self._streak = _Streak()
        return self.is_wary
