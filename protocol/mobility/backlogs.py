"""A node's packets and chunks as the rules of mobility see them: so many packets of each cargo."""

from collections.abc import Collection, Mapping
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.custody.forwarder import Freight
from ferryd.protocol.forwarding.forwarder import Router
from ferryd.protocol.link.base import Link
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.wire.parcel import CHUNK_PACKETS
from ferryd.scheduler.mobility.pickups import Cargo
from ferryd.scheduler.routing.next_hop import Credit

_PACKETS, _FILES = b"\0", b"\1"


class Stowage:
    def __init__(self, router: Router, freight: Freight, directory: Directory) -> None:
        self._router = router
        self._freight = freight
        self._directory = directory

    def aboard(self) -> dict[Cargo, float]:
        packets = {node + _PACKETS: float(n) for node, n in self._router.cargo().items()}
        return packets | {
            node + _FILES: n * CHUNK_PACKETS for node, n in self._freight.cargo().items()
        }

    def has_unaddressed(self) -> bool:
        """Packets for an address that no known node has."""
        return self._router.queued() > self._router.cargo().total()

    def next_hops(self, cargo: Cargo) -> Collection[NodeId]:
        node, is_files = _parts(cargo)
        heading = (self._freight if is_files else self._router).heading(node)
        return heading.detours if heading else ()

    def exits(self, cargo: Cargo) -> set[str]:
        return {self._directory.name_of(hop).casefold() for hop in self.next_hops(cargo)}

    def bound_for(self) -> set[str]:
        parcels = (node + _FILES for node in self._freight.depot.state.stock)
        return {stop for cargo in (*self.aboard(), *parcels) for stop in self.exits(cargo)}

    def room(self, cargo: Cargo) -> float:
        node, is_files = _parts(cargo)
        if is_files:
            return self._freight.depot.spare_chunks(node) * CHUNK_PACKETS
        return self._router.room(node)

    def credit(self, link: Link, cargo: Cargo) -> Credit:
        node, is_files = _parts(cargo)
        return (self._freight.custody(link) if is_files else link).credit(node)

    def ration(self, link: Link, shares: Mapping[Cargo, float] | None) -> None:
        """Let just so much more of each cargo cross a link; or with None, any."""
        link.usual_ration = inf if shares is None else 0.0
        for credit in (*link.credits.values(), *self._freight.custody(link).credits.values()):
            credit.ration = link.usual_ration
        for cargo, packets in shares.items() if shares else ():
            credit = self.credit(link, cargo)
            credit.ration = credit.handed + packets

    def handed(self, link: Link, cargo: Cargo) -> float:
        return self.credit(link, cargo).handed

    def describe(self, cargo: Cargo) -> dict[str, str]:
        node, is_files = _parts(cargo)
        kind = "files" if is_files else "packets"
        return {"destination": self._directory.name_of(node), "kind": kind}


def cargoes_for(node: NodeId) -> tuple[Cargo, Cargo]:
    return node + _PACKETS, node + _FILES


def _parts(cargo: Cargo) -> tuple[NodeId, bool]:
    return cargo[:-1], cargo[-1:] == _FILES
