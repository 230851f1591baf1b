"""The `two-scale` routing mode: back-pressure on two time scales.

Gateways and mobiles (data mules) hold *long* queues for traffic between clusters (connected sites).
A gateway advertises them to its cluster at their length divided by `time_scale` (the dissertation's
T), so the ordinary back-pressure queues within the cluster stay *short*.
"""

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
from .policy import PolicyContext, get_or_add_queue


class TwoScale(LongQueues):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._role = context.settings.role
        # Dummy (shadow) packets. They count toward the long queues' lengths, but data goes first.
        self._shadows: dict[NodeId, PacketQueue] = {}
        self._is_local: dict[NodeId, bool] = {}  # a cache: whether each node is in our cluster

    def _is_in_other_cluster(self, destination: NodeId) -> bool:
        if destination not in self._is_local:
            self._is_local[destination] = self._context.routes().is_in_our_cluster(destination)
        return not self._is_local[destination]

    def replan(self, now: float) -> None:
        super().replan(now)
        self._is_local = {}

    # Enqueueing

    def _next_admitted(
        self, now: float, admission_queue: AdmissionQueue, flow: LocalFlow
    ) -> Packet:
        """Return the flow's next packet, or a dummy (shadow) packet.

        If the setting `shadows` is n, every nth packet admitted for another cluster is a dummy.
        """
        one_in = self._tuning.shadows
        if (
            not one_in
            or admission_queue.admitted % one_in
            or not self._is_in_other_cluster(admission_queue.destination)
        ):
            return super()._next_admitted(now, admission_queue, flow)
        template = admission_queue.backlog.subqueues[flow][0]
        ends = template.destination, template.origin
        return Packet(
            bytes(len(template.payload)), now, template.expires, *ends, topic=MessageType.SHADOW
        )

    def _enqueue(self, link: Link | None, packet: Packet) -> bool:
        destination, came_by_contact = packet.destination, bool(link and link.is_contact)
        if self._role is Role.NODE or not (
            came_by_contact or self._is_in_other_cluster(destination)
        ):
            return super()._enqueue(link, packet)
        if packet.topic is MessageType.SHADOW and not get_or_add_queue(
            self._long_queues, destination, PacketQueue
        ):
            return False
        table = self._shadows if packet.topic is MessageType.SHADOW else self._long_queues
        tracks_source = self._role is Role.MOBILE and self._tuning.loop_prevention
        return self._push(
            table, destination, packet, link.source if link and tracks_source else UNTRACKED
        )

    # Sending

    def _contact_budgets(self, differences: dict[NodeId, float]) -> dict[NodeId, float]:
        """Limit each queue to its excess: its length minus that of the peer's queue.

        Any more would come back at the next contact.
        """
        return differences

    def _next_subqueue(self, link: Link | None, node: NodeId) -> tuple[PacketQueue, Source] | None:
        """Pick data before dummy packets, and skip packets that came from the link's peer."""
        for table in (self._long_queues, self._shadows):
            if queue := table.get(node):
                for source in queue.backlog.subqueues:
                    if not link or source != link.source:
                        return queue, source
        return None

    def _release(self) -> None:
        """Refill the short queue of each destination in our cluster from its long queue.

        Packets move while the long queue is at least `time_scale` times as long as the short one.
        Packets for other clusters stay in their long queues.
        """
        for node in self._long_queues:
            if not self._is_in_other_cluster(node):
                while self._long_length(node) >= self._tuning.time_scale * self._advertised_length(
                    node
                ):
                    for _ in range(self._tuning.release_packets):
                        if found := self._next_subqueue(None, node):
                            super()._enqueue(None, self._buffers.pop(*found))
                    if not self._long_length(node):
                        break

    # Reports and status

    def _long_length(self, node: NodeId) -> int:
        shadows = self._shadows.get(node)
        return super()._long_length(node) + (shadows.backlog.packets if shadows else 0)

    def _advertised_length(self, destination: NodeId) -> int:
        if self._role is Role.NODE or not self._is_in_other_cluster(destination):
            return super()._advertised_length(destination)
        return round(self._long_length(destination) / self._tuning.time_scale)

    def _held_bytes(self, destination: NodeId) -> int:
        shadows = self._shadows.get(destination)
        return super()._held_bytes(destination) + (shadows.backlog.size if shadows else 0)

    def queues(self) -> Iterator[PacketQueue]:
        yield from super().queues()
        yield from self._shadows.values()
