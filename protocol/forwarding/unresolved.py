"""Holds local packets whose destination address no reachable node has announced yet."""

from collections.abc import Callable, Iterator
from ipaddress import ip_address
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import AddressUnknown
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.backlog import Backlog

MAX_ADDRESSES = 1024
"""The most unknown addresses with queued packets. It bounds the state that an address scan creates,
and the search for a sub-queue to evict."""


class UnresolvedQueue:
    """One sub-queue for each unknown address.

    Drops fall on the traffic that fills the queue. With too many addresses, as in a scan, the
    shortest sub-queue is evicted. With too many bytes, as in a flood, the longest loses its tail.
    """

    def __init__(self, limit_bytes: int, output: OutputBuffer) -> None:
        self.waiting: Backlog[bytes, Packet] = Backlog()
        self._limit_bytes = limit_bytes
        self._output = output
        self._expire_at = inf

    def add(self, now: float, address: bytes, packet: Packet) -> None:
        waiting = self.waiting
        if address not in waiting.subqueues:
            self._output.report_problem(now, AddressUnknown(str(ip_address(address))))
            if len(waiting.subqueues) >= MAX_ADDRESSES:
                shortest = min(waiting.subqueues, key=waiting.length)
                self._output.drop(Drop.UNKNOWN_ADDRESS, len(list(self._drain(shortest))))
        waiting.push(address, packet)
        self._expire_at = min(self._expire_at, packet.expires)
        while waiting.size > self._limit_bytes:
            waiting.pop_newest(max(waiting.subqueues, key=waiting.length))
            self._output.drop(Drop.UNKNOWN_ADDRESS)

    def release(self, owner: Callable[[bytes], NodeId | None]) -> Iterator[tuple[NodeId, Packet]]:
        """Remove and yield (node, packet) for the addresses that `owner` resolves to a node."""
        for address in list(self.waiting.subqueues):
            if node := owner(address):
                for packet in self._drain(address):
                    yield node, packet

    def expire(self, now: float) -> float:
        """Drop expired packets, at most once a second. Returns when to be called again."""
        if now >= self._expire_at:
            self._output.drop(Drop.UNKNOWN_ADDRESS, len(list(self.waiting.pop_expired(now))))
            self._expire_at = max(self.waiting.next_expiry(), now + 1)
        return self._expire_at if self.waiting.packets else inf

    def lengths(self) -> dict[str, int]:
        return {str(ip_address(a)): self.waiting.length(a) for a in self.waiting.subqueues}

    def _drain(self, address: bytes) -> Iterator[Packet]:
        while address in self.waiting.subqueues:
            yield self.waiting.pop(address)
