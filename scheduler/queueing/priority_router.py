"""The dissertation's router before a weak link: for each flow, a FIFO and a LIFO.

Data waits in the FIFO. Coded packets wait in the LIFO, and go only when no flow has data, so they
take only spare air; and the newest block's go first, since an older one's are of no more use.
"""

from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from .access_class import BACKGROUND, TOS_BYTES

T = TypeVar("T")

MAX_FLOWS = 256
"""That have something waiting, at each priority."""


def is_low(tos: int) -> bool:
    return tos >> 5 == TOS_BYTES[BACKGROUND] >> 5


@dataclass(slots=True)
class _Queue(Generic[T]):
    things: deque[tuple[int, T]] = field(default_factory=deque)  # and their sizes; oldest first
    size: int = 0


class PriorityRouter(Generic[T]):
    """Flows take turns by the packet."""

    def __init__(self) -> None:
        self._fifos: OrderedDict[Hashable, _Queue[T]] = OrderedDict()  # in turn order, none empty
        self._lifos: OrderedDict[Hashable, _Queue[T]] = OrderedDict()

    def __bool__(self) -> bool:
        return bool(self._fifos or self._lifos)

    def push(self, flow: Hashable, thing: T, size: int, limit: float, *, is_low: bool) -> int:
        """Returns how many were dropped to keep the queue within `limit` bytes, or one packet.
        Each drops what it would have served last: the FIFO its newest, the LIFO its oldest."""
        queues = self._lifos if is_low else self._fifos
        if flow not in queues and len(queues) >= MAX_FLOWS:
            return 1
        queue, dropped = queues.get(flow) or queues.setdefault(flow, _Queue()), 0
        while queue.things and queue.size + size > limit:
            if not is_low:
                return 1
            queue.size -= queue.things.popleft()[0]
            dropped += 1
        queue.things.append((size, thing))
        queue.size += size
        return dropped

    def pop(self) -> tuple[int, T]:
        """The next to go, after its size."""
        queues = self._fifos or self._lifos
        flow, queue = queues.popitem(last=False)
        size, thing = queue.things.popleft() if queues is self._fifos else queue.things.pop()
        queue.size -= size
        if queue.things:
            queues[flow] = queue
        return size, thing
