"""`source-routed`: the source names two gateways, and a cluster queues for its own nodes only.

The parts are those of the dissertation's BP+SR. A gateway's long queues are for the last gateway of
a packet, or for its destination once it is there. Any other node's are for the first gateway.
Lengths reach other nodes through the directory, and so may be stale.
"""

from math import inf
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.routing.directory import MAX_METRICS, Metric
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.source import UNTRACKED, Source

from .long_queues import LongQueues
from .policy import PolicyContext


class _Feed(NamedTuple):
    """For one period, a long queue keeps a short one filled to this level."""

    long: NodeId
    short: NodeId
    level: float


class SourceRouted(LongQueues):
    controls_rates = False

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._here = context.here
        self._role = context.settings.role
        self._pairs: dict[NodeId, tuple[NodeId, NodeId]] = {}  # for this period, by destination
        self._feeds: list[_Feed] = []
        self._period_ends = -inf

    def _gateways(self, cluster_of: NodeId) -> list[NodeId]:
        """Those in reach."""
        routes = self._context.routes()
        cluster = routes.cluster_of(cluster_of)
        return [
            entry.id
            for entry in self._context.directory
            if entry.node.role is Role.GATEWAY
            and routes.cluster_of(entry.id) == cluster
            and (entry.id == self._here or routes.shortest(entry.id))
        ]

    def _length_at(self, node: NodeId, queue: NodeId) -> float:
        if node == self._here:
            return self._long_length(queue)
        return self._context.directory.metric(node, Metric.LEVEL, queue)

    # In

    def _pair_for(self, destination: NodeId) -> tuple[NodeId, NodeId] | None:
        """Part I. A gateway or mobile at either end is its own choice."""
        if destination not in self._pairs:
            entry = self._context.directory.get(destination)
            firsts = self._gateways(self._here) if self._role is Role.NODE else [self._here]
            is_inland = entry and entry.node.role is Role.NODE
            lasts = self._gateways(destination) if is_inland else [destination]
            if not (firsts and lasts):
                return None
            self._pairs[destination] = min(
                ((first, last) for first in firsts for last in lasts),
                key=lambda pair: sum(
                    map(self._length_at, (self._here, *pair), (*pair, destination))
                ),
            )
        return self._pairs[destination]

    def _room_for_own(self, destination: NodeId) -> int:
        if self._context.routes().is_in_our_cluster(destination):
            return super()._room_for_own(destination)
        pair = self._pair_for(destination)
        return super()._room_for_own(pair[self._role is not Role.NODE]) if pair else 0

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        return self._place(link, packet)

    def _place(self, link: Link | None, packet: Packet) -> bool:
        """Part II."""
        is_local, next_gateway = self._context.routes().is_in_our_cluster, packet.next_gateway
        if not next_gateway:
            if is_local(packet.destination) or not (pair := self._pair_for(packet.destination)):
                return self._push(self._short, packet.destination, packet)
            packet.set_gateways(*pair)
            if self._role is Role.NODE:
                return self._push(self._long, packet.next_gateway, packet)
        elif self._role is Role.NODE or (
            next_gateway != self._here and is_local(next_gateway) and not (link and link.is_contact)
        ):
            return self._push(self._short, next_gateway, packet)
        if packet.last_gateway == self._here:
            packet.set_gateways()
        else:
            packet.next_gateway = packet.last_gateway
        return self._push(self._long, packet.next_gateway or packet.destination, packet)

    # Out

    def _serve_long_queues(self, now: float) -> float:
        is_idle = not (self.metrics or self._pairs or any(map(self._long_length, self._long)))
        if now >= self._period_ends and not is_idle:
            self._begin_period(now)
        return min(super()._serve_long_queues(now), inf if is_idle else self._period_ends)

    def _begin_period(self, now: float) -> None:
        """The levels of parts II, III and IV."""
        self._period_ends, self._pairs = now + self._tuning.period_seconds, {}
        is_local = self._context.routes().is_in_our_cluster
        lengths = {node: length for node in self._long if (length := self._long_length(node))}
        peers = self._gateways(self._here) if self._role is Role.GATEWAY else []
        size = sum(is_local(entry.id) for entry in self._context.directory)
        scale = size / self._tuning.time_scale
        inland = {node for node in lengths if is_local(node) and node not in peers}
        self._feeds = [
            _Feed(node, node, scale * lengths[node]) for node in lengths if node in inland
        ]
        for peer in peers:
            differences = {
                n: lengths[n] - self._length_at(peer, n) for n in lengths if n not in inland
            }
            if peer != self._here and differences:
                node = max(differences, key=differences.__getitem__)
                self._feeds.append(_Feed(node, peer, scale * differences[node]))
        if self._role is Role.GATEWAY:
            longest = sorted(lengths, key=lambda node: -lengths[node])[:MAX_METRICS]
            self.metrics = {(Metric.LEVEL, node): lengths[node] for node in longest}

    def _release(self) -> None:
        for long, short, level in self._feeds:
            while level > self._level(short) and (length := self._long_length(long)):
                for _ in range(min(length, self._tuning.release_packets)):
                    packet = self._memory.pop(self._long[long], UNTRACKED)
                    packet.next_gateway = packet.next_gateway and short
                    if not self._push(self._short, short, packet):
                        self._context.output.drop(Drop.TABLE_FULL)

    def _quotas(self, differences: dict[NodeId, float]) -> dict[NodeId, float]:
        """Part VI: the one queue with the largest difference, of those for gateways."""
        for node in differences:
            if (at := self._next_for(None, node)) and at[0].backlog.subqueues[UNTRACKED][
                0
            ].next_gateway:
                return {node: self._tuning.contact_packets}
        return {}

    def _next_for(self, link: Link | None, node: NodeId) -> tuple[PacketQueue, Source] | None:
        return (self._long[node], UNTRACKED) if self._long_length(node) else None
