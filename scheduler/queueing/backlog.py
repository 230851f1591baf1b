"""Everything that waits for one destination."""

from collections import OrderedDict, deque
from collections.abc import Hashable, Iterator
from typing import Generic, Protocol, TypeVar


class Queueable(Protocol):
    """What a backlog needs to know of the things in it."""

    expires: float

    @property
    def size(self) -> int:
        """Bytes of memory that it occupies."""

    @property
    def count(self) -> int:
        """The packets that it stands for."""


C = TypeVar("C", bound=Queueable)

S = TypeVar("S", bound=Hashable)


class SubQueue(deque[C]):
    __slots__ = ("packets",)
    packets: int


class Backlog(Generic[S, C]):
    """One FIFO lane per source. Lanes take turns.

    So a ping does not wait behind a bulk transfer, nor local traffic behind a mobile's cargo.
    """

    __slots__ = ("packets", "size", "subqueues")

    def __init__(self) -> None:
        self.subqueues: OrderedDict[S, SubQueue[C]] = OrderedDict()  # in turn order, none empty
        self.packets = 0
        self.size = 0

    def push(self, source: S, cargo: C, *, at_head: bool = False) -> None:
        subqueue = self.subqueues.get(source)
        if subqueue is None:
            subqueue = self.subqueues[source] = SubQueue()
            subqueue.packets = 0
        if at_head:
            subqueue.appendleft(cargo)
        else:
            subqueue.append(cargo)
        subqueue.packets += cargo.count
        self.packets += cargo.count
        self.size += cargo.size

    def pop(self, source: S) -> C:
        """Take the head of a lane, and send the lane to the back of the turn."""
        self.subqueues.move_to_end(source)
        return self._removed(source, self.subqueues[source].popleft())

    def pop_newest(self, source: S) -> C:
        return self._removed(source, self.subqueues[source].pop())

    def length(self, source: S) -> int:
        subqueue = self.subqueues.get(source)
        return subqueue.packets if subqueue else 0

    def pop_expired(self, now: float) -> Iterator[C]:
        """Take what has expired at the heads of the lanes."""
        for source, subqueue in list(self.subqueues.items()):
            while subqueue and subqueue[0].expires <= now:
                yield self._removed(source, subqueue.popleft())

    def next_expiry(self) -> float:
        return min(
            (subqueue[0].expires for subqueue in self.subqueues.values()), default=float("inf")
        )

    def _removed(self, source: S, cargo: C) -> C:
        subqueue = self.subqueues[source]
        if not subqueue:
            del self.subqueues[source]
        subqueue.packets -= cargo.count
        self.packets -= cargo.count
        self.size -= cargo.size
        return cargo
