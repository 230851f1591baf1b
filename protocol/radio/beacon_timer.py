"""When an interface sends its beacons: often after a change, and seldom while nothing changes.

Much as in the Trickle algorithm, a change resets the interval, which then doubles up to a limit.
The budget for control traffic sets a floor under the interval, and the floor wins.

A *beacon* is a neighbour-discovery hello. A *mobile* is a data mule, and a *contact* is its
temporary link with a gateway.
"""

from enum import Enum, auto
from math import inf

from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.link.budget import SEARCH_SHARE, SURGE_SHARE, ControlBudget
from ferryd.protocol.link.heard_table import RETRY_SHARE

MIN_BEACON_SECONDS = 0.05
"""The interval just after a change. It is short, so that one lost beacon hardly delays a link."""
MOBILE_BEACON_SECONDS = 0.2
"""The longest beacon interval on a mobile. Time spent on discovery is lost from a contact, so it is
short."""
ALERT_BEACON_SECONDS = 0.4
"""The longest interval while the interface has no neighbour or has lately lost one, or while
packets are queued. It trades airtime for finding a next hop quickly."""
ALERT_AFTER_LOSS_SECONDS = 60.0
"""How long ALERT_BEACON_SECONDS applies after a link has ended, since the neighbour may return. The
end of a contact does not count."""
SETTLED_BEACON_SECONDS = 3.0
"""The interval once there are neighbours and no queued packets, until IDLE_SHARE lengthens it.
The interval does not grow past this while we hear a node that cannot link with us, so that the
other node hears enough beacons to diagnose the fault. It is also the longest interval on a channel
of unknown rate, where it takes a quarter of 1,200 bit/s."""
IDLE_SHARE = 1 / 32
"""The interval on an idle interface, as a share of the time since the last change or the last
beacon from a node without a session. It reaches MAX_BEACON_SECONDS after 32 minutes."""
MAX_BEACON_SECONDS = 60.0
"""The longest interval that the budget does not force. Only an idle link relies on beacons to
detect a failure: a link in use misses its ACKs at once."""
UNKNOWN_RATE_GROWTH = 4
"""The factor by which the interval grows on a channel of unknown rate, in place of 2. Only three
beacons are then queued by the time that a slow channel has carried the first."""
CONTACT_SHARE = 0.06
"""The share of the channel for beacons at the start of a contact. The mobile may leave unnoticed
at any moment, and must then be found at its next stop."""
CONTACT_AGE_SHARE = 1 / 8
"""As a contact goes on, its keep-alives slow down to this share of its age, until they are within
the settled budget."""
UNANSWERED_AGE_SHARE = RETRY_SHARE
"""On a channel of known rate, a lone node's interval is as long as its search so far, until it is
within the settled budget. While a handshake is being tried, it is this share of that. Beacons
prompt the retries, so the two slow down together."""
JITTER_SHARE = 1 / 4
"""Each interval is changed at random by up to this share, so that nodes do not beacon in step."""


class DiscoveryState(Enum):
    """Whom an interface has found."""

    NOBODY = auto()
    UNANSWERING = auto()  # no link, and a handshake that is slow to finish
    CONTACT = auto()  # a contact, outside a crowd
    NEIGHBOURS = auto()


class BeaconTimer:
    def __init__(
        self,
        now: float,
        random: RandomBytes,
        budget: ControlBudget,
        min_seconds: float = 0.0,
        *,
        is_mobile: bool,
    ) -> None:
        """No two beacons are less than `min_seconds` apart."""
        self.due_at = now
        # The current interval in seconds, before jitter.
        self.interval = MIN_BEACON_SECONDS
        self._state = DiscoveryState.NOBODY
        self._sent_at = -inf
        self._held_until = -inf
        self._jitter = 0.0
        self._random = random
        self._budget = budget
        self._min_seconds = min_seconds
        self._is_mobile = is_mobile
        self._alert_until = -inf
        self._idle_since = now
        self._changed_at = now

    def reset(self, now: float) -> None:
        """Go back to the shortest interval, because something has changed."""
        self.interval, self._changed_at = MIN_BEACON_SECONDS, now
        self.note_activity(now, MIN_BEACON_SECONDS)

    def note_newcomer(self, now: float) -> None:
        """Reset, unless the rate is unknown: a burst of beacons could hold up the handshake."""
        if self._budget.known_rate:
            self.reset(now)

    def note_measured(self, now: float) -> None:
        """Reset, and stop waiting as if for a slow channel: its rate is now known."""
        self.reset(now)
        self._held_until = -inf

    def carrier_returned(self, now: float) -> None:
        """Without a link, send a beacon at once: the break has cut off the last one, or its
        answer."""
        self.reset(now)
        if self._state in (DiscoveryState.NOBODY, DiscoveryState.UNANSWERING):
            self.due_at, self._sent_at, self._held_until = now, -inf, -inf

    def make_way(self, now: float) -> None:
        """Keep beacons out of the way of a handshake that is under way."""
        is_hurried = self._is_mobile and self._state is not DiscoveryState.UNANSWERING
        unknown_seconds = 0.0 if is_hurried else SETTLED_BEACON_SECONDS
        self._held_until = now + (self._budget.handshake_rtt or unknown_seconds)

    def is_in_flight(self, now: float) -> bool:
        """Whether the last beacon is so recent that no answer could have come yet."""
        return now < self._sent_at + self._budget.handshake_rtt

    def note_state(self, state: DiscoveryState) -> None:
        if state in (DiscoveryState.CONTACT, DiscoveryState.NEIGHBOURS):
            self._held_until = -inf
        self._state = state

    def _floor(self) -> float:
        """The shortest interval after the last beacon that the budget allows."""
        budget, age = self._budget, self._sent_at - self._changed_at
        settled = budget.settled_beacon_seconds
        if self._state is DiscoveryState.NEIGHBOURS:
            # Two nodes that have each found a third may still have missed each other.
            is_pair = budget.nodes <= 2
            return (
                settled if is_pair else min(max(budget.beacon_seconds(SURGE_SHARE), age), settled)
            )
        if self._state is DiscoveryState.CONTACT:
            return min(max(budget.beacon_seconds(CONTACT_SHARE), CONTACT_AGE_SHARE * age), settled)
        searching = budget.beacon_seconds(SEARCH_SHARE)
        if not budget.known_rate:
            return (
                searching if budget.is_crowded or self._state is DiscoveryState.UNANSWERING else 0.0
            )
        lasting = budget.legal_beacon_seconds if self._is_mobile else settled
        age *= UNANSWERED_AGE_SHARE if self._state is DiscoveryState.UNANSWERING else 1
        return max(searching, min(age, lasting), self._min_seconds)

    @property
    def next_at(self) -> float:
        """When to send the next beacon: once it is due, and the medium has had time for others."""
        allowed_at = self._sent_at + self._floor() * (1 + self._jitter)
        return max(self.due_at, allowed_at, self._held_until)

    @property
    def advertised_interval(self) -> float:
        return max(self.interval, self._floor() * (1 + self._jitter))

    def note_activity(self, now: float, within: float = SETTLED_BEACON_SECONDS) -> None:
        """End the idle period, and have the next beacon sent within this many seconds."""
        self._idle_since = now
        self.due_at = min(self.due_at, now + within)

    def note_link_lost(self, now: float) -> None:
        self._alert_until = now + ALERT_AFTER_LOSS_SECONDS

    def postpone(self, now: float, seconds: float) -> None:
        """Put the next beacon off by the length of a pause, but by no more than one interval."""
        self.due_at = min(self.due_at + seconds, now + self.interval)
        self._sent_at = min(self._sent_at + seconds, now)
        self._changed_at = min(self._changed_at, self._sent_at)

    def schedule_next(self, now: float, *, needs_neighbours: bool) -> None:
        """Lengthen the interval, up to the limit that applies, and set the timer."""
        growth = 2
        if self._is_mobile:
            limit = MOBILE_BEACON_SECONDS
        elif not self._budget.known_rate:
            limit, growth = SETTLED_BEACON_SECONDS, UNKNOWN_RATE_GROWTH
        elif needs_neighbours or now < self._alert_until:
            limit = ALERT_BEACON_SECONDS
        else:
            idle_interval = IDLE_SHARE * (now - self._idle_since)
            limit = min(max(idle_interval, SETTLED_BEACON_SECONDS), MAX_BEACON_SECONDS)
        self.interval = min(growth * self.interval, limit)
        self._jitter = JITTER_SHARE * fraction(self._random)
        self.due_at, self._sent_at = now + self.interval * (1 - self._jitter), now
