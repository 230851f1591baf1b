"""Decides when a node advertises fresh vitals, which also shows the network that it is alive.

Every entry (link-state advertisement) crosses every link. So the interval is set by the size of the
whole directory and by the slowest link in it.
"""

from collections.abc import Iterable
from math import inf

from ferryd.protocol.wire.vitals import Vitals

from .directory import Directory
from .distribution import MESSAGE_OVERHEAD_BYTES

SHARE = 0.001
"""The share of the slowest link or contact that all heartbeats together take: a tenth of the budget
for gossip."""
SLOW_LINK_RATE = 10_000.0
"""The bytes a second below which heartbeats take only a tenth of SHARE. Such a link is a radio
whose airtime costs power, or is limited by law."""
MIN_SECONDS = 5.0
"""The shortest interval. Each heartbeat costs a commit on every node."""
USUAL_SECONDS = 3600.0
"""The interval on a network that has been running for long, unless some mobile comes more often."""
MAX_SECONDS = 86400.0
"""The longest interval, however slow the links. The budget for gossip still limits each of
those."""
UPTIME_SHARE = 1 / 16
"""After a start, the interval is this share of the time since, so that whoever sets a network up
sees fresh figures."""
PROBLEM_SPEEDUP = 10
"""A change in the node's problems is advertised this many times sooner than the share allows."""
NOTABLE_BYTES = 65536
"""A size counts as changed once it has doubled or halved, with this much added to both values."""


class Heartbeat:
    def __init__(self, now: float, directory: Directory) -> None:
        self.vitals: Vitals | None = None  # as advertised
        self._directory = directory
        self._started_at = self._beat_at = now

    def offer(self, now: float, vitals: Vitals, own_rates: Iterable[float]) -> bool:
        """Take fresh vitals, if they are due. Returns whether they were. `own_rates` are the bytes
        a second of this node's channels."""
        if self.vitals and now < self._beat_at + self._interval(self.vitals, vitals, own_rates):
            return False
        self.vitals, self._beat_at = vitals, now
        return True

    def _interval(self, old: Vitals, new: Vitals, own_rates: Iterable[float]) -> float:
        measures = [entry.node.measures for entry in self._directory if entry.node.measures]
        contacts = [each for m in measures for each in m.contacts.values() if each.gap]
        links = [*own_rates, *(each.rate for m in measures for each in m.links.values())]
        rates = [rate / 10 if rate < SLOW_LINK_RATE else rate for rate in links]
        rates += [each.volume / each.gap for each in contacts]
        size = sum(len(entry.encoded) + MESSAGE_OVERHEAD_BYTES for entry in self._directory)
        affordable = min(size / (SHARE * min(filter(None, rates), default=inf)), MAX_SECONDS)
        if new.problems != old.problems:
            return max(affordable / PROBLEM_SPEEDUP, MIN_SECONDS)
        if _differ(old.disk_free, new.disk_free) or _differ(old.waiting_bytes, new.waiting_bytes):
            return max(affordable, MIN_SECONDS)
        uptime = self._beat_at - self._started_at
        wanted = min(UPTIME_SHARE * uptime, USUAL_SECONDS, *(each.gap for each in contacts))
        return max(affordable, wanted, MIN_SECONDS)


def _differ(one: int, other: int) -> bool:
    return max(one, other) + NOTABLE_BYTES > 2 * (min(one, other) + NOTABLE_BYTES)
