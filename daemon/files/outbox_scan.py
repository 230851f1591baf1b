"""Looks through the outbox, and remembers what it has seen of each file.

It polls, which works on any file system, and a finished file must be seen to rest anyway.
"""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from math import inf
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ferryd.daemon.common.errors import FerryError, why_unreadable
from ferryd.daemon.config.node_file import check_recipient
from ferryd.store.linux import posix

from . import unfinished
from .intake import signature

FOLDER = "outbox"
MAX_WATCHED = 10_000
"""Files for each recipient. Any more wait their turn."""
MAX_DEPTH = 64
TURN_SECONDS = 2 * unfinished.SHARED_REST_SECONDS
"""If none of so many watched files has gone in this time, those after them get their turn."""

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_OF_THE_FILE_SYSTEM = ("lost+found", "System Volume Information", "$RECYCLE.BIN")
"""Found at the top of a mount, where they are nobody's mistake."""

Place: TypeAlias = tuple[str, ...]
"""Below the outbox: the recipient, then any folders, then the file."""


@dataclass(slots=True)
class SeenFile:
    """One state of one file. Any change to the file makes a new one."""

    signature: tuple[int, ...]
    rested_at: float
    is_temporary: bool  # by its name
    work_file: str | None = None  # beside it
    has_writer: bool = False  # when it was last offered
    is_taken: bool = False  # and only its removal is left
    failure: str | None = None
    retry_at: float = -inf

    def seems_finished(self, now: float) -> bool:
        return now >= self.rested_at and not (self.is_temporary or self.work_file)


class _Found(NamedTuple):
    place: Place
    seen: os.stat_result
    rest_seconds: float
    work_file: str | None


class _Turn(NamedTuple):
    skipped: int
    ends_at: float


class Scanner:
    def __init__(self, root: Path, own_name: str, complain: Callable[[Place, str], None]) -> None:
        self.sightings: dict[Place, SeenFile] = {}
        self._root = root
        self._name = own_name
        self._complain = complain
        self._turns: dict[str, _Turn] = {}  # of the folders that have too many files

    def scan(self, now: float) -> Iterator[tuple[str, list[Place]]]:
        """Each recipient, with its files that seem finished."""
        sightings: dict[Place, SeenFile] = {}
        finished: dict[str, list[Place]] = {}
        turns, self._turns = self._turns, {}
        for top in self._listing(()):
            (name,) = top.place
            if unfinished.is_temporary(name):
                sightings[top.place] = self._sighting(now, top)
            elif recipient := self._recipient(name, top.seen):
                for found in self._watched(now, name, turns.get(name)):
                    sightings[found.place] = sighting = self._sighting(now, found)
                    if sighting.seems_finished(now):
                        finished.setdefault(recipient, []).append(found.place)
        self.sightings = sightings
        return iter(finished.items())

    def note_progress(self, now: float, place: Place) -> None:
        if turn := self._turns.get(place[0]):
            self._turns[place[0]] = turn._replace(ends_at=now + TURN_SECONDS)

    @contextmanager
    def opened(
        self, folder: Place, passed: Callable[[int], object] = lambda _: None
    ) -> Iterator[int]:
        """Follows no link, or whoever may drop files could have us read and remove any."""
        opened = posix.open_folder(self._root)
        try:
            passed(opened)
            for name in folder:
                opened, outer = os.open(name, _FOLDER_FLAGS, dir_fd=opened), opened
                os.close(outer)
                passed(opened)
            yield opened
        finally:
            os.close(opened)

    def _recipient(self, name: str, seen: os.stat_result) -> str | None:
        if name in _OF_THE_FILE_SYSTEM:
            return None
        try:
            if stat.S_ISLNK(seen.st_mode):
                raise FerryError("links are not followed; mount the folder here instead")
            if not stat.S_ISDIR(seen.st_mode):
                raise FerryError(f"put files in a folder named for their node, {FOLDER}/NAME")
            return check_recipient(name, self._name)
        except FerryError as error:
            self._complain((name,), str(error))
            return None

    def _watched(self, now: float, name: str, turn: _Turn | None) -> list[_Found]:
        """Files that cannot go must not hide the others for good, however many they are."""
        turn = turn or _Turn(0, now + TURN_SECONDS)
        files = list(islice(self._files((name,)), turn.skipped, turn.skipped + MAX_WATCHED + 1))
        has_more = len(files) > MAX_WATCHED
        if has_more or turn.skipped:
            self._complain((name,), f"it has over {MAX_WATCHED:,} files, which take turns")
            if now >= turn.ends_at:
                turn = _Turn(turn.skipped + MAX_WATCHED if has_more else 0, now + TURN_SECONDS)
            self._turns[name] = turn
        return files[:MAX_WATCHED]

    def _sighting(self, now: float, found: _Found) -> SeenFile:
        last = self.sightings.get(found.place)
        if last is None or not (last.is_temporary or last.signature == signature(found.seen)):
            is_temporary = unfinished.is_temporary(found.place[-1])
            last = SeenFile(signature(found.seen), now + found.rest_seconds, is_temporary)
        last.work_file = found.work_file
        return last

    def _files(self, folder: Place) -> Iterator[_Found]:
        for found in self._listing(folder):
            if stat.S_ISREG(found.seen.st_mode) or unfinished.is_temporary(found.place[-1]):
                yield found
            elif not stat.S_ISDIR(found.seen.st_mode):
                self._complain(found.place, "links and special files are not sent")
            elif len(folder) >= MAX_DEPTH:
                self._complain(found.place, f"it is more than {MAX_DEPTH} folders deep")
            else:
                yield from self._files(found.place)

    def _listing(self, folder: Place) -> Iterator[_Found]:
        try:
            with self.opened(folder) as opened:
                names = sorted(os.listdir(opened))  # noqa: PTH208
                work_files = unfinished.WorkFiles(names)
                rest = unfinished.rest_seconds(opened) if folder and names else 0.0
                for name in names:
                    if seen := self._stat(opened, place := (*folder, name)):
                        yield _Found(place, seen, rest, work_files.beside(name, seen.st_size))
        except OSError as error:
            self._complain(folder, f"cannot be read: {why_unreadable(error)}")

    def _stat(self, folder: int, place: Place) -> os.stat_result | None:
        try:
            return os.lstat(place[-1], dir_fd=folder)
        except FileNotFoundError:
            return None
        except OSError as error:
            self._complain(place, f"cannot be read: {why_unreadable(error)}")
            return None
