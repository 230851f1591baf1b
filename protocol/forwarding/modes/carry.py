"""`carry`: distance gives the direction, bids give the turn, and tolls hold far sources back."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from heapq import heapify, heappop, heappush, heapreplace
from math import inf
from typing import TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.wire.frames import QueueReport
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import by_bid
from ferryd.scheduler.queueing.source import UNTRACKED, LocalFlow, Source
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.credit import MIN_ROOM
from ferryd.scheduler.routing.next_hop import BOARDING, CONNECTED, MANY_QUEUES, NextHop

from .carry_queue import CarryQueue, airtime_bytes
from .ferried import Exit
from .policy import Policy, PolicyContext, queue_in
from .tolls import Tolls
from .waitlist import Waitlist

BUSY_REVIEW_SECONDS = 0.025
IDLE_REVIEW_SECONDS = 0.5
"""Accounts are reviewed after the first while packets wait for a link. Otherwise, and for tolls,
the second will do, and beacons provide the wake-ups."""

_Candidate: TypeAlias = tuple[float, NodeId, Source, NextHop[Link]]
"""A queue's best packet: its bid, negated for the heap, its destination, its lane and its way."""


class Carry(Policy):
    takes_trains = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._queues: dict[NodeId, CarryQueue] = {}
        self._ready: dict[NodeId, CarryQueue] = {}  # with a way, and packets
        self._waitlist = Waitlist()  # more of those
        self._active: dict[NodeId, CarryQueue] = {}  # with accounts
        self._tolls = Tolls(context.here, context.directory)
        self._metrics_revision = 0
        self._reviewed_at = self._tolls_at = -inf
        self._is_claiming = False
        self._retry_at = inf

    # In

    def admit(self, now: float, packet: Packet) -> PacketQueue | None:
        if queue := self._queue(now, packet.destination):
            if queue.route_kind is CONNECTED:
                self._context.shorten_life(now, packet)
            flow = queue.ingress.enter(now, packet)
            if flow not in queue.accounts:
                queue.open_local(now, flow)
                self._active[queue.destination] = queue
            if queue.route_kind is BOARDING:
                queue.ferried_traffic(now).leave_by(Exit.BY_CONTACT)
                self._tolls.arrived(now, queue, packet)
            self._push(queue, flow, packet)
        return queue

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        if packet.next_gateway:
            packet.set_gateways()
        if not (queue := self._queue(now, packet.destination)):
            return False
        source = link.source if link else UNTRACKED
        is_boarding = queue.route_kind is BOARDING
        if link and not (is_boarding or link.is_contact):
            is_new = queue.open_relayed(now, link)
        else:
            ferried = queue.ferried_traffic(now)
            self._tolls.arrived(now, queue, packet)
            if link:
                ferried.leave_by(Exit.BY_CONTACT if is_boarding else Exit.INTO_CLUSTER)
            elif ferried.toll:  # a link gave it back, so it has neither left nor arrived
                ferried.toll.take_back(airtime_bytes(packet))
            is_new = queue.open_ferried(source, ferried)
        if is_new:
            self._active[queue.destination] = queue
        self._push(queue, source, packet)
        return True

    def reweigh(self) -> None:
        for queue in self._queues.values():
            queue.reweigh(self._context.weights(queue.destination))

    def _push(self, queue: CarryQueue, source: Source, packet: Packet) -> None:
        self._memory.push(queue, source, packet)
        if queue.next_hops:
            self._ready[queue.destination] = queue

    # Out

    def forward(self, now: float) -> float:
        revision = self._context.directory.metrics_revision + self._tolls.revision
        if self._metrics_revision != revision:
            self._metrics_revision = revision
            self._context.invalidate_routes()
            self.replan(now)
        self._retry_at = inf
        if self._waitlist:
            self._recall(self._waitlist.call_credited(self._context.links))
        if self._ready or self._waitlist:
            self._fill_links(now)
        if now >= self._review_at():
            self._review(now)
            self._recall(self._waitlist.call_all())
            self._fill_links(now)
        if self._is_claiming or self._waitlist:
            return min(self._retry_at, self._review_at())
        return self._retry_at

    def _review_at(self) -> float:
        is_busy = self._ready or self._is_claiming or self._waitlist
        busy_seconds = BUSY_REVIEW_SECONDS * max(len(self._active) / MANY_QUEUES, 1)
        return self._reviewed_at + max(busy_seconds, 0.0 if is_busy else IDLE_REVIEW_SECONDS)

    def _recall(self, destinations: Iterable[NodeId]) -> None:
        for destination in destinations:
            if queue := self._queues.get(destination):
                self._ready[destination] = queue

    def _fill_links(self, now: float) -> None:
        offers = [
            offer for queue in list(self._ready.values()) if (offer := self._offer(now, queue))
        ]
        heapify(offers)
        is_crowded = bool(self._waitlist) or len(self._ready) > MANY_QUEUES
        while (is_crowded and self._add_waiting(now, offers)) or offers:
            negated, destination, source, hop = offers[0]
            queue = self._queues[destination]
            if hop.is_open():  # another queue may have filled it since
                self._send(now, queue, source, hop, -negated)
            if offer := self._offer(now, queue):
                heapreplace(offers, offer)
            else:
                heappop(offers)
        if is_crowded:
            for queue in self._ready.values():
                self._waitlist.add(queue)
            self._ready.clear()

    def _add_waiting(self, now: float, offers: list[_Candidate]) -> bool:
        """Those that may beat the best offer. Returns whether there is any offer."""
        while destination := self._waitlist.call_best(-offers[0][0] if offers else -inf):
            if destination not in self._ready and (queue := self._queues.get(destination)):
                self._ready[destination] = queue
                if offer := self._offer(now, queue):
                    heappush(offers, offer)
        return bool(offers)

    def _offer(self, now: float, queue: CarryQueue) -> _Candidate | None:
        backlog = queue.backlog
        if not backlog.packets:
            del self._ready[queue.destination]
            queue.observe(now)
            return None
        if not next_hop.is_any_open(queue.next_hops):
            return None
        subqueues = backlog.subqueues
        for source in (
            subqueues
            if len(subqueues) == 1
            else sorted(subqueues, key=queue.value_of, reverse=True)
        ):
            account = queue.accounts[source]
            if account.tokens < 0:
                due_at = max(account.refilled_at(), self._reviewed_at + BUSY_REVIEW_SECONDS)
            elif hop := next_hop.choose(
                now, queue.next_hops, backlog.packets, now - subqueues[source][0].queued_at, source
            ):
                return -account.value * hop.credit.split.kept, queue.destination, source, hop
            else:
                due_at = now + next_hop.RETURN_SECONDS  # waiting may open a way
            self._retry_at = min(self._retry_at, due_at)
        return None

    def _send(
        self, now: float, queue: CarryQueue, source: Source, hop: NextHop[Link], bid: float
    ) -> None:
        packet = self._memory.pop(queue, source)
        if packet.shape:
            packet = self._shortened(now, queue, source, hop, packet)
        drop = Drop.EXPIRED if packet.expires <= now else None
        if isinstance(source, LocalFlow) and not drop:
            if queue.route_kind is CONNECTED:
                behind, needed = queue.backlog.length(source), hop.link.needed_queue_seconds
                drop = queue.ingress.police(now, source, packet, behind, needed)
            if not drop:
                queue.ingress.stamp(now, source, packet)
        if drop:
            self._context.output.drop(drop, packet.count)
            return
        hop.link.send_packet(now, packet, by_bid(bid, hop.link.contention.best_other_bid))
        queue.note_sent(now, source, hop, packet)

    def _shortened(
        self, now: float, queue: CarryQueue, source: Source, hop: NextHop[Link], train: Packet
    ) -> Packet:
        """As much of a train as may take this way in one piece. The rest stays in its lane."""
        credit = hop.credit
        by_rate = hop.link.train_bytes(now) * train.count / len(train.payload)
        most = min(by_rate, credit.room, credit.visit_limit - credit.total_packets)
        if most >= train.count:
            return train
        first, *rest = train.split(max(int(most), 1))
        for part in reversed(rest):
            self._memory.push(queue, source, part, at_head=True)
        return first

    def _review(self, now: float) -> None:
        """Bring the accounts up to date, and tell the neighbours what we would bid."""
        self._reviewed_at = now
        if self._active or self._is_claiming:
            self._review_accounts(now)
        if now >= self._tolls_at:
            self._tolls_at = now + IDLE_REVIEW_SECONDS
            self._tolls.review(now, self._active.values())
            self.metrics = self._tolls.metrics

    def _review_accounts(self, now: float) -> None:
        claims: defaultdict[ChannelContention, float] = defaultdict(float)
        weights: defaultdict[Link, float] = defaultdict(float)
        for queue in list(self._active.values()):
            value = queue.review(now)
            if not queue.accounts:
                del self._active[queue.destination]
                continue
            weight = queue.pass_weight_on(now, value)
            for hop in queue.next_hops if value else ():
                if hop.credit.unacked or not (hop.detour or hop.credit.is_at_visit_limit):
                    kept, contention = hop.credit.split.kept, hop.link.contention
                    claims[contention] = max(claims[contention], value * kept)
                    weights[hop.link] += weight * kept
        if claims or self._is_claiming:
            for link in self._context.links:
                link.contention.claim(claims.get(link.contention, 0.0))
                link.set_share_weight(weights[link])
        self._is_claiming = bool(claims)

    # Ways

    def link_began(self, now: float, link: Link) -> None:
        if link.is_contact:
            self._tolls.contact_began(now, link.neighbour)
            self.metrics = self._tolls.metrics

    def replan(self, now: float) -> None:
        self._waitlist.call_all()
        self._ready = {
            destination: queue
            for destination, queue in self._queues.items()
            if (queue.backlog.packets or (queue.ferried and queue.ferried.toll))
            and self._routed(now, queue).next_hops
        }

    def _routed(self, now: float, queue: CarryQueue) -> CarryQueue:
        """Returns the queue, with its next hops brought up to date."""
        context = self._context
        if queue.route_revision != context.route_revision:
            strain = queue.ferried.strain_seconds if queue.ferried else 0.0
            hop_set = context.routes().cheapest(queue.destination, strain)
            queue.reroute(now, context.route_revision, hop_set, context.links)
        return queue

    def _queue(self, now: float, destination: NodeId) -> CarryQueue | None:
        queue = self._queues.get(destination) or queue_in(
            self._queues, destination, partial(self._new_queue, now)
        )
        if queue and queue.route_revision != self._context.route_revision:
            self._routed(now, queue)
        return queue

    def _new_queue(self, now: float, destination: NodeId) -> CarryQueue:
        return CarryQueue(now, destination, self._context.ingress(destination))

    # What we tell others

    def report(self, now: float, link: Link, destination: NodeId) -> QueueReport:
        queue = self._queues.get(destination)
        if queue is None:
            return QueueReport(destination, 0, MIN_ROOM, 0)
        room = self._memory.room(self._routed(now, queue).backlog.size)
        # A contact is too short to wait for our queue to drain, so it is limited by memory alone.
        if not (link.is_contact or queue.route_kind is BOARDING):
            queued = queue.backlog.length(link.source)
            room = min(room, next_hop.relay_room(queued, queue.drain.per_second(now), link.rtt))
        delay = 0.0 if queue.route_kind is BOARDING else queue.delay
        return QueueReport(destination, queue.advertised_backlog(), room, round(delay * 1000))

    def backlogs(self) -> dict[NodeId, int]:
        return {
            node: level
            for node, queue in self._queues.items()
            if (level := queue.advertised_backlog())
        }

    def queues(self) -> Iterator[PacketQueue]:
        return iter(self._queues.values())

    def waiting(self, destination: NodeId, header: bytes) -> int:
        queue = self._queues.get(destination)
        return queue.backlog.length(queue.ingress.flow_number(header)) if queue else 0

    def tolls(self) -> dict[NodeId, float]:
        paying = (queue for queue in self._active.values() if queue.own_weight())
        return {queue.destination: queue.toll_ahead for queue in paying if queue.toll_ahead}
