"""Delivers packets to this host's programs no faster than they read them.

A mobile (data mule) can unload an hour of datagrams in a moment, but a UDP socket holds only about
a hundred. So datagrams wait here until their socket has free space.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.node import Node
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.packet import Packet

from .sockdiag import SockDiag, buffer_cost
from .tun import Tun

MIN_RETRY_SECONDS = 0.001
"""The first wait before a full socket is checked again. It is short, so that a fast reader is not
left idle, and doubles each time that nothing could be delivered."""
MAX_RETRY_SECONDS = 0.1
"""The longest wait between checks of a full socket. Less would spend CPU on a program that has
stopped reading, and more would delay delivery when the program resumes."""
ICMP_BURST_PACKETS = 32
"""The most ICMP packets delivered at once. sock_diag cannot tell how full ping's socket is, so ICMP
is paced in fixed bursts, well below the hundred or so packets that a socket holds."""
ICMP_PAUSE_SECONDS = 0.005
"""The pause after a burst of ICMP, in which ping can empty its socket. With ICMP_BURST_PACKETS it
allows 6,400 packets a second."""

_SocketKey: TypeAlias = tuple[bytes, bytes] | None  # local address and port; None for all ICMP


@dataclass(slots=True)
class _SocketQueue:
    """The queue of packets for one UDP socket, or the single queue that all ICMP packets share."""

    ends: ip.UdpEnds | None  # the addresses and ports by which to find the socket; None for ICMP
    # Each packet with its cost: bytes of socket buffer for UDP, 1 for ICMP.
    packets: deque[tuple[Packet, int]] = field(default_factory=deque)
    retry_at: float = -inf
    retry_seconds: float = MIN_RETRY_SECONDS


class LocalDelivery:
    """Writes packets to the TUN device, and queues those whose socket is full.

    When the queues together exceed `limit_bytes`, packets are dropped from the longest one's tail.
    """

    def __init__(self, node: Node, tun: Tun, sock_diag: SockDiag, limit_bytes: int) -> None:
        self._node = node
        self._tun = tun
        self._sock_diag = sock_diag
        self._limit_bytes = limit_bytes
        self._queues: dict[_SocketKey, _SocketQueue] = {}  # `flush` removes empty queues
        self._bytes = 0
        # The addresses and ports of the last fragmented datagram: only fragment 0 has the ports.
        self._fragmented: ip.UdpEnds | None = None

    @property
    def waiting(self) -> int:
        return sum(len(queue.packets) for queue in self._queues.values())

    def add(self, packet: Packet) -> None:
        """Queue a UDP or ICMP packet for `flush`, and write any other packet at once."""
        if packet.shape:  # a train (TSO super-packet) is TCP, which has its own flow control
            self._write(packet)
            return
        ends, last, size = ip.udp_ends(packet.payload), self._fragmented, len(packet.payload)
        if ends and ends.ports:
            cost = buffer_cost(ends.length, size)
            if ends.length > size:
                self._fragmented = ends
        elif ends and last and (last.source, last.destination) == (ends.source, ends.destination):
            ends, cost = last, 0  # the first fragment's cost covers the whole datagram
        elif ip.is_icmp(packet.payload):
            cost = 1
        else:
            self._write(packet)
            return
        key = (ends.destination, ends.ports[2:]) if ends else None
        queue = self._queues.get(key)
        if queue is None:
            queue = self._queues[key] = _SocketQueue(ends)
        queue.packets.append((packet, cost))
        self._bytes += packet.size

    def flush(self, now: float) -> float:
        """Write the packets that fit in their sockets. Returns when to call again."""
        for key, queue in list(self._queues.items()):
            if now >= queue.retry_at:
                self._serve(now, queue)
            if not queue.packets:
                del self._queues[key]
        while self._bytes > self._limit_bytes:
            longest = max(self._queues.values(), key=lambda queue: len(queue.packets))
            self._bytes -= longest.packets.pop()[0].size
            self._node.dropped(Drop.RECEIVER_FULL)
        return min((queue.retry_at for queue in self._queues.values()), default=inf)

    def _serve(self, now: float, queue: _SocketQueue) -> None:
        budget: float = ICMP_BURST_PACKETS
        if queue.ends and queue.packets:
            budget = self._sock_diag.free_bytes(
                self._tun.index, queue.ends, at_least=queue.packets[0][1]
            )
        queue.retry_seconds = min(2 * queue.retry_seconds, MAX_RETRY_SECONDS)
        while queue.packets:
            packet, cost = queue.packets[0]
            if cost <= budget or not cost:
                budget -= cost
                self._write(packet)
                queue.retry_seconds = MIN_RETRY_SECONDS
            elif now >= self._node.deliver_by(packet):
                self._node.dropped(Drop.RECEIVER_FULL)
            else:
                break
            queue.packets.popleft()
            self._bytes -= packet.size
        queue.retry_at = now + (queue.retry_seconds if queue.ends else ICMP_PAUSE_SECONDS)

    def _write(self, packet: Packet) -> None:
        if refused := self._tun.write(packet):
            self._node.dropped(Drop.TUN_REFUSED, refused)
