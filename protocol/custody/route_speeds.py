"""Tells the store how fast the routes of its files are, so that it can decide on compression.

A *lane* is a queue of parcels. A *mobile* is a data mule. A *contact* is a step onto or off one.
"""

from collections.abc import Collection, Iterable

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.survey import Survey
from ferryd.protocol.routing.topology import UNKNOWN_RATE
from ferryd.protocol.store_api import UNCOMPRESSED, RouteSpeed
from ferryd.protocol.wire.envelope import Lane
from ferryd.scheduler.routing.planner import Step, routes_by_exit

from .demands import Demands
from .store_client import StoreClient
from .transfer import CustodyLink


class RouteSpeeds:
    def __init__(
        self,
        demands: Demands,
        survey: Survey,
        links: Collection[CustodyLink],
        store_client: StoreClient,
    ) -> None:
        """`links` is a live view of the node's links."""
        self._demands = demands
        self._directory = demands.directory
        self._survey = survey
        self._links = links
        self._store_client = store_client

    def update(self, *, compresses: bool) -> None:
        """Describe the routes anew, after a change in them, the links or the store's lanes."""
        state = self._store_client.state
        speeds = {
            lane: self._speed(lane) if compresses else UNCOMPRESSED for lane in state.deferred_lanes
        }
        self._store_client.describe_routes(speeds, self._cannot_decompress(state.recipients))

    def _cannot_decompress(self, nodes: Iterable[NodeId]) -> frozenset[NodeId]:
        entries = filter(None, map(self._directory.get, nodes))
        return frozenset(entry.id for entry in entries if not entry.node.decompresses)

    def _speed(self, lane: Lane) -> RouteSpeed:
        entry = self._directory.get(lane.destination)
        if not (entry and entry.node.decompresses):
            return UNCOMPRESSED
        routes = routes_by_exit(self._demands.typical(lane)).values()
        if not (speeds := [self._along(lane, route) for route in routes]):
            return UNCOMPRESSED
        total = sum(each.total_rate for each in speeds)
        return RouteSpeed(speeds[0].quickest_rate, total, min(each.wait for each in speeds))

    def _along(self, lane: Lane, route: list[Step]) -> RouteSpeed:
        """The speed of one route: that of its slowest step.

        While our own contact lasts, its rate at this moment counts, in place of what the mobiles
        carry in the long run. Slow compression would waste the visit.
        """
        first, *edges = (step.edge for step in route)
        rates = [
            self._survey.rate(each.link)
            for each in self._links
            if each.neighbour == route[0].head and lane.cargo_class <= each.carries
        ]
        if rates and first.gap:
            edges = [edge for edge in edges if not edge.gap]
            first = first._replace(rate=max(rates) or UNKNOWN_RATE, wait=0.0)
        elif any(rates):
            first = first._replace(rate=max(rates))
        rate = min(edge.rate for edge in (first, *edges))
        return RouteSpeed(rate, rate, next((e.wait for e in (first, *edges) if e.gap), 0.0))
