"""What is remembered from one datagram to the next. However long the capture, it has a limit."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

MAX_REMEMBERED = 16384
"""In each table: of names, boots, sessions, endpoints, and messages that have been joined."""
MAX_UNJOINED_BYTES = 32_000_000
_BOOKKEEPING_BYTES = 500
"""What CPython spends on a waiting piece beside its data, rounded up."""

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class Recent(Generic[_Key, _Value]):
    """A table in which the entry that has gone unused for longest makes way."""

    def __init__(self) -> None:
        self._entries: OrderedDict[_Key, _Value] = OrderedDict()

    def get(self, key: _Key) -> _Value | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def put(self, key: _Key, value: _Value) -> None:
        self._entries[key] = value
        self._entries.move_to_end(key)
        if len(self._entries) > MAX_REMEMBERED:
            self._entries.popitem(last=False)


class Joiner:
    """Joins each whole once, from pieces in any order. The oldest that waits makes way."""

    def __init__(self) -> None:
        self._waiting: OrderedDict[Hashable, dict[int, bytes]] = OrderedDict()
        self._joined: Recent[Hashable, bool] = Recent()
        self._bytes = 0
        self._given_up = 0

    @property
    def incomplete(self) -> int:
        return len(self._waiting) + self._given_up

    def add(self, name: Hashable, place: int, count: int, data: bytes) -> bytes | None:
        """Returns the whole, if this piece completes it."""
        key = name, count
        if place >= count or self._joined.get(key) or place in self._waiting.get(key, ()):
            return None
        pieces = self._waiting.setdefault(key, {})
        pieces[place] = data
        self._bytes += len(data) + _BOOKKEEPING_BYTES
        if len(pieces) == count:
            self._forget(key)
            self._joined.put(key, True)
            return b"".join(pieces[at] for at in range(count))
        while self._bytes > MAX_UNJOINED_BYTES:
            self._forget(next(iter(self._waiting)))
            self._given_up += 1
        return None

    def _forget(self, key: Hashable) -> None:
        self._bytes -= sum(
            len(each) + _BOOKKEEPING_BYTES for each in self._waiting.pop(key).values()
        )
