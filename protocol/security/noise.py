"""Noise_NNpsk0_25519_ChaChaPoly_SHA256, as in revision 34 of the Noise Protocol Framework.

    -> psk, e
    <- e, ee

The Noise libraries for Python draw their own randomness and are no longer maintained, so this
follows the specification on top of `cryptography`. The tests run it against one of them.
"""

import hashlib
import hmac
from copy import copy
from functools import lru_cache
from struct import Struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import RejectedError

PROTOCOL_NAME = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256"  # seeds the handshake's hash
DH_BYTES = 32  # an X25519 key, public or private
TAG_BYTES = 16  # a Poly1305 authentication tag

nonce = Struct("<4xQ").pack
"""The AEAD nonce for a counter."""


class SessionKeys(NamedTuple):
    """The keys that a handshake has used and derived."""

    psk: bytes  # the network key
    reply_key: bytes  # decrypts the payload of the second message
    reply_hash: bytes  # the associated data of that payload
    from_initiator: bytes  # the transport key for what the initiator sends
    from_responder: bytes  # the transport key for what the responder sends


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _hkdf(chain: bytes, material: bytes, count: int) -> list[bytes]:
    secret = hmac.digest(chain, material, "sha256")
    outputs = [b""]
    for number in range(1, count + 1):
        outputs.append(hmac.digest(secret, outputs[-1] + bytes([number]), "sha256"))
    return outputs[1:]


@lru_cache(4)  # room for two network keys times two prologues (link and tunnel)
def _initial_state(psk: bytes, prologue: bytes) -> tuple[bytes, bytes, bytes]:
    """The hash, chaining key and cipher key before the first `e` token.

    They are cached, since deriving them is over half the work of rejecting a forgery.
    """
    name = _hash(PROTOCOL_NAME)
    chain, extra, key = _hkdf(name, psk, 3)
    return _hash(_hash(name + prologue) + extra), chain, key


class _SymmetricState:
    """Noise's SymmetricState, with only what this pattern needs."""

    def __init__(self, psk: bytes, prologue: bytes) -> None:
        self._psk = psk
        self._hash, self._chain, self._key = _initial_state(psk, prologue)

    def mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self._mix_key(public)

    def mix_dh(self, ours: X25519PrivateKey, theirs: bytes) -> None:
        try:
            self._mix_key(ours.exchange(X25519PublicKey.from_public_bytes(theirs)))
        except ValueError:  # the peer's public key is a point of small order
            raise RejectedError from None

    # In this pattern each key seals one payload, so the nonce is always 0.
    def seal(self, payload: bytes) -> bytes:
        sealed = ChaCha20Poly1305(self._key).encrypt(nonce(0), payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def open(self, sealed: bytes) -> bytes:
        try:
            payload = ChaCha20Poly1305(self._key).decrypt(nonce(0), sealed, self._hash)
        except InvalidTag:
            raise RejectedError(Drop.FORGED) from None
        self._mix_hash(sealed)
        return payload

    def session_keys(self) -> SessionKeys:
        """Noise's Split(). Call it before the last payload is sealed or opened: that step leaves
        the keys alone, but changes the hash that the result records."""
        return SessionKeys(self._psk, self._key, self._hash, *_hkdf(self._chain, b"", 2))

    def _mix_hash(self, data: bytes) -> None:
        self._hash = _hash(self._hash + data)

    def _mix_key(self, material: bytes) -> None:
        self._chain, self._key = _hkdf(self._chain, material, 2)


def _ephemeral(secret: bytes) -> tuple[X25519PrivateKey, bytes]:
    private = X25519PrivateKey.from_private_bytes(secret)
    return private, private.public_key().public_bytes_raw()


class Initiator:
    """Builds the first handshake message, and stores it in `message`. `secret` must be 32 fresh
    random bytes."""

    def __init__(self, psk: bytes, prologue: bytes, secret: bytes, payload: bytes) -> None:
        self._private, public = _ephemeral(secret)
        self._state = _SymmetricState(psk, prologue)
        self._state.mix_ephemeral(public)
        self.message = public + self._state.seal(payload)

    def finish(self, message: bytes) -> tuple[bytes, SessionKeys]:
        """Read the second message. Returns its payload and the keys."""
        state = copy(self._state)  # a forgery must not spoil the handshake
        state.mix_ephemeral(message[:DH_BYTES])
        state.mix_dh(self._private, message[:DH_BYTES])
        session_keys = state.session_keys()
        return state.open(message[DH_BYTES:]), session_keys


class Responder:
    """Decrypts the first message into `payload`. A forged one costs no curve arithmetic."""

    def __init__(self, psk: bytes, prologue: bytes, message: bytes) -> None:
        self._theirs = message[:DH_BYTES]
        self._state = _SymmetricState(psk, prologue)
        self._state.mix_ephemeral(self._theirs)
        self.payload = self._state.open(message[DH_BYTES:])

    def finish(self, secret: bytes, payload: bytes) -> tuple[bytes, SessionKeys]:
        """Return the second message and the keys. `secret` must be 32 fresh random bytes."""
        private, public = _ephemeral(secret)
        self._state.mix_ephemeral(public)
        self._state.mix_dh(private, self._theirs)
        session_keys = self._state.session_keys()
        return public + self._state.seal(payload), session_keys
