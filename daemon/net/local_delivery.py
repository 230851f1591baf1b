"""Hands packets to this host's programs no faster than they read them.

A mobile unloads an hour of datagrams in a moment, and a UDP socket holds about a hundred. So
back-pressure goes the last step too: datagrams wait here until their socket has room.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.node import Node
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.packet import Packet

from .sockdiag import SockDiag, charge
from .tun import Tun

FIRST_RETRY_SECONDS = 0.001
LAST_RETRY_SECONDS = 0.1
"""A full socket is looked at less and less often while its program reads nothing."""
ICMP_BATCH = 32
ICMP_PAUSE_SECONDS = 0.005
"""The kernel does not show ping's socket, so a burst of ICMP is spread out instead."""

_Socket: TypeAlias = tuple[bytes, bytes] | None  # address and port; None for all ICMP


@dataclass(slots=True)
class _Lane:
    ends: ip.UdpEnds | None
    packets: deque[tuple[Packet, int]] = field(default_factory=deque)  # with the room each needs
    retry_at: float = -inf
    retry: float = FIRST_RETRY_SECONDS


class LocalDelivery:
    def __init__(self, node: Node, tun: Tun, sockets: SockDiag, limit_bytes: int) -> None:
        self._node = node
        self._tun = tun
        self._sockets = sockets
        self._limit_bytes = limit_bytes
        self._lanes: dict[_Socket, _Lane] = {}  # none empty
        self._bytes = 0
        self._fragmented: ip.UdpEnds | None = None  # later fragments name no ports

    @property
    def waiting(self) -> int:
        return sum(len(lane.packets) for lane in self._lanes.values())

    def add(self, packet: Packet) -> None:
        if packet.shape:  # TCP minds its own receiver
            self._write(packet)
            return
        ends, last, size = ip.udp_ends(packet.payload), self._fragmented, len(packet.payload)
        if ends and ends.ports:
            needs = charge(ends.length, size)
            if ends.length > size:
                self._fragmented = ends
        elif ends and last and (last.source, last.destination) == (ends.source, ends.destination):
            ends, needs = last, 0  # the first fragment has waited for room for them all
        elif ip.is_icmp(packet.payload):
            needs = 1
        else:
            self._write(packet)
            return
        socket = (ends.destination, ends.ports[2:]) if ends else None
        lane = self._lanes.get(socket)
        if lane is None:
            lane = self._lanes[socket] = _Lane(ends)
        lane.packets.append((packet, needs))
        self._bytes += packet.size

    def flush(self, now: float) -> float:
        """Write what the sockets have room for. Returns when to be called again."""
        for socket, lane in list(self._lanes.items()):
            if now >= lane.retry_at:
                self._serve(now, lane)
            if not lane.packets:
                del self._lanes[socket]
        while self._bytes > self._limit_bytes:
            longest = max(self._lanes.values(), key=lambda lane: len(lane.packets))
            self._bytes -= longest.packets.pop()[0].size
            self._node.dropped(Drop.RECEIVER_FULL)
        return min((lane.retry_at for lane in self._lanes.values()), default=inf)

    def _serve(self, now: float, lane: _Lane) -> None:
        room: float = ICMP_BATCH
        if lane.ends and lane.packets:
            room = self._sockets.room(self._tun.index, lane.ends, at_least=lane.packets[0][1])
        lane.retry = min(2 * lane.retry, LAST_RETRY_SECONDS)
        while lane.packets:
            packet, needs = lane.packets[0]
            if needs <= room or not needs:
                room -= needs
                self._write(packet)
                lane.retry = FIRST_RETRY_SECONDS
            elif now >= self._node.deliver_by(packet):
                self._node.dropped(Drop.RECEIVER_FULL)
            else:
                break
            lane.packets.popleft()
            self._bytes -= packet.size
        lane.retry_at = now + (lane.retry if lane.ends else ICMP_PAUSE_SECONDS)

    def _write(self, packet: Packet) -> None:
        if refused := self._tun.write(packet):
            self._node.dropped(Drop.TUN_REFUSED, refused)
