"""Walks a source folder, and finds where it differs from the index."""

import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ferryd.protocol.wire.manifest import MAX_PATH_BYTES
from ferryd.sync.formats.entry import MAX_ENTRIES, WORK_FOLDER, signature

from .excludes import Rule, is_excluded

FOLDER_SIGNATURE = b"folder"
"""Stands for the signature of any folder. Only its existence is synced."""


class TooManyFilesError(Exception):
    """The folder holds more than MAX_ENTRIES files and folders."""


@dataclass(slots=True)
class Differences:
    folders: list[bytes] = field(default_factory=list)  # new ones, parents first
    new: list[bytes] = field(default_factory=list)
    touched: list[bytes] = field(default_factory=list)  # files that may have changed
    gone: set[bytes] = field(default_factory=set)
    unreadable: set[bytes] = field(default_factory=set)  # known, but now beyond our reach
    files: int = 0  # all that the folder has
    entries: int = 0  # the same, with its folders


def scan(
    root: bytes,
    known: dict[bytes, bytes],
    rules: Sequence[Rule],
    report: Callable[[bytes, str, bool], None],
    own_folder: os.stat_result,
) -> Differences:
    """Compare a folder with the signatures of its `known` paths, and empty that table.

    `report` gets each path that is left out, the reason, and whether that is a failure. The folder
    that holds the index, `own_folder`, is left out too.
    """
    found, waiting = Differences(), [b""]
    while waiting:
        prefix = waiting.pop()
        try:
            with os.scandir(root + b"/" + prefix) as listing:
                names = sorted(each.name for each in listing)
        except OSError as error:
            if not prefix:
                raise
            _note_unreadable(prefix[:-1], error, known, found, report)
            continue
        subfolders = []
        for path in (prefix + name for name in names):
            try:
                status = os.lstat(whole := root + b"/" + path)
                is_folder = stat.S_ISDIR(status.st_mode)
                if is_excluded(rules, path, is_folder=is_folder):
                    continue
                if stat.S_ISLNK(status.st_mode) and os.path.isfile(whole):  # noqa: PTH113
                    status = os.stat(whole)  # noqa: PTH116
            except OSError as error:
                _note_unreadable(path, error, known, found, report)
                continue
            if len(path) > MAX_PATH_BYTES:
                report(path, f"its name is longer than {MAX_PATH_BYTES:,} bytes", True)
            elif path == WORK_FOLDER:
                report(path, "the replica needs that name for itself", False)
            elif is_folder and not os.path.samestat(status, own_folder):
                subfolders.append(path + b"/")
                found.entries += 1
                if known.pop(path, None) != FOLDER_SIGNATURE:
                    found.folders.append(path)
            elif stat.S_ISREG(status.st_mode):
                found.files, found.entries = found.files + 1, found.entries + 1
                if (before := known.pop(path, None)) != signature(status):
                    (found.new if before is None else found.touched).append(path)
            elif not is_folder:
                # One that was synced before may now be a link to a disk that is not mounted.
                report(path, "it is neither a file, a link to one, nor a folder", path in known)
                if path in known:
                    _hold(path, known, found)
        if found.entries > MAX_ENTRIES:
            raise TooManyFilesError
        waiting += reversed(subfolders)
    found.gone = set(known)
    known.clear()
    return found


def _note_unreadable(
    path: bytes,
    error: OSError,
    known: dict[bytes, bytes],
    found: Differences,
    report: Callable[[bytes, str, bool], None],
) -> None:
    if not isinstance(error, FileNotFoundError):
        report(path, error.strerror or str(error), True)
        _hold(path, known, found)


def _hold(path: bytes, known: dict[bytes, bytes], found: Differences) -> None:
    """What cannot be read is not taken for deleted."""
    for each in [each for each in known if each == path or each.startswith(path + b"/")]:
        found.unreadable.add(each)
        del known[each]
