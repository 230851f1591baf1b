"""Turns a run's history into the periods in which each hop could carry bytes, and at what rate.

A *hop* is one direction between two nodes of a link. A *window* is a period in which the hop is
open and both of its nodes are running.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from heapq import heappop, heappush
from itertools import pairwise
from math import inf
from typing import NamedTuple

from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.testbed.channel.parameters import SIFS_SECONDS, LinkCondition, LinkProfile
from ferryd.testbed.channel.payload import frames_for, path_bytes_for
from ferryd.testbed.history import Downtime, History
from ferryd.testbed.scenario.model import Link, Scenario

_MESSAGE_BYTES = 60_000
"""A hop's payload rate is that of messages of this size. They are so large that only the headers
of frames count, so the bound does not depend on how a router cuts files into chunks."""

_frames_for = cache(frames_for)
_path_bytes_for = cache(path_bytes_for)


class Window(NamedTuple):
    """A period in which a hop is open, at one rate."""

    start: float
    end: float
    bytes_per_second: float  # of payload
    delay: float
    contact: int  # the serial number of the link's contact
    contact_bytes: float  # the most payload in all windows of that contact together


@dataclass(frozen=True, slots=True, eq=False)
class Hop:
    sender: int  # nodes go by their numbers
    receiver: int
    airtime: tuple[int, int]  # hops with the same value take turns: those of a shared channel
    carries: CargoClass
    windows: list[Window]
    # The same with the drops of a flickering link bridged, and the contact's volume as a limit.
    visits: list[Window]


def windows_from(windows: list[Window], seconds: float) -> Iterator[Window]:
    """Yield the windows that end after `seconds`."""
    first = bisect_right(windows, seconds, key=lambda window: window.end)
    return (windows[index] for index in range(first, len(windows)))


class Network:
    """The hops, quotas and wipes of one run, from its start to `horizon`."""

    def __init__(self, scenario: Scenario, history: History, end: float) -> None:
        self.horizon = min(end, history.full_at)
        self.quotas = {node.number: node.settings.quota_bytes for node in scenario.nodes}
        self.wipes = {
            node: [each.start for each in downtimes if each.is_wiped]
            for node, downtimes in history.downtimes.items()
        }
        cut = {each.link for each in scenario.cuts}
        self.hops = [
            self._hop(link, history, sender, receiver, is_cut=link.number in cut)
            for link in scenario.links
            for sender, receiver in link.hops()
            if link.may_link(sender, receiver)
        ]
        self._hops_from: defaultdict[int, list[Hop]] = defaultdict(list)
        for hop in self.hops:
            self._hops_from[hop.sender].append(hop)
        self._standing = {link.number for link in scenario.links if not link.is_scheduled}

    def first_arrivals(self, source: int, start: float, priority: CargoClass) -> dict[int, float]:
        """Return the earliest time at which one byte could reach each node that it can reach."""
        reached: dict[int, float] = {}
        frontier = [(start, source)]
        while frontier:
            now, node = heappop(frontier)
            if node in reached:
                continue
            reached[node] = now
            for hop in self._hops_from[node]:
                if hop.carries >= priority and hop.receiver not in reached:
                    arrival = _first_arrival(hop, now)
                    if arrival < inf:
                        heappush(frontier, (arrival, hop.receiver))
        return reached

    def is_connected(self, source: int, destination: int, seconds: float) -> bool:
        """Whether links without a schedule join two nodes at this time, through running nodes."""
        reached, frontier = {source}, [source]
        while frontier:
            for hop in self._hops_from[frontier.pop()]:
                if hop.airtime[0] in self._standing and hop.receiver not in reached:
                    window = next(windows_from(hop.windows, seconds), None)
                    if window and window.start <= seconds:
                        reached.add(hop.receiver)
                        frontier.append(hop.receiver)
        return destination in reached

    def _hop(
        self, link: Link, history: History, sender: int, receiver: int, *, is_cut: bool
    ) -> Hop:
        ends = link.ends[sender].number, link.ends[receiver].number
        changes = [(0.0, link.first_condition()), *history.conditions.get(link.number, ())]
        windows = list(_open_windows(link, changes, sender, receiver, self.horizon))
        visits = windows if is_cut else list(_bridged(windows))
        for node in ends:
            if downtimes := history.downtimes.get(node):
                windows, visits = (list(_without(each, downtimes)) for each in (windows, visits))
        airtime = link.number, 0 if link.is_shared else sender
        return Hop(*ends, airtime, link.carries, windows, visits)


def _first_arrival(hop: Hop, now: float) -> float:
    best = inf
    for window in windows_from(hop.windows, now):
        if window.start >= best:
            break
        if (arrival := max(window.start, now) + window.delay) < window.end:
            best = min(best, arrival)
    return best


def _open_windows(
    link: Link, changes: list[tuple[float, LinkCondition]], sender: int, receiver: int, end: float
) -> Iterator[Window]:
    frames = _frames_for(_MESSAGE_BYTES, link.mtu)[0]
    for (start, condition), (stop, _) in pairwise([*changes, (end, changes[-1][1])]):
        if not condition.is_open or (sender, receiver) in condition.out_of_range:
            continue
        profile = condition.profiles[sender]
        # Total loss stops the data even if it is only in the reverse direction, which ACKs need.
        is_lost = profile.mean_loss >= 1 or condition.profiles[receiver].mean_loss >= 1
        if start < min(stop, end) and not is_lost:
            rate = _payload_rate(link, profile)
            limit = link.packets * _MESSAGE_BYTES / frames
            yield Window(start, min(stop, end), rate, profile.delay, condition.contact, limit)


def _payload_rate(link: Link, profile: LinkProfile) -> float:
    """Return the payload bytes a second of one hop. On a channel each frame also takes the shortest
    wait that any class may have. Back-off and ACKs are left out, so that no run can do better.
    On a serial line, so are headers and the duty cycle."""
    if link.serial:
        return profile.bytes_per_second * (1 - profile.mean_loss)
    frames, size = _frames_for(_MESSAGE_BYTES, link.mtu)
    if link.path:
        size = _path_bytes_for(_MESSAGE_BYTES, link.mtu, link.path.mode)
    seconds = size / profile.bytes_per_second
    if contention := link.contention:
        slots = min(access.aifs for access in contention.classes)
        seconds += frames * (SIFS_SECONDS + slots * contention.slot)
    return _MESSAGE_BYTES * (1 - profile.mean_loss) / seconds if seconds else inf


def _bridged(windows: list[Window]) -> Iterator[Window]:
    """Join the windows into which flicker has cut each contact. The contact's volume is kept, so
    this only lets bytes cross sooner within it."""
    index = 0
    while index < len(windows):
        first, last, up = windows[index], windows[index], 0.0
        # The fields after the times are equal only within one contact, at one rate.
        while index < len(windows) and windows[index][2:] == first[2:]:
            last, index = windows[index], index + 1
            up += last.end - last.start
        if last is first:
            yield first
        else:
            volume = min(first.contact_bytes, up * first.bytes_per_second)
            yield first._replace(end=last.end, contact_bytes=volume)


def _without(windows: Iterable[Window], downtimes: list[Downtime]) -> Iterator[Window]:
    """Yield the parts of `windows` in which a node is running. Even a restart splits a window."""
    first = 0
    for window in windows:
        while first < len(downtimes) and downtimes[first].end <= window.start:
            first += 1
        start, index = window.start, first
        while index < len(downtimes) and downtimes[index].start < window.end:
            if start < downtimes[index].start:
                yield window._replace(start=start, end=downtimes[index].start)
            start, index = downtimes[index].end, index + 1
        if start < window.end:
            yield window._replace(start=start)
