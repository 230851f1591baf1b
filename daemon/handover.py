"""Hands packets to this host's programs no faster than they read them.

A mobile unloads an hour of datagrams in a moment, and a UDP socket holds about a hundred. So
back-pressure goes the last step too: datagrams wait here until their socket has room.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import TypeAlias

from ferryd.protocol import ip
from ferryd.protocol.events import Drop
from ferryd.protocol.node import Node
from ferryd.protocol.packet import Packet

from .sockdiag import SockDiag, charge
from .tun import Tun

FIRST_RETRY_SECONDS = 0.001
LAST_RETRY_SECONDS = 0.1
"""A full socket is looked at less and less often while its program reads nothing."""

_Socket: TypeAlias = tuple[bytes, bytes]  # address and port


@dataclass(slots=True)
class _Lane:
    ends: ip.UdpEnds
    packets: deque[Packet] = field(default_factory=deque)
    retry_at: float = -inf
    retry: float = FIRST_RETRY_SECONDS


class Handover:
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
        ends = self._ends(packet.payload)
        if ends is None:
            self._write(packet)
            return
        socket = (ends.destination, ends.ports[2:])
        lane = self._lanes.get(socket)
        if lane is None:
            lane = self._lanes[socket] = _Lane(ends)
        lane.packets.append(packet)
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
            self._bytes -= longest.packets.pop().size
            self._node.dropped(Drop.RECEIVER_FULL)
        return min((lane.retry_at for lane in self._lanes.values()), default=inf)

    def _ends(self, payload: bytes) -> ip.UdpEnds | None:
        ends, last = ip.udp_ends(payload), self._fragmented
        if ends is None or not ends.is_fragment:
            return ends
        if ends.ports:
            self._fragmented = ends
            return ends
        same_hosts = last and (last.source, last.destination) == (ends.source, ends.destination)
        return last if same_hosts else None

    def _serve(self, now: float, lane: _Lane) -> None:
        packets = lane.packets
        room = self._sockets.room(lane.ends, charge(packets[0].payload)) if packets else 0
        lane.retry = min(2 * lane.retry, LAST_RETRY_SECONDS)
        while packets:
            room -= charge(packets[0].payload)
            if room >= 0:
                self._write(packets[0])
                lane.retry = FIRST_RETRY_SECONDS
            elif now >= self._node.deliver_by(packets[0]):
                self._node.dropped(Drop.RECEIVER_FULL)
            else:
                break
            self._bytes -= packets.popleft().size
        lane.retry_at = now + lane.retry

    def _write(self, packet: Packet) -> None:
        if not self._tun.write(packet.payload):
            self._node.dropped(Drop.TUN_REFUSED)
