"""What a node remembers of its interfaces while they are down, and how it rides out flicker.

At the edge of radio range, an interface loses its carrier and regains it several times in one visit
of a mobile (data mule). Each new link would cost a handshake, and whatever was in flight. So where
an interface has flickered before, its contacts are kept through the next short break.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import Any

from ferryd.protocol.common.events import CloseReason
from ferryd.scheduler.routing.visits import Session, longest_flicker, summarise

from .interface import RadioInterface
from .udp_provider import Habits, UdpProvider

SESSIONS_KEPT = 32
"""How many of an interface's periods with a carrier are remembered: a few visits with flicker."""
HOLD_FACTOR = 2.0
"""Contacts are kept for this many times the longest flicker that the interface has had."""


@dataclass(slots=True)
class _Carrier:
    changed_at: float
    sessions: deque[Session] = field(default_factory=lambda: deque(maxlen=SESSIONS_KEPT))
    habits: Habits = field(default_factory=Habits)  # as the interface's last links showed them


class Carriers:
    def __init__(self) -> None:
        self.due_at = inf  # when `expire` must next be called
        self._carriers: dict[str, _Carrier] = {}
        # The interfaces that are kept through a break, each with the end of its hold.
        self._held: dict[str, tuple[RadioInterface[Any], float]] = {}

    def came_up(self, now: float, interface: str) -> RadioInterface[Any] | None:
        """Returns the interface as it was, if it has been kept through the break."""
        carrier = self._carriers.setdefault(interface, _Carrier(now))
        carrier.sessions.append(Session(now - carrier.changed_at, 0.0))
        carrier.changed_at = now
        radio, _ = self._held.pop(interface, (None, 0.0))
        if radio:
            radio.carrier_returned(now)
        return radio

    def habits(self, interface: str) -> Habits:
        carrier = self._carriers[interface]
        sessions = list(carrier.sessions)
        unbroken = summarise(sessions).unbroken if longest_flicker(sessions) else inf
        return carrier.habits._replace(unbroken_seconds=unbroken)

    def went_down(self, now: float, radio: RadioInterface[Any], why: CloseReason) -> None:
        """End an interface's links, now or after a hold."""
        carrier = self._carriers[radio.interface]
        carrier.sessions[-1] = carrier.sessions[-1]._replace(seconds=now - carrier.changed_at)
        carrier.changed_at = now
        hold = HOLD_FACTOR * longest_flicker(list(carrier.sessions))
        are_contacts = all(link.is_contact for link in radio.links.values())
        if hold and are_contacts and why is CloseReason.INTERFACE_DOWN:
            radio.interrupt(now)
            self._held[radio.interface] = radio, now + hold
            self.due_at = min(self.due_at, now + hold)
        else:
            self._close(now, radio, why)

    def expire(self, now: float, *, ends_all: bool = False) -> None:
        """End the links of the interfaces that have not come back in time."""
        for interface, (radio, until) in list(self._held.items()):
            if now >= until or ends_all:
                del self._held[interface]
                self._close(now, radio, CloseReason.INTERFACE_DOWN)
        self.due_at = min((until for _, until in self._held.values()), default=inf)

    def _close(self, now: float, radio: RadioInterface[Any], why: CloseReason) -> None:
        radio.close(now, why)
        if isinstance(radio.provider, UdpProvider):
            self._carriers[radio.interface].habits = radio.provider.habits
        if why is CloseReason.RECONFIGURED:
            del self._carriers[radio.interface]
