"""Routes by stick, which are the last resort of files that have no other.

A *stick* is a removable disk that someone carries from node to node; those nodes are its *stops*.
Each stop advertises the others. A *region* is a set of nodes that links and mobiles join, or did
when last heard of. A region's *level* is the number of walks with a stick from it to a destination.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count

from ferryd.protocol.common.names import NodeId

from .directory import Directory, Metric
from .topology import retired_mobiles


class StickMap:
    """The regions, and the sticks between them, for one revision of the directory."""

    def __init__(self, directory: Directory) -> None:
        self._walks = _both_ways(
            (entry.id, stop)
            for entry in directory
            for kind, stop in entry.node.metrics
            if kind == Metric.STICK
        )
        self._directory = directory
        self._levels: dict[NodeId, dict[NodeId, int]] = {}  # by destination
        self._joined: dict[NodeId, set[NodeId]] | None = None

    def levels(self, destination: NodeId) -> Mapping[NodeId, int]:
        """The level of each node from which the destination can be reached at all."""
        if not self._directory.get(destination):
            return {}
        if destination not in self._levels:
            levels = self._levels[destination] = {}
            frontier = {destination}
            for level in count():
                if not (reached := self._regions_of(frontier) - levels.keys()):
                    break
                levels |= dict.fromkeys(reached, level)
                frontier = {stop for node in reached for stop in self._walks.get(node, ())}
        return self._levels[destination]

    def stops_toward(self, here: NodeId, destination: NodeId) -> set[NodeId]:
        """The nodes of our region at which a stick calls that leads nearer to the destination."""
        levels = self.levels(destination) if self._walks else {}
        if not (level := levels.get(here)):
            return set()
        return {
            node
            for node in self._regions_of({here})
            if any(levels.get(stop, level) < level for stop in self._walks.get(node, ()))
        }

    def _regions_of(self, nodes: set[NodeId]) -> set[NodeId]:
        if self._joined is None:
            present = {each.id for each in self._directory} - retired_mobiles(self._directory)
            self._joined = _both_ways(
                (entry.id, other)
                for entry in self._directory
                for other in (*entry.node.links, *entry.node.contacts)
                if entry.id in present and other in present
            )
        found, frontier = set(nodes), list(nodes)
        while frontier:
            new = self._joined.get(frontier.pop(), set()) - found
            found |= new
            frontier += new
        return found


def _both_ways(pairs: Iterable[tuple[NodeId, NodeId]]) -> dict[NodeId, set[NodeId]]:
    joined: defaultdict[NodeId, set[NodeId]] = defaultdict(set)
    for one, other in pairs:
        joined[one].add(other)
        joined[other].add(one)
    return dict(joined)
