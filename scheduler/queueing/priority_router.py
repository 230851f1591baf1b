"""The dissertation's two-priority queue ahead of a bottleneck: a FIFO and a LIFO for each flow.

Data waits in the FIFO. FEC repair packets wait in the LIFO, and leave only when no flow has data,
so they use only spare airtime. The newest repairs leave first, since those for an older FEC block
are no longer useful.
"""

from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from .access_class import BACKGROUND, TOS_BYTES

T = TypeVar("T")

MAX_FLOWS = 256
"""The most flows with queued packets, at each priority. It bounds memory; the packets of further
flows are dropped."""


def is_low_priority(tos: int) -> bool:
    """Return whether a TOS byte has the IP precedence of the background priority."""
    return tos >> 5 == TOS_BYTES[BACKGROUND] >> 5


@dataclass(slots=True)
class _Queue(Generic[T]):
    items: deque[tuple[int, T]] = field(default_factory=deque)  # (size, item), oldest first
    size: int = 0  # bytes


class PriorityRouter(Generic[T]):
    """Strict priority between data and repairs, and round robin by packet among the flows."""

    def __init__(self) -> None:
        self._fifos: OrderedDict[Hashable, _Queue[T]] = OrderedDict()  # next turn first; none empty
        self._lifos: OrderedDict[Hashable, _Queue[T]] = OrderedDict()

    def __bool__(self) -> bool:
        return bool(self._fifos or self._lifos)

    def push(
        self, flow: Hashable, item: T, size: int, limit: float, *, is_low_priority: bool
    ) -> int:
        """Queue an item, and return how many items were dropped to stay within `limit` bytes.

        An empty queue takes an item of any size. A full one drops what it would have served last:
        the FIFO its newest item, the LIFO its oldest.
        """
        queues = self._lifos if is_low_priority else self._fifos
        if flow not in queues and len(queues) >= MAX_FLOWS:
            return 1
        queue, dropped = queues.get(flow) or queues.setdefault(flow, _Queue()), 0
        while queue.items and queue.size + size > limit:
            if not is_low_priority:
                return 1
            queue.size -= queue.items.popleft()[0]
            dropped += 1
        queue.items.append((size, item))
        queue.size += size
        return dropped

    def pop(self) -> tuple[int, T]:
        """Remove the next item to send. Returns its size and the item."""
        queues = self._fifos or self._lifos
        flow, queue = queues.popitem(last=False)
        size, item = queue.items.popleft() if queues is self._fifos else queue.items.pop()
        queue.size -= size
        if queue.items:
            queues[flow] = queue
        return size, item
