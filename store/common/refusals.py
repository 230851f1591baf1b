"""Tracks incoming files that this node refuses. They wait at their senders and block no others.

A file is lost here when this node discards what it has received, because the file could not be
written or did not match its digest.

Only the first chunk of a compressed file says that it is one. So what that chunk has shown is kept
here, for the answers to the file's other chunks and to its sender's queries.
"""

from typing import NamedTuple

from ferryd.protocol.wire.parcel import Cause, TransferId

from . import error_causes
from .problems import MAX_PROBLEM_FILES, ProblemKind, Problems

FIRST_PAUSE_SECONDS = 60.0
"""How long a file is refused after this node has lost it twice; after one loss it may come again at
once. The pause keeps a faulty disk from using up the network with resends."""
MAX_PAUSE_SECONDS = 86400.0
"""The longest time for which a file is refused. The pause doubles with each further loss up to this
limit, at which a faulty disk costs one resend a day."""


class _Loss(NamedTuple):
    """The latest loss of one incoming file."""

    cause: Cause
    paused_until: float
    next_pause: float


class CompressedRefusal(NamedTuple):
    """Why the compressed form of a file was turned away."""

    original_bytes: int = 0  # the size for which there was no space
    cause: Cause = Cause.NONE  # if any, the compressed form is of no use even with more space


class Refusals:
    """Exponential back-off for files that this node keeps losing. The state outlives failed
    transactions, but not a restart."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._losses: dict[TransferId, _Loss] = {}
        # By the transfer and its compressed size.
        self._compressed: dict[tuple[TransferId, int], CompressedRefusal] = {}

    def record_compressed(self, transfer: TransferId, size: int, why: CompressedRefusal) -> None:
        self._compressed[transfer, size] = why
        if len(self._compressed) > MAX_PROBLEM_FILES:
            del self._compressed[next(iter(self._compressed))]

    def of_compressed(self, transfer: TransferId, size: int) -> CompressedRefusal:
        """What is on record against the form of a file that has this size. Usually nothing is."""
        return self._compressed.get((transfer, size), CompressedRefusal())

    def record_loss(self, now: float, transfer: TransferId, cause: Cause) -> None:
        """Record that the received part of a file was discarded, for a cause that may recur."""
        pause = earlier.next_pause if (earlier := self._losses.pop(transfer, None)) else 0.0
        if len(self._losses) >= MAX_PROBLEM_FILES:
            del self._losses[next(iter(self._losses))]
        next_pause = min(max(2 * pause, FIRST_PAUSE_SECONDS), MAX_PAUSE_SECONDS)
        self._losses[transfer] = _Loss(cause, now + pause, next_pause)

    def pause_cause(self, now: float, transfer: TransferId) -> Cause | None:
        """If the file is still being refused after a loss, return that loss's cause, or else
        None."""
        loss = self._losses.get(transfer)
        return loss.cause if loss and now < loss.paused_until else None

    def report(self, transfer: TransferId, subject: str, cause: Cause, why: str = "") -> None:
        """List a refused file among the problems. `why` overrides the cause's usual text."""
        why = why or error_causes.TEXTS.get(cause, "the disk keeps failing to write it")
        text = f"cannot be stored here, and waits at its sender: {why}"
        self._problems.add(ProblemKind.REFUSED, transfer, subject, text)
