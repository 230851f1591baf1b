"""Finds which parts of a file the replica already has, without asking it.

A file is cut into *segments* where its content says so (FastCDC), so an insertion moves no later
boundary. The index keeps only each segment's length and hash, which together are the file's
*outline*. A segment that is in the outline of the *base* file is copied from there by the replica.
"""

import os
from array import array
from collections.abc import Callable, Iterator
from hashlib import sha256
from itertools import accumulate
from struct import Struct
from typing import NamedTuple

from ferryd.sync.formats.update import MAX_CHANGES, MAX_PIECES, Piece

SEGMENT_BYTES = 8192
"""The usual size of a segment. An edit costs about two, and each takes 16 bytes in the index."""
MAX_SEGMENT_BYTES = 4 << 20  # the most that FastCDC's masks allow
MAX_SEGMENTS = 1 << 17
"""About the most segments of one file, which bounds the memory for its outline to 25 MB. A file of
over 1 GB has larger segments."""
MAX_FILE_PIECES = MAX_PIECES // 2 - MAX_CHANGES
"""The most pieces of one file. The rest of a file with more edits than that is sent as it is."""
_READ_BYTES = 1 << 20
"""The size of each read. Larger reads need fewer system calls, but more memory."""
_HASH_BYTES = 12
"""How much of a segment's SHA-256 is kept. A collision would fail the whole file's digest at the
replica, which then asks for all of it."""
_SEGMENT = Struct(f"!I{_HASH_BYTES}s")  # a segment's length and hash


class ChangedError(Exception):
    """The file was shortened or rewritten while it was being read."""


class LeftOutError(Exception):
    """A file cannot be sent now. The text says why."""


class Outline(NamedTuple):
    segment_bytes: int  # the usual size for which it was cut
    segments: bytes


class Delta(NamedTuple):
    digest: bytes
    outline: Outline
    pieces: tuple[Piece, ...]


def segment_bytes_for(size: int) -> int:
    return min(max(1 << (size // MAX_SEGMENTS).bit_length(), SEGMENT_BYTES), MAX_SEGMENT_BYTES)


def head_of(descriptor: int) -> bytes:
    """Hash a file's first bytes. A file that has the same head is a likely base."""
    return sha256(_read(descriptor, SEGMENT_BYTES // 4, 0)).digest()[:_HASH_BYTES]


def digest_of(descriptor: int, size: int) -> bytes:
    digest = sha256()
    for block in _blocks(descriptor, size):
        digest.update(block)
    return digest.digest()


def encode(
    descriptor: int, size: int, base: Outline | None, write: Callable[[memoryview], int]
) -> Delta:
    """Describe a file's first `size` bytes as pieces of a base. `write` gets the other bytes, and
    returns where it has put them."""
    segment_bytes = base.segment_bytes if base else segment_bytes_for(size)
    finder = _Finder(base.segments if base else b"")
    digest, segments, pieces = sha256(), bytearray(), list[Piece]()
    for data in _segments(descriptor, size, segment_bytes):
        digest.update(data)
        segments += _SEGMENT.pack(len(data), key := _hash(data))
        if copy := len(pieces) < MAX_FILE_PIECES and finder.find(data, key):
            _extend(pieces, copy)
            data = data[copy.length :]
        if data:
            _extend(pieces, Piece(True, write(data), len(data)))
    return Delta(digest.digest(), Outline(segment_bytes, bytes(segments)), tuple(pieces))


class _Finder:
    """Looks a file's segments up in the outline of its base."""

    def __init__(self, segments: bytes) -> None:
        self._keys = [key for _, key in _SEGMENT.iter_unpack(segments)]
        self._starts = array(
            "Q", accumulate((n for n, _ in _SEGMENT.iter_unpack(segments)), initial=0)
        )
        self._numbers = {key: number for number, key in enumerate(self._keys)}
        self._next = 0  # the segment after the last that was found

    def find(self, data: memoryview, key: bytes) -> Piece | None:
        """Return where the base has a segment, or at least its start.

        Of several equal segments the next in order is taken, so that runs stay in one piece. The
        base's last segment was ended by the file, so after an append it is only the start of one.
        """
        if not (keys := self._keys):
            return None
        starts, number = self._starts, self._next
        if number >= len(keys) or keys[number] != key:
            number = self._numbers.get(key, -1)
            is_extended = number < 0 or self._next == len(keys) - 1
            if is_extended and _hash(data[: starts[-1] - starts[-2]]) == keys[-1]:
                number = len(keys) - 1
        if number < 0:
            return None
        self._next = number + 1
        return Piece(False, starts[number], starts[number + 1] - starts[number])


def _extend(pieces: list[Piece], new: Piece) -> None:
    old = pieces[-1] if pieces else None
    if old and old.is_literal == new.is_literal and old.offset + old.length == new.offset:
        pieces[-1] = old._replace(length=old.length + new.length)
    else:
        pieces.append(new)


def _hash(data: memoryview) -> bytes:
    return sha256(data).digest()[:_HASH_BYTES]


def _segments(descriptor: int, size: int, segment_bytes: int) -> Iterator[memoryview]:
    if size <= segment_bytes // 4:  # FastCDC's shortest segment
        yield from (memoryview(block) for block in _blocks(descriptor, size))
        return
    from pyfastcdc import FastCDC  # here, so that a folder without changes never loads it

    cutter, rest = FastCDC(segment_bytes), memoryview(b"")
    for block in _blocks(descriptor, size):
        data = memoryview(bytes(rest) + block)
        *whole, rest = (data[c.offset : c.offset + c.length] for c in cutter.cut_buf(data))
        yield from whole
    yield rest


def _blocks(descriptor: int, size: int) -> Iterator[bytes]:
    for at in range(0, size, _READ_BYTES):
        count = min(_READ_BYTES, size - at)
        if len(block := _read(descriptor, count, at)) < count:
            raise ChangedError
        yield block


def _read(descriptor: int, count: int, offset: int) -> bytes:
    try:
        return os.pread(descriptor, count, offset)
    except OSError as error:
        raise LeftOutError(error.strerror) from None
