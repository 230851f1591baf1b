"""`classic`: a queue for each destination, and on each link the largest difference goes first.

The dissertation's other modes route within a cluster in just this way, and build on this class.
"""

from collections.abc import Iterator
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.forwarding.ingress import Ingress
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.frames import MAX_COUNT, QueueReport
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing import access_class
from ferryd.scheduler.queueing.admission import Admission
from ferryd.scheduler.queueing.source import UNTRACKED, LocalFlow, Source

from .policy import Policy, PolicyContext, queue_in

NEWS_SECONDS = 0.01
"""A neighbour that waits for our queue to shrink is told so, at most once in this time and once a
round trip. It sends nothing meanwhile, so no ACK would tell it."""


class AdmissionQueue(PacketQueue):
    """This host's packets for one destination, before they are admitted."""

    def __init__(self, destination: NodeId, ingress: Ingress) -> None:
        super().__init__(destination)
        self.ingress = ingress
        self.admitted = 0  # packets, in all
        self._admissions: dict[LocalFlow, Admission] = {}

    def admission(self, now: float, flow: LocalFlow) -> Admission:
        """The rate controller of one flow."""
        return self._admissions.setdefault(flow, Admission(now))

    def count_admitted(self) -> None:
        self.admitted += 1


class Classic(Policy):
    controls_rates = True

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._tuning = context.settings.tuning
        self._admission_queues: dict[NodeId, AdmissionQueue] = {}
        self._short: dict[NodeId, PacketQueue] = {}
        self._links: list[Link] = []  # those on which short queues are served
        self._nearer: dict[NodeId, set[NodeId]] = {}  # for each destination, such neighbours

    # In

    def admit(self, now: float, packet: Packet) -> PacketQueue | None:
        admission_queue = queue_in(
            self._admission_queues, packet.destination, self._new_admission_queue
        )
        if admission_queue:
            self._context.shorten_life(now, packet)
            self._memory.push(admission_queue, admission_queue.ingress.enter(now, packet), packet)
        return admission_queue

    def _new_admission_queue(self, destination: NodeId) -> AdmissionQueue:
        return AdmissionQueue(destination, self._context.ingress(destination))

    def reweigh(self) -> None:
        for admission_queue in self._admission_queues.values():
            admission_queue.ingress.weigh(self._context.weights(admission_queue.destination))

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        if packet.next_gateway:
            packet.set_gateways()
        return self._place(link, packet)

    def _place(self, link: Link | None, packet: Packet) -> bool:
        """Put a packet that is in the network in its queue."""
        return self._push(self._short, packet.destination, packet)

    def _push(
        self,
        table: dict[NodeId, PacketQueue],
        node: NodeId,
        packet: Packet,
        source: Source = UNTRACKED,
    ) -> bool:
        if queue := queue_in(table, node, PacketQueue):
            self._memory.push(queue, source, packet)
        return queue is not None

    def _let_in(self, now: float, admission_queue: AdmissionQueue) -> float:
        """A flow without a weight has a rate of its own, and only memory holds it back."""
        deadline, destination = inf, admission_queue.destination
        for flow, subqueue in list(admission_queue.backlog.subqueues.items()):
            assert isinstance(flow, LocalFlow)
            count = min(len(subqueue), self._room_for_own(destination))
            if self.controls_rates and (weight := admission_queue.ingress.weight(flow)):
                admission = admission_queue.admission(now, flow)
                price, queued = self._tuning.queue_price, self._level(destination)
                count = admission.admit(now, weight, price, queued, count)
                deadline = min(deadline, admission.next_at)
            for _ in range(count):
                admission_queue.count_admitted()
                packet = self._next_admitted(now, admission_queue, flow)
                if not self._place(None, packet):
                    self._context.output.drop(Drop.TABLE_FULL)
        return deadline

    def _next_admitted(
        self, now: float, admission_queue: AdmissionQueue, flow: LocalFlow
    ) -> Packet:
        packet = self._memory.pop(admission_queue, flow)
        admission_queue.ingress.stamp(now, flow, packet)
        return packet

    def _room_for_own(self, destination: NodeId) -> int:
        return self._memory.room(self._held_bytes(destination))

    # Out

    def forward(self, now: float) -> float:
        deadline = inf
        for admission_queue in self._admission_queues.values():
            if admission_queue.backlog.packets:
                deadline = min(deadline, self._let_in(now, admission_queue))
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
            self._send(now, link, self._memory.pop(queue, UNTRACKED), difference)
        return best is not None

    def _send(self, now: float, link: Link, packet: Packet, difference: float) -> None:
        if packet.expires <= now:
            self._context.output.drop(Drop.EXPIRED)
            return
        if packet.next_gateway and link.mode is not self._context.settings.mode:
            packet.set_gateways()
        link.send_packet(now, packet, access_class.by_difference(difference))

    def _nearer_to(self, destination: NodeId) -> set[NodeId]:
        if (nearer := self._nearer.get(destination)) is None:
            hop_set = self._context.routes().toward(destination)
            detours = hop_set.detours.items() if hop_set else ()
            nearer = self._nearer[destination] = {
                neighbour for neighbour, detour in detours if not detour
            }
        return nearer

    def replan(self, now: float) -> None:
        self._links, self._nearer = list(self._context.links), {}

    # What we tell others

    def link_began(self, now: float, link: Link) -> None:
        for destination in self.backlogs():
            link.send_report(now, destination)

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
                barrier = credit.advertised_backlog and min(
                    credit.advertised_backlog, credit.backlog
                )
                if barrier and self._level(destination) < barrier:
                    due_at = credit.advertised_at + max(NEWS_SECONDS, link.rtt)
                    if now >= due_at:
                        link.send_report(now, destination)
                    else:
                        deadline = min(deadline, due_at)
        return deadline

    def report(self, now: float, link: Link, destination: NodeId) -> QueueReport:
        credit = link.credit(destination)
        credit.note_advertised_backlog(now, self._level(destination))
        room = self._memory.room(self._held_bytes(destination))
        return QueueReport(destination, credit.advertised_backlog, room, 0)

    def backlogs(self) -> dict[NodeId, int]:
        levels = {
            queue.destination: min(level, MAX_COUNT)
            for queue in self.queues()
            if (level := self._level(queue.destination))
        }
        for link in self._links:
            for destination, level in levels.items():
                link.credit(destination).note_beaconed_backlog(level)
        return levels

    def queues(self) -> Iterator[PacketQueue]:
        yield from self._admission_queues.values()
        yield from self._short.values()

    def waiting(self, destination: NodeId, header: bytes) -> int:
        admission_queue = self._admission_queues.get(destination)
        return (
            admission_queue.backlog.length(admission_queue.ingress.flow_number(header))
            if admission_queue
            else 0
        )
