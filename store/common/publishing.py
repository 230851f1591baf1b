"""Moves a finished file into a user's folder (inbox or returned), under a safe and unused name."""

import errno
import os
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from posixpath import basename, dirname
from typing import TypeAlias

from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import TRANSFER_BYTES, TransferId, transfer_text

from . import error_causes
from .digest import IncrementalDigest
from .disk_api import RETURNED, Disk
from .problems import Problems
from .reader import RetryingReader

MAX_NAME_BYTES = 255
"""The longest file name on most Linux file systems (NAME_MAX)."""
PLAIN_NAME_BYTES = 143
"""The length limit for the simplified names that are tried when a file system rejects a name. It is
the limit of eCryptfs, the lowest in common use."""
MAX_NAME_NUMBER = 999
"""The highest number tried for a name that is taken, as in "log (999).csv". Each try costs a system
call, so after this the name gets the transfer's id, which is unique."""
_MAX_EXTENSION_BYTES = 16
"""The longest ending, with its dot, that counts as an extension and is kept when a name is numbered
or shortened. Ordinary extensions fit, and most of a name's length is left for its stem."""
_BAD_NAME_ERRNOS = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT)
"""Errors by which a file system rejects a name, as FAT does one with ':'. exFAT through FUSE and
some SMB servers use ENOENT for this."""
_NOT_ON_WINDOWS = re.compile(rb'[\x00-\x1f"*:<>?\\|]|[. ]\Z')
"""Matches what Windows file systems forbid in a name: some characters, and a final dot or space."""
_NOT_ASCII = re.compile(rb"[\x7f-\xff]+")
"""Matches a run of bytes above printable ASCII."""

Steps: TypeAlias = Generator[None, None, str]
"""A file move that yields between steps, so that other work can run. It returns the new path."""


def publish(
    disk: Disk, path: str, base_folder: str, transfer: TransferId, manifest: Manifest
) -> Steps:
    """Move a file below `base_folder`, such as "inbox/west".

    The caller must sync the file's new folder. If that folder is on another mount, the file is
    copied and the original remains.
    """
    folder, name = _make_folders(disk, base_folder, transfer, manifest)
    return disk.publish(
        path, folder, manifest, partial(_create_with_free_name, folder, name, transfer)
    )


def publish_now(
    disk: Disk, path: str, base_folder: str, transfer: TransferId, manifest: Manifest
) -> str:
    """Run `publish` to its end, sync the new folder and remove the original. This blocks the store
    meanwhile, so it is only for rare cases."""
    steps = publish(disk, path, base_folder, transfer, manifest)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        new_path: str = end.value
    disk.sync_folder(dirname(new_path))
    disk.remove(path)
    return new_path


def set_aside(disk: Disk, problems: Problems, path: str, why: str) -> None:
    """Move a file from the store to the folder `returned`, and report it for the user to
    inspect."""
    manifest = Manifest("", os.fsencode(basename(path)), b"", 0)
    try:
        problems.set_aside(publish_now(disk, path, RETURNED, bytes(TRANSFER_BYTES), manifest), why)
    except FileNotFoundError:
        pass
    except OSError as error:
        report_unremovable(problems, path, error)


def remove(disk: Disk, problems: Problems, path: str) -> None:
    """Remove a file. A failure is reported as a problem, and not raised."""
    try:
        disk.remove(path)
    except OSError as error:
        report_unremovable(problems, path, error)


def report_unremovable(problems: Problems, path: str, error: OSError) -> None:
    """Report a file that could not be moved or removed. The daemon tries again when it restarts."""
    problems.set_aside(
        path, f"stays, since ferryd cannot clear it away: {error_causes.explain(error)}"
    )


def likely_path(disk: Disk, base_folder: str, transfer: TransferId, manifest: Manifest) -> str:
    """Return where an earlier `publish` most likely put the file: the highest-numbered name that
    exists. If none exists, return the unnumbered path."""
    folder, name = _make_folders(disk, base_folder, transfer, manifest)
    for candidates in _name_variants(name, transfer):
        last = None
        with suppress(OSError):
            for candidate in candidates:
                disk.size(path := f"{folder}/{os.fsdecode(candidate)}")
                last = path
        if last:
            return last
    return f"{folder}/{os.fsdecode(name)}"


def file_matches(disk: Disk, path: str, size: int, digest: bytes) -> Generator[None, None, bool]:
    """Check, in steps, whether `path` is a readable file with this size and SHA-256."""
    with suppress(OSError):
        if disk.size(path) == size:
            hasher = IncrementalDigest(RetryingReader(disk), path, size)
            while (found := hasher.step()) is None:
                yield
            return found == digest
    return False


def _make_folders(
    disk: Disk, base_folder: str, transfer: TransferId, manifest: Manifest
) -> tuple[str, bytes]:
    """Create the folders on the path that the sender gave the file. Returns the innermost folder,
    and the file's name."""
    *folders, name = _safe_components(manifest.path)
    new_path, *top = base_folder.split("/")
    disk.make_folder(new_path)
    for folder in [each.encode() for each in top] + folders:
        new_path = _create_with_free_name(new_path, folder, transfer, disk.make_folder)
    return new_path, name


def _safe_components(path: bytes) -> list[bytes]:
    """Split a sender's path into names, none of which can lead out of the base folder."""
    parts = [part for part in path.replace(b"\0", b"_").split(b"/") if part not in (b"", b".")]
    return [b"__" if part == b".." else part for part in parts] or [b"unnamed"]


def _create_with_free_name(
    folder: str, name: bytes, transfer: TransferId, create: Callable[[str], None]
) -> str:
    """Call `create` with each candidate path until one succeeds, and return that path."""
    refusal = OSError(errno.EEXIST, "every name for it is taken")
    for candidates in _name_variants(name, transfer):
        for candidate in candidates:
            try:
                create(path := f"{folder}/{os.fsdecode(candidate)}")
            except FileExistsError:
                continue
            except OSError as error:
                if error.errno not in _BAD_NAME_ERRNOS:
                    raise
                refusal = error
                break
            return path
    raise refusal


def _name_variants(name: bytes, transfer: TransferId) -> Iterator[Iterator[bytes]]:
    """Yield series of candidate names: first with the name unchanged, and then ever plainer ones
    for a file system that rejects it."""
    yield _numbered(name, transfer, MAX_NAME_BYTES)
    yield _numbered(name := _NOT_ON_WINDOWS.sub(b"_", name), transfer, MAX_NAME_BYTES)
    yield _numbered(_NOT_ASCII.sub(b"_", name), transfer, PLAIN_NAME_BYTES)
    yield _numbered(transfer_text(transfer).encode(), transfer, PLAIN_NAME_BYTES)


def _numbered(name: bytes, transfer: TransferId, max_bytes: int) -> Iterator[bytes]:
    """Yield "log.csv", "log (2).csv" and so on, and last a name with the transfer's id."""
    dot = name.rfind(b".", max(len(name) - _MAX_EXTENSION_BYTES, 1))
    stem, extension = (name[:dot], name[dot:]) if dot > 0 else (name, b"")
    if stem.endswith(b".tar") and len(stem) > 4:
        stem, extension = stem[:-4], b".tar" + extension
    for number in ["", *range(2, MAX_NAME_NUMBER + 1), transfer_text(transfer)]:
        ending = (f" ({number})".encode() if number else b"") + extension
        yield _truncate(stem, max_bytes - len(ending)) + ending


def _truncate(text: bytes, max_bytes: int) -> bytes:
    """Shorten `text` to at most `max_bytes`, without splitting a UTF-8 character."""
    end = min(max_bytes, len(text))
    while max_bytes - 4 < end < len(text) and text[end] & 0xC0 == 0x80:
        end -= 1
    return text[:end]
