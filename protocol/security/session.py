"""A session: the keys that two neighbours share after a handshake, and datagram encryption."""

from struct import Struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.replay import ReplayWindow
from ferryd.protocol.wire.codec import PATH_KIND, SESSION_KIND, DatagramKind, RejectedError

from .noise import TAG_BYTES, SessionKeys, nonce

_HEADER = Struct("!B4sI")  # kind, the receiver's index for the session, counter
_HEADER_BYTES = _HEADER.size  # the part of a datagram that is not encrypted
INDEX_BYTES = 4
"""The length of an index: the session id that each end draws at random for itself."""
OVERHEAD_BYTES = _HEADER_BYTES + TAG_BYTES
"""The bytes that a session adds to each datagram: its header and authentication tag."""

REKEY_DATAGRAMS = 1 << 26
"""A session needs a rekey after this many datagrams in either direction: 13 minutes at 1 Gbit/s. It
is 1/32 of LAST_NUMBER, at which the link ends, so there is ample time for the handshake."""
REKEY_SECONDS = 86400.0
"""A session needs a rekey at this age, which limits the traffic that one leaked key exposes."""
LAST_NUMBER = 1 << 31
"""A link ends when a datagram counter or a message number reaches this, far short of wrapping its
32 bits."""


def session_index(datagram: bytes) -> bytes:
    return datagram[1 : 1 + INDEX_BYTES]


def is_first_of_session(datagram: bytes) -> bool:
    return not any(datagram[1 + INDEX_BYTES : _HEADER_BYTES])


def is_one_session(batch: list[bytes]) -> bool:
    """Do all these datagrams claim to be of the same session?"""
    prefix = batch[0][: 1 + INDEX_BYTES]
    if len(prefix) <= INDEX_BYTES or prefix[0] not in (SESSION_KIND, PATH_KIND):
        return False
    return all([datagram.startswith(prefix) for datagram in batch])  # noqa: C419 (it is faster)


class Secrets(NamedTuple):
    """What the key log records of a session: enough to decrypt it in a packet capture."""

    initiator: bytes  # the initiator's id (index) for the session
    responder: bytes  # the responder's id (index) for the session
    keys: SessionKeys

    def by_index(self) -> dict[bytes, bytes]:
        """Map each end's session index to the key that decrypts the datagrams sent to that end."""
        return {self.responder: self.keys.from_initiator, self.initiator: self.keys.from_responder}


class Session:
    """Encrypts (seals) and decrypts (opens) one session's datagrams, and rejects replays."""

    __slots__ = (
        "_began_at",
        "_kind",
        "_opener",
        "_sealer",
        "index",
        "received",
        "remote_index",
        "sent",
    )

    def __init__(
        self,
        now: float,
        index: bytes,
        remote_index: bytes,
        sending: bytes,
        receiving: bytes,
        kind: int = DatagramKind.SESSION,
    ) -> None:
        self.index = index  # our id for the session, which incoming datagrams carry
        self.sent = 0  # datagrams sent, and so the counter of the next one
        self.received = ReplayWindow()
        self._began_at = now
        self._kind = kind
        # The neighbour's id for the session, which outgoing datagrams carry.
        self.remote_index = remote_index
        self._sealer = ChaCha20Poly1305(sending)
        self._opener = ChaCha20Poly1305(receiving)

    def needs_rekey(self, now: float) -> bool:
        return (
            max(self.sent, self.received.highest) >= REKEY_DATAGRAMS
            or now - self._began_at >= REKEY_SECONDS
        )

    def postpone_rekey(self, seconds: float) -> None:
        """Leave time that a simulator has skipped out of the session's age. Otherwise a rekey would
        meet the first traffic after every long pause, which it seldom does in a real network."""
        self._began_at += seconds

    def seal(self, frames: bytes) -> bytes:
        counter = self.sent
        self.sent += 1
        header = _HEADER.pack(self._kind, self.remote_index, counter)
        return header + self._sealer.encrypt(nonce(counter), frames, header)

    def seal_batch(self, batch: list[bytes]) -> list[bytes]:
        """Seal several datagrams, faster than by calling `seal` on each."""
        first, self.sent = self.sent, self.sent + len(batch)
        pack, encrypt, kind, index = (
            _HEADER.pack,
            self._sealer.encrypt,
            self._kind,
            self.remote_index,
        )
        return [
            (header := pack(kind, index, counter)) + encrypt(nonce(counter), frames, header)
            for counter, frames in enumerate(batch, first)
        ]

    def open(self, datagram: bytes, *, peek: bool = False) -> tuple[int, bytes]:
        """Return a datagram's counter and frames. Raises RejectedError for a forgery or a replay.

        With `peek`, the replay window is neither checked nor updated.
        """
        if len(datagram) < OVERHEAD_BYTES:
            raise RejectedError
        header, sealed = datagram[:_HEADER_BYTES], datagram[_HEADER_BYTES:]
        counter: int = _HEADER.unpack(header)[2]
        try:
            frames = self._opener.decrypt(nonce(counter), sealed, header)
        except InvalidTag:
            raise RejectedError(Drop.FORGED) from None
        if not (peek or self.received.add(counter)):
            raise RejectedError(Drop.REPLAYED)
        return counter, frames
