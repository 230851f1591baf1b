"""Everything that waits for one destination."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import Generic, Protocol, TypeAlias, TypeVar


class Cargo(Protocol):
    """What a backlog needs to know of the things in it."""

    expires: float

    @property
    def size(self) -> int:
        """Bytes of memory that it occupies."""

    @property
    def count(self) -> int:
        """The packets that it stands for."""


C = TypeVar("C", bound=Cargo)

Source: TypeAlias = bytes | int | None
"""Where cargo came from: a neighbour's id, the number of a local flow, or None for cargo taken
back from a link that failed."""


class Lane(deque[C]):
    __slots__ = ("packets",)
    packets: int


class Backlog(Generic[C]):
    """One FIFO lane per source. Lanes take turns.

    So a ping does not wait behind a bulk transfer, nor local traffic behind a mobile's cargo.
    """

    __slots__ = ("lanes", "packets", "size")

    def __init__(self) -> None:
        self.lanes: OrderedDict[Source, Lane[C]] = OrderedDict()  # in turn order, none empty
        self.packets = 0
        self.size = 0

    def push(self, source: Source, cargo: C, *, at_head: bool = False) -> None:
        lane = self.lanes.get(source)
        if lane is None:
            lane = self.lanes[source] = Lane()
            lane.packets = 0
        if at_head:
            lane.appendleft(cargo)
        else:
            lane.append(cargo)
        lane.packets += cargo.count
        self.packets += cargo.count
        self.size += cargo.size

    def pop(self, source: Source) -> C:
        """Take the head of a lane, and send the lane to the back of the turn."""
        self.lanes.move_to_end(source)
        return self._removed(source, self.lanes[source].popleft())

    def pop_newest(self, source: Source) -> C:
        return self._removed(source, self.lanes[source].pop())

    def length(self, source: Source) -> int:
        lane = self.lanes.get(source)
        return lane.packets if lane else 0

    def pop_expired(self, now: float) -> Iterator[C]:
        """Take what has expired at the heads of the lanes."""
        for source, lane in list(self.lanes.items()):
            while lane and lane[0].expires <= now:
                yield self._removed(source, lane.popleft())

    def next_expiry(self) -> float:
        return min((lane[0].expires for lane in self.lanes.values()), default=float("inf"))

    def _removed(self, source: Source, cargo: C) -> C:
        lane = self.lanes[source]
        if not lane:
            del self.lanes[source]
        lane.packets -= cargo.count
        self.packets -= cargo.count
        self.size -= cargo.size
        return cargo
