"""The table of incoming files, and their space in store/incoming."""

import errno
from contextlib import suppress
from enum import IntEnum
from functools import partial
from posixpath import basename

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.envelope import Envelope, class_of
from ferryd.protocol.wire.parcel import Cause, Parcel, ParcelKind, QueryAnswer, TransferId, Verdict
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.common import error_causes, publishing
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.common.refusals import CompressedRefusal
from ferryd.store.context import Context
from ferryd.store.database import settled

from .partial import ORIGINAL_SUFFIX, PartialFile, original_path_of, path_of

_DUPLICATE_TEXT = (
    "is a second copy of a delivered file, left by a power cut; run fsck on this disk and check "
    "the file in the inbox before you delete it"
)
"""What status and the log say about a file that `set_aside_duplicate` has moved to `returned`."""


class Stage(IntEnum):
    """How far an incoming file has got. The values are stored in the database."""

    RECEIVING = 0  # chunks are missing
    COMPLETE = 1  # all chunks are on disk, and the digest is still to be verified
    MOVING = 2  # verified; this stage is committed before the move into the inbox begins
    # Verified, but waiting to retry a failed move, or for an earlier version of the same name; or
    # being copied to an inbox on another mount.
    HELD = 3


class IncomingFiles:
    def __init__(self, context: Context) -> None:
        self.count = 0  # the number of incoming files, in any stage
        self._here = context.here
        self._refusals = context.refusals
        self._disk = context.disk
        self._database = context.database
        self._sql = context.database.sql
        self._effects = context.effects
        self._problems = context.problems

    def recover(self, in_mailbox: set[str]) -> None:
        """Count the incoming files in the database, and clear away any file in store/incoming that
        has no database record, and is not among the paths `in_mailbox`."""
        known = {transfer.hex() for transfer in self.in_stage(*Stage)}
        self.count = len(known)
        known |= {name + ORIGINAL_SUFFIX for name in known} | set(map(basename, in_mailbox))
        for name in sorted(set(self._disk.names(INCOMING)) - known):
            with suppress(ValueError):  # the name is not a transfer id, so leave the file alone
                if settled.digest(self._sql, bytes.fromhex(name.removesuffix(ORIGINAL_SUFFIX))):
                    self.set_aside_duplicate(f"{INCOMING}/{name}")
                publishing.remove(self._disk, self._problems, f"{INCOMING}/{name}")

    def set_aside_duplicate(self, path: str) -> None:
        """Move a delivered file's leftover in the store to the user's folder `returned`, unless
        this file system renames atomically.

        On FAT the leftover must not be deleted: it may share its clusters with the file in the
        inbox, or be the only good copy.
        """
        if not self._disk.renames_atomically(INCOMING):
            publishing.set_aside(self._disk, self._problems, path, _DUPLICATE_TEXT)

    def begin(self, file: PartialFile, cargo_class: CargoClass, original_bytes: int = 0) -> None:
        """Record a new file, and allocate its whole size at once. Otherwise partly received files
        could fill the disk, and none of them could finish. `original_bytes` is given if the file is
        known to be compressed."""
        try:
            self._disk.allocate(path_of(file.transfer), file.size)
            if original_bytes:
                self.reserve_original(file.transfer, original_bytes)
        except OSError:
            with suppress(OSError):
                self._disk.remove(path_of(file.transfer))
            raise
        row = (file.transfer, Stage.RECEIVING, self._database.clock, file.encode(), cargo_class)
        self._sql.execute("INSERT INTO incoming VALUES (?, ?, ?, ?, ?, NULL)", row)
        self.count += 1

    def reserve_original(self, transfer: TransferId, size: int) -> None:
        """Allocate the file that a compressed one will become, or raise OSError."""
        path = original_path_of(transfer)
        with suppress(FileNotFoundError):
            if self._disk.size(path) == size:
                return
        try:
            if size > self._disk.free_bytes():
                raise OSError(errno.ENOSPC, error_causes.TEXTS[Cause.NO_SPACE])
            self._disk.allocate(path, size)
        except OSError:
            self.remove_original(transfer)
            raise

    def remove_original(self, transfer: TransferId) -> None:
        publishing.remove(self._disk, self._problems, original_path_of(transfer))

    def reject_compressed(self, file: PartialFile, cause: Cause) -> Parcel:
        """Discard a compressed file for good. Returns the answer that asks for it as it is."""
        envelope = Envelope(self.cargo_class(file.transfer))
        self.forget(file.transfer)
        self._refusals.record_compressed(file.transfer, file.size, CompressedRefusal(cause=cause))
        is_bad = cause is Cause.CORRUPTED
        self._effects.drop(
            Drop.BAD_COMPRESSION if is_bad else Drop.DAMAGED, len(file.received) or 1
        )
        why = error_causes.TEXTS.get(cause, "a library is missing, or the disk fails")
        why = "it does not give the size and digest that it declares" if is_bad else why
        self._effects.warn(
            f"cannot decompress {file.manifest.subject() if file.manifest else 'a file'} ({why}), "
            "so it is discarded; the sender is asked for it uncompressed"
        )
        body = QueryAnswer(Verdict.SEND_UNCOMPRESSED, cause=cause).encode()
        header = (file.origin, self._here, file.transfer, 0, file.size)
        return Parcel.make(ParcelKind.ANSWER, *header, body, envelope)

    def find(self, transfer: TransferId) -> tuple[PartialFile | None, int | None]:
        """Return a file and its stage, or two Nones. A file whose record is corrupt is discarded,
        and its sender will resend it."""
        select = "SELECT stage, record FROM incoming WHERE transfer = ?"
        if found := self._sql.execute(select, (transfer,)).fetchone():
            stage, file = found[0], PartialFile.decode(transfer, found[1])
            if file and file.is_complete == (stage != Stage.RECEIVING):
                return file, stage
            self.forget(transfer)
            self._effects.drop(Drop.DAMAGED)
        return None, None

    def cargo_class(self, transfer: TransferId) -> CargoClass:
        """The class in which a file came, and in which its receipt goes back."""
        found = self._sql.execute("SELECT class FROM incoming WHERE transfer = ?", (transfer,))
        return next((class_of(value) for (value,) in found), CargoClass.NORMAL)

    def set_lifetime(self, transfer: TransferId, seconds: float) -> None:
        update = "UPDATE incoming SET expires_at = ? WHERE transfer = ? AND expires_at ISNULL"
        self._sql.execute(update, (self._database.clock + seconds, transfer))

    def expires_at(self, transfer: TransferId) -> float | None:
        found = self._sql.execute("SELECT expires_at FROM incoming WHERE transfer = ?", (transfer,))
        return next((at for (at,) in found), None)

    def in_stage(self, *stages: Stage, limit: int = -1) -> list[TransferId]:
        """Return the transfers in any of these stages, oldest first. A `limit` of -1 means all."""
        among = ", ".join("?" * len(stages))
        select = f"SELECT transfer FROM incoming WHERE stage IN ({among}) ORDER BY rowid LIMIT ?"
        return [transfer for (transfer,) in self._sql.execute(select, (*stages, limit))]

    def silent_since(self, stage: Stage, before: float) -> list[TransferId]:
        select = "SELECT transfer FROM incoming WHERE stage = ? AND heard_at < ?"
        return [transfer for (transfer,) in self._sql.execute(select, (stage, before))]

    def between(self, first: TransferId, last: TransferId) -> list[TransferId]:
        """Return the transfers in an inclusive range of ids, except those in stage MOVING."""
        select = "SELECT transfer FROM incoming WHERE transfer BETWEEN ? AND ? AND stage != ?"
        return [transfer for (transfer,) in self._sql.execute(select, (first, last, Stage.MOVING))]

    def save(self, file: PartialFile, stage: Stage) -> None:
        self._sql.execute(
            "UPDATE incoming SET stage = ?, heard_at = ?, record = ? WHERE transfer = ?",
            (stage, self._database.clock, file.encode(), file.transfer),
        )

    def set_stage(self, transfer: TransferId, stage: Stage) -> None:
        self._sql.execute("UPDATE incoming SET stage = ? WHERE transfer = ?", (stage, transfer))

    def touch(self, transfer: TransferId) -> None:
        """Record that the file's sender was heard from, which postpones the file's expiry."""
        update = "UPDATE incoming SET heard_at = ? WHERE transfer = ?"
        self._sql.execute(update, (self._database.clock, transfer))

    def settle(self, transfer: TransferId, origin: NodeId, digest: bytes | None) -> None:
        """End a transfer for good: as delivered with this digest, or with None as cancelled."""
        self.forget(transfer)
        settled.add(self._sql, transfer, digest, origin)

    def forget(self, transfer: TransferId) -> None:
        """Delete a file's record now, and its data after the commit. The file may arrive again."""
        self._problems.clear(transfer)
        self._sql.execute("DELETE FROM fragments WHERE transfer = ?", (transfer,))
        if self._sql.execute("DELETE FROM incoming WHERE transfer = ?", (transfer,)).rowcount:
            self.count -= 1
            self._effects.run_after_commit(partial(self._remove_file, transfer))

    def _remove_file(self, transfer: TransferId) -> None:
        """Delete a forgotten file's data, unless the transfer has started again since, or the
        mailbox has taken the file over."""
        select = """SELECT 1 FROM incoming WHERE transfer = :id
            UNION ALL SELECT 1 FROM mail WHERE transfer = :id AND file NOTNULL"""
        if not self._sql.execute(select, {"id": transfer}).fetchone():
            publishing.remove(self._disk, self._problems, path_of(transfer))
            self.remove_original(transfer)
