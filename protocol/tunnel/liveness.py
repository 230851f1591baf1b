"""Failure detection for one path: when to probe it, and when it counts as stalled or down.

A *stalled* path has just stopped answering probes, and is sent no data. A *metered* path costs
money to use. RTO is the path's retransmission timeout.
"""

from enum import Enum, auto
from math import inf

from ferryd.protocol.link.rtt import RttEstimator

IDLE_PROBE_SECONDS = 1.0
"""The interval between probes of an idle path. It bounds how long a failure goes unnoticed, and
keeps a NAT mapping alive."""
METERED_IDLE_PROBE_SECONDS = 10.0
"""The interval between probes of an idle metered path: longer to save traffic, yet short enough to
keep a NAT mapping alive."""
MIN_PROBE_SECONDS = 0.02
"""The shortest interval between unanswered probes, so that a path with a low RTT is not flooded."""
MAX_PROBE_SECONDS = 0.25
"""Unanswered probes back off to this interval, or to a quarter of the retransmission timeout (RTO)
if that is longer. It bounds how late the end of a short outage is noticed."""
STALL_SECONDS = 0.1
"""A path is stalled once probes have gone unanswered for this long, and for one RTO. The time is
short because a false alarm only moves traffic to the other paths."""
DOWN_SECONDS = 1.0
"""The shortest silence after which a path is down. The time outlasts a signal fade, since going
down is logged and starts new handshakes."""
DOWN_TIMEOUTS = 4
"""A path is down only after this many RTOs of silence, so a long RTT is not taken for a failure."""
DOWN_PROBES = 6
"""A path is down only after this many unanswered probes, so that a pause in our own process is not
blamed on the path."""


class PathState(Enum):
    """How far a path can be relied on. Any ACK with new information restores UP."""

    UP = auto()
    STALLED = auto()  # the path gets no data, and other paths resend what it had in flight
    DOWN = auto()  # as STALLED, but the failure is also reported, and new handshakes start


UP = PathState.UP  # an alias, since every flush tests it and enum lookups are slow
DOWN = PathState.DOWN  # an alias, since enum lookups are slow


class PathLiveness:
    """Schedules a path's probes, and derives its state from how long they go unanswered."""

    def __init__(self, now: float, rtt: RttEstimator, *, is_metered: bool) -> None:
        self._rtt = rtt
        self._idle_seconds = METERED_IDLE_PROBE_SECONDS if is_metered else IDLE_PROBE_SECONDS
        self._is_waiting = False  # whether a datagram that we sent still awaits its ACK
        self._probes = 0  # probes sent since an ACK became overdue
        self._probing_since = inf
        self.probe_at = now
        self.state = UP

    def sent(self, now: float) -> None:
        """Note that a datagram has been sent which the peer must acknowledge."""
        if not self._is_waiting:
            self._is_waiting, self.probe_at = True, now + self._rtt.timeout

    def acked(self, now: float, oldest_sent_at: float | None) -> None:
        """Note an ACK with new information. `oldest_sent_at` is when the oldest datagram that is
        still in flight was sent."""
        self._probes, self._probing_since = 0, inf
        self.state = UP
        self._is_waiting = oldest_sent_at is not None
        if oldest_sent_at is None:
            self.probe_at = now + self._idle_seconds
        else:
            self.probe_at = max(oldest_sent_at + self._rtt.timeout, now + self._min_interval())

    def probed(self, now: float) -> None:
        """Update the state and schedule the next probe. Call it just before a probe is sent."""
        if not self._is_waiting:
            return
        timeout = self._rtt.timeout
        self._probes += 1
        self._probing_since = min(self._probing_since, now)
        silence = now - self._probing_since
        if self._probes >= DOWN_PROBES and silence >= max(DOWN_SECONDS, DOWN_TIMEOUTS * timeout):
            self.state = DOWN
        elif self._probes > 2 and silence >= max(timeout, STALL_SECONDS):
            self.state = PathState.STALLED
        else:
            self.state = UP
        interval = max(self._min_interval(), min(silence / 4, MAX_PROBE_SECONDS))
        self.probe_at = now + max(interval, self._idle_seconds * (self.state is DOWN))

    def _min_interval(self) -> float:
        return max(self._rtt.timeout / 4, MIN_PROBE_SECONDS)
