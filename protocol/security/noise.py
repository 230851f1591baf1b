"""The two handshakes, as in revision 34 of the Noise Protocol Framework.

    Noise_NNpsk0, with a shared key      Noise_IXpsk0, with a credential
    -> psk, e                            -> psk, e, s
    <- e, ee                             <- e, ee, se, s, es

Both use 25519, ChaChaPoly and SHA256. The Noise libraries for Python draw their own randomness and
are no longer maintained, so this follows the specification on top of `cryptography`. The tests run
it against one of them.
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

PROTOCOL_NAME = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256"  # seeds the hash, with a shared key
STATIC_PROTOCOL_NAME = b"Noise_IXpsk0_25519_ChaChaPoly_SHA256"  # the same, with static keys
DH_BYTES = 32  # an X25519 key, public or private
TAG_BYTES = 16  # a Poly1305 authentication tag
STATIC_BYTES = DH_BYTES + TAG_BYTES  # what a sealed static key adds to a handshake message

nonce = Struct("<4xQ").pack
"""The AEAD nonce for a counter."""


class SessionKeys(NamedTuple):
    """The keys that a handshake has used and derived."""

    psk: bytes  # the network key
    reply_key: bytes  # decrypts the payload of the second message
    reply_hash: bytes  # the associated data of that payload
    from_initiator: bytes  # the transport key for what the initiator sends
    from_responder: bytes  # the transport key for what the responder sends


def public_key(private: X25519PrivateKey) -> bytes:
    return private.public_key().public_bytes_raw()


def exchange(ours: X25519PrivateKey, theirs: bytes) -> bytes:
    """X25519. Raises RejectedError if the public key is cut short, or is a point of small order."""
    try:
        return ours.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:
        raise RejectedError from None


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _hkdf(chain: bytes, material: bytes, count: int) -> list[bytes]:
    secret = hmac.digest(chain, material, "sha256")
    outputs = [b""]
    for number in range(1, count + 1):
        outputs.append(hmac.digest(secret, outputs[-1] + bytes([number]), "sha256"))
    return outputs[1:]


@lru_cache(4)  # room for two network keys times two prologues (link and tunnel)
def _initial_state(protocol: bytes, psk: bytes, prologue: bytes) -> tuple[bytes, bytes, bytes]:
    """The hash, chaining key and cipher key before the first `e` token.

    They are cached, since deriving them is over half the work of rejecting a forgery.
    """
    name = _hash(protocol)
    chain, extra, key = _hkdf(name, psk, 3)
    return _hash(_hash(name + prologue) + extra), chain, key


class _SymmetricState:
    """Noise's SymmetricState, with only what these patterns need."""

    def __init__(self, psk: bytes, prologue: bytes, *, has_statics: bool) -> None:
        protocol = STATIC_PROTOCOL_NAME if has_statics else PROTOCOL_NAME
        self._psk = psk
        self._hash, self._chain, self._key = _initial_state(protocol, psk, prologue)
        self._counter = 0

    def mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self._mix_key(public)

    def mix_dh(self, ours: X25519PrivateKey, theirs: bytes) -> None:
        self._mix_key(exchange(ours, theirs))

    def seal(self, payload: bytes) -> bytes:
        sealed = ChaCha20Poly1305(self._key).encrypt(nonce(self._counter), payload, self._hash)
        self._mix_hash(sealed)
        self._counter += 1
        return sealed

    def open(self, sealed: bytes) -> bytes:
        try:
            payload = ChaCha20Poly1305(self._key).decrypt(nonce(self._counter), sealed, self._hash)
        except InvalidTag:
            raise RejectedError(Drop.FORGED) from None
        self._mix_hash(sealed)
        self._counter += 1
        return payload

    def session_keys(self) -> SessionKeys:
        """Noise's Split(). Call it before the last payload is sealed or opened: that step leaves
        the keys alone, but changes the hash that the result records."""
        return SessionKeys(self._psk, self._key, self._hash, *_hkdf(self._chain, b"", 2))

    def _mix_hash(self, data: bytes) -> None:
        self._hash = _hash(self._hash + data)

    def _mix_key(self, material: bytes) -> None:
        self._chain, self._key = _hkdf(self._chain, material, 2)
        self._counter = 0


class Initiator:
    """Builds the first handshake message, and stores it in `message`. `secret` must be 32 fresh
    random bytes. With a `static` key, the pattern is IX."""

    def __init__(
        self,
        psk: bytes,
        prologue: bytes,
        secret: bytes,
        payload: bytes,
        static: X25519PrivateKey | None = None,
    ) -> None:
        self._private, self._static = X25519PrivateKey.from_private_bytes(secret), static
        self._state = _SymmetricState(psk, prologue, has_statics=static is not None)
        self.message = public_key(self._private)
        self._state.mix_ephemeral(self.message)
        if static:
            self.message += self._state.seal(public_key(static))
        self.message += self._state.seal(payload)

    def finish(self, message: bytes) -> tuple[bytes, SessionKeys, bytes]:
        """Read the second message. Returns its payload, the keys, and any static key of which the
        responder has proved possession."""
        state = copy(self._state)  # a forgery must not spoil the handshake
        ephemeral, sealed, remote_static = message[:DH_BYTES], message[DH_BYTES:], b""
        state.mix_ephemeral(ephemeral)
        state.mix_dh(self._private, ephemeral)
        if self._static:
            state.mix_dh(self._static, ephemeral)
            remote_static, sealed = state.open(sealed[:STATIC_BYTES]), sealed[STATIC_BYTES:]
            state.mix_dh(self._private, remote_static)
        session_keys = state.session_keys()
        return state.open(sealed), session_keys, remote_static


class Responder:
    """Decrypts the first message into `payload`. A forged one costs no curve arithmetic.

    With `has_statics`, `remote_static` is the key that the initiator claims. Only a datagram under
    the session's keys proves that claim.
    """

    def __init__(
        self, psk: bytes, prologue: bytes, message: bytes, *, has_statics: bool = False
    ) -> None:
        self._theirs, sealed = message[:DH_BYTES], message[DH_BYTES:]
        self._state = _SymmetricState(psk, prologue, has_statics=has_statics)
        self._state.mix_ephemeral(self._theirs)
        self.remote_static = b""
        if has_statics:
            self.remote_static = self._state.open(sealed[:STATIC_BYTES])
            sealed = sealed[STATIC_BYTES:]
        self.payload = self._state.open(sealed)

    def finish(
        self, secret: bytes, payload: bytes, static: X25519PrivateKey | None = None
    ) -> tuple[bytes, SessionKeys]:
        """Return the second message and the keys. `secret` must be 32 fresh random bytes. `static`
        is needed if the initiator has sent one."""
        private, state = X25519PrivateKey.from_private_bytes(secret), self._state
        state.mix_ephemeral(message := public_key(private))
        state.mix_dh(private, self._theirs)
        if self.remote_static:
            assert static
            state.mix_dh(private, self.remote_static)
            message += state.seal(public_key(static))
            state.mix_dh(static, self._theirs)
        session_keys = state.session_keys()
        return message + state.seal(payload), session_keys
