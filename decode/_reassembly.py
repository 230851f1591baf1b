"""The dissector's state between datagrams: an LRU table and a reassembly buffer, both bounded."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, TypeVar

MAX_REMEMBERED = 16384
"""The most entries in each table: of names, node instance ids, sessions, endpoints and reassembled
messages. It bounds the memory for a long capture; with too few, the dissector would forget which
nodes an active session belongs to."""
MAX_REASSEMBLY_BYTES = 32_000_000
"""The most memory for fragments that await reassembly. Fragments of messages that the capture holds
only in part would otherwise accumulate for ever."""
_BOOKKEEPING_BYTES = 500
"""CPython's overhead for one stored fragment, on top of its data, rounded up."""

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class LruTable(Generic[_Key, _Value]):
    """A bounded table that evicts the least recently used entry."""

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


class Reassembler:
    """Reassembles each message once, from fragments in any order. When the buffer is full, the
    oldest incomplete message is evicted."""

    def __init__(self) -> None:
        self._waiting: OrderedDict[Hashable, dict[int, bytes]] = OrderedDict()
        self._completed: LruTable[Hashable, bool] = LruTable()
        self._bytes = 0
        self._evicted = 0  # how many incomplete messages have been evicted

    @property
    def incomplete(self) -> int:
        return len(self._waiting) + self._evicted

    def add(self, name: Hashable, position: int, count: int, data: bytes) -> bytes | None:
        """Store fragment `position` of `count`. Return the message if it is now complete."""
        key = name, count
        if position >= count or self._completed.get(key) or position in self._waiting.get(key, ()):
            return None
        fragments = self._waiting.setdefault(key, {})
        fragments[position] = data
        self._bytes += len(data) + _BOOKKEEPING_BYTES
        if len(fragments) == count:
            self._forget(key)
            self._completed.put(key, True)
            return b"".join(fragments[at] for at in range(count))
        while self._bytes > MAX_REASSEMBLY_BYTES:
            self._forget(next(iter(self._waiting)))
            self._evicted += 1
        return None

    def _forget(self, key: Hashable) -> None:
        self._bytes -= sum(
            len(each) + _BOOKKEEPING_BYTES for each in self._waiting.pop(key).values()
        )
