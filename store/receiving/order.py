"""Holds each complete transfer back until its predecessor has been delivered.

A file's predecessor is the version that its sender sent before it under the same name. That of a
piece of mail is the one before it on its topic.
"""

from heapq import heapify, heappop, heappush
from math import inf

from ferryd.protocol.wire.parcel import TransferId


class Waits:
    def __init__(self) -> None:
        self._predecessors: dict[TransferId, TransferId] = {}
        self._successors: dict[TransferId, set[TransferId]] = {}
        self._deadlines: list[tuple[float, TransferId]] = []  # a heap; some have stopped waiting

    def __contains__(self, transfer: TransferId) -> bool:
        return transfer in self._predecessors

    def add(self, transfer: TransferId, predecessor: TransferId, until: float = inf) -> None:
        """`until` is when the predecessor expires, if it has a lifetime."""
        self._predecessors[transfer] = predecessor
        self._successors.setdefault(predecessor, set()).add(transfer)
        if until < inf:
            if len(self._deadlines) > 2 * len(self._predecessors):
                self._deadlines = [each for each in self._deadlines if each[1] in self]
                heapify(self._deadlines)
            heappush(self._deadlines, (until, transfer))

    def discard(self, transfer: TransferId) -> None:
        if earlier := self._predecessors.pop(transfer, None):
            self._successors[earlier].discard(transfer)
            if not self._successors[earlier]:
                del self._successors[earlier]

    def release(self, predecessor: TransferId) -> list[TransferId]:
        """End the waits for a transfer that has been delivered, and return those that waited."""
        successors = sorted(self._successors.pop(predecessor, ()))
        for each in successors:
            del self._predecessors[each]
        return successors

    def deadline(self) -> float:
        while self._deadlines and self._deadlines[0][1] not in self:
            heappop(self._deadlines)
        return self._deadlines[0][0] if self._deadlines else inf

    def take_overdue(self, now: float) -> TransferId | None:
        """Return a transfer whose predecessor has expired by now."""
        return heappop(self._deadlines)[1] if self.deadline() <= now else None
