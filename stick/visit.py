"""One call of a stick at a node: its news, then unloading, then loading."""

from collections import Counter
from typing import Any

from ferryd.protocol.common.names import NodeId
from ferryd.store import stick_commands

from .files import Kind
from .folder import Medium
from .hold import Hold
from .loading import Loading, Memory
from .round import Round
from .site import Site
from .unloading import Unloading


class UnwritableError(OSError):
    """A stick has been unloaded, but could not be written."""

    def __init__(self, fault: OSError, unloaded_bytes: int) -> None:
        super().__init__(fault.errno, fault.strerror)
        self.unloaded_bytes = unloaded_bytes


def visit(site: Site, medium: Medium, memory: Memory) -> dict[str, Any]:
    """Unload and load a stick, and describe what was done. Raises OSError if it fails."""
    site.show("reading", 0, 0)
    hold = Hold(medium, site.node(lambda stop, _: stop.standing().keys))
    hold.read_labels()
    round = Round(site, hold)
    store_id = site.store(stick_commands.identify, round.trust)
    delivered_before = site.store(stick_commands.count_confirmed)
    unloading = Unloading(site, hold, round, store_id)
    loading = Loading(site, hold, round, store_id, memory)
    try:
        unloading.run()
        receipts = site.store(stick_commands.count_confirmed) - delivered_before
        unloading.await_receipts()
        loading.run(unloading.arrived)
    finally:
        ours = {each.label.about for each in loading.ours() if each.label.kind == Kind.CRATE}
        site.node(lambda stop, _: stop.note_visit(ours, hold.drops))
    if hold.fault:
        raise UnwritableError(hold.fault, unloading.bytes)
    aboard: Counter[NodeId] = Counter()
    for each in hold:
        aboard[each.label.about] += each.size * (each.label.kind == Kind.CRATE)
    nodes = {*+aboard, *loading.left}
    names = site.node(lambda stop, _: {node: stop.name_of(node) for node in nodes})
    return {
        "stops": sorted(round.stops.values()),
        "unloaded_bytes": unloading.bytes,
        "no_room_bytes": unloading.no_room_bytes,
        "arrived": unloading.count_delivered(),
        "receipts": max(receipts, 0),
        "cargo": [
            {
                "to": names[node],
                "loaded_bytes": loading.bytes[node],
                "aboard_bytes": aboard[node],
                "left_behind": loading.left.get(node),
            }
            for node in sorted(nodes, key=names.__getitem__)
        ],
        "has_news": loading.has_news,
        "refused_files": {str(reason): count for reason, count in hold.drops.items()},
        "refused_parcels": {str(reason): count for reason, count in unloading.refusals.items()},
        "foreign_files": hold.foreign,
        "later_files": hold.later,
    }
