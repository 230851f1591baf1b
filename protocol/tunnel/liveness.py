"""Watches a path for silence: when to ask for an ACK, and when to stop counting on the path."""

from math import inf

from ferryd.protocol.link.rtt import RttEstimator

IDLE_SECONDS = 1.0
METERED_IDLE_SECONDS = 10.0
"""An idle path is probed this often, which also keeps a NAT's mapping alive."""
QUICKEST_PROBE_SECONDS = 0.02
SLOWEST_PROBE_SECONDS = 0.25
"""Or a quarter of the timeout, if that is longer."""
DOUBT_SECONDS = 0.1
"""When probes have gone unanswered for this long, and for a timeout, other paths take over."""
DOWN_SECONDS = 1.0
DOWN_TIMEOUTS = 4
DOWN_PROBES = 6
"""After all of these the path is down. The last keeps it from the blame for our own pauses."""


class PathLiveness:
    def __init__(self, now: float, rtt: RttEstimator, *, is_metered: bool) -> None:
        self._rtt = rtt
        self._idle_seconds = METERED_IDLE_SECONDS if is_metered else IDLE_SECONDS
        self._is_waiting = False
        self._probes = 0
        self._probing_since = inf
        self.probe_at = now
        self.is_suspect = False
        self.is_down = False

    def sent(self, now: float) -> None:
        """Something that calls for an ACK."""
        if not self._is_waiting:
            self._is_waiting, self.probe_at = True, now + self._rtt.timeout

    def answered(self, now: float, oldest_sent_at: float | None) -> None:
        """An ACK has told of something new. What is still out was sent from that time on."""
        self._probes, self._probing_since = 0, inf
        self.is_suspect = self.is_down = False
        self._is_waiting = oldest_sent_at is not None
        if oldest_sent_at is None:
            self.probe_at = now + self._idle_seconds
        else:
            self.probe_at = max(oldest_sent_at + self._rtt.timeout, now + self._first_pause())

    def probed(self, now: float) -> None:
        """Call it before the probe is sent."""
        if not self._is_waiting:
            return
        timeout = self._rtt.timeout
        self._probes += 1
        self._probing_since = min(self._probing_since, now)
        silence = now - self._probing_since
        self.is_suspect = self._probes > 2 and silence >= max(timeout, DOUBT_SECONDS)
        is_long = silence >= max(DOWN_SECONDS, DOWN_TIMEOUTS * timeout)
        self.is_down = is_long and self._probes >= DOWN_PROBES
        pause = max(self._first_pause(), min(silence / 4, SLOWEST_PROBE_SECONDS))
        self.probe_at = now + max(pause, self._idle_seconds * self.is_down)

    def _first_pause(self) -> float:
        return max(self._rtt.timeout / 4, QUICKEST_PROBE_SECONDS)
