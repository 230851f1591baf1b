"""Whole files: verified, and moved into the inbox once, each after its earlier versions.

A receipt lets the sender delete its copy. So it leaves only when the file is known to be in the
inbox and on the disk. Where a crash leaves that in doubt, the file is asked for again.
"""

from collections.abc import Generator
from dataclasses import replace
from hashlib import sha256
from math import inf
from posixpath import dirname
from typing import NamedTuple, TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import FileReceived
from ferryd.protocol.store_api import OWN
from ferryd.protocol.wire.parcel import (
    Cause,
    Manifest,
    Parcel,
    ParcelKind,
    TransferId,
    Verdict,
    chunk_count,
)
from ferryd.store.common import causes, problems, publishing
from ferryd.store.common.digest import STEP_BYTES, IncrementalDigest
from ferryd.store.common.disk_api import INBOX, INCOMING
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues
from ferryd.store.database import settled

from .incoming import Incoming, Stage
from .partial import Partial, path_of

FILES_PER_BATCH = 256
HASHED_PER_BATCH = 8 * STEP_BYTES
RETRY_SECONDS = 5.0
"""The least pause before a move that failed is tried again."""
RETRY_FACTOR = 10
"""The pause is at least this many times as long as the attempt, which may have been a long copy."""
MAX_RETRY_SECONDS = 3600.0
"""The longest pause, for an attempt may also have waited for a mount that hung."""

_Steps: TypeAlias = Generator[None, None, str | None]


class _Move(NamedTuple):
    file: Partial
    manifest: Manifest
    steps: _Steps
    began_at: float


class _Failure(NamedTuple):
    cause: Cause
    why: str
    retry_at: float


class Delivery:
    def __init__(self, store: Context, hold: CustodyQueues, incoming: Incoming) -> None:
        self._store = store
        self._disk = store.disk
        self._database = store.database
        self._hold = hold
        self._incoming = incoming
        self._digesting: IncrementalDigest | None = None
        self._moves: dict[TransferId, _Move] = {}  # that take more than one step, in their turn
        self._interrupted: set[TransferId] = set()  # a crash came while they were being renamed
        self._in_doubt: set[TransferId] = set()  # may be in the inbox already
        self._failures: dict[TransferId, _Failure] = {}
        self._retry_at = inf
        self._awaited: dict[TransferId, TransferId] = {}  # by each file that waits for its turn
        self._successors: dict[TransferId, set[TransferId]] = {}  # the same, the other way round

    def recover(self) -> None:
        """Each file that was held is tried again, which finds out why."""
        self._interrupted.update(self._incoming.at(Stage.MOVING))
        self._in_doubt.update(self._incoming.at(Stage.MOVING, Stage.HELD))
        for transfer in self._in_doubt - self._interrupted:
            self._incoming.set_stage(transfer, Stage.MOVING)

    def close(self) -> None:
        """Give up the copies that are under way."""
        for move in self._moves.values():
            move.steps.close()

    @property
    def trouble(self) -> str | None:
        failure = next(iter(self._failures.values()), None)
        return failure and f"cannot move files into the inbox: {failure.why}"

    def verdict(self, transfer: TransferId) -> tuple[Verdict, Cause]:
        if failure := self._failures.get(transfer):
            return Verdict.INBOX_FAILS, failure.cause
        return Verdict.AWAITS_EARLIER if transfer in self._awaited else Verdict.NONE, Cause.NONE

    def reason(self, transfer: TransferId) -> str | None:
        """Why a whole file is not in the inbox."""
        if failure := self._failures.get(transfer):
            return f"it cannot be moved into the inbox: {failure.why}"
        if transfer in self._moves:
            return "it is being copied into the inbox"
        return "it waits for an earlier version" if transfer in self._awaited else None

    def due_at(self) -> float:
        has_work = any(self._incoming.at(stage, most=1) for stage in (Stage.WHOLE, Stage.MOVING))
        return self._database.clock if has_work or self._moves else self._retry_at

    def forget(self, transfer: TransferId) -> None:
        self._in_doubt.discard(transfer)
        self._interrupted.discard(transfer)
        if move := self._moves.pop(transfer, None):
            move.steps.close()
        self._failures.pop(transfer, None)
        if earlier := self._awaited.pop(transfer, None):
            self._successors[earlier].discard(transfer)
            if not self._successors[earlier]:
                del self._successors[earlier]

    # Verifying

    def verify(self) -> None:
        self._retry_due()
        budget = HASHED_PER_BATCH
        for file, manifest in self._at(Stage.WHOLE):
            if self._digesting is None or self._digesting.path != path_of(file.transfer):
                self._digesting = IncrementalDigest(
                    self._store.reader, path_of(file.transfer), file.size
                )
            digest = None
            while digest is None:
                if budget <= 0:
                    return
                budget -= min(file.size, STEP_BYTES)
                digest = self._digesting.step()
            self._digesting = None
            if digest == manifest.digest:
                self._incoming.set_stage(file.transfer, Stage.MOVING)
            else:
                self._discard(file, manifest, "does not match its digest, so it is discarded")
                self._store.refusals.lost(self._database.clock, file.transfer, Cause.CORRUPTED)

    def _discard(self, file: Partial, manifest: Manifest, why: str) -> None:
        self.forget(file.transfer)
        self._incoming.forget(file.transfer)
        self._store.effects.drop(Drop.DAMAGED, chunk_count(file.size))
        self._store.effects.warn(f"{manifest.subject()} {why}; the sender will find it missing")

    def _at(self, stage: Stage) -> list[tuple[Partial, Manifest]]:
        transfers = self._incoming.at(stage, most=FILES_PER_BATCH)
        files = [self._incoming.find(transfer)[0] for transfer in transfers]
        return [(file, file.manifest) for file in files if file and file.manifest]

    # Taking turns

    def proceed(self, transfer: TransferId) -> None:
        """The earlier version that a file waits for will not come."""
        file, _ = self._incoming.find(transfer)
        if file and file.manifest and transfer in self._awaited:
            file.manifest = replace(file.manifest, follows=None)
            self.forget(transfer)
            self._incoming.save(file, Stage.MOVING)

    def _awaits_turn(self, transfer: TransferId, earlier: TransferId | None) -> bool:
        if not earlier or settled.digest(self._database.sql, earlier):
            return False
        self._incoming.set_stage(transfer, Stage.HELD)
        self._awaited[transfer] = earlier
        self._successors.setdefault(earlier, set()).add(transfer)
        return True

    # Moving

    def move(self) -> None:
        """To be called first in a transaction, so that it finds only what is committed.

        Each file gets a first step, which is all that most need. Of the others, one goes on.
        """
        moves = list(self._moves.values())[:1] + [
            _Move(file, manifest, self._steps(file, manifest), self._database.clock)
            for file, manifest in self._at(Stage.MOVING)
            if not self._awaits_turn(file.transfer, manifest.follows)
        ]
        moved: dict[str, list[tuple[_Move, str]]] = {}  # by folder
        for move in moves:
            if place := self._step(move):
                moved.setdefault(dirname(place), []).append((move, place))
        if moved:
            self._disk.sync_folder(INCOMING)
        for folder, files in moved.items():
            self._conclude(folder, files)

    def _step(self, move: _Move) -> str | None:
        """Returns the file's place in the inbox, once it is there."""
        try:
            next(move.steps)
        except StopIteration as end:
            place: str | None = end.value
            if not place:
                self._discard(move.file, move.manifest, "was lost on its way into the inbox")
            return place
        except Exception as error:  # whatever a name or a date may cause, it is this file's alone
            self._fail(move, error)
        else:
            self._moves[move.file.transfer] = move
            self._incoming.set_stage(move.file.transfer, Stage.HELD)
        return None

    def _steps(self, file: Partial, manifest: Manifest) -> _Steps:
        inbox = f"{INBOX}/{manifest.sender}"
        if file.transfer in self._in_doubt and (place := (yield from self._seek(file, manifest))):
            return place
        if not self._is_here(file.transfer):
            return None
        path = path_of(file.transfer)
        return (yield from publishing.publish(self._disk, path, inbox, file.transfer, manifest))

    def _seek(self, file: Partial, manifest: Manifest) -> _Steps:
        """Its place in the inbox, if an earlier attempt got it there."""
        disk, inbox, transfer = self._disk, f"{INBOX}/{manifest.sender}", file.transfer
        is_here, was_renaming = self._is_here(transfer), transfer in self._interrupted
        place = publishing.last_version(disk, inbox, transfer, manifest)
        if was_renaming and not is_here and disk.renames_atomically(INCOMING):
            return place  # even if somebody has taken it since
        if (yield from publishing.holds(disk, place, file.size, manifest.digest)):
            disk.sync(place)
            if is_here and was_renaming:
                self._incoming.spare_twin(transfer)
            return place
        may_be_stub = was_renaming and not disk.renames_atomically(dirname(place))
        if may_be_stub and (yield from publishing.holds(disk, place, 0, sha256().digest())):
            disk.remove(place)  # FAT had written its name, and not yet its size
        self._in_doubt.discard(transfer)
        self._interrupted.discard(transfer)
        return None

    def _conclude(self, folder: str, files: list[tuple[_Move, str]]) -> None:
        try:
            self._disk.sync_folder(folder)
        except (FileNotFoundError, NotADirectoryError):
            pass  # somebody has taken it away, with the files
        except OSError as error:
            for move, _ in files:
                self._fail(move, error)
            return
        for (file, manifest, *_), place in files:
            self.forget(file.transfer)
            self._incoming.settle(file.transfer, manifest.digest)
            header = (file.origin, self._store.here, file.transfer, 0, file.size)
            self._hold.put(OWN, Parcel.make(ParcelKind.RECEIPT, *header, manifest.digest))
            self._store.effects.events.append(FileReceived(manifest.sender, place, file.size))
            for successor in self._successors.pop(file.transfer, ()):
                del self._awaited[successor]
                self._incoming.set_stage(successor, Stage.MOVING)

    def _is_here(self, transfer: TransferId) -> bool:
        try:
            self._disk.size(path_of(transfer))
        except FileNotFoundError:
            return False
        return True

    # Failing

    def _fail(self, move: _Move, error: Exception) -> None:
        transfer, now = move.file.transfer, self._database.clock
        self._moves.pop(transfer, None)
        self._in_doubt.add(transfer)  # the error may have come after the rename
        self._incoming.set_stage(transfer, Stage.HELD)
        took = now - move.began_at
        retry_at = now + min(max(RETRY_SECONDS, RETRY_FACTOR * took), MAX_RETRY_SECONDS)
        self._retry_at = min(self._retry_at, retry_at)
        why = causes.explain(error)
        self._failures[transfer] = _Failure(causes.cause_of(error), why, retry_at)
        text = f"has arrived, but cannot be moved into the inbox: {why}"
        self._store.problems.add(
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
