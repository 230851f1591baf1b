"""The keys that two neighbours share after a handshake, and the datagrams sealed with them."""

from struct import Struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.replay import ReplayWindow
from ferryd.protocol.wire.codec import PATH_KIND, SESSION_KIND, DatagramKind, RejectedError

from .noise import TAG_BYTES, SessionKeys, nonce

_HEADER = Struct("!B4sI")  # kind, the receiver's index for the session, counter
_HEADER_BYTES = _HEADER.size
INDEX_BYTES = 4
OVERHEAD_BYTES = _HEADER_BYTES + TAG_BYTES

REKEY_DATAGRAMS = 1 << 26
REKEY_SECONDS = 86400.0
LAST_NUMBER = 1 << 31
"""A link ends before a counter or a message's number passes this, far short of wrapping."""


def session_index(datagram: bytes) -> bytes:
    return datagram[1 : 1 + INDEX_BYTES]


def is_one_session(batch: list[bytes]) -> bool:
    """Do all these datagrams claim to be of the same session?"""
    claim = batch[0][: 1 + INDEX_BYTES]
    if len(claim) <= INDEX_BYTES or claim[0] not in (SESSION_KIND, PATH_KIND):
        return False
    return all([datagram.startswith(claim) for datagram in batch])  # noqa: C419 (it is faster)


class Secrets(NamedTuple):
    """All that it takes to read a session from a capture."""

    initiator: bytes  # its index
    responder: bytes
    keys: SessionKeys

    def by_index(self) -> dict[bytes, bytes]:
        """The key of the datagrams that bear each."""
        return {self.responder: self.keys.from_initiator, self.initiator: self.keys.from_responder}


class Session:
    __slots__ = (
        "_began",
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
        self.index = index
        self.sent = 0  # also the counter of the next datagram
        self.received = ReplayWindow()
        self._began = now
        self._kind = kind
        self.remote_index = remote_index
        self._sealer = ChaCha20Poly1305(sending)
        self._opener = ChaCha20Poly1305(receiving)

    def needs_rekey(self, now: float) -> bool:
        return (
            max(self.sent, self.received.highest) >= REKEY_DATAGRAMS
            or now - self._began >= REKEY_SECONDS
        )

    def seal(self, frames: bytes) -> bytes:
        counter = self.sent
        self.sent += 1
        header = _HEADER.pack(self._kind, self.remote_index, counter)
        return header + self._sealer.encrypt(nonce(counter), frames, header)

    def seal_batch(self, batch: list[bytes]) -> list[bytes]:
        """As `seal` would each, for less work."""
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

    def open(self, datagram: bytes, *, is_trial: bool = False) -> tuple[int, bytes]:
        """Returns the counter and the frames of a datagram that is authentic and new.

        After a trial it is still new.
        """
        if len(datagram) < OVERHEAD_BYTES:
            raise RejectedError
        header, sealed = datagram[:_HEADER_BYTES], datagram[_HEADER_BYTES:]
        counter: int = _HEADER.unpack(header)[2]
        try:
            frames = self._opener.decrypt(nonce(counter), sealed, header)
        except InvalidTag:
            raise RejectedError(Drop.FORGED) from None
        if not (is_trial or self.received.add(counter)):
            raise RejectedError(Drop.REPLAYED)
        return counter, frames
