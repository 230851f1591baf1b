"""Header compression for the messages of custody transfer, on a link where every byte counts.

What the receiver can work out for itself is turned to zeros, by XOR: a parcel's checksum, and its
addresses if those are the link's two ends. Then the zeros in the message's first bytes are left
out. Nothing is remembered from one message to the next.
"""

from zlib import crc32

from ferryd.protocol.common.names import NodeId

from .codec import Reader
from .custody import TICKET
from .frames import MessageType

PACKED = 0x80
"""Added to the topic of a message that is packed."""
_GROUPS = 7
"""How many groups of eight bytes are packed. They span a ticket, an envelope and a parcel's
header."""
_CRC_BYTES = 4  # the checksum with which a parcel begins


def pack(topic: int, body: bytes, sender: NodeId, receiver: NodeId) -> tuple[int, bytes]:
    """Return a message's topic and body as they are to be sent."""
    if topic not in (MessageType.CARGO, MessageType.CARGO_CUSTODY):
        return topic, body
    masked = _masked(_with_crc_toggled(topic, body), topic, receiver + sender)
    packed = bytearray()
    for at in range(0, min(len(masked), 8 * _GROUPS), 8):
        group = masked[at : at + 8]
        # In a last, short group, the missing bytes count as non-zero: the message just ends there.
        packed.append(sum(1 << n for n, byte in enumerate(group) if not byte))
        packed += group.replace(b"\0", b"")
    packed += masked[8 * _GROUPS :]
    return (topic + PACKED, bytes(packed)) if len(packed) < len(body) else (topic, body)


def unpack(topic: int, body: bytes, sender: NodeId, receiver: NodeId) -> tuple[int, bytes]:
    """Undo `pack`. Any bytes give some message, which its own parser then checks."""
    if topic - PACKED not in (MessageType.CARGO, MessageType.CARGO_CUSTODY):
        return topic, body
    topic, reader, masked = topic - PACKED, Reader(body), bytearray()
    for _ in range(_GROUPS):
        zeros = reader.byte() if reader else 0
        for n in range(8):
            masked += b"\0" if zeros >> n & 1 else reader.take(bool(reader))
    whole = _masked(bytes(masked) + reader.rest(), topic, receiver + sender)
    return topic, _with_crc_toggled(topic, whole)


def _parcel_at(topic: int, body: bytes) -> int | None:
    is_cargo = topic == MessageType.CARGO and len(body) > TICKET.size
    return TICKET.size + 1 + body[TICKET.size] if is_cargo else None


def _with_crc_toggled(topic: int, body: bytes) -> bytes:
    if (at := _parcel_at(topic, body)) is None:
        return body
    return _xor(body, at, crc32(body[at + _CRC_BYTES :]).to_bytes(_CRC_BYTES))


def _masked(body: bytes, topic: int, ends: bytes) -> bytes:
    at = _parcel_at(topic, body)
    return body if at is None else _xor(body, at + _CRC_BYTES + 1, ends)


def _xor(body: bytes, at: int, mask: bytes) -> bytes:
    part = bytes(one ^ other for one, other in zip(body[at : at + len(mask)], mask, strict=False))
    return body[:at] + part + body[at + len(part) :]
