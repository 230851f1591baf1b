"""Beacons: the only thing that a node says to everyone in range."""

import hmac
from dataclasses import dataclass
from struct import Struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from .events import Drop
from .identity import BOOT_BYTES, Peer
from .names import ID_BYTES, NodeId
from .noise import TAG_BYTES, nonce
from .wire import OPENING_BYTES, Kind, Reader, RejectedError, opening, table

_HEADER = Struct(f"!{OPENING_BYTES}s{BOOT_BYTES}sQ")  # opening, boot, serial
_INTERVAL = Struct("!H")  # milliseconds
_MARK = Struct("2s")
_BACKLOG = Struct(f"!{ID_BYTES}sH")

MAX_BACKLOGS = 32


def session_mark(index: bytes) -> bytes:
    """Enough of a session's index for the neighbour to recognise it in a beacon."""
    return index[: _MARK.size]


@dataclass(frozen=True, slots=True)
class Beacon:
    peer: Peer
    serial: int
    interval: float  # seconds until the next one, at most
    sessions: tuple[bytes, ...]  # marks of those that the sender holds on this interface
    backlogs: dict[NodeId, int]  # longest first; a destination that is left out has none

    def seal(self, network_key: bytes, limit: int) -> bytes:
        """The shortest backlogs are left out where the datagram would exceed `limit` bytes."""
        header = _HEADER.pack(opening(Kind.BEACON), self.peer.boot, self.serial)
        body = (
            self.peer.encode()
            + _INTERVAL.pack(round(self.interval * 1000))
            + table(_MARK, [(mark,) for mark in self.sessions])
        )
        space = limit - len(header) - len(body) - TAG_BYTES - 1
        rows = min(max(space // _BACKLOG.size, 0), MAX_BACKLOGS)
        body += table(_BACKLOG, list(self.backlogs.items())[:rows])
        cipher = _cipher(network_key, self.peer.boot)
        return header + cipher.encrypt(nonce(self.serial), body, header)

    @classmethod
    def open(cls, network_key: bytes, datagram: bytes) -> "Beacon":
        outer = Reader(datagram)
        _, boot, serial = outer.fields(_HEADER)
        try:
            body = _cipher(network_key, boot).decrypt(
                nonce(serial), outer.rest(), datagram[: _HEADER.size]
            )
        except InvalidTag:
            raise RejectedError(Drop.WRONG_KEY) from None
        reader = Reader(body)
        return cls(
            Peer.read(reader, boot),
            serial,
            interval=reader.fields(_INTERVAL)[0] / 1000,
            sessions=tuple(mark for (mark,) in reader.table(_MARK)),
            backlogs=dict(reader.table(_BACKLOG)),
        )


def _cipher(network_key: bytes, boot: bytes) -> ChaCha20Poly1305:
    """A key for each boot, so that serials can start again without repeating a nonce."""
    return ChaCha20Poly1305(hmac.digest(network_key, b"ferryd beacon" + boot, "sha256"))
