"""The records of the files that are arriving, and their space on the disk."""

from contextlib import suppress
from enum import IntEnum
from functools import partial

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.parcel import TransferId
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.context import Context
from ferryd.store.database import settled

from .partial import Partial, path_of

_LEFT_BY_POWER_CUT = (
    "is a second copy of a delivered file, left by a power cut; run fsck on this disk and check "
    "the file in the inbox before you delete it"
)


class Stage(IntEnum):
    GATHERING = 0
    WHOLE = 1
    MOVING = 2  # verified; committed before the move into the inbox begins
    HELD = 3  # verified; it waits for the inbox or for an earlier version, or is being copied


class Incoming:
    def __init__(self, store: Context) -> None:
        self.count = 0
        self._disk = store.disk
        self._database = store.database
        self._sql = store.database.sql
        self._effects = store.effects
        self._problems = store.problems

    def recover(self) -> None:
        known = {transfer.hex() for transfer in self.at(*Stage)}
        self.count = len(known)
        for name in sorted(set(self._disk.names(INCOMING)) - known):
            with suppress(ValueError):  # none of ours
                if settled.digest(self._sql, transfer := bytes.fromhex(name)):
                    self.spare_twin(transfer)
                publishing.remove(self._disk, self._problems, f"{INCOMING}/{name}")

    def spare_twin(self, transfer: TransferId) -> None:
        """A file is here as well as in the inbox. On FAT the two may share their clusters, or this
        one may be the only good one, so it must not be removed."""
        if not self._disk.renames_atomically(INCOMING):
            publishing.set_aside(self._disk, self._problems, path_of(transfer), _LEFT_BY_POWER_CUT)

    def begin(self, file: Partial) -> None:
        """All its space is taken at once, so that half-done files cannot fill the disk."""
        try:
            self._disk.allocate(path_of(file.transfer), file.size)
        except OSError:
            with suppress(OSError):
                self._disk.remove(path_of(file.transfer))
            raise
        row = (file.transfer, Stage.GATHERING, self._database.clock, file.encode())
        self._sql.execute("INSERT INTO incoming VALUES (?, ?, ?, ?)", row)
        self.count += 1

    def find(self, transfer: TransferId) -> tuple[Partial | None, int | None]:
        """The file and its stage. If its record has decayed it is forgotten, and comes again."""
        select = "SELECT stage, record FROM incoming WHERE transfer = ?"
        if found := self._sql.execute(select, (transfer,)).fetchone():
            stage, file = found[0], Partial.decode(transfer, found[1])
            if file and file.is_whole == (stage != Stage.GATHERING):
                return file, stage
            self.forget(transfer)
            self._effects.drop(Drop.DAMAGED)
        return None, None

    def at(self, *stages: Stage, most: int = -1) -> list[TransferId]:
        """Oldest first."""
        among = ", ".join("?" * len(stages))
        select = f"SELECT transfer FROM incoming WHERE stage IN ({among}) ORDER BY rowid LIMIT ?"
        return [transfer for (transfer,) in self._sql.execute(select, (*stages, most))]

    def silent_since(self, stage: Stage, before: float) -> list[TransferId]:
        select = "SELECT transfer FROM incoming WHERE stage = ? AND heard_at < ?"
        return [transfer for (transfer,) in self._sql.execute(select, (stage, before))]

    def between(self, first: TransferId, last: TransferId) -> list[TransferId]:
        """Less those that are being moved."""
        select = "SELECT transfer FROM incoming WHERE transfer BETWEEN ? AND ? AND stage != ?"
        return [transfer for (transfer,) in self._sql.execute(select, (first, last, Stage.MOVING))]

    def save(self, file: Partial, stage: Stage) -> None:
        self._sql.execute(
            "UPDATE incoming SET stage = ?, heard_at = ?, record = ? WHERE transfer = ?",
            (stage, self._database.clock, file.encode(), file.transfer),
        )

    def set_stage(self, transfer: TransferId, stage: Stage) -> None:
        self._sql.execute("UPDATE incoming SET stage = ? WHERE transfer = ?", (stage, transfer))

    def heard_of(self, transfer: TransferId) -> None:
        update = "UPDATE incoming SET heard_at = ? WHERE transfer = ?"
        self._sql.execute(update, (self._database.clock, transfer))

    def settle(self, transfer: TransferId, digest: bytes | None) -> None:
        self.forget(transfer)
        settled.add(self._sql, transfer, digest)

    def forget(self, transfer: TransferId) -> None:
        self._problems.clear(transfer)
        if self._sql.execute("DELETE FROM incoming WHERE transfer = ?", (transfer,)).rowcount:
            self.count -= 1
            self._effects.afterwards.append(partial(self._sweep, transfer))

    def _sweep(self, transfer: TransferId) -> None:
        """Unless it has begun again since."""
        select = "SELECT 1 FROM incoming WHERE transfer = ?"
        if not self._sql.execute(select, (transfer,)).fetchone():
            publishing.remove(self._disk, self._problems, path_of(transfer))
