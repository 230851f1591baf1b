"""Scans the outbox folder, and tracks the state of each file in it.

The scanner polls, because that works on any file system, and because a file must be watched for a
while in any case, to see that it has stopped changing.
"""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ferryd.daemon.common.errors import FerryError, why_unreadable
from ferryd.daemon.config.node_file import check_recipient
from ferryd.store.linux import posix

from . import unfinished
from .intake import signature

FOLDER = "outbox"
"""The outbox's name within the node's `state_dir`."""
MAX_WATCHED_FILES = 10_000
"""The most files tracked at once for each recipient, which bounds a scan's memory. If there are
more, the scanner watches one subset of this size at a time, in turn."""
MAX_FOLDER_DEPTH = 64
"""The deepest nesting of folders that is scanned. Each level holds an open descriptor and a level
of recursion."""
TURN_SECONDS = 2 * unfinished.NETWORK_STABLE_SECONDS
"""If a recipient has over MAX_WATCHED_FILES files, and the store accepts none of the watched files
for this long, the scanner moves to the next subset. It is twice the longest time that a file must
stay unchanged to count as finished."""

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
"""Open a folder for listing, and fail if it is a symbolic link."""
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")
"""Folders that operating systems create at the top of a mount. They are skipped silently."""

OutboxPath: TypeAlias = tuple[str, ...]
"""The parts of a path below the outbox: the recipient, then any folders, then the file."""


class _Failure(NamedTuple):
    reason: str
    retry_at: float


@dataclass(slots=True)
class SeenFile:
    """What is known of one version of an outbox file. When the file changes, the scanner replaces
    this record, unless the file's name is temporary."""

    signature: tuple[int, ...]
    # When the file will have stayed unchanged for long enough to count as finished.
    stable_at: float
    is_temporary: bool  # the file's name marks it as hidden or unfinished
    # The name of a sibling, such as NAME.part, which shows that this file is still being written.
    work_file: str | None = None
    # Whether a program had the file open for writing when the daemon last checked.
    has_writer: bool = False
    awaits_removal: bool = False  # the store has accepted the file, which is still in the outbox
    _failure: _Failure | None = None

    def seems_finished(self, now: float) -> bool:
        return now >= self.stable_at and not (self.is_temporary or self.work_file)

    def recent_failure(self, now: float) -> str | None:
        """Return why the file was last refused, if it is too soon to try again."""
        return self._failure.reason if self._failure and now < self._failure.retry_at else None

    def note_work_file(self, name: str | None) -> None:
        self.work_file = name

    def note_writer(self, *, has_writer: bool) -> None:
        self.has_writer = has_writer

    def note_failure(self, reason: str, retry_at: float) -> None:
        self._failure = _Failure(reason, retry_at)

    def note_accepted(self) -> None:
        self.awaits_removal = True

    def note_removed(self) -> None:
        """Record that the file has left the outbox. A new file at this path may have the same
        inode, size and times, and must not be taken for the one that the store accepted."""
        self.awaits_removal = False


class _Entry(NamedTuple):
    """One entry of a folder's listing."""

    path: OutboxPath
    stat: os.stat_result
    stable_seconds: float  # how long a file on this file system must stay unchanged
    work_file: str | None


class _Turn(NamedTuple):
    """Which files are being watched for a recipient that has more than MAX_WATCHED_FILES."""

    skipped: int  # how many files come before the first that is watched
    ends_at: float


class Scanner:
    def __init__(
        self, root: Path, own_name: str, report_problem: Callable[[OutboxPath, str], None]
    ) -> None:
        self.seen_files: dict[OutboxPath, SeenFile] = {}
        self._root = root
        self._name = own_name
        self._report_problem = report_problem
        self._turns: dict[str, _Turn] = {}  # by the name of the recipient's folder

    def scan(self, now: float) -> Iterator[tuple[str, list[OutboxPath]]]:
        """Update `seen_files`, and return each recipient with its files that seem finished."""
        seen_files: dict[OutboxPath, SeenFile] = {}
        finished: dict[str, list[OutboxPath]] = {}
        turns, self._turns = self._turns, {}
        for top in self._listing(()):
            (name,) = top.path
            if unfinished.is_temporary(name):
                seen_files[top.path] = self._seen_file(now, top)
            elif recipient := self._recipient(name, top.stat):
                for entry in self._watched(now, name, turns.get(name)):
                    seen_files[entry.path] = seen_file = self._seen_file(now, entry)
                    if seen_file.seems_finished(now):
                        finished.setdefault(recipient, []).append(entry.path)
        self.seen_files = seen_files
        return iter(finished.items())

    def note_progress(self, now: float, path: OutboxPath) -> None:
        """Keep watching the current subset of a recipient's files for longer, since the store has
        accepted one of them."""
        if turn := self._turns.get(path[0]):
            self._turns[path[0]] = turn._replace(ends_at=now + TURN_SECONDS)

    @contextmanager
    def opened(
        self, folder: OutboxPath, on_each_folder: Callable[[int], object] = lambda _: None
    ) -> Iterator[int]:
        """Open a folder below the outbox, calling `on_each_folder` for each descriptor from the
        root down.

        Symbolic links are not followed. Otherwise anyone who may write to the outbox could make the
        daemon read and remove any file.
        """
        opened = posix.open_folder(self._root)
        try:
            on_each_folder(opened)
            for name in folder:
                opened, parent = os.open(name, _FOLDER_FLAGS, dir_fd=opened), opened
                os.close(parent)
                on_each_folder(opened)
            yield opened
        finally:
            os.close(opened)

    def _recipient(self, name: str, file_stat: os.stat_result) -> str | None:
        """Return the node that a top-level entry is named for, if it is a recipient's folder."""
        if name in _SYSTEM_FOLDERS:
            return None
        try:
            if stat.S_ISLNK(file_stat.st_mode):
                raise FerryError("links are not followed; mount the folder here instead")
            if not stat.S_ISDIR(file_stat.st_mode):
                raise FerryError(f"put files in a folder named for their node, {FOLDER}/NAME")
            return check_recipient(name, self._name)
        except FerryError as error:
            self._report_problem((name,), str(error))
            return None

    def _watched(self, now: float, name: str, turn: _Turn | None) -> list[_Entry]:
        """Return the files to watch in a recipient's folder. If there are too many, subsets of them
        are watched in turn, so that files that cannot be sent never hide the others for good."""
        turn = turn or _Turn(0, now + TURN_SECONDS)
        end = turn.skipped + MAX_WATCHED_FILES
        files = list(islice(self._files((name,)), turn.skipped, end + 1))
        has_more = len(files) > MAX_WATCHED_FILES
        if has_more or turn.skipped:
            self._report_problem(
                (name,), f"it has over {MAX_WATCHED_FILES:,} files, which take turns"
            )
            if now >= turn.ends_at:
                turn = _Turn(end if has_more else 0, now + TURN_SECONDS)
            self._turns[name] = turn
        return files[:MAX_WATCHED_FILES]

    def _seen_file(self, now: float, entry: _Entry) -> SeenFile:
        """Return an entry's record from the last scan, or a new one for a new or changed file."""
        seen_file = self.seen_files.get(entry.path)
        if seen_file is None or not (
            seen_file.is_temporary or seen_file.signature == signature(entry.stat)
        ):
            is_temporary = unfinished.is_temporary(entry.path[-1])
            seen_file = SeenFile(signature(entry.stat), now + entry.stable_seconds, is_temporary)
        seen_file.note_work_file(entry.work_file)
        return seen_file

    def _files(self, folder: OutboxPath) -> Iterator[_Entry]:
        """Yield the regular files at any depth in a folder, in name order, and any entry whose name
        marks it as hidden or unfinished."""
        for entry in self._listing(folder):
            if stat.S_ISREG(entry.stat.st_mode) or unfinished.is_temporary(entry.path[-1]):
                yield entry
            elif not stat.S_ISDIR(entry.stat.st_mode):
                self._report_problem(entry.path, "links and special files are not sent")
            elif len(folder) >= MAX_FOLDER_DEPTH:
                self._report_problem(entry.path, f"it is more than {MAX_FOLDER_DEPTH} folders deep")
            else:
                yield from self._files(entry.path)

    def _listing(self, folder: OutboxPath) -> Iterator[_Entry]:
        try:
            with self.opened(folder) as opened:
                names = sorted(os.listdir(opened))  # noqa: PTH208
                work_files = unfinished.WorkFiles(names)
                stable_seconds = unfinished.stable_seconds(opened) if folder and names else 0.0
                for name in names:
                    if file_stat := self._stat(opened, path := (*folder, name)):
                        work_file = work_files.beside(name, file_stat.st_size)
                        yield _Entry(path, file_stat, stable_seconds, work_file)
        except OSError as error:
            self._report_problem(folder, f"cannot be read: {why_unreadable(error)}")

    def _stat(self, folder: int, path: OutboxPath) -> os.stat_result | None:
        try:
            return os.lstat(path[-1], dir_fd=folder)
        except FileNotFoundError:
            return None
        except OSError as error:
            self._report_problem(path, f"cannot be read: {why_unreadable(error)}")
            return None
