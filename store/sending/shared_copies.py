"""Copies that several transfers share, when one file is sent to several nodes.

The content is in one file, named for a *share key*. Each transfer has only a label, which names
that key. Hard links would be simpler, but FAT has none.
"""

from contextlib import suppress
from dataclasses import replace

from ferryd.protocol.wire.parcel import TransferId
from ferryd.store.common import publishing
from ferryd.store.common.digest import STEP_BYTES
from ferryd.store.common.disk_api import OUTGOING
from ferryd.store.context import Context

from . import spool
from .spool import DRAFT_SUFFIX, SHARED_SUFFIX, Label
from .states import IS_OPEN


class SharedCopies:
    def __init__(self, context: Context) -> None:
        self._disk = context.disk
        self._reader = context.reader
        self._sql = context.database.sql
        self._problems = context.problems

    def open_transfers(self, key_prefix: bytes) -> list[TransferId]:
        """Return up to two open transfers whose share keys begin with these bytes."""
        select = f"SELECT transfer FROM outgoing WHERE shared BETWEEN ? AND ? AND {IS_OPEN} LIMIT 2"
        last = key_prefix.ljust(spool.SHARE_KEY_BYTES, b"\xff")
        return [transfer for (transfer,) in self._sql.execute(select, (key_prefix, last))]

    def label_of(self, key: bytes) -> Label | None:
        """Return the label of an open transfer that has this copy, if there is one."""
        labels = (spool.read_label(self._reader, each) for each in self.open_transfers(key))
        return next(filter(None, labels), None)

    def unshare(self, label: Label) -> None:
        """Give an ended transfer a copy of its own, which can be returned to the user."""
        draft, size = spool.path_of(label.transfer) + DRAFT_SUFFIX, 0
        with suppress(FileNotFoundError):
            while block := self._disk.read(label.content_path, size, STEP_BYTES):
                self._disk.write(draft, [(size, block)])
                size += len(block)
        self._disk.write(draft, [(size, replace(label, shared=b"", size=size).encode())])
        self._disk.sync(draft)
        self._disk.rename(draft, spool.path_of(label.transfer))

    def release(self, key: bytes) -> None:
        """Remove a shared copy, unless some transfer still has its label."""
        select = f"SELECT transfer, {IS_OPEN} FROM outgoing WHERE shared = ? ORDER BY 2 DESC"
        users = self._sql.execute(select, (key,)).fetchall()
        if not users:
            why = "was to be sent to several nodes, but has lost its records and its labels"
            publishing.set_aside(self._disk, self._problems, spool.shared_path_of(key), why)
        elif not any(is_open or self._has_label(transfer) for transfer, is_open in users):
            publishing.remove(self._disk, self._problems, spool.shared_path_of(key))

    def release_all(self) -> None:
        for name in self._disk.names(OUTGOING):
            if name.endswith(SHARED_SUFFIX):
                with suppress(ValueError):  # the name is no key, so leave the file alone
                    self.release(bytes.fromhex(name.removesuffix(SHARED_SUFFIX)))

    def _has_label(self, transfer: TransferId) -> bool:
        try:
            self._disk.size(spool.path_of(transfer))
        except FileNotFoundError:
            return False
        return True
