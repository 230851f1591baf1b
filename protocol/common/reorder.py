"""A reorder buffer for many flows, in which each item names its predecessor in its own flow."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from math import inf
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class _Held(NamedTuple, Generic[T]):
    item: T
    since: float  # when the item began to wait
    predecessor: Hashable  # the key of the item that must be released first


class ReorderBuffer(Generic[T]):
    """Holds each item until its predecessor has been released.

    An item is released out of order once it has waited for `seconds`, or when it is the oldest of
    more than `max_held`.
    """

    def __init__(self, seconds: float, max_held: int, release: Callable[[T], object]) -> None:
        self._hold_seconds = seconds
        self.held: OrderedDict[Hashable, _Held[T]] = OrderedDict()  # by key, oldest first
        self._max_held = max_held
        self._release = release
        # Each held item's key, by its predecessor's key.
        self._successor: dict[Hashable, Hashable] = {}

    @property
    def due_at(self) -> float:
        return next(iter(self.held.values())).since + self._hold_seconds if self.held else inf

    def hold_for(self, seconds: float) -> None:
        """Change how long an item may wait, including the items that are already held."""
        self._hold_seconds = seconds

    def release(self, key: Hashable, item: T) -> None:
        """Release an item, and then the chain of held items that waited for it."""
        self._release(item)
        while self._successor and (key := self._successor.pop(key, None)) in self.held:
            self._release(self.held.pop(key).item)

    def hold(self, now: float, key: Hashable, item: T, predecessor: Hashable) -> None:
        self.held[key] = _Held(item, now, predecessor)
        self._successor[predecessor] = key
        if len(self.held) > self._max_held:
            self._stop_waiting(next(iter(self.held)))

    def flush(self, now: float) -> float:
        """Release what has waited long enough. Returns when to be called again."""
        while self.held and now >= self.due_at:
            self._stop_waiting(next(iter(self.held)))
        return self.due_at

    def _stop_waiting(self, key: Hashable) -> None:
        """Skip the gap that blocks this item. The gap may lie several held items further back."""
        while (predecessor := self.held[key].predecessor) in self.held:
            key = predecessor
        self._successor.pop(predecessor, None)
        self.release(key, self.held.pop(key).item)
