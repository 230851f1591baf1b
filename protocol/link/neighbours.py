"""The table of present and past neighbours, with their traffic totals, for the status."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from typing import Any

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.security.identity import Peer

from .base import Link

MAX_ABSENT = 256
"""The most past neighbours that are listed, which bounds the size of the status. The one absent for
longest is forgotten first."""


@dataclass(slots=True)
class _Neighbour:
    peer: Peer
    changed_at: float  # when the neighbour last connected or disconnected
    links: list[Link] = field(default_factory=list)
    sent_bytes: int = 0  # the total over this neighbour's links that have ended
    received_bytes: int = 0  # the total over this neighbour's links that have ended
    last_stay: float | None = None  # seconds that the neighbour's last finished connection lasted
    heard_at: float = -inf  # when the last link that has ended heard from it


class NeighbourTable:
    def __init__(self) -> None:
        self._known: dict[NodeId, _Neighbour] = {}

    def add(self, now: float, link: Link) -> None:
        known = self._known.setdefault(link.neighbour, _Neighbour(link.peer, now))
        if not known.links:
            known.peer, known.changed_at = link.peer, now
        known.links.append(link)

    def remove(self, now: float, link: Link) -> None:
        known = self._known[link.neighbour]
        known.links.remove(link)
        known.heard_at = max(known.heard_at, link.heard_at)
        # After a rekey, the new link continues the old link's counters.
        if not any(other.stats is link.stats for other in known.links):
            known.sent_bytes += _sent(link)
            known.received_bytes += _received(link)
        if not known.links:
            known.last_stay, known.changed_at = round(now - known.changed_at, 3), now
            absent = [other for other in self._known.values() if not other.links]
            if len(absent) > MAX_ABSENT:
                del self._known[min(absent, key=lambda other: other.changed_at).peer.id]

    def links(self) -> Iterator[Link]:
        return (link for known in self._known.values() for link in known.links)

    def heard_at(self, node: NodeId) -> float:
        """When a node was last heard on a link, or -inf."""
        known = self._known.get(node)
        return max([known.heard_at, *(link.heard_at for link in known.links)]) if known else -inf

    def status(self, now: float, rate: Callable[[Link], float]) -> list[dict[str, Any]]:
        """`rate` gives a link's measured bytes a second, or 0 if that is unknown."""
        return [
            {
                "name": known.peer.name,
                "role": str(known.peer.role),
                "up": bool(known.links),
                "for_seconds": round(now - known.changed_at, 3),
                "last_stay": known.last_stay,
                "sent_bytes": known.sent_bytes + sum(map(_sent, known.links)),
                "received_bytes": known.received_bytes + sum(map(_received, known.links)),
                "links": [_link_status(link, rate(link)) for link in known.links],
            }
            for known in sorted(self._known.values(), key=lambda known: known.peer.name)
        ]


def _sent(link: Link) -> int:
    return link.stats.sent_bytes + link.stats.sent_file_bytes


def _received(link: Link) -> int:
    return link.stats.received_bytes + link.stats.received_file_bytes


def _link_status(link: Link, rate: float) -> dict[str, Any]:
    return {
        "interface": link.interface,
        "address": link.host,
        "contact": link.is_contact,
        "mode": None if link.mode is None else str(link.mode),
        "rtt": round(link.rtt, 6),
        "carries": str(link.carries),
        "bytes_per_second": round(rate) or None,
        "sent_packets": link.stats.sent_packets,
        "sent_bytes": link.stats.sent_bytes,
        "received_packets": link.stats.received_packets,
        "received_bytes": link.stats.received_bytes,
        "sent_file_bytes": link.stats.sent_file_bytes,
        "received_file_bytes": link.stats.received_file_bytes,
    }
