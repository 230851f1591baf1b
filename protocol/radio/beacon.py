"""Beacons: encrypted neighbour-discovery hellos, the only datagrams that a node broadcasts.

A *boot* is the random instance id that a daemon picks each time it starts. A session's *index* is
the id that one end has chosen for it, and its *mark* is the first two bytes of that id.
"""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from struct import Struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.security.identity import BOOT_BYTES, Peer
from ferryd.protocol.security.noise import TAG_BYTES, nonce
from ferryd.protocol.wire.codec import (
    PREAMBLE_BYTES,
    DatagramKind,
    Reader,
    RejectedError,
    preamble,
    table,
)
from ferryd.protocol.wire.gossip import Gossip
from ferryd.protocol.wire.rtt_echo import RttEcho

_HEADER = Struct(f"!{PREAMBLE_BYTES}s{BOOT_BYTES}sQ")  # preamble, boot, serial
_PREAMBLE = preamble(DatagramKind.BEACON)  # the first bytes of every beacon
_INTERVAL = Struct("!H")  # milliseconds
_MARK = Struct("2s")  # a session's mark: the first two bytes of its id
_BACKLOG = Struct(f"!{ID_BYTES}sH")  # destination, queue length
_MEETS_MOBILES = 1  # flag: the sender is a mobile (data mule) that links with other mobiles
_HAS_GOSSIP = 2  # flag: gossip follows the flags
_HAS_ECHO = 4  # flag: an echo follows the flags, and any gossip
_MAX_INTERVAL_MILLIS = 0xFFFF  # the most that the interval's field holds; a longer one is cut to it

FIXED_BYTES = 124
"""The most that a beacon takes without its sessions, backlogs and entries: a header, the longest
name, a digest of the directory or an echo, and a tag."""
MAX_BACKLOGS = 32
"""The most queue lengths in one beacon. At 8 bytes each, they keep its airtime short."""
MAX_CACHED = 512
"""The size of the cache of beacon keys, and of the cache of parsed beacon bodies. Bodies are worth
caching because an idle neighbour's beacons all say the same. The size allows two keys for each of
256 nodes in range."""


def session_mark(index: bytes) -> bytes:
    """Enough of a session's index for the neighbour to recognise it in a beacon."""
    return index[: _MARK.size]


def boot_of(datagram: bytes) -> bytes:
    """The sender's boot (instance id), which a beacon carries unencrypted."""
    return datagram[PREAMBLE_BYTES : PREAMBLE_BYTES + BOOT_BYTES]


@dataclass(slots=True)
class Beacon:
    peer: Peer
    serial: int
    interval: float  # the most seconds until the next beacon
    sessions: tuple[bytes, ...]  # the shortened ids (marks) of the sender's sessions on this LAN
    # The sender's queue lengths by destination, longest first. An unlisted destination counts as 0.
    backlogs: Mapping[NodeId, int]
    meets_mobiles: bool = False  # set by a mobile, unless it runs release 0.1
    gossip: Gossip | None = None
    echo: RttEcho | None = None

    def seal(self, network_key: bytes, limit: int) -> bytes:
        """Encode and encrypt the beacon, leaving out the shortest backlogs to fit `limit` bytes."""
        header = _HEADER.pack(_PREAMBLE, self.peer.boot, self.serial)
        body, end = self._start(), self._end()
        rows = min(max(self.space(limit) // _BACKLOG.size, 0), MAX_BACKLOGS)
        body += table(_BACKLOG, list(self.backlogs.items())[:rows]) + end
        cipher = _cipher(network_key, self.peer.boot)
        return header + cipher.encrypt(nonce(self.serial), body, header)

    def space(self, limit: int) -> int:
        """The bytes that are left of `limit` without the backlogs."""
        return limit - _HEADER.size - len(self._start()) - 1 - len(self._end()) - TAG_BYTES

    def _start(self) -> bytes:
        return (
            self.peer.encode()
            + _INTERVAL.pack(min(round(self.interval * 1000), _MAX_INTERVAL_MILLIS))
            + table(_MARK, [(mark,) for mark in self.sessions])
        )

    def _end(self) -> bytes:
        flags = _MEETS_MOBILES * self.meets_mobiles
        flags |= _HAS_GOSSIP * bool(self.gossip) | _HAS_ECHO * bool(self.echo)
        parts = b"".join(part.encode() for part in (self.gossip, self.echo) if part)
        return bytes([flags]) + parts if flags else b""

    @classmethod
    def open(cls, network_key: bytes, datagram: bytes) -> "Beacon":
        header, sealed = datagram[: _HEADER.size], datagram[_HEADER.size :]
        if len(header) < _HEADER.size:
            raise RejectedError
        _, boot, serial = _HEADER.unpack(header)
        try:
            body = _cipher(network_key, boot).decrypt(nonce(serial), sealed, header)
        except InvalidTag:
            raise RejectedError(Drop.WRONG_KEY) from None
        peer, interval, sessions, backlogs, meets_mobiles, gossip, echo = _read_body(boot, body)
        return cls(peer, serial, interval, sessions, backlogs, meets_mobiles, gossip, echo)


@lru_cache(MAX_CACHED)
def _read_body(
    boot: bytes, body: bytes
) -> tuple[
    Peer, float, tuple[bytes, ...], Mapping[NodeId, int], bool, Gossip | None, RttEcho | None
]:
    reader = Reader(body)
    peer, interval = Peer.read(reader, boot), reader.fields(_INTERVAL)[0] / 1000
    sessions = tuple(mark for (mark,) in reader.table(_MARK))
    backlogs, flags = dict(reader.table(_BACKLOG)), reader.byte() if reader else 0
    gossip = Gossip.read(reader) if flags & _HAS_GOSSIP else None
    echo = RttEcho.read(reader) if flags & _HAS_ECHO else None
    return peer, interval, sessions, backlogs, bool(flags & _MEETS_MOBILES), gossip, echo


@lru_cache(MAX_CACHED)
def _cipher(network_key: bytes, boot: bytes) -> ChaCha20Poly1305:
    """Derive a key for each boot, so that serial numbers can restart without reusing a nonce."""
    return ChaCha20Poly1305(hmac.digest(network_key, b"ferryd beacon" + boot, "sha256"))
