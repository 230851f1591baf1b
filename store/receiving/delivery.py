"""Verifies complete files, and moves each into the inbox once, after its earlier versions.

A receipt (the end-to-end delivery confirmation) lets the sender delete its copy. So it is sent only
when the file is known to be synced in the inbox. If a crash leaves that in doubt and the file
cannot be found, the sender resends it.

A request is one unit of work from the node, done in one transaction. A file's earlier versions are
files that its sender sent before it under the same name. Mail goes to the mailbox instead.
"""

from collections import deque
from collections.abc import Generator
from hashlib import sha256
from math import inf
from posixpath import dirname
from typing import NamedTuple, TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import FileReceived
from ferryd.protocol.store_api import OWN
from ferryd.protocol.wire.envelope import Envelope
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Cause, Parcel, ParcelKind, TransferId, Verdict, chunk_count
from ferryd.store.common import error_causes, problems, publishing
from ferryd.store.common.digest import STEP_BYTES, IncrementalDigest
from ferryd.store.common.disk_api import INBOX, INCOMING
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues
from ferryd.store.database import settled

from .arrivals import Arrivals
from .decompression import Decompression
from .incoming import IncomingFiles, Stage
from .mail_delivery import MailDelivery, Outcome
from .mailbox import Mailbox
from .order import Waits
from .partial import PartialFile, path_of

MAX_FILES_PER_REQUEST = 256
"""The most files that one request verifies, and the most that it starts to move. More would share
the folder syncs and the commit better, but delay the request's other work."""
MAX_HASHED_BYTES_PER_REQUEST = 8 * STEP_BYTES
"""Bytes that one request hashes to verify files. More would deliver a large file sooner, but delay
the commit for which arriving chunks wait."""
MIN_RETRY_SECONDS = 5.0
"""The shortest pause before a failed move into the inbox is retried. It keeps a broken inbox from
occupying the store, yet files appear soon after the inbox is repaired."""
RETRY_FACTOR = 10
"""The pause before a retry is at least this many times the failed move's duration, so that a long
copy that keeps failing takes only about a tenth of the time."""
MAX_RETRY_SECONDS = 3600.0
"""The longest pause before a retry. Without it, an attempt that waited long for a hung mount would
put off the retry for ten times as long."""

_Steps: TypeAlias = Generator[None, None, str | None]
"""A move that yields between steps. It returns the inbox path, or None if the file is lost."""


class _Move(NamedTuple):
    """A move into the inbox that is in progress."""

    file: PartialFile
    manifest: Manifest
    steps: _Steps
    began_at: float


class _Failure(NamedTuple):
    """The latest failed move of one file."""

    cause: Cause
    why: str
    retry_at: float  # when to try the move again; inf once that retry has begun


class Delivery:
    def __init__(
        self, context: Context, queues: CustodyQueues, incoming: IncomingFiles, mailbox: Mailbox
    ) -> None:
        self._context = context
        self._disk = context.disk
        self._database = context.database
        self._queues = queues
        self._incoming = incoming
        self._decompression = Decompression(context)
        self._mail = MailDelivery(context, incoming, mailbox)
        self._arrivals = Arrivals(context)
        self._waits = Waits()
        self._hasher: IncrementalDigest | None = None
        # Moves that need more steps, such as copies to another mount, oldest first.
        self._moves: dict[TransferId, _Move] = {}
        # Files whose rename into the inbox may have been interrupted by a crash.
        self._interrupted: set[TransferId] = set()
        self._in_doubt: set[TransferId] = set()  # files that may be in the inbox already
        self._failures: dict[TransferId, _Failure] = {}
        self._retry_at = inf

    def recover(self) -> None:
        """Retry the move of every verified file. The database does not record why a file was kept
        out of the inbox, so the retry finds that out again."""
        self._interrupted.update(self._incoming.in_stage(Stage.MOVING))
        self._in_doubt.update(self._incoming.in_stage(Stage.MOVING, Stage.HELD))
        for transfer in self._in_doubt - self._interrupted:
            self._incoming.set_stage(transfer, Stage.MOVING)

    def close(self) -> None:
        """Abort the copies to another mount that are in progress."""
        for move in self._moves.values():
            move.steps.close()

    @property
    def trouble(self) -> str | None:
        failure = next(iter(self._failures.values()), None)
        return failure and f"cannot move files into the inbox: {failure.why}"

    def verdict(self, transfer: TransferId) -> tuple[Verdict, Cause]:
        """Return why this file is not in the inbox, and the disk error if there is one, as codes
        for the answer to its sender's query."""
        if failure := self._failures.get(transfer):
            return Verdict.INBOX_FAILS, failure.cause
        if transfer in self._mail.held:
            return Verdict.MAILBOX_FULL, Cause.NONE
        return Verdict.AWAITS_EARLIER if transfer in self._waits else Verdict.NONE, Cause.NONE

    def reason(self, transfer: TransferId) -> str | None:
        """Explain to the user why a complete file is not in the inbox."""
        if failure := self._failures.get(transfer):
            return f"it cannot be moved into the inbox: {failure.why}"
        if transfer in self._moves:
            return "it is being copied into the inbox"
        if transfer in self._mail.held:
            return "its mailbox is full"
        return "it waits for an earlier version" if transfer in self._waits else None

    def due_at(self) -> float:
        has_work = any(
            self._incoming.in_stage(stage, limit=1) for stage in (Stage.COMPLETE, Stage.MOVING)
        )
        if has_work or self._moves or self._mail.may_have_room:
            return self._database.clock
        return min(self._retry_at, self._waits.deadline())

    def forget(self, transfer: TransferId) -> None:
        self._decompression.forget(transfer)
        self._in_doubt.discard(transfer)
        self._interrupted.discard(transfer)
        if move := self._moves.pop(transfer, None):
            move.steps.close()
        self._failures.pop(transfer, None)
        self._waits.discard(transfer)
        self._mail.held.discard(transfer)

    # Verifying

    def verify(self) -> None:
        """Decompress and hash complete files, up to the limits for one request. A file that matches
        its sender's digest enters the stage MOVING, and any other is discarded."""
        self._retry_due()
        files = self._files_in_stage(Stage.COMPLETE)
        for file, cause in self._decompression.run(
            [each for each in files if each[0].is_compressed]
        ):
            if cause:
                self._queues.put(OWN, self._incoming.reject_compressed(file, cause))
            else:
                self._incoming.set_stage(file.transfer, Stage.MOVING)
        self._hash([each for each in files if not each[0].is_compressed])

    def _hash(self, files: list[tuple[PartialFile, Manifest]]) -> None:
        budget = MAX_HASHED_BYTES_PER_REQUEST
        for file, manifest in files:
            if self._hasher is None or self._hasher.path != path_of(file.transfer):
                self._hasher = IncrementalDigest(
                    self._context.reader, path_of(file.transfer), file.size
                )
            digest = None
            while digest is None:
                if budget <= 0:
                    return
                budget -= min(file.size, STEP_BYTES)
                digest = self._hasher.step()
            self._hasher = None
            if manifest.is_digest_of(digest):
                self._incoming.set_stage(file.transfer, Stage.MOVING)
            else:
                self._discard(file, manifest, "does not match its digest, so it is discarded")
                self._context.refusals.record_loss(
                    self._database.clock, file.transfer, Cause.CORRUPTED
                )

    def _discard(self, file: PartialFile, manifest: Manifest, why: str) -> None:
        self.forget(file.transfer)
        self._incoming.forget(file.transfer)
        self._context.effects.drop(Drop.DAMAGED, chunk_count(file.size))
        self._context.effects.warn(f"{manifest.subject()} {why}; the sender will find it missing")

    def _files_in_stage(self, stage: Stage) -> list[tuple[PartialFile, Manifest]]:
        transfers = self._incoming.in_stage(stage, limit=MAX_FILES_PER_REQUEST)
        files = [self._incoming.find(transfer)[0] for transfer in transfers]
        return [(file, file.manifest) for file in files if file and file.manifest]

    # Ordering the versions of one name

    def proceed(self, transfer: TransferId) -> None:
        """Stop a file's wait for its earlier version, which will not come."""
        file, _ = self._incoming.find(transfer)
        if file and file.manifest and transfer in self._waits:
            file.clear_predecessor()
            self.forget(transfer)
            self._incoming.save(file, Stage.MOVING)

    def _hold_for_predecessor(self, transfer: TransferId, manifest: Manifest) -> bool:
        """Hold a file back if its earlier version is not yet delivered. Returns whether it did."""
        if not manifest.follows or settled.digest(self._database.sql, manifest.follows):
            return False
        self._incoming.set_stage(transfer, Stage.HELD)
        expires_at = self._incoming.expires_at(transfer) or inf
        self._waits.add(transfer, manifest.follows, until=expires_at - manifest.lead)
        return True

    def _confirm(self, file: PartialFile, manifest: Manifest) -> list[TransferId]:
        """Record a file as delivered, and queue its receipt. Returns those that waited for it,
        which may now move."""
        self.forget(file.transfer)
        envelope = Envelope(self._incoming.cargo_class(file.transfer))
        self._incoming.settle(file.transfer, file.origin, manifest.digest)
        header = (file.origin, self._context.here, file.transfer, 0, file.size)
        self._queues.put(OWN, Parcel.make(ParcelKind.RECEIPT, *header, manifest.digest, envelope))
        successors = self._waits.release(file.transfer)
        for each in successors:
            self._incoming.set_stage(each, Stage.MOVING)
        return successors

    # Mail

    @property
    def may_deliver_held_mail(self) -> bool:
        return self._mail.may_have_room

    def deliver_mail(self) -> None:
        """Put verified mail into the mailbox. That is part of the commit, so unlike a move it may
        follow `verify` at once, and a run of messages that waited for one another goes together."""
        self._mail.retry_held()
        while overdue := self._waits.take_overdue(self._database.clock):
            self.proceed(overdue)
        ready = deque(self._incoming.in_stage(Stage.MOVING, limit=MAX_FILES_PER_REQUEST))
        for _ in range(2 * MAX_FILES_PER_REQUEST):
            if not ready:
                return
            file, stage = self._incoming.find(ready.popleft())
            if not (file and (manifest := file.manifest) and manifest.is_mail):
                continue
            if stage != Stage.MOVING or self._hold_for_predecessor(file.transfer, manifest):
                continue
            match self._mail.deliver(file, manifest):
                case Outcome.DELIVERED:
                    ready.extendleft(self._confirm(file, manifest))
                case Outcome.DROPPED:
                    self.forget(file.transfer)
                    self._incoming.settle(file.transfer, file.origin, None)
                case Outcome.LOST:
                    self._discard(file, manifest, "was lost on its way into the mailbox")

    # Moving

    def move(self) -> None:
        """Run the first step of each new move, and one more step of the oldest unfinished move.

        Most moves are a rename, and need only one step. Call this first in a transaction, so that a
        file is moved only after its change to the stage MOVING has been committed.
        """
        moves = list(self._moves.values())[:1] + [
            _Move(file, manifest, self._move_steps(file, manifest), self._database.clock)
            for file, manifest in self._files_in_stage(Stage.MOVING)
            if not (manifest.is_mail or self._hold_for_predecessor(file.transfer, manifest))
        ]
        moved: dict[str, list[tuple[_Move, str]]] = {}  # by folder
        for move in moves:
            if inbox_path := self._step(move):
                moved.setdefault(dirname(inbox_path), []).append((move, inbox_path))
        if moved:
            self._disk.sync_folder(INCOMING)
        for folder, files in moved.items():
            self._finish_delivery(folder, files)

    def _step(self, move: _Move) -> str | None:
        """Run one step of a move. Returns the file's path in the inbox if the move has finished."""
        try:
            next(move.steps)
        except StopIteration as end:
            inbox_path: str | None = end.value
            if not inbox_path:
                self._discard(move.file, move.manifest, "was lost on its way into the inbox")
            return inbox_path
        except Exception as error:  # an odd name or date must hold up only this file
            self._fail(move, error)
        else:
            self._moves[move.file.transfer] = move
            self._incoming.set_stage(move.file.transfer, Stage.HELD)
        return None

    def _move_steps(self, file: PartialFile, manifest: Manifest) -> _Steps:
        inbox = f"{INBOX}/{manifest.sender}"
        if file.is_compressed:  # if a crash left that form behind, it would pass for the file
            self._disk.remove(path_of(file.transfer))
        if file.transfer in self._in_doubt and (
            inbox_path := (yield from self._find_in_inbox(file, manifest))
        ):
            return inbox_path
        if not self._is_in_store(file):
            return None
        path = file.original_path
        return (yield from publishing.publish(self._disk, path, inbox, file.transfer, manifest))

    def _find_in_inbox(self, file: PartialFile, manifest: Manifest) -> _Steps:
        """Return the file's path in the inbox if an earlier attempt put it there, or else None."""
        disk, inbox, transfer = self._disk, f"{INBOX}/{manifest.sender}", file.transfer
        is_in_store, was_renaming = self._is_in_store(file), transfer in self._interrupted
        inbox_path = publishing.likely_path(disk, inbox, transfer, manifest)
        if was_renaming and not is_in_store and disk.renames_atomically(INCOMING):
            return inbox_path  # the rename happened, even if the user has since removed the file
        size = file.original_bytes
        if (yield from publishing.file_matches(disk, inbox_path, size, manifest.digest)):
            disk.sync(inbox_path)
            if is_in_store and was_renaming:
                self._incoming.set_aside_duplicate(file.original_path)
            return inbox_path
        may_be_stub = was_renaming and not disk.renames_atomically(dirname(inbox_path))
        if may_be_stub and (
            yield from publishing.file_matches(disk, inbox_path, 0, sha256().digest())
        ):
            disk.remove(inbox_path)  # an empty stub: FAT saved the name, but not the size
        self._in_doubt.discard(transfer)
        self._interrupted.discard(transfer)
        return None

    def _finish_delivery(self, folder: str, files: list[tuple[_Move, str]]) -> None:
        """Sync an inbox folder. Then record the files moved into it as delivered, queue their
        receipts, and let the later versions that waited for them move too."""
        try:
            self._disk.sync_folder(folder)
        except (FileNotFoundError, NotADirectoryError):
            pass  # the user has already removed the folder, with the files in it
        except OSError as error:
            for move, _ in files:
                self._fail(move, error)
            return
        for (file, manifest, *_), inbox_path in files:
            self._confirm(file, manifest)
            self._arrivals.add(file.transfer, manifest.sender, [(inbox_path, file.original_bytes)])
            self._context.effects.emit(
                FileReceived(manifest.sender, inbox_path, file.original_bytes)
            )

    def _is_in_store(self, file: PartialFile) -> bool:
        try:
            self._disk.size(file.original_path)
        except FileNotFoundError:
            return False
        return True

    # Retrying failed moves

    def _fail(self, move: _Move, error: Exception) -> None:
        transfer, now = move.file.transfer, self._database.clock
        self._moves.pop(transfer, None)
        self._in_doubt.add(transfer)  # the error may have come after the rename
        self._incoming.set_stage(transfer, Stage.HELD)
        took = now - move.began_at
        retry_at = now + min(max(MIN_RETRY_SECONDS, RETRY_FACTOR * took), MAX_RETRY_SECONDS)
        self._retry_at = min(self._retry_at, retry_at)
        why = error_causes.explain(error)
        self._failures[transfer] = _Failure(error_causes.cause_of(error), why, retry_at)
        text = f"has arrived, but cannot be moved into the inbox: {why}"
        self._context.problems.add(
            problems.ProblemKind.STUCK, transfer, move.manifest.subject(), text
        )

    def _retry_due(self) -> None:
        if (now := self._database.clock) < self._retry_at:
            return
        for transfer, failure in self._failures.items():
            if now >= failure.retry_at:
                self._failures[transfer] = failure._replace(retry_at=inf)
                self._incoming.set_stage(transfer, Stage.MOVING)
        self._retry_at = min((each.retry_at for each in self._failures.values()), default=inf)
