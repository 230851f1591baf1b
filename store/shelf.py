"""Puts a finished file where people find it, under a name that is safe and free."""

import errno
import os
from collections.abc import Callable, Iterator
from functools import partial

from ferryd.protocol.parcel import Manifest, TransferId, transfer_text

from .disk import Disk

MAX_NAME_BYTES = 255
MAX_NUMBER = 999
"""After "log (999).csv" come names with the transfer's id, which need no search."""
_LONGEST_EXTENSION = 16
_NAME_REFUSED = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)  # as FAT does with ':'


def shelve(disk: Disk, path: str, shelf: str, transfer: TransferId, manifest: Manifest) -> str:
    """Move a file to below `shelf`, such as "inbox/west". Returns its new path, not yet synced."""
    *folders, name = _parts(manifest.path)
    place, *top = shelf.split("/")
    disk.make_folder(place)
    for folder in [each.encode() for each in top] + folders:
        place = _first_free(place, folder, transfer, disk.make_folder)
    publish = partial(disk.publish, path, modified_ns=manifest.modified_ns)
    return _first_free(place, name, transfer, publish)


def _parts(path: bytes) -> list[bytes]:
    """Each is a plain name, whatever the path held."""
    parts = [part for part in path.replace(b"\0", b"_").split(b"/") if part not in (b"", b".")]
    return [b"__" if part == b".." else part for part in parts] or [b"unnamed"]


def _first_free(folder: str, name: bytes, transfer: TransferId, make: Callable[[str], None]) -> str:
    for candidate in _candidates(name, transfer):
        try:
            make(path := f"{folder}/{os.fsdecode(candidate)}")
        except OSError as error:
            if error.errno in _NAME_REFUSED:
                break
            if error.errno != errno.EEXIST:
                raise
        else:
            return path
    make(path := f"{folder}/{transfer_text(transfer)}")
    return path


def _candidates(name: bytes, transfer: TransferId) -> Iterator[bytes]:
    dot = name.rfind(b".", max(len(name) - _LONGEST_EXTENSION, 1))
    stem, extension = (name[:dot], name[dot:]) if dot > 0 else (name, b"")
    if stem.endswith(b".tar") and len(stem) > 4:
        stem, extension = stem[:-4], b".tar" + extension
    for mark in ["", *range(2, MAX_NUMBER + 1), transfer_text(transfer)]:
        ending = (f" ({mark})".encode() if mark else b"") + extension
        yield _cut(stem, MAX_NAME_BYTES - len(ending)) + ending


def _cut(text: bytes, most: int) -> bytes:
    """Between two UTF-8 characters."""
    end = min(most, len(text))
    while most - 4 < end < len(text) and text[end] & 0xC0 == 0x80:
        end -= 1
    return text[:end]
