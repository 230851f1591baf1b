"""Collects the side effects of a transaction, which count only if the transaction commits."""

from collections import Counter
from collections.abc import Callable

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event, StoreNews
from ferryd.protocol.wire.parcel import TransferId


class Effects:
    """Events and drop counts to report to the node, and file operations to run after the commit."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.drops: Counter[Drop] = Counter()
        self.withdrawn: set[TransferId] = set()  # files whose chunks the node need not send
        self.after_commit: list[Callable[[], None]] = []

    def emit(self, event: Event) -> None:
        self.events.append(event)

    def warn(self, text: str) -> None:
        self.emit(StoreNews(text))

    def drop(self, reason: Drop, count: int = 1) -> None:
        if count:
            self.drops[reason] += count

    def mark_withdrawn(self, transfer: TransferId) -> None:
        self.withdrawn.add(transfer)

    def run_after_commit(self, action: Callable[[], None]) -> None:
        self.after_commit.append(action)

    def take_from(self, other: "Effects") -> None:
        """Move the events, drop counts and withdrawn files from `other` to here, and clear
        `other`."""
        self.events += other.events
        self.drops += other.drops
        self.withdrawn |= other.withdrawn
        other.clear()

    def clear(self) -> None:
        """Forget all effects. The containers are replaced, not emptied, so a caller may keep
        them."""
        self.events, self.drops, self.withdrawn, self.after_commit = [], Counter(), set(), []
