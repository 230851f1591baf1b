"""The queues of one node, and the loop that moves packets from them onto links."""

from collections import OrderedDict, deque
from math import inf

from ferryd.scheduler import carry
from ferryd.scheduler.backlog import Backlog, Source
from ferryd.scheduler.carry import Heading, Way
from ferryd.scheduler.meter import RateMeter
from ferryd.scheduler.share import fair_growth

from . import ip
from .departures import Departures, flow_number
from .directory import MAX_ENTRIES, Directory
from .events import Drop
from .frames import MAX_COUNT, Report
from .identity import Identity
from .link import Link
from .names import NodeId
from .outbox import Outbox
from .packet import BOOKKEEPING_BYTES, MAX_HOPS, Packet
from .routes import Routes
from .settings import Settings
from .unresolved import Unresolved

GREED = 4
"""One destination's packets may take four fifths of the memory that the others leave."""
OVERDRAFT = 1.25
"""Packets that neighbours sent before they heard that we are full are kept, up to this share."""
_TYPICAL_PACKET_BYTES = 1500 + BOOKKEEPING_BYTES


class _Queue:
    """The packets for one destination, and the ways that they may take."""

    def __init__(self, now: float, destination: NodeId, departures: Departures) -> None:
        self.destination = destination
        self.backlog: Backlog[Packet] = Backlog()
        self.departures = departures
        self.drain = RateMeter(now)
        self.delay = 0.0  # for packets that we relay, from their arrival here onward
        self.plan = -1  # the router's plan that the rest was worked out for
        self.ways: list[Way[Link]] = []
        self.is_ferried = False  # as last known: it outlasts a break in the way
        self.boards_here = False

    def steer(self, heading: Heading | None, links: list[Link]) -> None:
        self.ways, self.boards_here = carry.ways(heading, links, self.destination), False
        if heading:
            self.is_ferried, self.boards_here = heading.is_ferried, heading.boards_here

    def pressure(self) -> int:
        return min(carry.pressure(self.backlog.packets, boards_here=self.boards_here), MAX_COUNT)


class Router:
    def __init__(
        self, settings: Settings, identity: Identity, directory: Directory, outbox: Outbox
    ) -> None:
        self._settings = settings
        self._identity = identity
        self._directory = directory
        self._outbox = outbox
        self._routes = Routes(directory, identity.peer.id)
        self._links: list[Link] = []
        self._plan = 0  # grows whenever routes or links change
        self._forwarded_plan = 0
        self._queues: dict[NodeId, _Queue] = {}
        self._ready: OrderedDict[NodeId, _Queue] = OrderedDict()  # with a way; in turn order
        self._unresolved = Unresolved(settings.memory_bytes // 2, outbox)
        self._queued_bytes = 0
        self._expire_at = inf

    def add_link(self, link: Link) -> None:
        self._links.append(link)
        self._plan += 1

    def remove_link(self, now: float, link: Link) -> None:
        """Whatever the neighbour has not acknowledged is ours again."""
        self._links.remove(link)
        self._plan += 1
        for packet in link.unacknowledged():
            self.relay(now, None, packet)

    # In

    def originate(self, now: float, payload: bytes) -> None:
        """Take an IP packet from this host."""
        address = ip.destination(payload)
        if address is None or not ip.is_unicast(address):
            self._outbox.drop(Drop.NOT_UNICAST if address else Drop.NOT_IP)
            return
        packet = Packet(payload, now, expires=now + self._settings.lifetime_seconds)
        owner = self._current_routes().owner(address)
        if owner is None or address in self._unresolved.waiting.lanes:
            self._unresolved.add(now, address, packet)
        else:
            self._admit(now, owner, packet)

    def relay(self, now: float, source: NodeId | None, packet: Packet) -> bool:
        """Take a packet that is passing through. Returns whether it was kept."""
        if packet.hops >= MAX_HOPS:
            self._outbox.drop(Drop.HOP_LIMIT)
        elif self._used_bytes() > OVERDRAFT * self._settings.memory_bytes:
            self._outbox.drop(Drop.QUEUE_FULL)
        elif queue := self._queue(now, packet.destination):
            self._push(queue, source, packet)
            return True
        else:
            self._outbox.drop(Drop.TABLE_FULL)
        return False

    def _admit(self, now: float, destination: NodeId, packet: Packet) -> None:
        queue = self._queue(now, destination)
        if queue is None:
            self._outbox.drop(Drop.TABLE_FULL)
            return
        packet.destination, packet.origin = destination, self._identity.peer.id
        packet.queued_at = now
        if not queue.is_ferried and self._is_in_our_cluster(destination):
            packet.expires = min(packet.expires, now + self._settings.local_lifetime_seconds)
        self._push(queue, queue.departures.enter(now, packet), packet)
        if self._spare_bytes(queue) < 0:
            backlog = queue.backlog
            greediest = max((s for s in backlog.lanes if isinstance(s, int)), key=backlog.length)
            self._queued_bytes -= backlog.pop_newest(greediest).size
            self._outbox.drop(Drop.QUEUE_FULL)

    def _is_in_our_cluster(self, node: NodeId) -> bool:
        entry, ours = self._directory.get(node), self._settings.cluster.casefold()
        return bool(entry and ours and entry.node.cluster.casefold() == ours)

    def _push(self, queue: _Queue, source: Source, packet: Packet) -> None:
        queue.backlog.push(source, packet)
        self._queued_bytes += packet.size
        if packet.expires < self._expire_at:
            self._expire_at = packet.expires
        if queue.ways:
            self._ready[queue.destination] = queue

    # Out

    def forward(self, now: float) -> float:
        """Fill the links. Returns when to be called again."""
        self._current_routes()
        if self._forwarded_plan != self._plan:
            self._replan(now)
        if now >= self._expire_at:
            self._expire(now)
        deadline = self._unresolved.expire(now)
        turn = deque(self._ready.values()) if self._ready else None
        while turn:
            queue = turn.popleft()
            if not queue.backlog.packets:
                del self._ready[queue.destination]
            elif not carry.is_any_open(queue.ways):
                continue
            elif self._send_one(now, queue):
                turn.append(queue)
            else:  # not yet, but waiting may open it
                deadline = min(deadline, now + carry.RETURN_SECONDS)
        return self._expire_at if self._queued_bytes and self._expire_at < deadline else deadline

    def _send_one(self, now: float, queue: _Queue) -> bool:
        """Give a queue its turn. Returns whether it got rid of a packet."""
        backlog = queue.backlog
        for source, lane in backlog.lanes.items():
            waited = now - lane[0].queued_at
            if way := carry.choose(now, queue.ways, backlog.packets, waited, source):
                break
        else:
            return False
        packet = backlog.pop(source)
        self._queued_bytes -= packet.size
        drop = Drop.EXPIRED if packet.expires <= now else None
        if isinstance(source, int) and not drop:
            if not queue.is_ferried:
                drop = queue.departures.police(now, source, packet, behind=len(lane))
            if not drop:
                queue.departures.stamp(now, source, packet)
        if drop:
            self._outbox.drop(drop)
            backlog.keep_turn(source)  # or a flood would spend every turn on a stale packet
        else:
            way.link.send_packet(now, packet)
            queue.drain.count += 1
            if isinstance(source, bytes):
                queue.delay += ((waited if waited < 1 else 1.0) + way.delay - queue.delay) / 4
            self._ready.move_to_end(queue.destination)
        return True

    def _expire(self, now: float) -> None:
        soonest = inf
        for queue in self._queues.values():
            for packet in queue.backlog.pop_expired(now):
                self._queued_bytes -= packet.size
                self._outbox.drop(Drop.EXPIRED)
            soonest = min(soonest, queue.backlog.next_expiry())
        self._expire_at = max(soonest, now + 1)  # in batches

    # Ways

    def _current_routes(self) -> Routes:
        if self._routes.revision != self._directory.revision:
            self._routes = Routes(self._directory, self._identity.peer.id)
            self._plan += 1
        return self._routes

    def _replan(self, now: float) -> None:
        self._forwarded_plan = self._plan
        for queue in list(self._queues.values()):
            if queue.backlog.packets and (heirs := self._routes.heirs(queue.destination)):
                self._readdress(now, queue, heirs)
        self._ready = OrderedDict(
            (destination, queue)
            for destination, queue in self._queues.items()
            if queue.backlog.packets and self._steered(queue).ways
        )
        for owner, packet in self._unresolved.release(self._owner_in_reach):
            self._admit(now, owner, packet)

    def _readdress(self, now: float, queue: _Queue, heirs: dict[bytes, NodeId]) -> None:
        backlog, queue.backlog = queue.backlog, Backlog()
        self._queued_bytes -= backlog.size
        for source, lane in backlog.lanes.items():
            for packet in lane:
                heir = heirs.get(ip.destination(packet.payload) or b"", packet.destination)
                if isinstance(source, int):
                    self._admit(now, heir, packet)
                else:
                    packet.destination = heir
                    self.relay(now, source, packet)

    def _owner_in_reach(self, address: bytes) -> NodeId | None:
        owner = self._routes.owner(address)
        return owner if owner and self._routes.approach(owner) else None

    def _steered(self, queue: _Queue) -> _Queue:
        if queue.plan != self._plan:
            queue.steer(self._current_routes().approach(queue.destination), self._links)
            queue.plan = self._plan
        return queue

    def _queue(self, now: float, destination: NodeId) -> _Queue | None:
        queue = self._queues.get(destination)
        if queue is None:
            if len(self._queues) >= MAX_ENTRIES:
                idle = next((d for d, q in self._queues.items() if not q.backlog.packets), None)
                if idle is None:
                    return None
                del self._queues[idle]
            queue = _Queue(now, destination, Departures(self._identity.random))
            self._queues[destination] = queue
        return queue if queue.plan == self._plan else self._steered(queue)

    # What we tell others

    def report(self, now: float, link: Link, destination: NodeId) -> Report:
        queue = self._queues.get(destination)
        if queue is None:
            return Report(destination, 0, carry.LEAST_ROOM, 0)
        room = max(self._spare_bytes(self._steered(queue)) // _TYPICAL_PACKET_BYTES, 0)
        # A contact is too short to wait for our queue to drain, so it is limited by memory alone.
        if not (link.is_contact or queue.boards_here):
            queued = queue.backlog.length(link.neighbour)
            room = min(room, carry.relay_room(queued, queue.drain.per_second(now), link.rtt))
        delay = 0.0 if queue.boards_here else queue.delay
        return Report(destination, queue.pressure(), room, round(delay * 1000))

    def backlogs(self) -> dict[NodeId, int]:
        """Longest first."""
        if not self._queued_bytes:
            return {}
        pressures = [(d, p) for d, queue in self._queues.items() if (p := queue.pressure())]
        return dict(sorted(pressures, key=lambda pair: -pair[1]))

    def queued(self) -> int:
        count = self._unresolved.waiting.packets
        for queue in self._queues.values() if self._queued_bytes else ():
            count += queue.backlog.packets
        return count

    def waiting(self, header: bytes) -> int:
        if (address := ip.destination(header)) is None:
            return 0
        queue = self._queues.get(self._current_routes().owner(address) or b"")
        in_lane = queue.backlog.length(flow_number(header)) if queue else 0
        return in_lane + self._unresolved.waiting.length(address)

    def lengths(self) -> dict[str, int]:
        """By the destination's name, or its address while that is all we know."""
        named = {
            self._directory.name_of(destination): queue.backlog.packets
            for destination, queue in self._queues.items()
            if queue.backlog.packets
        }
        return named | self._unresolved.lengths()

    def way_to(self, node: NodeId) -> str:
        if node == self._identity.peer.id:
            return "here"
        heading = self._current_routes().heading(node)
        return "none" if heading is None else "ferried" if heading.is_ferried else "connected"

    def _used_bytes(self) -> int:
        return self._queued_bytes + self._unresolved.waiting.size

    def _spare_bytes(self, queue: _Queue) -> int:
        """How much this queue may still grow."""
        free = self._settings.memory_bytes - self._used_bytes()
        return fair_growth(free, queue.backlog.size, GREED)
