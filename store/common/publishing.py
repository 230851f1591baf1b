"""Puts a finished file where people find it, under a name that is safe and free."""

import errno
import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from posixpath import basename, dirname
from typing import TypeAlias

from ferryd.protocol.wire.parcel import TRANSFER_BYTES, Manifest, TransferId, transfer_text

from . import causes
from .digest import IncrementalDigest
from .disk_api import RETURNED, Disk
from .problems import Problems
from .reader import RetryingReader

MAX_NAME_BYTES = 255
PLAIN_NAME_BYTES = 143
"""The longest name on eCryptfs, which has the lowest limit in common use."""
MAX_NUMBER = 999
"""After "log (999).csv" come names with the transfer's id, which need no search."""
_MAX_EXTENSION = 16
_NAME_REFUSED = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT)
"""As FAT does with ':'. The last is how exFAT by FUSE and some SMB servers say it."""
_NOT_ON_WINDOWS = re.compile(rb'[\x00-\x1f"*:<>?\\|]|[. ]\Z')
_NOT_ASCII = re.compile(rb"[\x7f-\xff]+")

Steps: TypeAlias = Generator[None, None, str]
"""Work that pauses now and then, so as to hold up no other. It returns the file's new path."""


def publish(disk: Disk, path: str, shelf: str, transfer: TransferId, manifest: Manifest) -> Steps:
    """Put a file below `shelf`, such as "inbox/west". Its new folder is not yet synced. If that is
    on another mount, the original stays."""
    folder, name = _make_folders(disk, shelf, transfer, manifest)
    return disk.publish(path, folder, manifest, partial(_first_free, folder, name, transfer))


def give_back(disk: Disk, path: str, shelf: str, transfer: TransferId, manifest: Manifest) -> str:
    """The same at once and for good, for what is seldom done."""
    steps = publish(disk, path, shelf, transfer, manifest)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        place: str = end.value
    disk.sync_folder(dirname(place))
    disk.remove(path)
    return place


def set_aside(disk: Disk, problems: Problems, path: str, why: str) -> None:
    """Move a file out of the store, for a person to look at."""
    manifest = Manifest("", os.fsencode(basename(path)), b"", 0)
    try:
        problems.set_aside(give_back(disk, path, RETURNED, bytes(TRANSFER_BYTES), manifest), why)
    except FileNotFoundError:
        pass
    except OSError as error:
        leave(problems, path, error)


def remove(disk: Disk, problems: Problems, path: str) -> None:
    try:
        disk.remove(path)
    except OSError as error:
        leave(problems, path, error)


def leave(problems: Problems, path: str, error: OSError) -> None:
    """The next start tries again."""
    problems.set_aside(path, f"stays, since ferryd cannot clear it away: {causes.explain(error)}")


def last_version(disk: Disk, shelf: str, transfer: TransferId, manifest: Manifest) -> str:
    """Where `shelve` has most likely put that file, if it has. Nothing need be there."""
    folder, name = _make_folders(disk, shelf, transfer, manifest)
    for candidates in _spellings(name, transfer):
        last = None
        with suppress(OSError):
            for candidate in candidates:
                disk.size(path := f"{folder}/{os.fsdecode(candidate)}")
                last = path
        if last:
            return last
    return f"{folder}/{os.fsdecode(name)}"


def holds(disk: Disk, path: str, size: int, digest: bytes) -> Generator[None, None, bool]:
    with suppress(OSError):
        if disk.size(path) == size:
            digesting = IncrementalDigest(RetryingReader(disk), path, size)
            while (found := digesting.step()) is None:
                yield
            return found == digest
    return False


def _make_folders(
    disk: Disk, shelf: str, transfer: TransferId, manifest: Manifest
) -> tuple[str, bytes]:
    """Returns the file's folder, and the name that it should have there."""
    *folders, name = _parts(manifest.path)
    place, *top = shelf.split("/")
    disk.make_folder(place)
    for folder in [each.encode() for each in top] + folders:
        place = _first_free(place, folder, transfer, disk.make_folder)
    return place, name


def _parts(path: bytes) -> list[bytes]:
    """Each is a plain name, whatever the path held."""
    parts = [part for part in path.replace(b"\0", b"_").split(b"/") if part not in (b"", b".")]
    return [b"__" if part == b".." else part for part in parts] or [b"unnamed"]


def _first_free(folder: str, name: bytes, transfer: TransferId, make: Callable[[str], None]) -> str:
    refusal = OSError(errno.EEXIST, "every name for it is taken")
    for candidates in _spellings(name, transfer):
        for candidate in candidates:
            try:
                make(path := f"{folder}/{os.fsdecode(candidate)}")
            except FileExistsError:
                continue
            except OSError as error:
                if error.errno not in _NAME_REFUSED:
                    raise
                refusal = error
                break
            return path
    raise refusal


def _spellings(name: bytes, transfer: TransferId) -> Iterator[Iterator[bytes]]:
    """The name as it is; and then, for a file system that refuses it, ever plainer."""
    yield _numbered(name, transfer, MAX_NAME_BYTES)
    yield _numbered(name := _NOT_ON_WINDOWS.sub(b"_", name), transfer, MAX_NAME_BYTES)
    yield _numbered(_NOT_ASCII.sub(b"_", name), transfer, PLAIN_NAME_BYTES)
    yield _numbered(transfer_text(transfer).encode(), transfer, PLAIN_NAME_BYTES)


def _numbered(name: bytes, transfer: TransferId, most_bytes: int) -> Iterator[bytes]:
    dot = name.rfind(b".", max(len(name) - _MAX_EXTENSION, 1))
    stem, extension = (name[:dot], name[dot:]) if dot > 0 else (name, b"")
    if stem.endswith(b".tar") and len(stem) > 4:
        stem, extension = stem[:-4], b".tar" + extension
    for mark in ["", *range(2, MAX_NUMBER + 1), transfer_text(transfer)]:
        ending = (f" ({mark})".encode() if mark else b"") + extension
        yield _cut(stem, most_bytes - len(ending)) + ending


def _cut(text: bytes, most: int) -> bytes:
    """Between two UTF-8 characters."""
    end = min(most, len(text))
    while most - 4 < end < len(text) and text[end] & 0xC0 == 0x80:
        end -= 1
    return text[:end]
