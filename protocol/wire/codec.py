"""What all wire formats share. docs/protocol.md describes them byte by byte.

Everything is parsed into a value before any state changes. Parsers ignore bytes that follow the
fields they know, which is where a later release adds its own.
"""

from enum import IntEnum
from itertools import starmap
from struct import Struct
from typing import Any

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import check_name
from ferryd.protocol.common.settings import Role

VERSION = 1
MAGIC = b"fy"
DEFAULT_PORT = 7477

IP_AND_UDP_BYTES = 48
"""Room is always left for IPv6, so that a neighbour may change family in mid-session."""
MIN_LINK_MTU = 296
"""Fits a greeting that holds the longest name."""
MIN_DATAGRAM_BYTES = MIN_LINK_MTU - IP_AND_UDP_BYTES
MAX_DATAGRAM_BYTES = 9000 - IP_AND_UDP_BYTES


class DatagramKind(IntEnum):
    """The first byte of a datagram."""

    BEACON = 1
    GREETING = 2
    WELCOME = 3
    SESSION = 4
    # The same three, on a tunnel's path.
    CALL = 5
    ANSWER = 6
    PATH = 7


# An enum's member is slow to look up, and these are needed for every datagram.
SESSION_KIND, PATH_KIND = DatagramKind.SESSION, DatagramKind.PATH
TUNNEL_KINDS = frozenset(
    bytes([kind]) for kind in (DatagramKind.CALL, DatagramKind.ANSWER, DatagramKind.PATH)
)

PREAMBLE_BYTES = 4


def preamble(kind: DatagramKind) -> bytes:
    """How each datagram outside a session starts."""
    return bytes([kind]) + MAGIC + bytes([VERSION])


class RejectedError(Exception):
    """A datagram, or part of one, is discarded for this reason."""

    def __init__(self, reason: Drop = Drop.MALFORMED) -> None:
        super().__init__(reason)
        self.reason = reason


class Reader:
    """A cursor over received bytes. Raises RejectedError rather than read past the end."""

    __slots__ = ("_at", "_data")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        start, self._at = self._at, self._at + count
        if self._at > len(self._data):
            raise RejectedError
        return self._data[start : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def byte(self) -> int:
        return self.take(1)[0]

    def fields(self, layout: Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def table(self, layout: Struct) -> list[tuple[Any, ...]]:
        """A count of one byte, then that many rows."""
        return list(layout.iter_unpack(self.take(self.byte() * layout.size)))

    def role(self) -> Role:
        try:
            return Role(self.byte())
        except ValueError:
            raise RejectedError from None

    def name(self, *, optional: bool = False) -> str:
        raw = self.take(self.byte())
        try:
            return "" if optional and not raw else check_name(raw.decode())
        except ValueError:
            raise RejectedError from None


def length_prefixed(data: bytes) -> bytes:
    """Prefix a length of one byte."""
    return bytes([len(data)]) + data


def table(layout: Struct, rows: list[tuple[Any, ...]]) -> bytes:
    return bytes([len(rows)]) + b"".join(starmap(layout.pack, rows))
