"""A link on which each end sends at its own rate, and what any medium does to a frame."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from random import Random
from typing import Any, TypeAlias

from .event_queue import EventQueue
from .parameters import Air, Condition, Fading

CARGO_BYTES = 320
"""A longer frame counts as a packet against a contact's limit. ACKs and greetings are shorter."""
LINGER_SECONDS = 0.1
"""A contact lasts this long, and a round trip, after one end has sent its last packet. That lets
the ACKs return and the other end finish, and is too short for a node to blame its MTU."""
_FORGOTTEN_AFTER_HOLDS = 100


class Loss(StrEnum):
    """Every reason for which the air discards a frame."""

    QUEUE_FULL = "queue_full"
    NOISE = "noise"
    COLLISION = "collision"
    OUT_OF_RANGE = "out_of_range"
    CONTACT_SPENT = "contact_spent"
    SPARE_REPAIR = "spare_repair"


Receiver: TypeAlias = Callable[["Station", Any], object]
"""Is given the sender, and whatever that sent. It may not send anything within the call."""


@dataclass(slots=True, eq=False)
class Station:
    """One end."""

    place: int
    air: Air
    receive: Receiver
    busy_until: float = -inf
    allowance: float = inf
    audience: list["Station"] = field(default_factory=list)


class _Fade:
    """One pair's level, with chances of its own: it is the same whatever the traffic draws."""

    def __init__(self, fading: Fading, chance: Random) -> None:
        self._fading = fading
        self._chance = chance
        self._loss = 0.0
        self._until = -inf

    def loss(self, now: float) -> float:
        fading = self._fading
        if now > self._until + _FORGOTTEN_AFTER_HOLDS * fading.most_hold:
            self._until = now  # idle time costs nothing
        while now >= self._until:
            (self._loss,) = self._chance.choices(fading.losses, fading.chances)
            self._until += self._chance.uniform(fading.least_hold, fading.most_hold)
        return self._loss


class Medium:
    def __init__(self, event_queue: EventQueue, seed: str) -> None:
        self.stations: list[Station] = []
        self.is_open = True
        self.on_spent: Callable[[int], object] = lambda _contact: None
        self.flow_of: Callable[[Any], int] = lambda _frame: 0  # two simulated nodes have just one
        self.frames = self.bytes = 0  # that went on the air
        self.drops: Counter[Loss] = Counter()
        self._event_queue = event_queue
        self._seed = seed
        self._chance = Random(seed)
        self._fades: dict[tuple[int, int, Fading], _Fade] = {}
        self._deaf: frozenset[tuple[int, int]] = frozenset()
        self._contact = self._spent_contact = 0
        self._breaks = 0  # a frame does not outlive one

    def join(self, air: Air, receive: Receiver) -> Station:
        station = Station(len(self.stations), air, receive, audience=list(self.stations))
        for other in self.stations:
            other.audience.append(station)
        self.stations.append(station)
        return station

    def apply(self, condition: Condition) -> None:
        if condition.deaf != self._deaf:
            self._deaf = condition.deaf
            for one in self.stations:
                heard_by = (s for s in self.stations if (one.place, s.place) not in self._deaf)
                one.audience = [other for other in heard_by if other is not one]
        for station, air in zip(self.stations, condition.airs, strict=True):
            station.air = air
            if condition.contact != self._contact:
                station.allowance = condition.packets
        self._contact = condition.contact
        if self.is_open and not condition.is_open:
            self._break()
        self.is_open = condition.is_open

    def send(self, sender: Station, to: Station | None, size: int, tos: int, data: Any) -> None:
        """With no addressee, the frame is for all who hear."""
        if not self.is_open:
            self.drops[Loss.OUT_OF_RANGE] += 1
        elif not sender.allowance and size > CARGO_BYTES:
            self.drops[Loss.CONTACT_SPENT] += 1
        else:
            self._queue(sender, to, size, tos, data)

    def tally(self) -> dict[str, Any]:
        drops = {str(reason): count for reason, count in sorted(self.drops.items())}
        return {"frames": self.frames, "bytes": self.bytes, "drops": drops}

    def _queue(self, sender: Station, to: Station | None, size: int, tos: int, data: Any) -> None:
        air, start = sender.air, self._event_queue.now
        if sender.busy_until > start:
            if (sender.busy_until - start) * air.bytes_per_second + size > air.queue_limit:
                self.drops[Loss.QUEUE_FULL] += 1
                return
            start = sender.busy_until
        sender.busy_until = start + size / air.bytes_per_second
        self._radiate(sender.busy_until, sender, to, size, data)
        if size > CARGO_BYTES:
            sender.allowance -= 1
            if not sender.allowance:
                round_trip = sum(each.air.delay + each.air.jitter for each in self.stations)
                end = sender.busy_until + round_trip + LINGER_SECONDS
                self._event_queue.at(end, self._end_contact, self._contact)

    def _radiate(
        self, left_at: float, sender: Station, to: Station | None, size: int, data: Any
    ) -> None:
        self.frames += 1
        self.bytes += size
        air, draw = sender.air, self._chance.random
        if to and self._deaf and (sender.place, to.place) in self._deaf:
            self.drops[Loss.OUT_OF_RANGE] += 1
            return
        for receiver in (to,) if to else sender.audience:
            loss = (
                self._fade(sender, receiver, air.fading).loss(left_at) if air.fading else air.loss
            )
            if loss and draw() < loss:
                self.drops[Loss.NOISE] += 1
                continue
            arrival = left_at + air.delay + (air.jitter and air.jitter * draw())
            if arrival == self._event_queue.now and self.is_open:
                receiver.receive(sender, data)
            else:
                self._event_queue.at(arrival, self._arrive, self._breaks, sender, receiver, data)
            if air.duplication and draw() < air.duplication:
                arrival = left_at + air.delay + air.jitter * draw()
                self._event_queue.at(arrival, self._arrive, self._breaks, sender, receiver, data)

    def _arrive(self, breaks: int, sender: Station, receiver: Station, data: Any) -> None:
        if breaks == self._breaks and self.is_open:
            receiver.receive(sender, data)
        else:
            self.drops[Loss.OUT_OF_RANGE] += 1

    def _fade(self, sender: Station, receiver: Station, fading: Fading) -> _Fade:
        """Both directions fade together."""
        low, high = sorted((sender.place, receiver.place))
        if (low, high, fading) not in self._fades:
            self._fades[low, high, fading] = _Fade(fading, Random(f"{self._seed} {low} {high}"))
        return self._fades[low, high, fading]

    def _end_contact(self, contact: int) -> None:
        if contact == self._contact != self._spent_contact:
            self._spent_contact = contact
            self.on_spent(contact)
            self._break()

    def _break(self) -> None:
        self.is_open = False
        self._breaks += 1
        for station in self.stations:
            station.busy_until = -inf
