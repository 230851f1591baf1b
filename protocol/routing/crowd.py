"""Gossip on a crowded channel: entries travel in beacons, so that one broadcast serves all hearers.

An *entry* is a link-state advertisement. One that was heard on the channel is passed on there only
if some of our neighbours cannot have heard it, as with OLSR's relays. Broadcasts are not
acknowledged, so each beacon also has a digest of its sender's directory. A node that stays behind a
neighbour's digest *pulls*: it sends that neighbour a summary, and gets what it lacks.
"""

from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.common.settings import Role
from ferryd.protocol.link.base import Link
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.wire.gossip import ENTRY_OVERHEAD_BYTES, GOSSIP_BYTES, Digest, Gossip

from .directory import Directory

ENTRY_BYTES_PER_NODE = 10
"""About how much longer an entry, with its beacon, is for each neighbour of its node."""
MAX_CALM_WAITS = 16
"""A pull waits for the channel's gossip to pause, since that may bring what we lack. It waits for
at most this many rounds of gossip, which is longer than the largest crowd takes to link."""
MAX_FRUITLESS_PULLS = 10
"""The wait before a pull doubles for each pull that has not caught us up, up to this many times. A
neighbour may hold an entry that we refuse, such as one that we take to be too old."""
MAX_BEACON_ENTRIES = 255  # the most that the count in a beacon's gossip holds


@dataclass(slots=True)
class _Waiting:
    """An entry that is to be broadcast."""

    at: float  # the earliest time
    is_urgent: bool
    senders: set[NodeId] = field(default_factory=set)  # who has sent it on this channel


class Crowd:
    """The gossip of one interface."""

    def __init__(
        self, here: NodeId, directory: Directory, budget: ControlBudget, random: RandomBytes
    ) -> None:
        self.links: dict[Link, None] = {}  # all of the interface's links, as an ordered set
        self.budget = budget
        self._here = here
        self._directory = directory
        self._random = random
        self._waiting: dict[NodeId, _Waiting] = {}
        # The earliest time of any waiting entry, for the urgent ones and for the others.
        self._earliest = {True: inf, False: inf}
        self._changed_at = -inf  # when a link last began, or gossip brought news
        self._behind_since = inf
        self._ahead: tuple[Link, Digest] | None = None  # the last neighbour seen to be ahead of us
        self._pull_delay = 0.0  # random, in rounds of gossip, so that a crowd does not pull at once
        self._fruitless_pulls = 0

    @property
    def _round_seconds(self) -> float:
        """The time in which every node on the channel can broadcast its entry."""
        return self.budget.surge_seconds(100 + ENTRY_BYTES_PER_NODE * self.budget.nodes)

    def add_link(self, now: float, link: Link) -> None:
        self.links[link], self._changed_at = None, now

    def remove_link(self, link: Link) -> None:
        del self.links[link]
        if self._ahead and self._ahead[0] is link:
            self._ahead = None

    # Broadcasting

    def add(self, now: float, node: NodeId, sender: NodeId | None, *, is_urgent: bool) -> None:
        """Have an entry broadcast. If it came from `sender` on this channel, it first waits a
        random time, in which another node may pass it on."""
        before = self._waiting.get(node)
        is_urgent = is_urgent or bool(before and before.is_urgent)
        waiting = self._waiting[node] = _Waiting(now, is_urgent)
        if sender:
            waiting.senders.add(sender)
            waiting.at += fraction(self._random) * self._round_seconds
            self._changed_at = now
            if not self._is_needed(node, waiting):
                del self._waiting[node]
        self._find_earliest()

    def heard_again(self, node: NodeId, sender: NodeId) -> None:
        if waiting := self._waiting.get(node):
            waiting.senders.add(sender)

    def due_at(self) -> float:
        """When a beacon should be sent for the sake of a waiting entry."""
        if not self._waiting:
            return inf
        return min(
            max(at, self.budget.gossip_at(is_urgent=is_urgent))
            for is_urgent, at in self._earliest.items()
        )

    def drop_needless(self, now: float) -> None:
        """Forget the entries that are due, but that every neighbour should have heard by now."""
        for node, waiting in list(self._waiting.items()):
            if waiting.at <= now and not self._is_needed(node, waiting):
                del self._waiting[node]
        self._find_earliest()

    def take(self, now: float, space: int, used: int) -> tuple[Gossip | None, list[NodeId]]:
        """Returns the gossip for a beacon that takes `used` bytes without it, and the nodes whose
        entries can never fit in `space`."""
        may_send = {each: self.budget.gossip_at(is_urgent=each) <= now for each in (True, False)}
        due = [(n, w) for n, w in self._waiting.items() if w.at <= now and may_send[w.is_urgent]]
        due.sort(key=lambda row: (row[0] != self._here, not row[1].is_urgent))
        left, entries, too_large = space - GOSSIP_BYTES, list[bytes](), []
        for node, _ in due[:MAX_BEACON_ENTRIES]:
            entry = self._directory.get(node)
            body = entry.encode(now) if entry else b""
            if (size := ENTRY_OVERHEAD_BYTES + len(body)) > space - GOSSIP_BYTES:
                too_large.append(node)
            elif size > left:
                continue
            elif body:
                entries.append(body)
                left -= size
            del self._waiting[node]
        if due:
            self.budget.spend_on_gossip(now, used + space - left, is_urgent=due[0][1].is_urgent)
            self._find_earliest()
        if self._here in self._waiting and not entries:
            return None, too_large  # the digest would make all the others pull what has to wait
        return Gossip(self._directory.digest, tuple(entries)), too_large

    def _is_needed(self, node: NodeId, waiting: _Waiting) -> bool:
        """Is there a neighbour that none of the entry's senders has a link with? A mobile does not
        list whom it hears, so what it has sent is left to pulls."""
        unreached = {link.neighbour for link in self.links if link.is_in_crowd}
        unreached -= {node, *waiting.senders}
        for sender in waiting.senders:
            if entry := self._directory.get(sender):
                if entry.node.role is Role.MOBILE:
                    return False
                unreached.difference_update(entry.node.links, entry.node.contacts)
        return bool(unreached)

    def _find_earliest(self) -> None:
        for is_urgent in self._earliest:
            times = (each.at for each in self._waiting.values() if each.is_urgent == is_urgent)
            self._earliest[is_urgent] = min(times, default=inf)

    # Pulling

    def note_digest(self, now: float, link: Link, digest: Digest) -> None:
        ours = self._directory.digest
        if digest.is_ahead_of(ours):
            if not self._ahead:
                self._behind_since, self._pull_delay = now, fraction(self._random)
            self._ahead = link, digest
        elif digest == ours:
            self._fruitless_pulls = 0

    def pull_at(self) -> float:
        if not self._ahead:
            return inf
        seconds = self._round_seconds
        calm_at = min(self._changed_at + seconds, self._behind_since + MAX_CALM_WAITS * seconds)
        wait = seconds * (self._pull_delay + (1 << self._fruitless_pulls) - 1)
        return max(max(calm_at, self._behind_since) + wait, self.budget.gossip_at(is_urgent=True))

    def take_pull(self) -> Link | None:
        """The link to pull from, unless we have caught up meanwhile."""
        ahead, self._ahead = self._ahead, None
        if not (ahead and ahead[1].is_ahead_of(self._directory.digest)):
            return None
        self._fruitless_pulls = min(self._fruitless_pulls + 1, MAX_FRUITLESS_PULLS)
        return ahead[0]

    def note_pull_helped(self) -> None:
        self._fruitless_pulls = 0
