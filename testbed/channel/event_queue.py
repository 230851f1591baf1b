"""A discrete-event queue. The simulator jumps from event to event; the emulator waits for each."""

from collections.abc import Callable
from heapq import heappop, heappush
from math import inf
from typing import Any


class EventQueue:
    def __init__(self, now: float = 0.0) -> None:
        self.now = now
        self._entries: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._count = 0  # breaks ties, so that events for one instant keep their order

    @property
    def next_at(self) -> float:
        return self._entries[0][0] if self._entries else inf

    def at(self, when: float, action: Callable[..., object], *arguments: Any) -> None:
        self._count += 1
        heappush(self._entries, (when, self._count, action, arguments))

    def advance(self, end: float) -> None:
        """Run every event that is due by `end`, in order, and move `now` up to `end`."""
        entries = self._entries
        while entries and entries[0][0] <= end:
            self.now, _, action, arguments = heappop(entries)
            action(*arguments)
        self.now = max(self.now, end)
