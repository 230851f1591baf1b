"""Files that are addressed to this node: put together, verified, and moved into the inbox once."""

import errno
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
    chunk_count,
)
from ferryd.protocol.ranges import Ranges
from ferryd.protocol.storage import OWN
from ferryd.protocol.wire import RejectedError

from . import shelf
from .database import Database
from .digest import STEP_BYTES, Digesting
from .disk import INBOX, INCOMING, Disk
from .hold import Hold
from .partial import Partial, path_of
from .sending import shown
from .tidings import Tidings
from .wary import WaryReader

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


class Receiving:
    def __init__(
        self,
        here: NodeId,
        disk: Disk,
        reader: WaryReader,
        database: Database,
        hold: Hold,
        tidings: Tidings,
    ) -> None:
        self.count = 0  # of unfinished files
        self.trouble: str | None = None
        self._here = here
        self._disk = disk
        self._reader = reader
        self._database = database
        self._sql = database.sql
        self._hold = hold
        self._tidings = tidings
        self._digesting: Digesting | None = None
        self._has_new_files = False
        self._retry_at = -inf

    def recover(self) -> None:
        known = {
            transfer.hex() for (transfer,) in self._sql.execute("SELECT transfer FROM incoming")
        }
        self.count = len(known)
        for name in sorted(set(self._disk.names(INCOMING)) - known):
            self._remove(f"{INCOMING}/{name}")

    # Arrivals

    def takes_chunks(self) -> bool:
        """With no room for anything, we push back. With room for something, we must not let one
        file that is too large hold up the rest: it is turned away, and waits at its sender."""
        return bool(self.count) or self._disk.free_bytes() >= LEAST_ROOM_BYTES

    def chunks_arrived(self, chunks: list[Parcel]) -> None:
        by_file: dict[TransferId, list[Parcel]] = {}
        for chunk in chunks:
            by_file.setdefault(chunk.transfer, []).append(chunk)
        written = [transfer for transfer, some in by_file.items() if self._write(some)]
        for transfer in written:
            self._disk.sync(path_of(transfer))
        if self._has_new_files:
            self._disk.sync_folder(INCOMING)
            self._has_new_files = False

    def _write(self, chunks: list[Parcel]) -> bool:
        """All are of one file. Returns whether any was new."""
        file, _ = self._find(chunks[0].transfer)
        if not file and self._settlement(chunks[0].transfer):
            self._tidings.drop(Drop.SETTLED, len(chunks))
            return False
        if not (file := file or self._begin(chunks[0])):
            self._tidings.drop(Drop.NO_ROOM, len(chunks))
            self._answer(chunks[0], Answer(Verdict.NO_ROOM))
            return False
        pieces, whole = {}, 0
        for chunk in chunks:
            try:
                pieces[chunk.number] = file.open(chunk)
                whole += 1
            except RejectedError as rejected:
                self._tidings.drop(rejected.reason)
        new = Ranges.of(pieces) - file.have
        self._tidings.drop(Drop.DUPLICATE, whole - len(new))
        if new:
            self._disk.write(path_of(file.transfer), [(n * CHUNK_BYTES, pieces[n]) for n in new])
            file.have |= new
            stage = Stage.WHOLE if file.is_whole else Stage.GATHERING
            self._sql.execute(
                "UPDATE incoming SET stage = ?, heard_at = ?, record = ? WHERE transfer = ?",
                (stage, self._database.clock, file.encode(), file.transfer),
            )
        return bool(new)

    def _begin(self, chunk: Parcel) -> Partial | None:
        """All its space is taken at once, so that half-done files cannot fill the disk."""
        file = Partial(chunk.transfer, chunk.origin, chunk.file_bytes)
        if not self._has_room(file.size):
            return None
        try:
            self._disk.allocate(path_of(file.transfer), file.size)
        except OSError as error:
            self._disk.remove(path_of(file.transfer))
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            return None
        row = (file.transfer, Stage.GATHERING, self._database.clock, file.encode())
        self._sql.execute("INSERT INTO incoming VALUES (?, ?, ?, ?)", row)
        self.count += 1
        self._has_new_files = True
        return file

    def _has_room(self, size: int) -> bool:
        return self.count < MAX_UNFINISHED and size <= self._disk.free_bytes()

    def query_arrived(self, query: Parcel) -> None:
        asked = Ranges.decode(query.body)
        file, stage = self._find(query.transfer)
        if file:
            verdict = Verdict.INBOX_FAILS if stage == Stage.STUCK else Verdict.NONE
            self._answer(query, Answer(verdict, len(file.have), asked - file.have))
            self._sql.execute(
                "UPDATE incoming SET heard_at = ? WHERE transfer = ?",
                (self._database.clock, query.transfer),
            )
        elif not self._repeat_settlement(query):
            has_room = self._has_room(query.file_bytes)
            self._answer(query, Answer(missing=asked) if has_room else Answer(Verdict.NO_ROOM))

    def cancel_arrived(self, cancel: Parcel) -> None:
        if self._find(cancel.transfer)[1] == Stage.MOVING:
            return  # too late: its receipt is the answer
        if not self._settlement(cancel.transfer):
            self._settle(cancel.transfer, None)
        self._repeat_settlement(cancel)

    def _answer(self, parcel: Parcel, answer: Answer) -> None:
        self._hold.put(OWN, parcel.reply(Kind.ANSWER, self._here, answer.encode()))

    def _find(self, transfer: TransferId) -> tuple[Partial | None, int | None]:
        """The file and its stage. If its record has decayed it is forgotten, and comes again."""
        select = "SELECT stage, record FROM incoming WHERE transfer = ?"
        if found := self._sql.execute(select, (transfer,)).fetchone():
            stage, file = found[0], Partial.decode(transfer, found[1])
            if file and file.is_whole == (stage != Stage.GATHERING):
                return file, stage
            self._forget(transfer)
            self._tidings.drop(Drop.DAMAGED)
        return None, None

    # Whole files

    def move(self) -> None:
        """To be called first in a transaction, so that it finds only what is committed."""
        folders: dict[str, None] = {}
        for transfer, origin, size, manifest in self._at(Stage.MOVING):
            inbox = f"{INBOX}/{manifest.sender}"
            if self._is_here(transfer):
                try:
                    place = shelf.shelve(self._disk, path_of(transfer), inbox, transfer, manifest)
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
            if self._digesting is None or self._digesting.path != path_of(transfer):
                self._digesting = Digesting(self._reader, path_of(transfer), size)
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
        select = "SELECT transfer FROM incoming WHERE stage = ? ORDER BY rowid LIMIT ?"
        rows = self._sql.execute(select, (stage, FILES_PER_BATCH)).fetchall()
        files = [self._find(transfer)[0] for (transfer,) in rows]
        return [(f.transfer, f.origin, f.size, f.manifest) for f in files if f and f.manifest]

    def _is_here(self, transfer: TransferId) -> bool:
        try:
            self._disk.size(path_of(transfer))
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
        select = "SELECT transfer FROM incoming WHERE stage = ? AND heard_at < ?"
        for (transfer,) in self._sql.execute(select, (Stage.GATHERING, before)).fetchall():
            file, _ = self._find(transfer)
            self._forget(transfer)
            self._tidings.drop(Drop.ABANDONED, len(file.have) if file else 0)

    def discard(self, first: TransferId, last: TransferId) -> int:
        select = "SELECT transfer FROM incoming WHERE transfer BETWEEN ? AND ? AND stage != ?"
        rows = self._sql.execute(select, (first, last, Stage.MOVING)).fetchall()
        for (transfer,) in rows:
            self._forget(transfer)
        return len(rows)

    def _settle(self, transfer: TransferId, digest: bytes | None) -> None:
        self._forget(transfer)
        row = self._sql.execute("REPLACE INTO settled VALUES (?, ?)", (transfer, digest)).lastrowid
        self._sql.execute("DELETE FROM settled WHERE rowid <= ?", ((row or 0) - MAX_SETTLED,))

    def _forget(self, transfer: TransferId) -> None:
        if self._sql.execute("DELETE FROM incoming WHERE transfer = ?", (transfer,)).rowcount:
            self.count -= 1
            self._tidings.afterwards.append(partial(self._sweep, transfer))

    def _sweep(self, transfer: TransferId) -> None:
        """Unless it has begun again since."""
        select = "SELECT 1 FROM incoming WHERE transfer = ?"
        if not self._sql.execute(select, (transfer,)).fetchone():
            self._remove(path_of(transfer))

    def _remove(self, path: str) -> None:
        try:
            self._disk.remove(path)
        except OSError as error:  # the next start tries again
            self._tidings.warn(f"cannot clear away {path}: {error.strerror}")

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
