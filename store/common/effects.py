"""Where the parts of the store leave what comes of a transaction."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event, StoreNews
from ferryd.protocol.wire.parcel import TransferId


@dataclass(slots=True)
class Effects:
    events: list[Event] = field(default_factory=list)
    drops: Counter[Drop] = field(default_factory=Counter)
    withdrawn: set[TransferId] = field(default_factory=set)
    afterwards: list[Callable[[], None]] = field(default_factory=list)  # once it is committed

    def drop(self, reason: Drop, count: int = 1) -> None:
        if count:
            self.drops[reason] += count

    def warn(self, text: str) -> None:
        self.events.append(StoreNews(text))

    def move_to(self, other: "Effects") -> None:
        other.events += self.events
        other.drops += self.drops
        other.withdrawn |= self.withdrawn
        self.clear()

    def clear(self) -> None:
        self.events, self.drops, self.withdrawn, self.afterwards = [], Counter(), set(), []
