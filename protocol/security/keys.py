"""A node's own key pairs, and Ed25519 signatures that each serve one purpose."""

import hmac
from enum import Enum
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from ferryd.protocol.wire.codec import Reader

from .noise import DH_BYTES, public_key

SECRET_BYTES = 32  # the random secret of a node or an authority, from which its keys derive


class Purpose(Enum):
    """Precedes the bytes that are signed, so that no signature passes for another kind."""

    RECORD = b"ferryd record\0"
    ENTRY = b"ferryd entry\0"
    PARCEL = b"ferryd parcel\0"
    STICK = b"ferryd stick\0"


class PublicKeys(NamedTuple):
    """Each construction has a key of its own, as its security proof assumes."""

    signing: bytes  # Ed25519
    handshake: bytes  # X25519, for Noise
    sealing: bytes  # X25519, for HPKE

    def encode(self) -> bytes:
        return b"".join(self)

    @classmethod
    def read(cls, reader: Reader) -> "PublicKeys":
        return cls(*(reader.take(DH_BYTES) for _ in cls._fields))


class PrivateKeys:
    def __init__(self, secret: bytes) -> None:
        def derived(label: bytes) -> bytes:
            return hmac.digest(secret, b"ferryd key for " + label, "sha256")

        self._signing = Ed25519PrivateKey.from_private_bytes(derived(b"signing"))
        self.handshake = X25519PrivateKey.from_private_bytes(derived(b"handshakes"))
        self.sealing = X25519PrivateKey.from_private_bytes(derived(b"sealing"))
        signing = self._signing.public_key().public_bytes_raw()
        self.public = PublicKeys(signing, public_key(self.handshake), public_key(self.sealing))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PrivateKeys) and self.public == other.public

    def sign(self, purpose: Purpose, data: bytes) -> bytes:
        return self._signing.sign(purpose.value + data)


def is_signed_by(key: bytes, purpose: Purpose, data: bytes, signature: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, purpose.value + data)
    except InvalidSignature:
        return False
    return True
