"""`classic`: a queue for each destination, and on each link the largest difference goes first.

The dissertation's other modes route within a cluster in just this way, and build on this class.
"""

from collections.abc import Iterator
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.forwarding.ingress import Departures
from ferryd.protocol.forwarding.queues import Queue
from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.frames import MAX_COUNT, Report
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing import access_class
from ferryd.scheduler.queueing.admission import Admission

from .policy import Policy, Surroundings, queue_in

NEWS_SECONDS = 0.01
"""A neighbour that waits for our queue to shrink is told so, at most once in this time and once a
round trip. It sends nothing meanwhile, so no ACK would tell it."""


class Entrance(Queue):
    """This host's packets for one destination, before they are admitted."""

    def __init__(self, destination: NodeId, departures: Departures) -> None:
        super().__init__(destination)
        self.departures = departures
        self.admissions: dict[int, Admission] = {}  # by flow
        self.admitted = 0


class Classic(Policy):
    controls_rates = True

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._tuning = around.settings.tuning
        self._entrances: dict[NodeId, Entrance] = {}
        self._short: dict[NodeId, Queue] = {}
        self._links: list[Link] = []  # those on which short queues are served
        self._nearer: dict[NodeId, set[NodeId]] = {}  # for each destination, such neighbours

    # In

    def admit(self, now: float, packet: Packet) -> Queue | None:
        entrance = queue_in(self._entrances, packet.destination, self._entrance)
        if entrance:
            self._around.shorten_life(now, packet)
            self._memory.push(entrance, entrance.departures.enter(now, packet), packet)
        return entrance

    def _entrance(self, destination: NodeId) -> Entrance:
        return Entrance(destination, self._around.departures(destination))

    def reweigh(self) -> None:
        for entrance in self._entrances.values():
            entrance.departures.weigh(self._around.weights(entrance.destination))

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        if packet.stop:
            packet.route()
        return self._place(link, packet)

    def _place(self, link: Link | None, packet: Packet) -> bool:
        """Put a packet that is in the network in its queue."""
        return self._push(self._short, packet.destination, packet)

    def _push(
        self, table: dict[NodeId, Queue], node: NodeId, packet: Packet, lane: NodeId | None = None
    ) -> bool:
        if queue := queue_in(table, node, Queue):
            self._memory.push(queue, lane, packet)
        return queue is not None

    def _let_in(self, now: float, entrance: Entrance) -> float:
        """A flow without a weight has a rate of its own, and only memory holds it back."""
        deadline, destination = inf, entrance.destination
        for flow, lane in list(entrance.backlog.lanes.items()):
            assert isinstance(flow, int)
            count = min(len(lane), self._room_for_own(destination))
            if self.controls_rates and (weight := entrance.departures.weight(flow)):
                admission = entrance.admissions.setdefault(flow, Admission(now))
                price, queued = self._tuning.queue_price, self._level(destination)
                count = admission.admit(now, weight, price, queued, count)
                deadline = min(deadline, admission.next_at)
            for _ in range(count):
                entrance.admitted += 1
                packet = self._next_admitted(now, entrance, flow)
                if not self._place(None, packet):
                    self._around.outbox.drop(Drop.TABLE_FULL)
        return deadline

    def _next_admitted(self, now: float, entrance: Entrance, flow: int) -> Packet:
        packet = self._memory.pop(entrance, flow)
        entrance.departures.stamp(now, flow, packet)
        return packet

    def _room_for_own(self, destination: NodeId) -> int:
        return self._memory.room(self._held_bytes(destination))

    # Out

    def forward(self, now: float) -> float:
        deadline = inf
        for entrance in self._entrances.values():
            if entrance.backlog.packets:
                deadline = min(deadline, self._let_in(now, entrance))
        deadline = min(deadline, self._serve_long_queues(now))
        while self._send_best(now):
            self._release()
        return min(deadline, self._tell_of_room(now))

    def _serve_long_queues(self, now: float) -> float:
        return inf

    def _release(self) -> None:
        """Top the short queues up from the long ones."""

    def _send_best(self, now: float) -> bool:
        """A difference of one packet moves it only toward its destination, and that direction wins
        ties. Or else a last packet would pass to and fro for ever, at the full rate of a link.

        Packets in flight count as the neighbour's, but for the few that a nearer one may have
        passed on while it holds its ACK back.
        """
        best, largest = None, 1.25
        for link in self._links:
            if link.has_room():
                for destination, queue in self._short.items():
                    if (length := queue.backlog.packets) + 0.5 > largest:
                        credit = link.credit(destination)
                        difference = min(length, MAX_COUNT) - credit.backlog - credit.unacked + 0.0
                        if link.neighbour in self._nearer_to(destination):
                            difference += 0.5 + min(credit.unacked, ACK_EVERY)
                        if difference > largest and credit.unacked < credit.room:
                            best, largest = (link, queue), difference
        if best:
            link, queue = best
            difference = queue.backlog.packets - link.credit(queue.destination).backlog
            self._send(now, link, self._memory.pop(queue, None), difference)
        return best is not None

    def _send(self, now: float, link: Link, packet: Packet, difference: float) -> None:
        if packet.expires <= now:
            self._around.outbox.drop(Drop.EXPIRED)
            return
        if packet.stop and link.mode is not self._around.settings.mode:
            packet.route()
        link.send_packet(now, packet, access_class.by_difference(difference))

    def _nearer_to(self, destination: NodeId) -> set[NodeId]:
        if (nearer := self._nearer.get(destination)) is None:
            heading = self._around.routes().approach(destination)
            detours = heading.detours.items() if heading else ()
            nearer = self._nearer[destination] = {hop for hop, detour in detours if not detour}
        return nearer

    def replan(self, now: float) -> None:
        self._links, self._nearer = list(self._around.links), {}

    # What we tell others

    def link_began(self, now: float, link: Link) -> None:
        for destination in self.backlogs():
            link.tell_report(now, destination)

    def _level(self, destination: NodeId) -> int:
        """The length that our queue has in the eyes of the cluster."""
        queue = self._short.get(destination)
        return queue.backlog.packets if queue else 0

    def _held_bytes(self, destination: NodeId) -> int:
        queue = self._short.get(destination)
        return queue.backlog.size if queue else 0

    def _tell_of_room(self, now: float) -> float:
        deadline = inf
        for link in self._links:
            for destination, credit in link.credits.items():
                barrier = credit.told_backlog and min(credit.told_backlog, credit.backlog)
                if barrier and self._level(destination) < barrier:
                    due_at = credit.told_at + max(NEWS_SECONDS, link.rtt)
                    if now >= due_at:
                        link.tell_report(now, destination)
                    else:
                        deadline = min(deadline, due_at)
        return deadline

    def report(self, now: float, link: Link, destination: NodeId) -> Report:
        credit = link.credit(destination)
        credit.told_backlog, credit.told_at = self._level(destination), now
        room = self._memory.room(self._held_bytes(destination))
        return Report(destination, credit.told_backlog, room, 0)

    def backlogs(self) -> dict[NodeId, int]:
        levels = {
            queue.destination: min(level, MAX_COUNT)
            for queue in self.queues()
            if (level := self._level(queue.destination))
        }
        for link in self._links:
            for destination, level in levels.items():
                credit = link.credit(destination)
                credit.told_backlog = max(credit.told_backlog, level)
        return levels

    def queues(self) -> Iterator[Queue]:
        yield from self._entrances.values()
        yield from self._short.values()

    def waiting(self, destination: NodeId, header: bytes) -> int:
        entrance = self._entrances.get(destination)
        return entrance.backlog.length(entrance.departures.flow_number(header)) if entrance else 0
