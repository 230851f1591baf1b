"""Builds and sends one interface's beacons (discovery hellos), with any gossip that waits."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Any

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.link.base import LinkListener
from ferryd.protocol.security.identity import Identity

from .beacon import FIXED_BYTES, Beacon, session_mark
from .beacon_timer import BeaconTimer
from .provider import FIRST_ATTEMPT, Attempt, LinkProvider
from .round_trips import RoundTrips


class Beaconer:
    def __init__(
        self,
        now: float,
        provider: LinkProvider[Any],
        identity: Identity,
        listener: LinkListener,
        round_trips: RoundTrips,
        indexes: Callable[[], list[bytes]],
    ) -> None:
        """`indexes` gives our ids of the sessions to list, the most important first."""
        self._is_mobile = identity.peer.role is Role.MOBILE
        self.timer = BeaconTimer(
            now,
            identity.random,
            provider.budget,
            provider.min_beacon_seconds,
            is_mobile=self._is_mobile,
        )
        self._provider = provider
        self._identity = identity
        self._listener = listener
        self._round_trips = round_trips
        self._indexes = indexes
        self._advertised: dict[NodeId, int] = {}  # the queue lengths in our last broadcast

    def has_news(self) -> bool:
        """Would a beacon tell a neighbour anything that the last one did not?"""
        has_gossip = self._listener.gossip_at(self._provider.interface) < inf
        return has_gossip or self._listener.backlogs() != self._advertised

    def next_at(self, now: float) -> float:
        """When to broadcast, or else to ask again. The node's reviews count on being woken at the
        timer's own pace, even while the budget holds beacons back."""
        timer = self.timer
        timer_at = timer.due_at if now < timer.due_at else min(timer.next_at, now + timer.interval)
        return min(timer_at, self._listener.gossip_at(self._provider.interface))

    def broadcast(self, now: float, *, has_links: bool) -> None:
        self._advertised = backlogs = self._listener.backlogs()
        self.timer.schedule_next(now, needs_neighbours=bool(backlogs) or not has_links)
        beacon, provider = self._beacon(backlogs), self._provider
        space = beacon.space(provider.datagram_bytes) - 1  # gossip needs the byte of flags
        used = len(self._identity.keys) * (provider.datagram_bytes - space + 8 * len(backlogs))
        provider.budget.note_beacon_sent(used)
        gossip = self._listener.take_gossip(now, provider.interface, space, used)
        beacon = replace(beacon, interval=self.timer.advertised_interval, gossip=gossip)
        self._send(now, None, beacon, FIRST_ATTEMPT)

    def send_to(self, now: float, to: Address, attempt: Attempt) -> None:
        self._send(now, to, self._beacon(self._listener.backlogs()), attempt)

    def _beacon(self, backlogs: dict[NodeId, int]) -> Beacon:
        max_marks = (self._provider.datagram_bytes - FIXED_BYTES) // 2
        return Beacon(
            self._identity.peer,
            self._identity.next_serial(),
            self.timer.advertised_interval,
            tuple(map(session_mark, self._indexes()[:max_marks])),
            backlogs,
            meets_mobiles=self._is_mobile,
        )

    def _send(self, now: float, to: Address | None, beacon: Beacon, attempt: Attempt) -> None:
        if not beacon.gossip:  # a beacon has room for one or the other
            beacon = replace(beacon, echo=self._round_trips.echo(now))
        for key in self._identity.keys:
            datagram = beacon.seal(key, self._provider.datagram_bytes)
            self._provider.send(now, to, datagram, attempt)
        self._round_trips.note_sent(now, beacon.serial, len(datagram))
