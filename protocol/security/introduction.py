"""Introductions: a node's certificate, sent just before a handshake message.

A credential carries every certificate that is older than its own. So only the newer of two nodes
can be unknown to the other, and only that one ever sends an introduction. A certificate may exceed
a datagram, so it goes in parts.
"""

import hmac
from struct import Struct

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import PREAMBLE_BYTES, Reader, RejectedError

from .noise import TAG_BYTES, nonce
from .record import MAX_RECORD_BYTES

SALT_BYTES = 12  # the random bytes from which one introduction's key derives
MAX_UNFINISHED = 32
"""The most introductions of which parts are awaited. Their parts are sent back to back, so the
oldest is only ever one that has lost a part."""
_HEADER = Struct(f"!{PREAMBLE_BYTES}s{SALT_BYTES}sBB")  # preamble, salt, position, number of parts


def key_of(network_key: bytes, salt: bytes) -> bytes:
    return hmac.digest(network_key, b"ferryd introduction" + salt, "sha256")


def seal(
    network_key: bytes, preamble: bytes, salt: bytes, record: bytes, limit: int
) -> list[bytes]:
    """Return the datagrams, of `limit` bytes at most, that introduce a certificate."""
    step = limit - _HEADER.size - TAG_BYTES
    parts = [record[at : at + step] for at in range(0, len(record), step)]
    cipher = ChaCha20Poly1305(key_of(network_key, salt))
    headers = (_HEADER.pack(preamble, salt, n, len(parts)) for n in range(len(parts)))
    return [
        header + cipher.encrypt(nonce(position), parts[position], header)
        for position, header in enumerate(headers)
    ]


class Reassembly:
    def __init__(self) -> None:
        self._parts: dict[bytes, dict[int, bytes]] = {}  # by salt and position

    def add(self, network_key: bytes, datagram: bytes) -> bytes | None:
        """Returns the certificate once it is whole. Raises RejectedError for a forgery."""
        reader = Reader(datagram)
        _, salt, position, count = reader.fields(_HEADER)
        header, cipher = datagram[: _HEADER.size], ChaCha20Poly1305(key_of(network_key, salt))
        try:
            part = cipher.decrypt(nonce(position), reader.rest(), header)
        except InvalidTag:
            raise RejectedError(Drop.WRONG_KEY) from None
        parts = self._parts.pop(salt, {}) | {position: part}
        if sum(map(len, parts.values())) > MAX_RECORD_BYTES:
            raise RejectedError
        if parts.keys() == set(range(count)):
            return b"".join(parts[n] for n in range(count))
        if len(self._parts) >= MAX_UNFINISHED:
            del self._parts[next(iter(self._parts))]
        self._parts[salt] = parts
        return None
