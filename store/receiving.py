"""Files that are addressed to this node: put together, verified, and moved into the inbox once."""

import errno
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from math import inf

from ferryd.protocol.events import Drop, FileReceived
from ferryd.protocol.names import NodeId
from ferryd.protocol.parcel import (
    CHUNK_BYTES,
    Answer,
    Kind,
    Manifest,
    Parcel,
    TransferId,
    Verdict,
    chunk_bytes,
    chunk_count,
)
from ferryd.protocol.ranges import Ranges
from ferryd.protocol.storage import OWN
from ferryd.protocol.wire import Reader, RejectedError

from . import shelf
from .database import Database
from .digest import STEP_BYTES, Digesting
from .disk import INBOX, INCOMING, Disk
from .hold import Hold
from .sending import shown
from .tidings import Tidings

MAX_UNFINISHED = 100_000
MAX_SETTLED = 1_000_000
"""So many finished files are remembered, so that a late copy of one is not delivered again."""
LEAST_ROOM_BYTES = 4 * CHUNK_BYTES
FILES_PER_BATCH = 256
HASHED_PER_BATCH = 8 * STEP_BYTES
RETRY_SECONDS = 5.0


class Stage(IntEnum):
    GATHERING = 0
    WHOLE = 1
    MOVING = 2  # committed before the rename: if the file is then gone, it is in the inbox
    STUCK = 3  # the inbox would not take it


@dataclass(slots=True)
class _Arrived:
    """The chunks of one file in one batch."""

    first: Parcel
    pieces: dict[int, bytes] = field(default_factory=dict)
    manifest: bytes | None = None


def _path_of(transfer: TransferId) -> str:
    return f"{INCOMING}/{transfer.hex()}"


class Receiving:
    def __init__(
        self, here: NodeId, disk: Disk, database: Database, hold: Hold, tidings: Tidings
    ) -> None:
        self.count = 0  # of unfinished files
        self.trouble: str | None = None
        self._here = here
        self._disk = disk
        self._database = database
        self._sql = database.sql
        self._hold = hold
        self._tidings = tidings
        self._digesting: Digesting | None = None
        self._retry_at = -inf

    def recover(self) -> None:
        known = {
            transfer.hex() for (transfer,) in self._sql.execute("SELECT transfer FROM incoming")
        }
        self.count = len(known)
        for name in sorted(set(self._disk.names(INCOMING)) - known):
            self._disk.remove(f"{INCOMING}/{name}")

    # Arrivals

    def takes_chunks(self) -> bool:
        """With no room for anything, we push back. With room for something, we must not let one
        file that is too large hold up the rest: it is turned away, and waits at its sender."""
        return bool(self.count) or self._disk.free_bytes() >= LEAST_ROOM_BYTES

    def chunks_arrived(self, chunks: list[Parcel]) -> None:
        files: dict[TransferId, _Arrived] = {}
        for chunk in chunks:
            try:
                _note_chunk(files.setdefault(chunk.transfer, _Arrived(chunk)), chunk)
            except RejectedError as rejected:
                self._tidings.drop(rejected.reason)
        before = self.count
        written = [transfer for transfer, arrived in files.items() if self._write(arrived)]
        for transfer in written:
            self._disk.sync(_path_of(transfer))
        if self.count > before:
            self._disk.sync_folder(INCOMING)

    def _write(self, arrived: _Arrived) -> bool:
        first, pieces = arrived.first, arrived.pieces
        found = self._find(first.transfer)
        if not pieces or (not found and self._settlement(first.transfer)):
            self._tidings.drop(Drop.SETTLED, len(pieces))
            return False
        if not found and not self._begin(first):
            self._tidings.drop(Drop.NO_ROOM, len(pieces))
            self._answer(first, Answer(Verdict.NO_ROOM))
            return False
        size, _, have = found or (first.file_bytes, Stage.GATHERING, Ranges())
        if size != first.file_bytes:
            self._tidings.drop(Drop.MALFORMED, len(pieces))
            return False
        new = Ranges.of(pieces) - have
        self._tidings.drop(Drop.DUPLICATE, len(pieces) - len(new))
        if new:
            self._disk.write(_path_of(first.transfer), [(n * CHUNK_BYTES, pieces[n]) for n in new])
            have |= new
            stage = Stage.WHOLE if len(have) == chunk_count(size) else Stage.GATHERING
            self._sql.execute(
                """UPDATE incoming SET have = ?, stage = ?, heard_at = ?,
                manifest = coalesce(?, manifest) WHERE transfer = ?""",
                (have.encode(), stage, self._database.clock, arrived.manifest, first.transfer),
            )
        return bool(new)

    def _begin(self, chunk: Parcel) -> bool:
        """All its space is taken at once, so that half-done files cannot fill the disk."""
        if not self._has_room(chunk.file_bytes):
            return False
        try:
            self._disk.allocate(_path_of(chunk.transfer), chunk.file_bytes)
        except OSError as error:
            self._disk.remove(_path_of(chunk.transfer))
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            return False
        self._sql.execute(
            "INSERT INTO incoming VALUES (?, ?, ?, NULL, ?, ?, x'')",
            (chunk.transfer, chunk.origin, chunk.file_bytes, Stage.GATHERING, self._database.clock),
        )
        self.count += 1
        return True

    def _has_room(self, size: int) -> bool:
        return self.count < MAX_UNFINISHED and size <= self._disk.free_bytes()

    def query_arrived(self, query: Parcel) -> None:
        asked = Ranges.decode(query.body)
        if found := self._find(query.transfer):
            _, stage, have = found
            verdict = Verdict.INBOX_FAILS if stage == Stage.STUCK else Verdict.NONE
            self._answer(query, Answer(verdict, len(have), asked - have))
            self._sql.execute(
                "UPDATE incoming SET heard_at = ? WHERE transfer = ?",
                (self._database.clock, query.transfer),
            )
        elif not self._repeat_settlement(query):
            has_room = self._has_room(query.file_bytes)
            self._answer(query, Answer(missing=asked) if has_room else Answer(Verdict.NO_ROOM))

    def cancel_arrived(self, cancel: Parcel) -> None:
        found = self._find(cancel.transfer)
        if found and found[1] == Stage.MOVING:
            return  # too late: its receipt is the answer
        if not self._settlement(cancel.transfer):
            self._settle(cancel.transfer, None)
        self._repeat_settlement(cancel)

    def _answer(self, parcel: Parcel, answer: Answer) -> None:
        self._hold.put(OWN, parcel.reply(Kind.ANSWER, self._here, answer.encode()))

    def _find(self, transfer: TransferId) -> tuple[int, int, Ranges] | None:
        select = "SELECT size, stage, have FROM incoming WHERE transfer = ?"
        found = self._sql.execute(select, (transfer,)).fetchone()
        return (found[0], found[1], Ranges.decode(found[2])) if found else None

    # Whole files

    def move(self) -> None:
        """To be called first in a transaction, so that it finds only what is committed."""
        folders: dict[str, None] = {}
        for transfer, origin, size, manifest in self._at(Stage.MOVING):
            inbox = f"{INBOX}/{manifest.sender}"
            if self._is_here(transfer):
                try:
                    place = shelf.shelve(self._disk, _path_of(transfer), inbox, transfer, manifest)
                except OSError as error:
                    self._stick(transfer, error)
                    continue
                folders[place.rpartition("/")[0]] = None
            else:  # it was moved just before a crash
                place, folders[INCOMING] = f"{inbox}/{shown(manifest.path)}", None
            self._settle(transfer, manifest.digest)
            receipt = (Kind.RECEIPT, origin, self._here, transfer, 0, size, manifest.digest)
            self._hold.put(OWN, Parcel.make(*receipt))
            self._tidings.events.append(FileReceived(manifest.sender, place, size))
        for folder in folders:
            self._disk.sync_folder(folder)
        if self.trouble and not self._has(Stage.STUCK, Stage.MOVING):
            self.trouble = None

    def verify(self) -> None:
        if self._database.clock >= self._retry_at:
            self._retry_at = inf
            select = "SELECT transfer FROM incoming WHERE stage = ?"
            for (transfer,) in self._sql.execute(select, (Stage.STUCK,)).fetchall():
                self._set_stage(transfer, Stage.MOVING if self._is_here(transfer) else Stage.WHOLE)
        budget = HASHED_PER_BATCH
        for transfer, _, size, manifest in self._at(Stage.WHOLE):
            if self._digesting is None or self._digesting.path != _path_of(transfer):
                self._digesting = Digesting(self._disk, _path_of(transfer), size)
            digest = None
            while digest is None:
                if budget <= 0:
                    return
                budget -= min(size, STEP_BYTES)
                digest = self._digesting.step()
            self._digesting = None
            if digest == manifest.digest:
                self._set_stage(transfer, Stage.MOVING)
            else:
                self._forget(transfer)
                self._tidings.drop(Drop.DAMAGED, chunk_count(size))
                self._tidings.warn(
                    f"{shown(manifest.path)} from {manifest.sender} does not match its digest, "
                    "so it is discarded; the sender will find it missing"
                )

    def due_at(self) -> float:
        return self._database.clock if self._has(Stage.WHOLE, Stage.MOVING) else self._retry_at

    def _has(self, one: Stage, other: Stage) -> bool:
        select = "SELECT 1 FROM incoming WHERE stage IN (?, ?)"
        return bool(self._sql.execute(select, (one, other)).fetchone())

    def _at(self, stage: Stage) -> list[tuple[TransferId, NodeId, int, Manifest]]:
        rows = self._sql.execute(
            """SELECT transfer, origin, size, manifest FROM incoming WHERE stage = ?
            ORDER BY rowid LIMIT ?""",
            (stage, FILES_PER_BATCH),
        ).fetchall()
        files = []
        for transfer, origin, size, manifest in rows:
            try:
                files.append((transfer, origin, size, Manifest.read(Reader(manifest or b""))))
            except RejectedError:
                self._forget(transfer)
                self._tidings.drop(Drop.DAMAGED)
        return files

    def _is_here(self, transfer: TransferId) -> bool:
        try:
            self._disk.size(_path_of(transfer))
        except FileNotFoundError:
            return False
        return True

    def _stick(self, transfer: TransferId, error: OSError) -> None:
        self._set_stage(transfer, Stage.STUCK)
        self._retry_at = self._database.clock + RETRY_SECONDS
        self.trouble = f"cannot move files into the inbox: {error.strerror}"

    def _set_stage(self, transfer: TransferId, stage: Stage) -> None:
        self._sql.execute("UPDATE incoming SET stage = ? WHERE transfer = ?", (stage, transfer))

    # Endings

    def abandon(self, before: float) -> None:
        """Drop the unfinished files whose senders have been silent since then."""
        for transfer, have in self._sql.execute(
            "SELECT transfer, have FROM incoming WHERE stage = ? AND heard_at < ?",
            (Stage.GATHERING, before),
        ).fetchall():
            self._forget(transfer)
            self._tidings.drop(Drop.ABANDONED, len(Ranges.decode(have)))

    def _settle(self, transfer: TransferId, digest: bytes | None) -> None:
        self._forget(transfer)
        row = self._sql.execute("REPLACE INTO settled VALUES (?, ?)", (transfer, digest)).lastrowid
        self._sql.execute("DELETE FROM settled WHERE rowid <= ?", ((row or 0) - MAX_SETTLED,))

    def _forget(self, transfer: TransferId) -> None:
        if self._sql.execute("DELETE FROM incoming WHERE transfer = ?", (transfer,)).rowcount:
            self.count -= 1
            self._tidings.afterwards.append(partial(self._disk.remove, _path_of(transfer)))

    def _settlement(self, transfer: TransferId) -> tuple[bytes | None] | None:
        select = "SELECT digest FROM settled WHERE transfer = ?"
        found: tuple[bytes | None] | None = self._sql.execute(select, (transfer,)).fetchone()
        return found

    def _repeat_settlement(self, note: Parcel) -> bool:
        settlement = self._settlement(note.transfer)
        if settlement and settlement[0]:
            self._hold.put(OWN, note.reply(Kind.RECEIPT, self._here, settlement[0]))
        elif settlement:
            self._answer(note, Answer(Verdict.CANCELLED))
        return bool(settlement)


def _note_chunk(arrived: _Arrived, chunk: Parcel) -> None:
    size, reader = arrived.first.file_bytes, Reader(chunk.body)
    if chunk.number == 0:
        arrived.manifest = Manifest.read(reader).encode()
    data = reader.rest()
    if chunk.number >= chunk_count(size) or len(data) != chunk_bytes(size, chunk.number):
        raise RejectedError
    arrived.pieces[chunk.number] = data
