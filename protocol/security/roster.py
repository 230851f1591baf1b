"""The roster: the authority's records (certificates and revocations) that one node knows."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from zlib import crc32

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.ranges import Ranges

from .record import Record


class Roster:
    """An immutable set of verified records, so that the store's thread may read one too."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self._records = {each.encoded: each for each in sorted(records, key=lambda r: r.rank)}
        self.latest: dict[NodeId, Record] = {each.id: each for each in self}

    def __iter__(self) -> Iterator[Record]:
        """The records, oldest first."""
        return iter(self._records.values())

    def __len__(self) -> int:
        return len(self._records)

    def __contains__(self, encoded: bytes) -> bool:
        return encoded in self._records

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Roster) and self._records == other._records)

    def extended(self, records: Iterable[Record]) -> "Roster":
        new = [each for each in records if each.encoded not in self]
        return Roster([*self, *new]) if new else self

    def history(self, node: NodeId) -> list[Record]:
        return [each for each in self if each.id == node]

    def is_revoked(self, node: NodeId) -> bool:
        return (record := self.latest.get(node)) is not None and not record.keys

    @cached_property
    def serials(self) -> Ranges:
        return Ranges.of(each.serial for each in self)

    @cached_property
    def checksum(self) -> int:
        """Tells apart two rosters that have the same serial numbers."""
        return crc32(b"".join(self._records))

    @property
    def heard(self) -> int:
        """The serial number up to which no record is missing."""
        start, stop = self.serials.runs[0] if self._records else (0, 0)
        return stop - 1 if start == 1 else 0
