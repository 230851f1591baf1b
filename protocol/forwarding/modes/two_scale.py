"""`two-scale`: gateways and mobiles hold long queues, which a cluster sees divided by T."""

from collections.abc import Iterator

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.source import UNTRACKED, LocalFlow, Source

from .classic import AdmissionQueue
from .long_queues import LongQueues
from .policy import PolicyContext, queue_in


class TwoScale(LongQueues):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._role = context.settings.role
        self._shadows: dict[NodeId, PacketQueue] = {}  # they count as part of the long queues
        self._is_local: dict[NodeId, bool] = {}

    def _is_foreign(self, destination: NodeId) -> bool:
        if destination not in self._is_local:
            self._is_local[destination] = self._context.routes().is_in_our_cluster(destination)
        return not self._is_local[destination]

    def replan(self, now: float) -> None:
        super().replan(now)
        self._is_local = {}

    # In

    def _next_admitted(
        self, now: float, admission_queue: AdmissionQueue, flow: LocalFlow
    ) -> Packet:
        one_in = self._tuning.shadows
        if (
            not one_in
            or admission_queue.admitted % one_in
            or not self._is_foreign(admission_queue.destination)
        ):
            return super()._next_admitted(now, admission_queue, flow)
        model = admission_queue.backlog.subqueues[flow][0]
        ends = model.destination, model.origin
        return Packet(
            bytes(len(model.payload)), now, model.expires, *ends, topic=MessageType.SHADOW
        )

    def _place(self, link: Link | None, packet: Packet) -> bool:
        destination, has_landed = packet.destination, bool(link and link.is_contact)
        if self._role is Role.NODE or not (has_landed or self._is_foreign(destination)):
            return super()._place(link, packet)
        if packet.topic is MessageType.SHADOW and not queue_in(
            self._long, destination, PacketQueue
        ):
            return False
        table = self._shadows if packet.topic is MessageType.SHADOW else self._long
        remembers = self._role is Role.MOBILE and self._tuning.loop_prevention
        return self._push(
            table, destination, packet, link.source if link and remembers else UNTRACKED
        )

    # Out

    def _quotas(self, differences: dict[NodeId, float]) -> dict[NodeId, float]:
        """No more than the difference, or the excess would come back at the next contact."""
        return differences

    def _next_for(self, link: Link | None, node: NodeId) -> tuple[PacketQueue, Source] | None:
        """Data goes before shadows, and nothing goes back to the gateway that it came from."""
        for table in (self._long, self._shadows):
            if queue := table.get(node):
                for source in queue.backlog.subqueues:
                    if not link or source != link.source:
                        return queue, source
        return None

    def _release(self) -> None:
        """Only at the destination's gateway. Packets in transit stay out of a cluster."""
        for node in self._long:
            if not self._is_foreign(node):
                while self._long_length(node) >= self._tuning.time_scale * self._level(node):
                    for _ in range(self._tuning.release_packets):
                        if at := self._next_for(None, node):
                            super()._place(None, self._memory.pop(*at))
                    if not self._long_length(node):
                        break

    # What we tell others

    def _long_length(self, node: NodeId) -> int:
        shadows = self._shadows.get(node)
        return super()._long_length(node) + (shadows.backlog.packets if shadows else 0)

    def _level(self, destination: NodeId) -> int:
        if self._role is Role.NODE or not self._is_foreign(destination):
            return super()._level(destination)
        return round(self._long_length(destination) / self._tuning.time_scale)

    def _held_bytes(self, destination: NodeId) -> int:
        shadows = self._shadows.get(destination)
        return super()._held_bytes(destination) + (shadows.backlog.size if shadows else 0)

    def queues(self) -> Iterator[PacketQueue]:
        yield from super().queues()
        yield from self._shadows.values()
