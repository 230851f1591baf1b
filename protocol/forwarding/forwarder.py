"""Takes packets in, from this host and from neighbours, and has the mode's policy move them on."""

from collections import Counter
from typing import Any

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Mode, Settings
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import Outbox
from ferryd.protocol.routing.directory import Directory, Figures
from ferryd.protocol.routing.prefix_table import Owners
from ferryd.protocol.routing.route_table import Routes
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.packet import MAX_HOPS, Packet
from ferryd.protocol.wire.train import MAX_SEGMENTS, Shape
from ferryd.scheduler.routing.next_hop import Heading

from .ack_filter import AckFilter
from .modes.carry import Carry
from .modes.classic import Classic
from .modes.policy import Policy, Surroundings
from .modes.source_routed import SourceRouted
from .modes.two_scale import TwoScale
from .queues import Memory, Queue

_POLICIES: dict[Mode, type[Policy]] = {
    Mode.CARRY: Carry,
    Mode.CLASSIC: Classic,
    Mode.TWO_SCALE: TwoScale,
    Mode.SOURCE_ROUTED: SourceRouted,
}


class Router:
    def __init__(
        self, settings: Settings, identity: Identity, directory: Directory, outbox: Outbox
    ) -> None:
        self._settings = settings
        self._here = identity.peer.id
        self._directory = directory
        self._outbox = outbox
        self._memory = Memory(settings.memory_bytes, outbox)
        self._unresolved = self._memory.unresolved
        self._around = Surroundings(settings, identity, directory, self._memory, outbox)
        self._policy = _POLICIES[settings.mode](self._around)
        self._longest_train = MAX_SEGMENTS if self._policy.takes_trains else 1
        self._ack_filter = AckFilter(outbox, self._take_in)
        self._forwarded_plan = 0
        self.report = self._policy.report
        self.levels_received = self._policy.levels_received

    def reconfigure(self, settings: Settings) -> None:
        self._settings = settings
        self._around.weigh(settings.weights)
        self._policy.reweigh()

    def add_link(self, now: float, link: Link) -> None:
        self._around.links.append(link)
        self._around.plan += 1
        self._policy.link_began(now, link)

    def remove_link(self, now: float, link: Link) -> None:
        """Whatever the neighbour has not acknowledged is ours again."""
        self._around.links.remove(link)
        self._around.plan += 1
        self._policy.link_ended(link)
        for packet in link.unacknowledged():
            self.relay(now, None, packet)

    # In

    def originate(self, now: float, payload: bytes, shape: Shape | None) -> None:
        """Take an IP packet from this host, or a train."""
        if self._settings.tunnels and not shape and (spacing := self._ack_seconds(payload)):
            self._ack_filter.add(now, payload, spacing)
        else:
            self._take_in(now, payload, shape)

    def _ack_seconds(self, payload: bytes) -> float:
        """The spacing that its way asks for, if it is a bare TCP ACK."""
        if not ((address := ip.destination(payload)) and ip.is_bare_ack(payload)):
            return 0.0
        routes = self._around.routes()
        heading = routes.heading(owner) if (owner := routes.owners.owner(address)) else None
        ways = (
            link
            for link in self._around.links
            if heading and heading.detours.get(link.neighbour) == 0
        )
        return min((link.ack_seconds for link in ways), default=0.0)

    def _take_in(self, now: float, payload: bytes, shape: Shape | None = None) -> None:
        address = ip.destination(payload)
        if address is None or not ip.is_unicast(address):
            self._outbox.drop(Drop.NOT_UNICAST if address else Drop.NOT_IP)
            return
        packet = Packet(payload, now, expires=now + self._settings.lifetime_seconds)
        if shape:
            try:
                packet.couple(shape)
            except RejectedError:
                self._outbox.drop(Drop.NOT_IP)
                return
        owner = self._around.routes().owners.owner(address)
        if owner is None or address in self._unresolved.waiting.lanes:
            for part in packet.split(1):
                self._unresolved.add(now, address, part)
        elif shape and not 1 < packet.count <= self._longest_train:
            for part in packet.split(self._longest_train):
                self._admit(now, owner, part)
        else:
            self._admit(now, owner, packet)

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        """Take a packet that is passing through. Returns whether it was kept."""
        if packet.count > self._longest_train:
            kept = [self.relay(now, link, part) for part in packet.split(self._longest_train)]
            return any(kept)
        if packet.hops >= MAX_HOPS:
            self._outbox.drop(Drop.HOP_LIMIT, packet.count)
        elif self._memory.is_overdrawn():
            self._outbox.drop(Drop.QUEUE_FULL, packet.count)
        elif self._policy.relay(now, link, packet):
            return True
        else:
            self._outbox.drop(Drop.TABLE_FULL, packet.count)
        return False

    def _admit(self, now: float, destination: NodeId, packet: Packet) -> None:
        packet.destination, packet.origin, packet.queued_at = destination, self._here, now
        queue = self._policy.admit(now, packet)
        if queue is None:
            self._outbox.drop(Drop.TABLE_FULL, packet.count)
        elif self._memory.spare_bytes(queue.backlog.size) < 0:
            self._memory.shed_local(queue, packet.size)

    # Out

    def forward(self, now: float) -> float:
        """Fill the links. Returns when to be called again."""
        memory, routes = self._memory, self._around.routes()
        if self._forwarded_plan != self._around.plan:
            self._replan(now, routes)
        if now >= memory.expire_at:
            memory.expire(now, self._policy.queues())
        if now >= self._ack_filter.due_at:
            self._ack_filter.flush(now)
        deadline = min(
            self._policy.forward(now), self._unresolved.expire(now), self._ack_filter.due_at
        )
        return memory.expire_at if memory.queued_bytes and memory.expire_at < deadline else deadline

    def _replan(self, now: float, routes: Routes) -> None:
        self._forwarded_plan = self._around.plan
        for queue in list(self._policy.queues()):
            if queue.backlog.packets and routes.owners.has_heirs(queue.destination):
                self._readdress(now, queue, routes.owners)
        self._policy.replan(now)
        for owner, packet in self._unresolved.release(self._owner_in_reach):
            self._admit(now, owner, packet)

    def _readdress(self, now: float, queue: Queue, owners: Owners) -> None:
        for source, lane in self._memory.empty(queue).lanes.items():
            for packet in lane:
                heir = owners.heir(packet.destination, ip.destination(packet.payload) or b"")
                if isinstance(source, int):
                    self._admit(now, heir, packet)
                else:
                    packet.destination = heir
                    self.relay(now, None, packet)

    def _owner_in_reach(self, address: bytes) -> NodeId | None:
        routes = self._around.routes()
        owner = routes.owners.owner(address)
        return owner if owner and routes.approach(owner) else None

    # What we tell others

    @property
    def figures(self) -> Figures:
        return self._policy.figures

    def backlogs(self) -> dict[NodeId, int]:
        """Longest first."""
        if not self._memory.queued_bytes:
            return {}
        return dict(sorted(self._policy.backlogs().items(), key=lambda pair: -pair[1]))

    def queued(self) -> int:
        count = self._unresolved.waiting.packets
        for queue in self._policy.queues() if self._memory.queued_bytes else ():
            count += queue.backlog.packets
        return count

    def cargo(self) -> Counter[NodeId]:
        """The packets for each destination."""
        packets: Counter[NodeId] = Counter()
        for queue in self._policy.queues():
            if queue.backlog.packets:
                packets[queue.destination] += queue.backlog.packets
        return packets

    def heading(self, destination: NodeId) -> Heading | None:
        return self._around.routes().cheapest(destination, 0.0)

    def room(self, destination: NodeId) -> int:
        held = (q.backlog.size for q in self._policy.queues() if q.destination == destination)
        return self._memory.room(sum(held))

    def waiting(self, header: bytes) -> int:
        if (address := ip.destination(header)) is None:
            return 0
        owner = self._around.routes().owners.owner(address)
        in_lane = self._policy.waiting(owner, header) if owner else 0
        return in_lane + self._unresolved.waiting.length(address)

    def lengths(self) -> dict[str, int]:
        """By the destination's name, or its address while that is all we know."""
        named = {self._directory.name_of(node): count for node, count in self.cargo().items()}
        return named | self._unresolved.lengths()

    def unknown_addresses(self) -> list[str]:
        return list(self._unresolved.lengths())

    def tolls(self) -> list[dict[str, Any]]:
        return [
            {"destination": self._directory.name_of(node), "bytes_per_second": round(1 / toll, 3)}
            for node, toll in self._policy.tolls().items()
        ]

    def way_to(self, node: NodeId) -> str:
        if node == self._here:
            return "here"
        heading = self._around.routes().heading(node)
        return "none" if heading is None else "ferried" if heading.is_ferried else "connected"
