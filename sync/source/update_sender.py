"""Turns the differences that a scan has found into updates, and hands those to the daemon.

Each update is first saved, then entered in the index, and only then handed over. So a pass that is
cut short at any point is finished by the next.
"""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple, Protocol

from ferryd.store.linux import posix
from ferryd.sync.formats import update
from ferryd.sync.formats.update import Action, Change, Check, Update

from .batch import Batch, Vanished
from .delta import LeftOutError
from .excludes import Rule
from .index import Need, SourceIndex, State
from .scan import Differences


class Courier(Protocol):
    """Carries mail between a source and one replica."""

    def max_bytes(self) -> int:
        """The size of the largest update that can be sent."""

    def send(self, update: IO[bytes], key: str) -> str:
        """Hand an update over, unless one with this key has been. Returns its transfer's id."""

    def is_under_way(self, transfer: str) -> bool: ...

    def receive(self, topic: str) -> Iterator[bytes]:
        """Yield the waiting messages. Each counts as dealt with when the next is asked for."""


class Options(NamedTuple):
    rules: Sequence[Rule] = ()
    mirrors: bool = False  # pass deletions on
    has_executable_bits: bool = False
    is_dry_run: bool = False


@dataclass(slots=True)
class Outcome:
    state: State
    files: int = 0  # in the folder
    changes: int = 0  # files and folders that are new, changed, renamed or gone
    updates: int = 0
    sent_bytes: int = 0
    is_complete: bool = True  # nothing was left out for a fault
    remarks: list[str] = field(default_factory=list)


class UpdateSender:
    def __init__(
        self,
        index: SourceIndex,
        courier: Courier,
        path: Path,
        name: bytes,
        options: Options,
        tell: Callable[[Change], None],
    ) -> None:
        self.outcome = Outcome(index.state)
        self._index = index
        self._courier = courier
        self._path = path  # of the update that is being made, or is pending
        self._name = name
        self._options = options
        self._tell = tell
        self._files = ExitStack()
        self._open_batch: Batch | None = None

    def close(self) -> None:
        self._files.close()

    def leave_out(self, path: bytes, why: str, is_failure: bool) -> None:
        self.outcome.is_complete &= not is_failure
        self.outcome.remarks.append(f"{os.fsdecode(path)} is left out: {why}")

    def hand_over_pending(self) -> None:
        state = self._index.state
        if state.pending_stamp:
            with suppress(FileNotFoundError), self._path.open("rb") as file:
                key = f"{state.source.hex()}-{state.pending_stamp}"
                state.last_transfer = self._courier.send(file, key)
                self.outcome.updates += 1
                self.outcome.sent_bytes += os.fstat(file.fileno()).st_size
            state.pending_stamp = 0
            self._index.commit()
        if self._path.exists():
            with (
                posix.opened_folder(self._path.parent) as folder,
                posix.holding(folder, os.fsencode(self._path.name)),
            ):
                self._path.unlink()

    def send(self, root: bytes, found: Differences, *, checks: bool) -> None:
        """New files go first, and changed ones from the last name back. So where logs are rotated,
        each file's base is still in the index even if they fill several updates."""
        self.outcome.files, gone, emptied = found.files, found.gone, set[bytes]()
        is_restart = self._index.state.must_restart
        vanished: Vanished = defaultdict(dict)
        for row in filter(
            None, map(self._index.get, sorted(gone, reverse=True) if found.new else ())
        ):
            if not row.entry.is_folder:
                vanished[row.entry.size, row.entry.modified_ns][row.entry.path] = None
        for path in found.folders:
            self._batch().add_folder(path)
        for path in [*found.new, *reversed(found.touched)]:
            batch = self._batch()
            if former := self._add_file(batch, root, path, vanished, found.unreadable):
                moved = batch.changes[-1].entry
                del vanished[moved.size, moved.modified_ns][former]
                batch.add_gone(former, has_moved=True)
                gone.remove(former)
                emptied.update(_parents(former))
        for row in filter(None, map(self._index.get, sorted(found.unreadable))):
            if row.need is Need.ANNOUNCING or (row.need and is_restart):
                self._batch().announce(row)
        for path in sorted(gone, reverse=True):
            self._batch().add_gone(path, has_moved=path in emptied)
        state = self._index.state
        self._finish(is_last=True, checks=checks or not state.ends_in_check or state.must_restart)

    def _add_file(
        self,
        batch: Batch,
        root: bytes,
        path: bytes,
        vanished: Vanished,
        unreadable: set[bytes],
    ) -> bytes | None:
        try:
            descriptor = os.open(root + b"/" + path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            unreadable.add(path)
            if not isinstance(error, FileNotFoundError):
                self.leave_out(path, error.strerror or str(error), True)
            return None
        try:
            return batch.add_file(descriptor, path, vanished)
        except LeftOutError as error:
            unreadable.add(path)
            self.leave_out(path, str(error), True)
            return None
        finally:
            os.close(descriptor)

    def _batch(self) -> Batch:
        """Return the batch to which the next change belongs."""
        if self._open_batch and self._open_batch.is_full:
            self._finish(is_last=False, checks=False)
        if not self._open_batch:
            path = self._path.with_suffix(".trial") if self._options.is_dry_run else self._path
            file = self._files.enter_context(path.open("w+b"))
            if self._options.is_dry_run:
                path.unlink()
            stamp = max(time.time_ns() // 10**6, self._index.state.stamp + 1)
            mask = 0o777 if self._options.has_executable_bits else 0o666
            self._open_batch = Batch(self._index, file, stamp, self._courier.max_bytes(), mask)
        return self._open_batch

    def _finish(self, *, is_last: bool, checks: bool) -> None:
        """End the open batch, and send it if it has changes or `checks` is set."""
        batch, index, state = self._open_batch or self._batch(), self._index, self._index.state
        batch.save()
        if batch.changes or checks:
            check = Check(*index.totals(), self._options.mirrors) if is_last else None
            fields = (batch.changes, bool(state.must_restart), check)
            update.finish(batch.literals, Update(state.source, batch.stamp, self._name, *fields))
            state.stamp = state.last_stamp = state.pending_stamp = batch.stamp
            state.restart_stamp = batch.stamp if state.must_restart else state.restart_stamp
            state.must_restart, state.ends_in_check = False, is_last
            state.mirrors = self._options.mirrors if is_last else state.mirrors
            self._count(batch)
        self._files.close()
        self._open_batch = None
        if not self._options.is_dry_run:
            index.commit()
            self.hand_over_pending()

    def _count(self, batch: Batch) -> None:
        """Add a finished update to the outcome, and make it durable."""
        self.outcome.changes += sum(each.action is not Action.MOVED for each in batch.changes)
        for change in batch.changes:
            self._tell(change)
        if self._options.is_dry_run:
            self.outcome.updates += 1
            self.outcome.sent_bytes += batch.literals.tell()
            return
        batch.literals.flush()
        os.fsync(batch.literals.fileno())
        posix.sync_parent(self._path)


def _parents(path: bytes) -> Iterable[bytes]:
    while path := os.path.dirname(path):  # noqa: PTH120
        yield path
