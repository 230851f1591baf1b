"""Constants and parsing helpers that all wire formats share. docs/protocol.md has the layouts.

Everything is parsed into a value before any state changes. Parsers ignore bytes after the fields
that they know, so that a later release can add fields there.
"""

from enum import IntEnum
from itertools import starmap
from struct import Struct
from typing import Any

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import check_name
from ferryd.protocol.common.settings import Role

VERSION = 1
"""The version of the wire format. It changes only if new frames and fields cannot do the job."""
MAGIC = b"fy"
"""The bytes that identify a beacon or a handshake datagram as ferryd's."""
DEFAULT_PORT = 7477
"""The UDP port that nodes use unless their configuration names another."""

IP_AND_UDP_BYTES = 48
"""The size of the outer IPv6 and UDP headers. IPv4 links allow for it too, so that a neighbour may
change address family during a session."""
MIN_LINK_MTU = 296
"""The smallest usable MTU, in bytes. It fits a handshake datagram that holds the longest name."""
MIN_DATAGRAM_BYTES = MIN_LINK_MTU - IP_AND_UDP_BYTES
"""The UDP payload that every link and path is assumed to carry."""
MAX_DATAGRAM_BYTES = 9000 - IP_AND_UDP_BYTES
"""The largest UDP payload on a link: that of a 9,000-byte jumbo frame."""


class DatagramKind(IntEnum):
    """The first byte of a datagram."""

    BEACON = 1  # a neighbour-discovery hello
    GREETING = 2  # handshake initiation, on a link
    WELCOME = 3  # handshake response, on a link
    SESSION = 4  # encrypted frames, on a link
    CALL = 5  # handshake initiation, on a tunnel's path
    ANSWER = 6  # handshake response, on a tunnel's path
    PATH = 7  # encrypted frames, on a tunnel's path
    INTRODUCTION = 8  # a part of the sender's certificate, on a link
    PATH_INTRODUCTION = 9  # the same, on a tunnel's path


SESSION_KIND = DatagramKind.SESSION
"""An alias for use on every datagram of a link, since an enum member is slow to look up."""
PATH_KIND = DatagramKind.PATH
"""An alias for use on every datagram of a tunnel, since an enum member is slow to look up."""
TUNNEL_KINDS = frozenset(
    bytes([kind])
    for kind in (DatagramKind.CALL, DatagramKind.ANSWER, PATH_KIND, DatagramKind.PATH_INTRODUCTION)
)
"""The first bytes of a tunnel's datagrams, in the form that `datagram[:1]` gives."""

SIGNATURE_BYTES = 64  # an Ed25519 signature
PREAMBLE_BYTES = 4  # the kind, magic and version that start a beacon or handshake datagram


def preamble(kind: DatagramKind) -> bytes:
    """The first bytes of a beacon or a handshake datagram."""
    return bytes([kind]) + MAGIC + bytes([VERSION])


class RejectedError(Exception):
    """A received datagram, or part of one, must be dropped. `reason` names the drop counter."""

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
        """Read a one-byte count, and then that many rows."""
        return list(layout.iter_unpack(self.take(self.byte() * layout.size)))

    def role(self) -> Role:
        try:
            return Role(self.byte())
        except ValueError:
            raise RejectedError from None

    def name(self, *, optional: bool = False) -> str:
        """Read and validate a length-prefixed name, which may be empty if `optional`."""
        raw = self.take(self.byte())
        try:
            return "" if optional and not raw else check_name(raw.decode())
        except ValueError:
            raise RejectedError from None


def length_prefixed(data: bytes) -> bytes:
    """Return the data with a one-byte length in front."""
    return bytes([len(data)]) + data


def table(layout: Struct, rows: list[tuple[Any, ...]]) -> bytes:
    """Encode a one-byte count, and then the rows."""
    return bytes([len(rows)]) + b"".join(starmap(layout.pack, rows))
