"""Puts flows back in order, where each thing names the one before it in its flow."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from math import inf
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")


class _Held(NamedTuple, Generic[T]):
    thing: T
    since: float
    before: Hashable


class ReorderBuffer(Generic[T]):
    """Past either limit, a thing is released without waiting further for the one before it."""

    def __init__(self, seconds: float, most: int, release: Callable[[T], object]) -> None:
        self._hold_seconds = seconds
        self.held: OrderedDict[Hashable, _Held[T]] = OrderedDict()  # by place, oldest first
        self._most = most
        self._release = release
        self._follower: dict[Hashable, Hashable] = {}

    @property
    def due_at(self) -> float:
        return next(iter(self.held.values())).since + self._hold_seconds if self.held else inf

    def hold_for(self, seconds: float) -> None:
        """Change how long an item may wait, also for those that wait already."""
        self._hold_seconds = seconds

    def release(self, place: Hashable, thing: T) -> None:
        """This one, and those that have waited for it."""
        self._release(thing)
        while self._follower and (place := self._follower.pop(place, None)) in self.held:
            self._release(self.held.pop(place).thing)

    def hold(self, now: float, place: Hashable, thing: T, before: Hashable) -> None:
        self.held[place] = _Held(thing, now, before)
        self._follower[before] = place
        if len(self.held) > self._most:
            self._stop_waiting(next(iter(self.held)))

    def flush(self, now: float) -> float:
        """Release what has waited long enough. Returns when to be called again."""
        while self.held and now >= self.due_at:
            self._stop_waiting(next(iter(self.held)))
        return self.due_at

    def _stop_waiting(self, place: Hashable) -> None:
        """Give up on the gap that this one waits for, which may lie several back."""
        while (before := self.held[place].before) in self.held:
            place = before
        self._follower.pop(before, None)
        self.release(place, self.held.pop(place).thing)
