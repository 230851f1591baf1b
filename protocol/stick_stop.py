"""What a node does when a stick (a disk that is carried from node to node) calls at it.

The stick brings a copy of the directory and of the authority's records, and takes this node's
away. Its cargo goes straight to and from the store.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from .common.drops import Drop
from .common.names import NodeId
from .custody.forwarder import ParcelForwarder
from .custody.upkeep import ANY_FILES
from .output import OutputBuffer
from .routing.flooding import Flooding
from .routing.route_table import Reachability, Router
from .routing.survey import Survey
from .security.identity import Identity, Keys
from .security.trust import Trust
from .wire.codec import RejectedError

Remoteness = tuple[float, float]
"""How far a node is from a destination: walks with a stick, and then the cost of its route."""
UNREACHABLE: Remoteness = (inf, inf)  # of a node with no known way to a destination


class Standing(NamedTuple):
    """Who this node is, and whom it believes."""

    name: str
    keys: Keys
    trust: Trust


@dataclass(frozen=True, slots=True)
class StickStop:
    """After any call, the driver must poll the node."""

    identity: Identity
    router: Router
    survey: Survey
    flooding: Flooding
    parcels: ParcelForwarder
    output: OutputBuffer

    def standing(self) -> Standing:
        return Standing(self.identity.peer.name, self.identity.keys, self.identity.trust)

    def take_records(self, records: list[bytes]) -> None:
        """Raises RejectedError unless our authority has signed them all."""
        self.identity.learn(records)

    def take_entries(self, now: float, entries: Iterable[bytes]) -> None:
        for body in entries:
            try:
                self.flooding.entry_carried(now, body)
            except RejectedError as rejected:
                self.output.drop(rejected.reason)

    def note_stops(self, now: float, stops: Iterable[NodeId]) -> None:
        """Tell the network that a stick joins this node to these others."""
        self.survey.note_stick(stops)
        self.flooding.review_soon(now)

    def entries(self, now: float) -> list[bytes]:
        return [entry.encode(now) for entry in self.router.directory]

    def remoteness(self, destination: NodeId, nodes: Iterable[NodeId]) -> dict[NodeId, Remoteness]:
        known = self.router.table(ANY_FILES).remoteness(destination) | {destination: (0, 0)}
        return {node: known.get(node, UNREACHABLE) for node in nodes}

    def is_connected(self, node: NodeId) -> bool:
        return self.router.table(ANY_FILES).reachability(node) is Reachability.CONNECTED

    def name_of(self, node: NodeId) -> str:
        return self.parcels.outlook.name_of(node)

    def note_visit(self, loaded: Iterable[NodeId], drops: Counter[Drop]) -> None:
        """`loaded` are the destinations for which the stick has cargo of ours."""
        self.parcels.outlook.note_on_stick(loaded)
        for reason, count in drops.items():
            self.output.drop(reason, count)
