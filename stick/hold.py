"""The hold: the files that a stick carries, as one node can read them."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.security.identity import Keys, key_fingerprint
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.wire.codec import RejectedError

from . import files
from .files import Header, Label
from .folder import MAX_FILES, Medium

FIRST_READ_BYTES = 512
"""How much of each file is read for its label. That is enough unless it lists many transfers."""


class Item(NamedTuple):
    """One file."""

    name: str
    size: int
    key: bytes  # the network key under which it is sealed
    label: Label


class Hold:
    """A stick that cannot be written to is still unloaded. So the first error of a write is only
    kept, in `fault`, and nothing is changed after it."""

    def __init__(self, medium: Medium, keys: Keys) -> None:
        self.fault: OSError | None = None
        self.drops: Counter[Drop] = Counter()  # counts files
        self.foreign = 0  # the files under another network key, which are left alone
        self.later = 0  # the files of a later format, likewise
        self._medium = medium
        self._keys = {key_fingerprint(key): key for key in keys}
        self._items: dict[str, Item] = {}
        self._unread = medium.names()
        self._names = {name.upper() for name in self._unread}  # FAT ignores letter case

    def __iter__(self) -> Iterator[Item]:
        return iter(list(self._items.values()))

    def read_labels(self) -> None:
        for name in self._unread:
            try:
                self._read_label(name)
            except RejectedError as rejected:
                self.discard(name, rejected.reason)

    def _read_label(self, name: str) -> None:
        start, size = self._read(name, FIRST_READ_BYTES)
        header = Header.read(start)
        if header.version != files.VERSION:
            self.later += 1
        elif not (key := self._keys.get(header.key_mark)):
            self.foreign += 1
        elif size != header.size:
            raise RejectedError(Drop.DAMAGED)
        else:
            if header.label_end > len(start):
                start, _ = self._read(name, header.label_end)
            self._items[name] = Item(name, size, key, files.open_label(key, start))

    def _read(self, name: str, count: int) -> tuple[bytes, int]:
        try:
            return self._medium.read(name, count)
        except OSError:  # if the whole stick has gone, removing the file will show that
            raise RejectedError(Drop.DAMAGED) from None

    def body(self, item: Item) -> bytes:
        """Raises RejectedError if the file is damaged or altered."""
        return files.open_body(item.key, item.label, self._read(item.name, item.size)[0])

    def room(self) -> int:
        return 0 if self.fault or len(self._names) >= MAX_FILES else self._medium.room()

    def add(self, key: bytes, trust: Trust, label: Label, body: bytes = b"") -> Item | None:
        """Write a file. Returns None if it does not fit."""
        if self.fault or len(self._names) >= MAX_FILES:
            return None
        label, data = files.seal(key, trust, label, body)
        while (name := f"{trust.random(4).hex().upper()}.FRY") in self._names:
            pass
        try:
            if not self._medium.write(name, data):
                return None
        except OSError as error:
            self.fault = error
            return None
        self._names.add(name)
        item = self._items[name] = Item(name, len(data), key, label)
        return item

    def remove(self, name: str) -> None:
        self._items.pop(name, None)
        self._names.discard(name.upper())
        try:
            if not self.fault:
                self._medium.remove(name)
        except OSError as error:
            self.fault = error

    def discard(self, name: str, why: Drop) -> None:
        """Remove a file that is of no use. Its author still has whatever it held."""
        self.drops[why if why is not Drop.MALFORMED else Drop.DAMAGED] += 1
        self.remove(name)

    def set_aside(self, name: str, why: Drop) -> None:
        """Leave a file on the stick, unread, for a node that can judge it."""
        self.drops[why] += 1
        del self._items[name]
