"""Sends directory entries (link-state advertisements) to the neighbours that lack them.

New neighbours exchange summaries of their directories, and each sends the entries that the other
lacks. After that, every change is flooded, within the budget for control traffic: link by link, or
by broadcast in a *crowd*. An entry that changes again while it waits is sent once.
"""

from collections.abc import Iterable
from enum import IntEnum
from math import inf
from struct import Struct

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.gossip import Digest, Gossip

from .crowd import Crowd
from .directory import Directory

_SUMMARY_ROW = Struct(f"!{ID_BYTES}sI4s")  # a node's id, and its entry's version
MESSAGE_OVERHEAD_BYTES = 40
"""About what an entry costs on a link beside its own bytes and outer headers: its frame, and part
of a datagram and of an ACK."""


class Need(IntEnum):
    """Why a neighbour is to get an entry. The greater reason goes first."""

    ROUTINE = 0  # its metrics have changed
    URGENT = 1  # more than its metrics has changed
    ASKED = 2  # the neighbour's summary lacks it; no route works without, so it does not wait


class Distribution:
    def __init__(self, here: NodeId, directory: Directory, random: RandomBytes) -> None:
        self._here = here
        self._directory = directory
        self._random = random
        self._links: dict[Link, None] = {}  # as an ordered set
        # The nodes whose entries wait for each link. A link with none is left out.
        self._queues: dict[Link, dict[NodeId, Need]] = {}
        self._unsummarised: set[Link] = set()  # the links that have not had our summary
        # The interfaces that have been crowded. Their beacons keep a digest while they have links.
        self._crowds: dict[str, Crowd] = {}

    def link_began(self, now: float, link: Link, replaces: Link | None) -> None:
        """Send a summary, unless a crowd's other links on this interface keep us up to date."""
        waiting = self._queues.get(replaces, {}) if replaces else {}
        is_first = all(other.interface != link.interface for other in self._links)
        self._links[link] = None
        if crowd := self._crowds.get(link.interface) or self._found_crowd(now, link):
            crowd.add_link(now, link)
        if replaces:
            self.link_ended(replaces)
        if link.began_in_crowd and not is_first and not link.is_visit:
            self._unsummarised.add(link)
            for node, need in waiting.items():
                self._queue(link, node, need)
        else:
            self._send_summary(link)

    def link_ended(self, link: Link) -> None:
        del self._links[link]
        self._queues.pop(link, None)
        self._unsummarised.discard(link)
        if crowd := self._crowds.get(link.interface):
            crowd.remove_link(link)
            if not crowd.links:
                del self._crowds[link.interface]

    def _found_crowd(self, now: float, link: Link) -> Crowd | None:
        if not (link.budget and (link.began_in_crowd or link.is_in_crowd)):
            return None
        crowd = Crowd(self._here, self._directory, link.budget, self._random)
        for other in self._links:
            if other.interface == link.interface:
                crowd.add_link(now, other)
        self._crowds[link.interface] = crowd
        return crowd

    # What has changed

    def flood(self, now: float, node: NodeId, source: Link | None, *, is_urgent: bool) -> None:
        """Have a new entry sent to every neighbour but the one that it came from."""
        crowds = {}
        for link in self._links:
            if not link.is_in_crowd:
                self._queue(link, node, Need(is_urgent))
            elif link.interface not in crowds:
                crowds[link.interface] = self._crowds.get(link.interface) or self._found_crowd(
                    now, link
                )
        if source:
            self._unqueue(source, node)
        for interface, crowd in crowds.items():
            if crowd:
                sender = source.neighbour if source and source.interface == interface else None
                crowd.add(now, node, sender, is_urgent=is_urgent)

    def heard_again(self, node: NodeId, link: Link) -> None:
        """Note that a neighbour has our version of an entry."""
        self._unqueue(link, node)
        if crowd := self._crowds.get(link.interface):
            crowd.heard_again(node, link.neighbour)

    def note_taught(self, link: Link) -> None:
        """Note that a neighbour has sent us, alone, an entry that we lacked."""
        if crowd := self._crowds.get(link.interface):
            crowd.note_pull_helped()

    def summary_received(self, now: float, link: Link, body: bytes) -> None:
        """Queue the entries that the neighbour lacks, and then those that it has in an older
        version. A short contact may not last for all."""
        if len(body) % _SUMMARY_ROW.size:
            raise RejectedError
        theirs = {node: (count, boot) for node, count, boot in _SUMMARY_ROW.iter_unpack(body)}
        crowd = self._crowds.get(link.interface) if link.is_in_crowd else None
        for entry in sorted(self._directory, key=lambda entry: entry.id in theirs):
            if entry.id not in theirs or theirs[entry.id] < entry.version:
                self._queue(link, entry.id, Need.ASKED)
                if crowd and entry.id == self._here:
                    # A broadcast that collides is lost to all, and they need not all pull.
                    crowd.add(now, entry.id, None, is_urgent=True)
        if link in self._unsummarised and any(
            not (ours := self._directory.get(node)) or ours.version < version
            for node, version in theirs.items()
        ):
            self._send_summary(link)

    def ask_again(self, links: Iterable[Link]) -> None:
        """Have neighbours send the entries that we lack, among them any that we have refused."""
        for link in links:
            self._send_summary(link)

    def digest_received(self, now: float, link: Link, digest: Digest) -> None:
        if not (crowd := self._crowds.get(link.interface)) and link.budget:
            link.note_crowd()
            crowd = self._found_crowd(now, link)
        if crowd:
            crowd.note_digest(now, link, digest)

    # Sending

    def flush(self, now: float) -> float:
        """Send what the links and the budget allow. Returns when to be called again."""
        deadline = inf
        for crowd in self._crowds.values():
            if now >= crowd.due_at():
                crowd.drop_needless(now)
            if now >= crowd.pull_at() and (link := crowd.take_pull()):
                crowd.budget.spend_on_gossip(now, self._send_summary(link), is_urgent=True)
            deadline = min(deadline, crowd.pull_at())
        for link in list(self._queues):
            deadline = min(deadline, self._send_entries(now, link))
        return deadline

    def gossip_at(self, interface: str) -> float:
        return crowd.due_at() if (crowd := self._crowds.get(interface)) else inf

    def take_gossip(self, now: float, interface: str, space: int, used: int) -> Gossip | None:
        if not (crowd := self._crowds.get(interface)):
            return None
        gossip, too_large = crowd.take(now, space, used)
        for node in too_large:
            for link in crowd.links:
                self._queue(link, node, Need.URGENT)
        return gossip

    def _send_summary(self, link: Link) -> int:
        """Returns the summary's size."""
        rows = b"".join(_SUMMARY_ROW.pack(entry.id, *entry.version) for entry in self._directory)
        link.send_message(MessageType.SUMMARY, rows)
        self._unsummarised.discard(link)
        return len(rows)

    def _send_entries(self, now: float, link: Link) -> float:
        """Returns when the budget allows the next entry, or inf if it waits for nothing else."""
        queue = self._queues[link]
        if not link.has_control_room():
            return inf
        for node in sorted(queue, key=queue.__getitem__, reverse=True):
            need = queue[node]
            budget, is_urgent = None if need is Need.ASKED else link.budget, need is Need.URGENT
            if budget and (allowed_at := budget.gossip_at(is_urgent=is_urgent)) > now:
                return allowed_at
            self._unqueue(link, node)
            if entry := self._directory.get(node):
                link.send_message(MessageType.ENTRY, body := entry.encode(now))
                if budget:
                    size = len(body) + MESSAGE_OVERHEAD_BYTES
                    budget.spend_on_gossip(now, size, is_urgent=is_urgent)
            if not link.has_control_room():
                break
        return inf

    def _queue(self, link: Link, node: NodeId, need: Need) -> None:
        queue = self._queues.setdefault(link, {})
        queue[node] = max(need, queue.get(node, need))

    def _unqueue(self, link: Link, node: NodeId) -> None:
        if (queue := self._queues.get(link)) and queue.pop(node, None) is not None and not queue:
            del self._queues[link]
