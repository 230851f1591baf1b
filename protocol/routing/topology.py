"""Builds the network's graph from the link-state database, with each edge as it was measured.

A *contact* is a step onto or off a mobile (data mule). Its *gap* is the time between two visits,
and its *volume* is the bytes that one visit carries.
"""

from collections import defaultdict

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role, is_contact
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import MAX_WAIT_CLASS, Forecast
from ferryd.scheduler.routing.distance import HOP_COST, contact_cost, link_cost
from ferryd.scheduler.routing.edge import Edge

from .directory import Directory, Entry, Metric
from .measures import LinkMeasure

UNKNOWN_RATE = 1_000_000.0
"""The bytes a second assumed for a link that neither end has measured. The guess is hopeful, so
that the link gets traffic, which then measures it."""
UNKNOWN_VOLUME = 10_000_000.0
"""The bytes assumed for a visit of a mobile none of whose contacts has been measured: ten seconds
at UNKNOWN_RATE."""
QUOTA_SHARE = 0.9
"""The share of a mobile's quota that the cargo for one destination may fill."""
MAX_RETIREMENT_SPAN = 1 << 20
"""The furthest that a retirement may reach beyond a mobile's entry: six days of changes at the
fastest. A mobile that is back skips past it, so a greater one could use up its sequence numbers."""


def build_edges(directory: Directory, here: NodeId) -> dict[NodeId, dict[NodeId, Edge]]:
    """The links and contacts that the entries advertise, without those of retired mobiles."""
    entries = {entry.id: entry for entry in directory}
    for mobile in retired_mobiles(directory):
        del entries[mobile]
    # Release 0.1 counts each link as one hop. Nodes that disagreed about a route would loop.
    counts_rates = all(entry.node.measures for entry in entries.values())
    edges: defaultdict[NodeId, dict[NodeId, Edge]] = defaultdict(dict)
    for entry in entries.values():
        for neighbour in entry.node.links:
            # Both ends must agree, because a dead node's entry still lists its neighbours.
            other = entries.get(neighbour)
            if other and (entry.id == here or entry.id in other.node.links):
                edges[entry.id][neighbour] = _link(entry, other, counts_rates=counts_rates)
        for peer in entry.node.contacts:
            # A contact counts even if only one end advertises it.
            if (other := entries.get(peer)) and _may_meet(entry, other):
                edges[entry.id][peer] = _contact(entry, other)
                edges[peer][entry.id] = _contact(other, entry)
    return dict(edges)


def retired_mobiles(directory: Directory) -> set[NodeId]:
    """The mobiles that an operator has declared gone, and that have not been heard from since."""
    return {
        mobile
        for entry in directory
        for (kind, mobile), sequence in entry.node.metrics.items()
        if kind == Metric.RETIRED
        and (known := directory.get(mobile))
        and known.node.role is Role.MOBILE
        and is_retirement(sequence, known.version[0])
    }


def is_retirement(until: float, sequence: int) -> bool:
    """Does a retirement that lasts until one sequence number hold for an entry with another?"""
    return sequence <= until <= sequence + MAX_RETIREMENT_SPAN


def _may_meet(one: Entry, other: Entry) -> bool:
    """A mobile that chooses its routes exchanges cargo only at its stops."""
    are_mobiles = one.node.role is other.node.role
    chooses = one.node.chooses_routes or other.node.chooses_routes
    return is_contact(one.node.role, other.node.role) and not (are_mobiles and chooses)


def _link(tail: Entry, head: Entry, *, counts_rates: bool) -> Edge:
    forward, back = (
        one.node.measures.links.get(other.id, LinkMeasure()) if one.node.measures else LinkMeasure()
        for one, other in ((tail, head), (head, tail))
    )
    rate = forward.rate or back.rate or UNKNOWN_RATE
    cost = link_cost(rate) if counts_rates else HOP_COST
    return Edge(cost, rate, min(forward.carries, back.carries))


def _contact(tail: Entry, head: Entry) -> Edge:
    """Where the two ends give different waits, the longer counts: the entry with the shorter one
    dates from their last meeting, or its node was switched off for part of the gap."""
    ends = ((tail, head), (head, tail))
    wait_class = max(one.node.contacts.get(other.id, 0) for one, other in ends)
    forecasts = [each for one, other in ends if (each := _forecast(one, other.id))]
    is_boarding = head.node.role is Role.MOBILE
    mobile = (head if is_boarding else tail).node.measures
    volumes = [each.volume for each in forecasts if each.volume]
    if not volumes and mobile:  # the mobile has the same radio at every stop
        volumes = [each.volume for each in mobile.contacts.values() if each.volume]
    volume = volumes[0] if volumes else UNKNOWN_VOLUME
    if mobile and mobile.quota:
        volume = min(volume, QUOTA_SHARE * mobile.quota)
    measured = [each for each in forecasts if each.gap or each.lateness] or forecasts
    gap = max(each.expected_gap for each in measured)
    return Edge(
        contact_cost(wait_class, boarding=is_boarding),
        volume / gap,
        min(each.carries for each in forecasts),
        gap,
        gap / 2,
        is_boarding,
        any(each.is_overdue for each in forecasts),
        max(each.gap for each in forecasts) or gap,
    )


def _forecast(entry: Entry, peer: NodeId) -> Forecast | None:
    """One end's forecast of a contact. Release 0.1 gives only a wait class."""
    if (wait_class := entry.node.contacts.get(peer)) is None:
        return None
    if entry.node.measures and (forecast := entry.node.measures.contacts.get(peer)):
        return forecast
    return Forecast(2.0 ** min(wait_class, MAX_WAIT_CLASS), 0, False, 0.0, CargoClass.BULK)
