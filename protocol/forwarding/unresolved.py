"""Packets for addresses that no node in reach has announced yet."""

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


class UnresolvedQueue:
    """A lane for each address. When full it sheds from whoever is to blame: a scan of many
    addresses loses its short lanes, and a flood to one loses the tail of its long lane."""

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
        """Take out the packets whose address has an owner now."""
        for address in list(self.waiting.subqueues):
            if node := owner(address):
                for packet in self._drain(address):
                    yield node, packet

    def expire(self, now: float) -> float:
        """Returns when to be called again."""
        if now >= self._expire_at:
            self._output.drop(Drop.UNKNOWN_ADDRESS, len(list(self.waiting.pop_expired(now))))
            self._expire_at = max(self.waiting.next_expiry(), now + 1)
        return self._expire_at if self.waiting.packets else inf

    def lengths(self) -> dict[str, int]:
        return {str(ip_address(a)): self.waiting.length(a) for a in self.waiting.subqueues}

    def _drain(self, address: bytes) -> Iterator[Packet]:
        while address in self.waiting.subqueues:
            yield self.waiting.pop(address)
