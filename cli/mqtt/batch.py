"""The body of a bridge's message: one or more MQTT publications. docs/protocol.md has the
layout."""

from struct import Struct
from typing import NamedTuple

from ferryd.protocol.wire.codec import Reader, RejectedError

VERSION = b"\1"
"""The first byte of a batch."""
_HEADER = Struct("!?HHI")  # whether it is retained; the lengths of topic, properties and payload
MAX_PROPERTIES_BYTES = 0xFFFF  # the most that their length's two bytes hold


class Publication(NamedTuple):
    topic: str
    payload: bytes
    is_retained: bool = False
    properties: bytes = b""  # as MQTT 5 encodes them, or empty if there are none

    def encode(self) -> bytes:
        parts = (self.topic.encode(), self.properties, self.payload)
        return _HEADER.pack(self.is_retained, *map(len, parts)) + b"".join(parts)


def decode(body: bytes) -> list[Publication]:
    """Raises RejectedError, also for a topic on which a broker would hang up."""
    reader, publications = Reader(body), []
    if reader.take(len(VERSION)) != VERSION:
        raise RejectedError
    while reader:
        is_retained, *lengths = reader.fields(_HEADER)
        name, properties, payload = map(reader.take, lengths)
        try:
            topic = name.decode()
        except UnicodeError:
            raise RejectedError from None
        if not topic or any(map(_is_forbidden, topic)):
            raise RejectedError
        publications.append(Publication(topic, payload, is_retained, properties))
    return publications


def _is_forbidden(character: str) -> bool:
    """Wildcards, control characters and Unicode's non-characters; see MQTT 5, section 1.5.4."""
    code = ord(character)
    is_non_character = 0xFDD0 <= code <= 0xFDEF or code & 0xFFFE == 0xFFFE
    return character in "+#" or code < 0x20 or 0x7F <= code <= 0x9F or is_non_character
