"""Seals chunks for their recipient, and signs control parcels, from end to end.

A sealed chunk is still a chunk to any relay: only its body has changed, manifest and all. Each can
be opened alone. Control parcels are signed, not sealed, since relays must check and act on them.
"""

import hmac
from dataclasses import dataclass
from struct import Struct
from typing import TypeVar

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.mail import MAIL_DIGEST_BYTES
from ferryd.protocol.wire.parcel import Parcel, ParcelKind, TransferId, chunk_bytes

from .hpke import Context
from .keys import PrivateKeys, Purpose
from .noise import DH_BYTES, exchange
from .trust import Trust

INFO = b"ferryd cargo"  # HPKE's `info`, which binds its keys to this use
SEALED = 0x7F
"""The first byte of a sealed body. No manifest begins with it, since none is that long."""
CHECK_BYTES = 8
"""The length of a signed receipt's keyed hash of the digest. It only has to catch a transfer id
that was used twice."""
MAX_CONTEXTS = 256
"""The most keys that are remembered for sealing, and for opening. One that is forgotten costs two
X25519 operations to replace."""
_SEAL = Struct(f"!B{DH_BYTES}sH")  # SEALED, the encapsulated key, the sequence number
_CHUNKS_PER_KEY = 1 << 16  # all that the sequence number can count: 1 GiB
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def is_sealed(chunk: Parcel) -> bool:
    """A plain chunk has just the length of its data, or else begins with a manifest."""
    body = chunk.view_body()
    return body[:1] == bytes([SEALED]) and len(body) != chunk_bytes(chunk.file_bytes, chunk.number)


def _signed_part(control: Parcel) -> bytes:
    """Relays strike chunks out of a query, so its signature covers only its header."""
    return control.header + (b"" if control.kind == ParcelKind.QUERY else control.body)


@dataclass(slots=True)
class _Sending:
    context: Context
    used: int = 0  # the next sequence number


class CargoSeals:
    """One node's sealing and opening, under one view of whom it trusts."""

    def __init__(self, trust: Trust) -> None:
        self.trust = trust
        self._sending: dict[NodeId, _Sending] = {}
        self._opening: dict[tuple[NodeId, bytes], Context] = {}  # by origin and encapsulated key
        self._pair_keys: dict[NodeId, bytes] = {}

    @property
    def _keys(self) -> PrivateKeys:
        if not self.trust.credential:
            raise RejectedError(Drop.UNKNOWN_KEY)
        return self.trust.credential.keys

    def sign(self, control: Parcel) -> Parcel:
        """Sign a control parcel of this node's own, unless its destination has only a shared key.
        Raises RejectedError if the destination's key is needed, and is unknown or revoked."""
        if not self.trust.seals_for(control.destination):
            return control
        if control.kind == ParcelKind.RECEIPT:
            check = self._check(control.destination, control.transfer, control.body)
            control = control.with_body(check)
        return control.with_signature(self._keys.sign(Purpose.PARCEL, _signed_part(control)))

    def seal(self, chunk: Parcel, body: bytes | memoryview) -> Parcel:
        """Give an empty chunk its body, sealed on the same terms."""
        if not self.trust.seals_for(chunk.destination):
            return chunk.with_body(body)
        sending = self._sending.get(chunk.destination)
        if not sending or sending.used == _CHUNKS_PER_KEY:
            theirs = self.trust.keys_of(chunk.destination).sealing
            secret = self.trust.random(DH_BYTES)
            sending = _Sending(Context.for_sender(secret, self._keys.sealing, theirs, INFO))
            _remember(self._sending, chunk.destination, sending)
        number, sending.used = sending.used, sending.used + 1
        sealed = sending.context.seal(number, body, chunk.header)
        return chunk.with_body(_SEAL.pack(SEALED, sending.context.enc, number) + sealed)

    def open(self, chunk: Parcel) -> Parcel:
        """Return a chunk for this node with its plain body. Raises RejectedError unless the chunk
        is from its origin as it was sent, or needs no proof."""
        body = chunk.view_body()
        if not is_sealed(chunk):
            self.trust.check_unproven(chunk.origin, Drop.BAD_SEAL)
            return chunk
        if len(body) < _SEAL.size:
            raise RejectedError(Drop.BAD_SEAL)
        _, enc, number = _SEAL.unpack_from(body)
        if not (context := self._opening.get((chunk.origin, enc))):
            theirs = self.trust.keys_of(chunk.origin).sealing
            context = Context.for_recipient(enc, self._keys.sealing, theirs, INFO)
            _remember(self._opening, (chunk.origin, enc), context)
        return chunk.opened(context.open(number, body[_SEAL.size :], chunk.header))

    def verify(self, control: Parcel) -> None:
        """Raise RejectedError unless a control parcel is from its origin, or needs no proof."""
        data, signature = _signed_part(control), control.signature
        self.trust.check_signature(control.origin, Purpose.PARCEL, data, signature)

    def confirms(self, receipt: Parcel, digest: bytes) -> bool:
        """Is a genuine receipt for the content that has this digest? Raises RejectedError if that
        takes a key that is not known."""
        if receipt.body.startswith(digest):
            return True
        is_keyed = receipt.signature or self.trust.seals_for(receipt.origin)
        peer, transfer = receipt.origin, receipt.transfer
        return bool(is_keyed) and receipt.body == self._check(peer, transfer, digest)

    def _check(self, peer: NodeId, transfer: TransferId, digest: bytes) -> bytes:
        """Stands in for a digest, by which a relay could confirm a guess at the content."""
        if not (key := self._pair_keys.get(peer)):
            shared = exchange(self._keys.sealing, self.trust.keys_of(peer).sealing)
            key = hmac.digest(b"ferryd receipt", shared, "sha256")
            _remember(self._pair_keys, peer, key)
        return hmac.digest(key, transfer + digest[:MAIL_DIGEST_BYTES], "sha256")[:CHECK_BYTES]


def _remember(cache: dict[_Key, _Value], key: _Key, value: _Value) -> None:
    if len(cache) >= MAX_CONTEXTS:
        del cache[next(iter(cache))]
    cache[key] = value
