"""An update: one piece of mail that takes a synced folder from one version to the next.

It has the *literal* bytes that the replica lacks, then an index of changes, and then a footer. The
index builds each file from *pieces*: ranges of the literal bytes, and ranges of one *base* file
that the replica had before the update. docs/protocol.md has the layout.
"""

import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from typing import IO, NamedTuple, TypeVar

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed
from ferryd.protocol.wire.manifest import MAX_PATH_BYTES
from ferryd.protocol.wire.parcel import MAX_FILE_BYTES
from ferryd.store.compression import blocks

from .entry import Entry, is_safe

T = TypeVar("T")

VERSION = 1
"""The version of the format, in an update's last byte."""
SOURCE_ID_BYTES = 8  # drawn at random, so long enough not to collide
MAX_CHANGES = 5000
"""The most changes in one update. Both ends hold an update's index in memory."""
MAX_PIECES = 200_000
"""The most pieces in one update, for the same reason."""
MAX_INDEX_BYTES = 40_000_000
"""The longest index, uncompressed: MAX_CHANGES of the longest paths, and MAX_PIECES."""
MAX_STAMP = 1 << 62  # so that SQLite can hold a stamp, and those that follow it

_FOOTER = Struct("!QI?B")  # literal bytes, length of the index, whether those are a block, version
_HEADER = Struct(f"!{SOURCE_ID_BYTES}sQB")  # the source's id, the stamp, flags
_CHECK = Struct("!QI")  # the sum of all entries' marks, and their number
_CHANGE = Struct("!BHH")  # an `Action`, the lengths of the path and of the base's path
_FILE = Struct("!Hq32sI")  # permission bits, time, SHA-256, the number of pieces
_PIECE = Struct("!?QQ")  # whether it is literal, its offset, its length
_RESTARTS, _HAS_CHECK, _MIRRORS = 1, 2, 4  # the header's flags


class Action(IntEnum):
    FILE = 0
    FOLDER = 1
    GONE = 2  # the source no longer has it, but the replica keeps it unless told to mirror
    MOVED = 3  # it has a new name in the same update, so the old one goes


class Piece(NamedTuple):
    is_literal: bool
    offset: int  # in the update's literal bytes, or else in the base
    length: int


class Change(NamedTuple):
    action: Action
    entry: Entry
    base: bytes = b""  # the path from which the other pieces are copied
    pieces: tuple[Piece, ...] = ()

    @property
    def keeps_content(self) -> bool:
        """Whether the file is only announced, with at most a new time or mode."""
        return self.base == self.entry.path and self.is_copy

    @property
    def is_copy(self) -> bool:
        return bool(self.base) and self.pieces == whole_copy(self.entry.size)


class Check(NamedTuple):
    """Ends a run of updates. The replica compares itself with it, and reports back."""

    marks: int
    entries: int
    mirrors: bool  # whatever the source does not have is to leave the replica


@dataclass(frozen=True, slots=True)
class Update:
    source: bytes  # the id of the source's index
    # Orders the folder's updates, even those of different sources. It is the sender's time of day
    # in milliseconds, or more if it must be, to exceed every stamp that the source knows of.
    stamp: int
    folder: bytes
    changes: list[Change]
    restarts: bool = False  # every entry is announced anew, from this update to the next check
    check: Check | None = None


def whole_copy(size: int) -> tuple[Piece, ...]:
    return (Piece(False, 0, size),) if size else ()


def finish(file: IO[bytes], update: Update) -> None:
    """Complete an update in a file that holds its literal bytes.

    Up to one block of those is compressed here, thoroughly: most updates are small, and each byte
    may cross a slow link. The daemon compresses a larger update as its route deserves.
    """
    size = file.seek(0, os.SEEK_END)
    if is_block := 0 < size <= blocks.BLOCK_BYTES:
        file.seek(0)
        block = _result(blocks.compress(file.read(), blocks.THOROUGH)).encode()
        file.seek(0)
        file.truncate()
        file.write(block)
    packer = zlib.compressobj(9, wbits=-zlib.MAX_WBITS)
    index = b"".join(map(packer.compress, _encode_index(update))) + packer.flush()
    file.write(index + _FOOTER.pack(size, len(index), is_block, VERSION))


def _encode_index(update: Update) -> Iterator[bytes]:
    check = update.check
    flags = _RESTARTS * update.restarts | (_HAS_CHECK | _MIRRORS * check.mirrors if check else 0)
    yield _HEADER.pack(update.source, update.stamp, flags) + length_prefixed(update.folder)
    yield _CHECK.pack(check.marks, check.entries) if check else b""
    for action, entry, base, pieces in update.changes:
        yield _CHANGE.pack(action, len(entry.path), len(base)) + entry.path + base
        if action is Action.FILE:
            yield _FILE.pack(entry.mode, entry.modified_ns, entry.digest, len(pieces))
            yield b"".join(_PIECE.pack(*piece) for piece in pieces)


class UpdateFile:
    """An update on disk. Its methods raise RejectedError if it is malformed."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        end = os.fstat(descriptor).st_size - _FOOTER.size
        footer = Reader(os.pread(descriptor, _FOOTER.size, max(end, 0))).fields(_FOOTER)
        self._literal_bytes, self._index_bytes, self._is_block, version = footer
        if version != VERSION:
            raise RejectedError(Drop.UNSUPPORTED)
        self._index_at = end - self._index_bytes
        largest = max(self._index_at, self._literal_bytes)
        is_whole = largest <= 2 * blocks.BLOCK_BYTES and self._literal_bytes <= blocks.BLOCK_BYTES
        if not self._is_block:
            is_whole = self._index_at == self._literal_bytes
        if self._index_at < 0 or self._index_bytes > MAX_INDEX_BYTES or not is_whole:
            raise RejectedError
        self._block: bytes | None = None

    def read(self) -> Update:
        unpacker = zlib.decompressobj(-zlib.MAX_WBITS)
        try:
            packed = os.pread(self._descriptor, self._index_bytes, self._index_at)
            reader = Reader(unpacker.decompress(packed, MAX_INDEX_BYTES))
        except zlib.error:
            raise RejectedError from None
        (source, stamp, flags), folder = reader.fields(_HEADER), reader.take(reader.byte())
        if not (unpacker.eof and is_safe(folder)) or b"/" in folder or stamp > MAX_STAMP:
            raise RejectedError
        check = None
        if flags & _HAS_CHECK:
            marks, entries = reader.fields(_CHECK)
            check = Check(marks, entries, mirrors=bool(flags & _MIRRORS))
        changes, pieces_left = list[Change](), MAX_PIECES
        while reader and len(changes) < MAX_CHANGES:
            changes.append(self._read_change(reader, pieces_left))
            pieces_left -= len(changes[-1].pieces)
        if reader or len({each.entry.path for each in changes}) < len(changes):
            raise RejectedError
        return Update(source, stamp, folder, changes, bool(flags & _RESTARTS), check)

    def _read_change(self, reader: Reader, max_pieces: int) -> Change:
        action, path_bytes, base_bytes = reader.fields(_CHANGE)
        path, base = reader.take(path_bytes), reader.take(base_bytes)
        is_valid = is_safe(path) and (not base or is_safe(base)) and action <= Action.MOVED
        if not is_valid or max(path_bytes, base_bytes) > MAX_PATH_BYTES:
            raise RejectedError
        if action != Action.FILE:
            return Change(Action(action), Entry(path, is_folder=action == Action.FOLDER))
        mode, modified_ns, digest, count = reader.fields(_FILE)
        if count > max_pieces:
            raise RejectedError
        pieces = tuple(
            Piece(*each) for each in _PIECE.iter_unpack(reader.take(count * _PIECE.size))
        )
        limits = {True: self._literal_bytes, False: MAX_FILE_BYTES if base else 0}
        size = sum(piece.length for piece in pieces)
        if size > MAX_FILE_BYTES or any(p.offset + p.length > limits[p.is_literal] for p in pieces):
            raise RejectedError
        entry = Entry(path, False, mode & 0o777, modified_ns, size, digest)
        return Change(Action.FILE, entry, base, pieces)

    def literal(self, offset: int, count: int) -> bytes:
        if not self._is_block:
            return os.pread(self._descriptor, count, offset)
        if self._block is None:
            block = os.pread(self._descriptor, self._index_at, 0)
            header, data = block[: blocks.HEADER_BYTES], block[blocks.HEADER_BYTES :]
            if blocks.data_bytes(header, self._literal_bytes) != len(data):
                raise RejectedError
            self._block = _result(blocks.decompress(header, data, self._literal_bytes))
        return self._block[offset : offset + count]

    def release(self) -> None:
        """Free the memory of the decompressed literal bytes."""
        self._block = None


def _result(steps: blocks.Steps[T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result
