"""A full-duplex link, and the impairments that every medium applies: loss, delay, duplication.

A medium is the model of one link or shared channel. A contact is a period in which a link is up. A
scenario may give contacts a packet limit: the most data frames that each end may send in one
contact.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from math import inf
from random import Random
from typing import Any, TypeAlias

from .event_queue import EventQueue
from .parameters import Fading, LinkCondition, LinkProfile

MAX_CONTROL_FRAME_BYTES = 320
"""A frame longer than this counts against a contact's packet limit. ACKs and handshake datagrams
are shorter, so they still pass once the limit is reached."""
LINGER_SECONDS = 0.1
"""A contact lasts this long, plus a round trip, after one end has reached its packet limit. That
lets the ACKs return and the other end finish. Much longer, and a node would take the loss of only
its large frames for an MTU problem."""
_MAX_IDLE_HOLDS = 100
"""Fading restarts with a fresh loss level if a link has been idle for this many times
`Fading.max_hold`. Otherwise the next frame would have to draw every level of the idle time."""


class FrameDrop(StrEnum):
    """Every reason for which a medium drops a frame. The values are keys in the JSON summary."""

    QUEUE_FULL = "queue_full"
    NOISE = "noise"  # random loss, or fading
    COLLISION = "collision"
    OUT_OF_RANGE = "out_of_range"
    CONTACT_SPENT = "contact_spent"  # the sender has reached the contact's packet limit
    SPARE_REPAIR = "spare_repair"  # a priority router's queue of FEC repair packets overflowed
    TOO_LONG = "too_long"  # a KISS frame was over the modem's limit


@dataclass(slots=True, eq=False)
class Endpoint:
    """One node's attachment to a medium."""

    index: int  # position in `Medium.endpoints`
    profile: LinkProfile
    receive: "Receiver"
    busy_until: float = -inf  # when the last frame in the transmit queue will have left
    packets_left: float = inf  # data frames that this end may still send in the current contact
    sent_bytes: int = 0
    listeners: list["Endpoint"] = field(default_factory=list)  # endpoints in range of this one


Receiver: TypeAlias = Callable[[Endpoint, Any], object]
"""The callback for an arriving frame, given the sender and the data. It must not send anything
before it returns."""


class _FadingProcess:
    """The fading process of one pair of endpoints. It has its own random generator, so the
    traffic's random draws do not change it."""

    def __init__(self, fading: Fading, rng: Random) -> None:
        self._fading = fading
        self._rng = rng
        self._loss = 0.0
        self._until = -inf  # when the next loss level is drawn

    def loss(self, now: float) -> float:
        fading = self._fading
        if now > self._until + _MAX_IDLE_HOLDS * fading.max_hold:
            self._until = now
        while now >= self._until:
            (self._loss,) = self._rng.choices(fading.losses, fading.chances)
            self._until += self._rng.uniform(fading.min_hold, fading.max_hold)
        return self._loss


class Medium:
    """A link on which each end sends at its own rate, from a drop-tail queue. Subclasses replace
    the queueing."""

    def __init__(self, event_queue: EventQueue, seed: str) -> None:
        self.endpoints: list[Endpoint] = []
        self.is_open = True
        self._on_spent: Callable[[int], object] = lambda _contact: None
        self._flow_of: Callable[[Any], int] = lambda _frame: 0
        self.frames = self.bytes = 0  # totals transmitted, including frames lost on the way
        self.airtime = 0.0  # seconds of transmission, with what is queued; summed over the ends
        self.drops: Counter[FrameDrop] = Counter()
        self._event_queue = event_queue
        self._seed = seed
        self._rng = Random(seed)
        self._fades: dict[tuple[int, int, Fading], _FadingProcess] = {}
        self._out_of_range: frozenset[tuple[int, int]] = frozenset()
        self._contact = self._spent_contact = 0
        # Counts the times that the link has gone down. A frame in flight is lost if this changes.
        self._down_count = 0

    def call_when_spent(self, callback: Callable[[int], object]) -> None:
        """Register `callback`, which gets the number of each contact that ends by reaching its
        packet limit."""
        self._on_spent = callback

    def classify_flows(self, flow_of: Callable[[Any], int]) -> None:
        """Set the function that maps a frame to its flow, for a medium with per-flow queues. By
        default all frames belong to one flow."""
        self._flow_of = flow_of

    def count_out_of_range(self) -> None:
        """Count a frame that the emulator dropped because its destination was unknown or down."""
        self.drops[FrameDrop.OUT_OF_RANGE] += 1

    def join(self, profile: LinkProfile, receive: Receiver) -> Endpoint:
        """Attach a new endpoint, in range of all the others."""
        endpoint = Endpoint(len(self.endpoints), profile, receive, listeners=list(self.endpoints))
        for other in self.endpoints:
            other.listeners.append(endpoint)
        self.endpoints.append(endpoint)
        return endpoint

    def apply(self, condition: LinkCondition) -> None:
        """Apply the link's new state: whether it is up, which ends are in range, and their rates
        and impairments. A new contact resets each end's packet limit."""
        if condition.out_of_range != self._out_of_range:
            self._out_of_range = condition.out_of_range
            for one in self.endpoints:
                in_range = (
                    s for s in self.endpoints if (one.index, s.index) not in self._out_of_range
                )
                one.listeners = [other for other in in_range if other is not one]
        for endpoint, profile in zip(self.endpoints, condition.profiles, strict=True):
            endpoint.profile = profile
            if condition.contact != self._contact:
                endpoint.packets_left = condition.packets
        self._contact = condition.contact
        if self.is_open and not condition.is_open:
            self._go_down()
        self.is_open = condition.is_open

    def send(self, sender: Endpoint, to: Endpoint | None, size: int, tos: int, data: Any) -> None:
        """Send a frame of `size` bytes to one endpoint, or broadcast it if `to` is None."""
        if not self.is_open:
            self.drops[FrameDrop.OUT_OF_RANGE] += 1
        elif not sender.packets_left and size > MAX_CONTROL_FRAME_BYTES:
            self.drops[FrameDrop.CONTACT_SPENT] += 1
        else:
            self._enqueue(sender, to, size, tos, data)

    def counters(self, names: Sequence[str] = ()) -> dict[str, Any]:
        """The totals so far. `names` are those of the endpoints' nodes, in order."""
        sent = (endpoint.sent_bytes for endpoint in self.endpoints)
        return {
            "frames": self.frames,
            "bytes": self.bytes,
            "airtime": max(self.airtime - self._airtime_ahead(), 0.0),
            "sent_bytes": dict(zip(names, sent, strict=False)),
            "drops": {str(reason): count for reason, count in sorted(self.drops.items())},
        }

    def _airtime_ahead(self) -> float:
        """The part of `airtime` that is still to come."""
        return sum(max(each.busy_until - self._event_queue.now, 0.0) for each in self.endpoints)

    def _enqueue(
        self, sender: Endpoint, to: Endpoint | None, size: int, tos: int, data: Any
    ) -> None:
        profile, start = sender.profile, self._event_queue.now
        if sender.busy_until > start:
            if (sender.busy_until - start) * profile.bytes_per_second + size > profile.queue_limit:
                self.drops[FrameDrop.QUEUE_FULL] += 1
                return
            start = sender.busy_until
        sender.busy_until = start + size / profile.bytes_per_second
        self._transmit(sender.busy_until, sender, to, size, data)
        self._count_against_contact(sender, size)

    def _count_against_contact(self, sender: Endpoint, size: int) -> None:
        """Count a frame that has just been queued against the contact's packet limit."""
        if size > MAX_CONTROL_FRAME_BYTES:
            sender.packets_left -= 1
            if not sender.packets_left:
                round_trip = sum(
                    each.profile.delay + each.profile.jitter for each in self.endpoints
                )
                end = sender.busy_until + round_trip + LINGER_SECONDS
                self._event_queue.at(end, self._end_contact, self._contact)

    def _transmit(
        self, left_at: float, sender: Endpoint, to: Endpoint | None, size: int, data: Any
    ) -> None:
        """Apply loss, delay and duplication to a frame whose last bit leaves at `left_at`."""
        self.frames += 1
        self.bytes += size
        sender.sent_bytes += size
        profile, draw = sender.profile, self._rng.random
        self.airtime += size / profile.bytes_per_second
        if to and self._out_of_range and (sender.index, to.index) in self._out_of_range:
            self.drops[FrameDrop.OUT_OF_RANGE] += 1
            return
        for receiver in (to,) if to else sender.listeners:
            loss = (
                self._fade(sender, receiver, profile.fading).loss(left_at)
                if profile.fading
                else profile.loss
            )
            if loss and draw() < loss:
                self.drops[FrameDrop.NOISE] += 1
                continue
            arrival = left_at + profile.delay + (profile.jitter and profile.jitter * draw())
            if arrival == self._event_queue.now and self.is_open:
                receiver.receive(sender, data)
            else:
                self._event_queue.at(
                    arrival, self._arrive, self._down_count, sender, receiver, data
                )
            if profile.duplication and draw() < profile.duplication:
                arrival = left_at + profile.delay + profile.jitter * draw()
                self._event_queue.at(
                    arrival, self._arrive, self._down_count, sender, receiver, data
                )

    def _arrive(self, down_count: int, sender: Endpoint, receiver: Endpoint, data: Any) -> None:
        if down_count == self._down_count and self.is_open:
            receiver.receive(sender, data)
        else:
            self.drops[FrameDrop.OUT_OF_RANGE] += 1

    def _fade(self, sender: Endpoint, receiver: Endpoint, fading: Fading) -> _FadingProcess:
        """Return the fading process between two endpoints, which both directions share."""
        low, high = sorted((sender.index, receiver.index))
        if (low, high, fading) not in self._fades:
            self._fades[low, high, fading] = _FadingProcess(
                fading, Random(f"{self._seed} {low} {high}")
            )
        return self._fades[low, high, fading]

    def _end_contact(self, contact: int) -> None:
        """End a contact that has reached its packet limit, unless it has already ended."""
        if contact == self._contact != self._spent_contact:
            self._spent_contact = contact
            self._on_spent(contact)
            self._go_down()

    def _go_down(self) -> None:
        self.is_open = False
        self._down_count += 1
        for endpoint in self.endpoints:
            endpoint.busy_until = -inf
