"""Hybrid Public Key Encryption (RFC 9180), in its mode `auth`.

The suite is DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and ChaCha20Poly1305. `cryptography` has only
the single-shot base mode, so this follows the RFC on its primitives. The tests run it against an
independent implementation.
"""

import hmac

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import RejectedError

from .noise import exchange, public_key

_KEM = b"KEM\x00\x20"  # the suite id of the key encapsulation alone
_SUITE = b"HPKE\x00\x20\x00\x01\x00\x03"  # the suite id of the KEM, KDF and AEAD together
_MODE_AUTH = b"\x02"  # the mode in which the sender's static key authenticates it
_KEY_BYTES = 32  # of the KEM's shared secret, and of the AEAD's key
_NONCE_BYTES = 12  # of the AEAD's nonce


def _extract(suite: bytes, salt: bytes, label: bytes, material: bytes) -> bytes:
    """The RFC's LabeledExtract()."""
    return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")


def _expand(suite: bytes, secret: bytes, label: bytes, info: bytes, length: int) -> bytes:
    """The RFC's LabeledExpand(), for a `length` of one hash at most."""
    labelled = length.to_bytes(2) + b"HPKE-v1" + suite + label + info
    return hmac.digest(secret, labelled + b"\x01", "sha256")[:length]


class Context:
    """Seals or opens the messages under one encapsulated key, `enc`.

    They may arrive in any order, so each carries its sequence number, as section 9.7.1 suggests. A
    sender must never use a number twice.
    """

    def __init__(self, enc: bytes, dh: bytes, recipient: bytes, sender: bytes, info: bytes) -> None:
        self.enc = enc
        extracted = _extract(_KEM, b"", b"eae_prk", dh)
        shared = _expand(_KEM, extracted, b"shared_secret", enc + recipient + sender, _KEY_BYTES)
        schedule = _MODE_AUTH + _extract(_SUITE, b"", b"psk_id_hash", b"")
        schedule += _extract(_SUITE, b"", b"info_hash", info)
        secret = _extract(_SUITE, shared, b"secret", b"")
        self._cipher = ChaCha20Poly1305(_expand(_SUITE, secret, b"key", schedule, _KEY_BYTES))
        self._nonce = int.from_bytes(_expand(_SUITE, secret, b"base_nonce", schedule, _NONCE_BYTES))

    @classmethod
    def for_sender(
        cls, secret: bytes, sender: X25519PrivateKey, recipient: bytes, info: bytes
    ) -> "Context":
        """The RFC's SetupAuthS(). `secret` must be 32 fresh random bytes."""
        ephemeral = X25519PrivateKey.from_private_bytes(secret)
        dh = exchange(ephemeral, recipient) + exchange(sender, recipient)
        return cls(public_key(ephemeral), dh, recipient, public_key(sender), info)

    @classmethod
    def for_recipient(
        cls, enc: bytes, recipient: X25519PrivateKey, sender: bytes, info: bytes
    ) -> "Context":
        """The RFC's SetupAuthR(). Raises RejectedError if `enc` is no usable key."""
        dh = exchange(recipient, enc) + exchange(recipient, sender)
        return cls(enc, dh, public_key(recipient), sender, info)

    def seal(self, number: int, plain: bytes | memoryview, associated: bytes) -> bytes:
        return self._cipher.encrypt(self._nonce_of(number), plain, associated)

    def open(self, number: int, sealed: bytes | memoryview, associated: bytes) -> bytes:
        try:
            return self._cipher.decrypt(self._nonce_of(number), sealed, associated)
        except InvalidTag:
            raise RejectedError(Drop.BAD_SEAL) from None

    def _nonce_of(self, number: int) -> bytes:
        return (self._nonce ^ number).to_bytes(_NONCE_BYTES)
