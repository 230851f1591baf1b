"""What a mode must decide, and what it is given to decide with."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import FlowWeight, Settings
from ferryd.protocol.forwarding.ingress import Ingress
from ferryd.protocol.forwarding.queues import BufferPool, PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import MAX_ENTRIES, Directory, Metrics
from ferryd.protocol.routing.route_table import RouteTable
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.wire.frames import QueueReport
from ferryd.protocol.wire.packet import Packet

Q = TypeVar("Q", bound=PacketQueue)


class PolicyContext:
    def __init__(
        self,
        settings: Settings,
        identity: Identity,
        directory: Directory,
        memory: BufferPool,
        output: OutputBuffer,
    ) -> None:
        self.settings = settings
        self.here = identity.peer.id
        self.directory = directory
        self.memory = memory
        self.output = output
        self.links: list[Link] = []
        self.route_revision = 0  # grows whenever routes or links change
        self._random = identity.random
        self._routes = RouteTable(directory, self.here)
        self.weigh(settings.weights)

    def add_link(self, link: Link) -> None:
        self.links.append(link)
        self.invalidate_routes()

    def remove_link(self, link: Link) -> None:
        self.links.remove(link)
        self.invalidate_routes()

    def invalidate_routes(self) -> None:
        """Have each queue work out its next hops again."""
        self.route_revision += 1

    def weigh(self, weights: Iterable[FlowWeight]) -> None:
        self._weights: defaultdict[NodeId, list[FlowWeight]] = defaultdict(list)
        for each in weights:
            self._weights[node_id(each.to)].append(each)

    def weights(self, destination: NodeId) -> Iterable[FlowWeight]:
        return self._weights.get(destination, ())

    def routes(self) -> RouteTable:
        if self._routes.revision != self.directory.revision:
            self._routes = RouteTable(self.directory, self.here)
            self.invalidate_routes()
        return self._routes

    def ingress(self, destination: NodeId) -> Ingress:
        return Ingress(self._random, self.weights(destination))

    def shorten_life(self, now: float, packet: Packet) -> None:
        """If it stays in the cluster."""
        if self._routes.is_in_our_cluster(packet.destination):
            packet.expires = min(packet.expires, now + self.settings.local_lifetime_seconds)


class Policy(ABC):
    takes_trains = False
    """Or else they are cut up before it sees them."""

    def __init__(self, context: PolicyContext) -> None:
        self.metrics: Metrics = {}  # for our entry in the directory; replaced, never changed
        self._context = context
        self._memory = context.memory

    @abstractmethod
    def admit(self, now: float, packet: Packet) -> PacketQueue | None:
        """Put a packet from this host in its flow's lane. None if there are too many queues."""

    @abstractmethod
    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        """Queue a packet from a neighbour, or one that a link has failed to hand over."""

    @abstractmethod
    def forward(self, now: float) -> float:
        """Fill the links. Returns when to be called again."""

    @abstractmethod
    def replan(self, now: float) -> None:
        """Routes or links have changed."""

    @abstractmethod
    def reweigh(self) -> None:
        """The weights of this host's flows have changed."""

    @abstractmethod
    def report(self, now: float, link: Link, destination: NodeId) -> QueueReport:
        """For an ACK."""

    @abstractmethod
    def backlogs(self) -> dict[NodeId, int]:
        """For a beacon."""

    @abstractmethod
    def queues(self) -> Iterator[PacketQueue]: ...

    @abstractmethod
    def waiting(self, destination: NodeId, header: bytes) -> int:
        """The length of one local flow's lane."""

    # These matter to some modes only.

    def link_began(self, now: float, link: Link) -> None:
        return

    def link_ended(self, link: Link) -> None:
        return

    def levels_received(self, link: Link, levels: dict[NodeId, float]) -> None:
        return

    def tolls(self) -> dict[NodeId, float]:
        """Those that this host's flows pay."""
        return {}


def queue_in(table: dict[NodeId, Q], node: NodeId, make: Callable[[NodeId], Q]) -> Q | None:
    """Made if need be, in the place of an empty one if the table is full."""
    if (queue := table.get(node)) is None:
        if len(table) >= MAX_ENTRIES:
            idle = next((key for key, each in table.items() if not each.backlog.packets), None)
            if idle is None:
                return None
            del table[idle]
        queue = table[node] = make(node)
    return queue
