"""The messages in which neighbours exchange their authority's certificates and revocations."""

from collections.abc import Iterable
from struct import Struct
from typing import NamedTuple

from .codec import Reader, RejectedError
from .ranges import Ranges

MAX_HOLDING_RANGES = 128
"""The most ranges of serial numbers in one message. Records beyond them are only sent
needlessly."""
_CHECKSUM = Struct("!I")  # the CRC-32 of all of a node's records
_LENGTH = Struct("!H")  # precedes each record


class Holdings(NamedTuple):
    """Which records a node has."""

    checksum: int
    serials: Ranges

    def encode(self) -> bytes:
        return _CHECKSUM.pack(self.checksum) + self.serials.encode(MAX_HOLDING_RANGES)

    @classmethod
    def decode(cls, body: bytes) -> "Holdings":
        reader = Reader(body)
        (checksum,), serials = reader.fields(_CHECKSUM), Ranges.decode(reader.rest())
        if len(serials.runs) > MAX_HOLDING_RANGES:
            raise RejectedError
        return cls(checksum, serials & Ranges.below(1 << 16))


def encode_records(records: Iterable[bytes]) -> bytes:
    return b"".join(_LENGTH.pack(len(each)) + each for each in records)


def decode_records(body: bytes) -> list[bytes]:
    reader, records = Reader(body), []
    while reader:
        records.append(reader.take(*reader.fields(_LENGTH)))
    return records
