"""What the directory implies: who owns an address, and in which directions a node lies."""

from collections import defaultdict
from math import inf

from ferryd.scheduler.carry import Heading, heading
from ferryd.scheduler.distance import HOP_COST, Distances, Graph, contact_cost

from .directory import Directory
from .names import NodeId
from .settings import Role, is_contact


class Routes:
    """A view of one revision of the directory. Each part is worked out when first asked for."""

    def __init__(self, directory: Directory, here: NodeId) -> None:
        self.revision = directory.revision
        self._directory = directory
        self._here = here
        self._distances: Distances | None = None
        self._claims: dict[bytes, list[NodeId]] | None = None

    def heading(self, destination: NodeId) -> Heading | None:
        """None if no way is known."""
        if self._distances is None:
            self._distances = Distances(_graph(self._directory, self._here), self._here)
        return heading(self._distances.through(destination))

    def owner(self, address: bytes) -> NodeId | None:
        """The nearest that claims it: a renamed node's old entry lingers, but out of reach."""
        if self._claims is None:
            self._claims = {}
            for entry in self._directory:
                for claimed in entry.node.addresses if entry.id != self._here else ():
                    self._claims.setdefault(claimed, []).append(entry.id)
        claims = self._claims.get(address)
        if not claims:
            return None
        return claims[0] if len(claims) == 1 else min(claims, key=self._distance)

    def _distance(self, node: NodeId) -> float:
        way = self.heading(node)
        return way.distance if way else inf


def _graph(directory: Directory, here: NodeId) -> Graph:
    graph: defaultdict[NodeId, dict[NodeId, int]] = defaultdict(dict)
    for entry in directory:
        for neighbour in entry.node.links:
            # Both ends must agree, because a dead node's entry still lists its neighbours.
            other = directory.get(neighbour)
            if entry.id == here or (other and entry.id in other.node.links):
                graph[entry.id][neighbour] = HOP_COST
        for peer, wait_class in entry.node.contacts.items():
            # One end is enough, and the gloomier is right: the other's word is from a last meeting.
            other = directory.get(peer)
            if other and is_contact(entry.node.role, other.node.role):
                for start, end in ((entry, other), (other, entry)):
                    cost = contact_cost(wait_class, boarding=end.node.role is Role.MOBILE)
                    graph[start.id][end.id] = max(cost, graph[start.id].get(end.id, 0))
    return graph
