"""The `source-routed` mode: back-pressure with source routing (the dissertation's BP+SR).

Mobiles carry packets between the gateways of clusters (connected sites). *Long* queues hold that
traffic, and feed the *short* queues, which do ordinary back-pressure within a cluster.

The source names a packet's first and last gateway, so a cluster needs short queues only for its own
nodes. A gateway keeps a long queue for each last gateway, and the last gateway one for each
destination. An ordinary node keeps one for each first gateway. Gateways are chosen, and the short
queues' thresholds fixed, once in each *period* of `period_seconds`.

The lengths of long queues reach other nodes by link-state flooding, and so may be stale. Part
numbers refer to the dissertation's statement of the algorithm.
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
    """For one period, the queue `long` keeps the queue `short` filled to `threshold` packets."""

    long: NodeId
    short: NodeId
    threshold: float


class SourceRouted(LongQueues):
    controls_rates = False

    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._here = context.here
        self._role = context.settings.role
        # The first and last gateway chosen for each destination in this period.
        self._gateway_pairs: dict[NodeId, tuple[NodeId, NodeId]] = {}
        self._feeds: list[_Feed] = []
        self._period_ends_at = -inf

    def _gateways(self, cluster_of: NodeId) -> list[NodeId]:
        """Return the reachable gateways of the cluster that the given node belongs to."""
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
        """Return the last known length of a long queue at `node`."""
        if node == self._here:
            return self._long_length(queue)
        return self._context.directory.metric(node, Metric.LEVEL, queue)

    # Enqueueing

    def _gateway_pair(self, destination: NodeId) -> tuple[NodeId, NodeId] | None:
        """Return the first and last gateway with the smallest sum of long queues (part I).

        A source or destination that is itself a gateway or mobile serves as the gateway at its end.
        """
        if destination not in self._gateway_pairs:
            entry = self._context.directory.get(destination)
            firsts = self._gateways(self._here) if self._role is Role.NODE else [self._here]
            is_ordinary = entry and entry.node.role is Role.NODE
            lasts = self._gateways(destination) if is_ordinary else [destination]
            if not (firsts and lasts):
                return None
            self._gateway_pairs[destination] = min(
                ((first, last) for first in firsts for last in lasts),
                key=lambda pair: sum(
                    map(self._length_at, (self._here, *pair), (*pair, destination))
                ),
            )
        return self._gateway_pairs[destination]

    def _room_for_local(self, destination: NodeId) -> int:
        if self._context.routes().is_in_our_cluster(destination):
            return super()._room_for_local(destination)
        pair = self._gateway_pair(destination)
        return super()._room_for_local(pair[self._role is not Role.NODE]) if pair else 0

    def relay(self, now: float, link: Link | None, packet: Packet) -> bool:
        return self._enqueue(link, packet)

    def _enqueue(self, link: Link | None, packet: Packet) -> bool:
        """Queue a packet for its next gateway or its destination (part II)."""
        is_local, next_gateway = self._context.routes().is_in_our_cluster, packet.next_gateway
        if not next_gateway:
            if is_local(packet.destination) or not (pair := self._gateway_pair(packet.destination)):
                return self._push(self._short_queues, packet.destination, packet)
            packet.set_gateways(*pair)
            if self._role is Role.NODE:
                return self._push(self._long_queues, packet.next_gateway, packet)
        elif self._role is Role.NODE or (
            next_gateway != self._here and is_local(next_gateway) and not (link and link.is_contact)
        ):
            return self._push(self._short_queues, next_gateway, packet)
        if packet.last_gateway == self._here:
            packet.set_gateways()
        else:
            packet.next_gateway = packet.last_gateway
        return self._push(self._long_queues, packet.next_gateway or packet.destination, packet)

    # Sending

    def _serve_long_queues(self, now: float) -> float:
        is_idle = not (
            self.metrics or self._gateway_pairs or any(map(self._long_length, self._long_queues))
        )
        if now >= self._period_ends_at and not is_idle:
            self._begin_period(now)
        return min(super()._serve_long_queues(now), inf if is_idle else self._period_ends_at)

    def _begin_period(self, now: float) -> None:
        """Fix the short queues' thresholds for a period (parts II to IV); advertise lengths."""
        self._period_ends_at, self._gateway_pairs = now + self._tuning.period_seconds, {}
        is_local = self._context.routes().is_in_our_cluster
        lengths = {
            node: length for node in self._long_queues if (length := self._long_length(node))
        }
        peers = self._gateways(self._here) if self._role is Role.GATEWAY else []
        cluster_size = sum(is_local(entry.id) for entry in self._context.directory)
        scale = cluster_size / self._tuning.time_scale
        ordinary_nodes = {node for node in lengths if is_local(node) and node not in peers}
        self._feeds = [
            _Feed(node, node, scale * lengths[node]) for node in lengths if node in ordinary_nodes
        ]
        for peer in peers:
            differences = {
                n: lengths[n] - self._length_at(peer, n) for n in lengths if n not in ordinary_nodes
            }
            if peer != self._here and differences:
                node = max(differences, key=differences.__getitem__)
                self._feeds.append(_Feed(node, peer, scale * differences[node]))
        if self._role is Role.GATEWAY:
            longest = sorted(lengths, key=lambda node: -lengths[node])[:MAX_METRICS]
            self.metrics = {(Metric.LEVEL, node): lengths[node] for node in longest}

    def _release(self) -> None:
        for long, short, threshold in self._feeds:
            while threshold > self._advertised_length(short) and (
                length := self._long_length(long)
            ):
                for _ in range(min(length, self._tuning.release_packets)):
                    packet = self._buffers.pop(self._long_queues[long], UNTRACKED)
                    packet.next_gateway = packet.next_gateway and short
                    if not self._push(self._short_queues, short, packet):
                        self._context.output.drop(Drop.TABLE_FULL)

    def _contact_budgets(self, differences: dict[NodeId, float]) -> dict[NodeId, float]:
        """Let one queue use the whole contact between a mobile and a gateway (part VI).

        Among the queues bound for a gateway, it is the one that most exceeds the peer's.
        """
        for node in differences:
            found = self._next_subqueue(None, node)
            if found and found[0].backlog.subqueues[UNTRACKED][0].next_gateway:
                return {node: self._tuning.contact_packets}
        return {}

    def _next_subqueue(self, link: Link | None, node: NodeId) -> tuple[PacketQueue, Source] | None:
        return (self._long_queues[node], UNTRACKED) if self._long_length(node) else None
