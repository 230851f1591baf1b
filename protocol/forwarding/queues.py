"""The packets that wait in one node's memory, whichever mode has sorted them into queues."""

from collections.abc import Iterator
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.packet import BOOKKEEPING_BYTES, Packet
from ferryd.scheduler.queueing.backlog import Backlog
from ferryd.scheduler.queueing.buffer_share import fair_growth
from ferryd.scheduler.queueing.source import LocalFlow, Source

from .unresolved import UnresolvedQueue

MEMORY_SHARE_FACTOR = 4
"""One queue's packets may take four fifths of the memory that the others leave."""
OVERCOMMIT_FACTOR = 1.25
"""Packets that neighbours sent before they heard that we are full are kept, up to this share."""
_TYPICAL_PACKET_BYTES = 1500 + BOOKKEEPING_BYTES


class PacketQueue:
    def __init__(self, destination: NodeId) -> None:
        self.destination = destination
        self.backlog: Backlog[Source, Packet] = Backlog()

    def take_all(self) -> Backlog[Source, Packet]:
        backlog, self.backlog = self.backlog, Backlog()
        return backlog


class BufferPool:
    """Every packet enters and leaves a queue through here, so that all count against one limit."""

    def __init__(self, limit_bytes: int, output: OutputBuffer) -> None:
        self.unresolved = UnresolvedQueue(limit_bytes // 2, output)
        self.queued_bytes = 0
        self.expire_at = inf
        self._limit_bytes = limit_bytes
        self._output = output

    def push(
        self, queue: PacketQueue, source: Source, packet: Packet, *, at_head: bool = False
    ) -> None:
        queue.backlog.push(source, packet, at_head=at_head)
        self.queued_bytes += packet.size
        if packet.expires < self.expire_at:
            self.expire_at = packet.expires

    def pop(self, queue: PacketQueue, source: Source) -> Packet:
        packet = queue.backlog.pop(source)
        self.queued_bytes -= packet.size
        return packet

    def empty(self, queue: PacketQueue) -> Backlog[Source, Packet]:
        backlog = queue.take_all()
        self.queued_bytes -= backlog.size
        return backlog

    def shed_local(self, queue: PacketQueue, added_bytes: int) -> None:
        """Make up for a local packet, with the newest of the local flow that has the most."""
        backlog = queue.backlog
        size_before = backlog.size - added_bytes
        while backlog.size > size_before and self.spare_bytes(backlog.size) < 0:
            greediest = max(
                (s for s in backlog.subqueues if isinstance(s, LocalFlow)), key=backlog.length
            )
            packet = backlog.pop_newest(greediest)
            self.queued_bytes -= packet.size
            self._output.drop(Drop.QUEUE_FULL, packet.count)

    def expire(self, now: float, queues: Iterator[PacketQueue]) -> None:
        soonest = inf
        for queue in queues:
            for packet in queue.backlog.pop_expired(now):
                self.queued_bytes -= packet.size
                self._output.drop(Drop.EXPIRED, packet.count)
            soonest = min(soonest, queue.backlog.next_expiry())
        self.expire_at = max(soonest, now + 1)  # in batches

    def is_overdrawn(self) -> bool:
        return (
            self.queued_bytes + self.unresolved.waiting.size > OVERCOMMIT_FACTOR * self._limit_bytes
        )

    def spare_bytes(self, held_bytes: int) -> int:
        """How much a queue that holds so much may still grow."""
        free = self._limit_bytes - self.queued_bytes - self.unresolved.waiting.size
        return fair_growth(free, held_bytes, MEMORY_SHARE_FACTOR)

    def room(self, held_bytes: int) -> int:
        """The same, in packets."""
        return max(self.spare_bytes(held_bytes) // _TYPICAL_PACKET_BYTES, 0)
