"""A UDP relay with a priority queue, placed on tunnel paths just before a bottleneck link.

It forwards datagrams without decrypting them, shaped to the link's rate, so that the queue forms
here and not in a modem. Each caller (a path's initiator) is a flow, with its own socket toward the
far end, as in a NAT.
"""

import asyncio
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config.tunnels import RelayConfig
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.node import Node
from ferryd.protocol.wire.codec import MAX_DATAGRAM_BYTES, DatagramKind, preamble
from ferryd.scheduler.queueing.priority_router import PriorityRouter, is_low_priority

from .sockets import PKTINFO_CMSG_BYTES, Ancillary, Family, bind, bind_all, drop_for, family_of

MAX_FLOWS = 64
"""The most flows through one relay. Each holds a socket, so this bounds the open descriptors."""
IDLE_SECONDS = 60.0
"""A flow whose caller has been silent this long is left out of the status, and may be evicted from
a full table. Much less would evict flows that are only quiet; much more would keep new ones out."""
ETHERNET_HEADER_BYTES = 14
"""The Ethernet header, which counts toward the rate limit, as it does in the kernel's shaper."""
BURST_SECONDS = 0.002
"""If its timer fires late, the shaper catches up by sending at most this much time's worth of data
in a burst. Timers are no more precise than this."""
MAX_DATAGRAMS_PER_WAKEUP = 64
"""Datagrams read from one socket per wake-up. Fewer would cost more wake-ups; more would let one
socket delay the shaper's timer and the node."""
_CALL_PREAMBLE = preamble(DatagramKind.CALL)
"""The first bytes of a call, which is the first datagram of a tunnel path's handshake."""


class _QueuedDatagram(NamedTuple):
    """A queued datagram, with all that sendmsg() needs to send it."""

    socket: socket.socket
    to: Address
    ancillary: list[Ancillary]
    data: bytes


@dataclass(slots=True)
class _Flow:
    """One caller's entry in the relay's NAT-like table."""

    listener: socket.socket  # the shared socket that faces the caller
    caller: Address
    onward: socket.socket  # this flow's own socket, which faces the far end
    heard_at: float  # when the caller last sent a datagram


class _Shaper:
    """The queue and rate limit for one direction. The queue's limit is rate times RTT."""

    def __init__(self, config: RelayConfig, dropped: Callable[[Drop, int], object]) -> None:
        self.sent_bytes = 0
        self._config = config
        self._dropped = dropped
        self._loop = asyncio.get_running_loop()
        self._packets: PriorityRouter[_QueuedDatagram] = PriorityRouter()
        self._busy_until = -inf
        self._timer: asyncio.TimerHandle | None = None

    def push(self, caller: Address, datagram: _QueuedDatagram, tos: int) -> None:
        size = len(datagram.data) + datagram.to.header_bytes + ETHERNET_HEADER_BYTES
        limit, low = self._config.bytes_per_second * self._config.rtt, is_low_priority(tos)
        count = self._packets.push(caller, datagram, size, limit, is_low_priority=low)
        self._dropped(Drop.SPARE_REPAIR if low else Drop.RELAY_FULL, count)
        if not self._timer:
            self._serve()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _serve(self) -> None:
        now, self._timer = self._loop.time(), None
        self._busy_until = max(self._busy_until, now - BURST_SECONDS)
        while self._packets and self._busy_until <= now:
            size, (udp, to, ancillary, data) = self._packets.pop()
            self._busy_until += size / self._config.bytes_per_second
            try:
                udp.sendmsg([data], ancillary, 0, to[:2])
                self.sent_bytes += len(data)
            except OSError as error:
                self._dropped(drop_for(error), 1)
        if self._packets:
            self._timer = self._loop.call_at(self._busy_until, self._serve)


class Relay:
    """One [[relay]] of the node file."""

    def __init__(self, config: RelayConfig, node: Node) -> None:
        self._config = config
        self._node = node
        self._dropped = dropped = node.dropped
        self._loop = asyncio.get_running_loop()
        self._far_family = family_of(config.to.host)
        self._flows: dict[Address, _Flow] = {}
        self._onward, self._back = _Shaper(config, dropped), _Shaper(config, dropped)
        self._listeners = bind_all(config.port, advice="give the [[relay]] another 'port'")
        for family, listener in self._listeners.items():
            family.enable_receiving_tos(listener)
            self._loop.add_reader(listener, self._read_callers, family, listener)

    def status(self) -> dict[str, Any]:
        recently = self._loop.time() - IDLE_SECONDS
        return {
            "port": self._config.port,
            "to": self._config.to.endpoint(),
            "flows": sum(flow.heard_at > recently for flow in self._flows.values()),
            "onward_bytes": self._onward.sent_bytes,
            "returned_bytes": self._back.sent_bytes,
        }

    def close(self) -> None:
        self._onward.close()
        self._back.close()
        for udp in (*self._listeners.values(), *(flow.onward for flow in self._flows.values())):
            self._close(udp)

    def _read_callers(self, family: Family, listener: socket.socket) -> None:
        for caller, tos, data in _read(family, listener):
            if flow := self._flows.get(caller) or self._admit(listener, caller, data):
                flow.heard_at = self._loop.time()
                ancillary = [self._far_family.with_tos(tos)]
                datagram = _QueuedDatagram(flow.onward, self._config.to, ancillary, data)
                self._onward.push(caller, datagram, tos)

    def _read_far_end(self, flow: _Flow) -> None:
        caller, family = flow.caller, family_of(flow.caller.host)
        for sender, tos, data in _read(self._far_family, flow.onward):
            if sender[:2] != self._config.to[:2]:
                self._dropped(Drop.NO_SESSION, 1)
                continue
            ancillary = [family.with_pktinfo(caller.via), family.with_tos(tos)]
            self._back.push(caller, _QueuedDatagram(flow.listener, caller, ancillary, data), tos)

    def _admit(self, listener: socket.socket, caller: Address, data: bytes) -> _Flow | None:
        """Open a flow only if `data` is a handshake initiation made with the network's pre-shared
        key, so that outsiders cannot use the relay."""
        if not self._node.is_authentic_call(data):
            self._dropped(Drop.WRONG_KEY if data.startswith(_CALL_PREAMBLE) else Drop.NO_SESSION, 1)
            return None
        if len(self._flows) >= MAX_FLOWS:
            idlest = min(self._flows.values(), key=lambda flow: flow.heard_at)
            if self._loop.time() < idlest.heard_at + IDLE_SECONDS:
                self._dropped(Drop.TABLE_FULL, 1)
                return None
            self._close(self._flows.pop(idlest.caller).onward)
        try:
            onward = bind(self._far_family, 0)
        except (OSError, FerryError):  # out of descriptors or ports
            self._dropped(Drop.SEND_FAILED, 1)
            return None
        self._far_family.enable_receiving_tos(onward)
        flow = self._flows[caller] = _Flow(listener, caller, onward, self._loop.time())
        self._loop.add_reader(onward, self._read_far_end, flow)
        return flow

    def _close(self, udp: socket.socket) -> None:
        self._loop.remove_reader(udp)
        udp.close()


def _read(family: Family, udp: socket.socket) -> Iterator[tuple[Address, int, bytes]]:
    """Yields the sender, TOS byte and data of each waiting datagram."""
    for _ in range(MAX_DATAGRAMS_PER_WAKEUP):
        try:
            data, ancillary, _, sender = udp.recvmsg(MAX_DATAGRAM_BYTES, 2 * PKTINFO_CMSG_BYTES)
        except BlockingIOError:
            return
        pktinfo, tos = family.pktinfo_and_tos(ancillary)
        yield Address(sender[0], sender[1], pktinfo), tos, data
