"""A node's packets and chunks as the rules of mobility see them: so many packets of each cargo."""

from collections.abc import Collection, Mapping
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.custody.forwarder import ParcelForwarder
from ferryd.protocol.forwarding.forwarder import PacketForwarder
from ferryd.protocol.link.base import Link
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.wire.parcel import CHUNK_PACKETS
from ferryd.scheduler.mobility.pickups import Commodity
from ferryd.scheduler.routing.credit import Credit

_PACKETS, _FILES = b"\0", b"\1"


class BacklogView:
    def __init__(
        self, packets: PacketForwarder, parcels: ParcelForwarder, directory: Directory
    ) -> None:
        self._packets = packets
        self._parcels = parcels
        self._directory = directory

    def aboard(self) -> dict[Commodity, float]:
        packets = {
            node + _PACKETS: float(n) for node, n in self._packets.lengths_by_destination().items()
        }
        return packets | {
            node + _FILES: n * CHUNK_PACKETS
            for node, n in self._parcels.lengths_by_destination().items()
        }

    def has_unaddressed(self) -> bool:
        """Packets for an address that no known node has."""
        return self._packets.queued() > self._packets.lengths_by_destination().total()

    def next_hops(self, commodity: Commodity) -> Collection[NodeId]:
        node, is_files = _parts(commodity)
        hop_set = (self._parcels if is_files else self._packets).hop_set(node)
        return hop_set.detours if hop_set else ()

    def exits(self, commodity: Commodity) -> set[str]:
        return {
            self._directory.name_of(neighbour).casefold() for neighbour in self.next_hops(commodity)
        }

    def bound_for(self) -> set[str]:
        parcels = (node + _FILES for node in self._parcels.store_client.state.queue_stats)
        return {stop for commodity in (*self.aboard(), *parcels) for stop in self.exits(commodity)}

    def room(self, commodity: Commodity) -> float:
        node, is_files = _parts(commodity)
        if is_files:
            return self._parcels.store_client.spare_chunks(node) * CHUNK_PACKETS
        return self._packets.room(node)

    def credit(self, link: Link, commodity: Commodity) -> Credit:
        node, is_files = _parts(commodity)
        return (self._parcels.custody(link) if is_files else link).credit(node)

    def visit_limit(self, link: Link, shares: Mapping[Commodity, float] | None) -> None:
        """Let just so much more of each cargo cross a link; or with None, any."""
        limit = inf if shares is None else 0.0
        link.set_visit_limits(limit)
        for credit in self._parcels.custody(link).credits.values():
            credit.allow(limit)
        for commodity, packets in shares.items() if shares else ():
            self.credit(link, commodity).allow(packets)

    def handed(self, link: Link, commodity: Commodity) -> float:
        return self.credit(link, commodity).total_packets

    def describe(self, commodity: Commodity) -> dict[str, str]:
        node, is_files = _parts(commodity)
        kind = "files" if is_files else "packets"
        return {"destination": self._directory.name_of(node), "kind": kind}


def commodities_for(node: NodeId) -> tuple[Commodity, Commodity]:
    return node + _PACKETS, node + _FILES


def _parts(commodity: Commodity) -> tuple[NodeId, bool]:
    return commodity[:-1], commodity[-1:] == _FILES
