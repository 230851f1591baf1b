"""The files that this node turns away, so that they wait at their senders and block nothing."""

from typing import NamedTuple

from ferryd.protocol.wire.parcel import Cause, TransferId

from . import causes
from .problems import MAX_FILES, ProblemKind, Problems

FIRST_PAUSE_SECONDS = 60.0
"""A file that is lost here once may come again at once. After the second time it waits for this."""
MAX_PAUSE_SECONDS = 86400.0
"""The pause doubles each time, up to this: a faulty disk then costs one resend a day."""


class _Loss(NamedTuple):
    cause: Cause
    until: float
    next_pause: float


class Refusals:
    """It outlasts failed transactions, but not a restart."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._losses: dict[TransferId, _Loss] = {}

    def lost(self, now: float, transfer: TransferId, cause: Cause) -> None:
        """What had arrived of the file is discarded, for a cause that may well come again."""
        pause = earlier.next_pause if (earlier := self._losses.pop(transfer, None)) else 0.0
        if len(self._losses) >= MAX_FILES:
            del self._losses[next(iter(self._losses))]
        next_pause = min(max(2 * pause, FIRST_PAUSE_SECONDS), MAX_PAUSE_SECONDS)
        self._losses[transfer] = _Loss(cause, now + pause, next_pause)

    def paused(self, now: float, transfer: TransferId) -> Cause | None:
        loss = self._losses.get(transfer)
        return loss.cause if loss and now < loss.until else None

    def refused(self, transfer: TransferId, subject: str, cause: Cause, why: str = "") -> None:
        why = why or causes.TEXTS.get(cause, "the disk keeps failing to write it")
        text = f"cannot be stored here, and waits at its sender: {why}"
        self._problems.add(ProblemKind.REFUSED, transfer, subject, text)
