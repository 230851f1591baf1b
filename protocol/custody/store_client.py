"""The node's client of the store: admission control for parcels, and group commit.

The *store* is the on-disk database of *parcels*, which are like DTN bundles. A parcel is either a
*chunk* (16 KiB of a file) or a control parcel, such as a delivery receipt. Each arrives with an id,
its *ticket*. To *settle* a ticket is to tell the neighbour that custody is accepted or refused.
"""

from collections import Counter
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import (
    OWN,
    ROW_BYTES,
    Arrival,
    Departure,
    QueryTiming,
    ReadAhead,
    RouteSpeed,
    StoreRequest,
    StoreResult,
)
from ferryd.protocol.wire.envelope import Lane
from ferryd.protocol.wire.parcel import CHUNK_BYTES, Parcel
from ferryd.scheduler.queueing.buffer_share import fair_growth
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .admission import DISK_SHARE_FACTOR, Holdings, usable_quota
from .sharing import StopShares
from .transfer import MAX_LANES, MAX_TICKETS, CustodyLink

ESCAPE_CHUNKS = 2
"""The chunks that each destination may hold even beyond its share of the store and the disk quota.
A chunk then waits only for those ahead of it on its own route, so a ring of full stores cannot
deadlock."""
GROUP_COMMIT_SECONDS = 0.010
"""The minimum interval between commits, so that a fast disk does not commit each chunk separately.
A longer one would delay custody at every hop."""
MAX_UNWRITTEN = 4 * MAX_TICKETS
"""The most chunks that wait in memory to be written: the full windows of four links. Control
parcels have a separate limit of the same size."""

_STORED_CHUNK_BYTES = CHUNK_BYTES + ROW_BYTES  # what one chunk counts against the quota
_ESCAPE_BYTES = ESCAPE_CHUNKS * _STORED_CHUNK_BYTES  # the space that ESCAPE_CHUNKS take


def _stored_bytes(parcel: Parcel) -> int:
    """The space that admission counts for a parcel. A first chunk's manifest is left out, so that
    any chunk fits in the space for one."""
    return min(len(parcel.data) + ROW_BYTES, _STORED_CHUNK_BYTES)


class _Unwritten(NamedTuple):
    """A received parcel whose ticket cannot be settled until the store has committed it."""

    custody: CustodyLink
    ticket: int
    parcel: Parcel


class StoreClient:
    """Collects work for the store, sends one request at a time, and settles the tickets."""

    def __init__(
        self, now: float, here: NodeId, quota_bytes: int, shares: StopShares, output: OutputBuffer
    ) -> None:
        self.state = StoreResult()  # the store's latest result
        self.trust: Trust | None = None  # as the store was last told
        self._request = StoreRequest()  # the next request, still being collected
        self._is_request_due = True  # a request is due, even if it is empty
        self.is_busy = False  # a request is outstanding
        # A moving average of the time that a request takes.
        self.commit_seconds = GROUP_COMMIT_SECONDS
        self._here = here
        self._quota_bytes = quota_bytes
        self._shares = shares
        self._output = output
        self._holdings: Holdings | None = None  # an index of `state`, made when first needed
        # The lanes with a chunk that the next request splits, and that the outstanding one does.
        self._to_split: set[Lane] = set()
        self._splitting: set[Lane] = set()
        self._pending: list[_Unwritten] = []  # parcels for the next request
        self._writing: list[_Unwritten] = []  # parcels in the outstanding request
        # The chunks in `_pending` and `_writing` together: their number, and by destination the
        # space that they will take.
        self._unwritten_chunks = 0
        self._unwritten_bytes: Counter[NodeId] = Counter()
        # Lanes that get no credit until the store's next result, because we refused a chunk.
        self._blocked: set[Lane] = set()
        self._sent_at = now
        # What every request says of the routes: see `describe_routes`.
        self._routes: tuple[dict[Lane, RouteSpeed], frozenset[NodeId]] = {}, frozenset()

    # Admission control

    def room(self, now: float, lane: Lane, source: NodeId, parcel_bytes: int) -> int:
        """The flow-control credit for one neighbour and lane: how many more parcels of this size we
        accept, beyond those already on disk."""
        if lane in self._blocked:
            return 0
        each = min(parcel_bytes + ROW_BYTES, _STORED_CHUNK_BYTES)
        return min(self._room_bytes(now, lane, source) // each, MAX_TICKETS)

    def _room_bytes(self, now: float, lane: Lane, source: NodeId) -> int:
        # A commit is written twice, first to the write-ahead log, so limit its size to an eighth of
        # the disk quota.
        limit = max(self._quota_bytes // 8, _ESCAPE_BYTES)
        if lane.destination == self._here:
            return limit if self.state.takes_deliveries else 0
        return min(limit, self.spare_bytes(lane, source, now))

    def spare_chunks(self, lane: Lane) -> int:
        return self.spare_bytes(lane) // _STORED_CHUNK_BYTES

    def spare_bytes(self, lane: Lane, source: NodeId | None = None, now: float = 0.0) -> int:
        """How much more cargo for another node fits in the store, over any number of commits. With
        a `source`, the answer is that neighbour's share."""
        state = self.state
        if lane not in state.queue_stats and len(state.queue_stats) >= MAX_ENTRIES:
            return 0
        self._holdings = self._holdings or Holdings(state.queue_stats)
        held = self._holdings.of(lane, source)
        others = self._unwritten_bytes.total() - self._unwritten_bytes[lane.destination]
        used = state.used_bytes + others
        free = min(self._quota_bytes - used, state.disk_room_bytes - others)
        growth = min(held.growth(free), usable_quota(self._quota_bytes, lane.cargo_class) - used)
        if source is not None:
            space = growth + held.from_source
            growth = int(self._shares.share(now, lane, source, space)) - held.from_source
        by_share = max(growth, _ESCAPE_BYTES - held.total)
        return max(min(by_share, state.escape_room_bytes - others), 0)

    def accept(self, now: float, custody: CustodyLink, ticket: int, parcel: Parcel) -> None:
        """Add a received parcel to the next request. If there is no space, settle its ticket at
        once: a chunk is refused, and a control parcel is dropped."""
        destination, lane = parcel.destination, parcel.lane.via(parcel.envelope.waypoint)
        unwritten = self._unwritten_bytes[destination] + _stored_bytes(parcel)
        if parcel.is_control:
            lanes = self.state.queue_stats
            if len(self._pending) + len(
                self._writing
            ) - self._unwritten_chunks >= MAX_UNWRITTEN or (
                len(lanes) >= MAX_LANES and parcel.lane not in lanes and destination != self._here
            ):
                self._output.drop(Drop.TABLE_FULL)  # the file's sender will ask again
                custody.settle(ticket, parcel, is_kept=True)
                return
        elif (
            self._unwritten_chunks >= MAX_UNWRITTEN
            or lane in self._blocked
            or unwritten > self._room_bytes(now, lane, custody.neighbour)
        ):
            self._output.drop(Drop.STORE_FULL)
            custody.settle(ticket, parcel, is_kept=False)
            self._blocked.add(lane)
            self._is_request_due = True
            return
        else:
            self._unwritten_bytes[destination] = unwritten
            self._unwritten_chunks += 1
        self._pending.append(_Unwritten(custody, ticket, parcel))

    # Requests

    def wake(self) -> None:
        """Make a request due soon, even an empty one, to get a fresh result."""
        self._is_request_due = True

    def set_trust(self, trust: Trust) -> None:
        if trust is not self.trust:
            self._request.trust = self.trust = trust
            self._is_request_due = True

    def hand_on(self, row: int) -> None:
        """Have the store delete a parcel of which the next holder has taken custody."""
        self._request.handed_on.append(row)

    def originate(self, control: Parcel) -> None:
        """Have the store queue a control parcel that this node has made, or act on it."""
        self._request.arrivals.append(Arrival(OWN, control))
        self._is_request_due = True

    def depart(self, departure: Departure) -> None:
        self._request.departures.append(departure)

    def doubt_departures(self) -> None:
        self._request.doubts_departures = self._is_request_due = True

    def describe_routes(
        self, speeds: dict[Lane, RouteSpeed], cannot_decompress: frozenset[NodeId]
    ) -> None:
        """Give the store what it needs to decide which files to compress."""
        self._is_request_due |= speeds != self._routes[0]
        self._routes = speeds, cannot_decompress

    def split(self, lane: Lane, row: int, max_bytes: int) -> None:
        """Have the store replace a chunk by fragments, and lease those."""
        self._request.splits[row] = max_bytes
        self._to_split.add(lane)
        self._is_request_due = True

    def is_splitting(self, lane: Lane) -> bool:
        return lane in self._to_split or lane in self._splitting

    def keep_copies(self, row: int, copies: int) -> None:
        self._request.copies[row] = copies
        self._is_request_due = True

    def void_leases(self) -> None:
        """Cancel the pending deletions, because the store has failed or been reopened, and their
        row ids are no longer valid."""
        self._request.handed_on.clear()
        self._request.splits.clear()
        self._request.copies.clear()
        self._to_split.clear()

    def save_entry(self, node: NodeId, entry: bytes | None) -> None:
        """Have the store save a node's link-state advertisement, or with None delete it."""
        self._request.entries[node] = entry

    def save_handovers(self, peer: NodeId, record: bytes | None) -> None:
        """Have the store save what a peer has taken, or with None delete that."""
        self._request.handovers[peer], self._is_request_due = record, True

    def save_logbook(self, logbook: bytes) -> None:
        self._request.logbook = logbook

    def save_history(self, history: bytes) -> None:
        self._request.history, self._is_request_due = history, True

    def send_last_request(self, logbook: bytes) -> None:
        """At shutdown, write what is pending but for arrivals, and the logbook (a data mule's saved
        state). Otherwise parcels already forwarded would be sent again, and what the node has
        learnt would be lost."""
        self._output.store(replace(self._request, splits={}, logbook=logbook, keep_seconds=inf))

    def next_request_at(self) -> float:
        if self.is_busy:
            return inf
        request = self._request
        has_left = request.handed_on or request.departures
        if self._is_request_due or self._pending or has_left or request.entries or request.logbook:
            return self._sent_at + GROUP_COMMIT_SECONDS
        return self.state.due_at

    def send_request(
        self,
        now: float,
        wanted: dict[Lane, ReadAhead],
        returned: list[Lane],
        query_timings: dict[NodeId, QueryTiming],
        keep_seconds: float,
    ) -> None:
        request, self._request = self._request, StoreRequest(trust=self.trust)
        request.wanted, request.returned = wanted, returned
        request.query_timings, request.keep_seconds = query_timings, keep_seconds
        request.route_speeds, request.cannot_decompress = self._routes
        self._splitting, self._to_split = self._to_split, set()
        self._writing, self._pending = self._pending, []
        received = [Arrival(each.custody.neighbour, each.parcel) for each in self._writing]
        request.arrivals = received + request.arrivals
        self.is_busy, self._is_request_due, self._sent_at = True, False, now
        self._output.store(request)

    def apply_result(self, now: float, result: StoreResult) -> list[Arrival]:
        """Take the store's result, and settle the request's tickets. Returns the control parcels
        that were not stored, which must be forwarded from memory."""
        self.state, self.is_busy, self._holdings, self._splitting = result, False, None, set()
        self.commit_seconds += (
            max(now - self._sent_at, GROUP_COMMIT_SECONDS) - self.commit_seconds
        ) / 4
        for event in result.events:
            self._output.emit(event)
        for reason, count in result.drops.items():
            self._output.drop(reason, count)
        unstored = []
        for index, (custody, ticket, parcel) in enumerate(self._writing):
            is_refused = result.has_failed or index in result.refused
            if not parcel.is_control:
                self._unwritten_chunks -= 1
                self._unwritten_bytes[parcel.destination] -= _stored_bytes(parcel)
                self._output.drop(Drop.STORE_FULL, is_refused)
            elif is_refused:
                unstored.append(Arrival(custody.neighbour, parcel))
            custody.settle(ticket, parcel, is_kept=parcel.is_control or not is_refused)
        self._writing, self._blocked = [], set()
        self._unwritten_bytes = +self._unwritten_bytes
        return unstored

    def _is_full(self) -> bool:
        """Whether the quota leaves no space for another chunk in the longest queue, or only the
        space that is kept for urgent cargo."""
        free, all_stats = self._quota_bytes - self.state.used_bytes, self.state.queue_stats.values()
        held = max((each.chunks.total() for each in all_stats), default=0) * _STORED_CHUNK_BYTES
        ordinary = usable_quota(self._quota_bytes, CargoClass.NORMAL) - self.state.used_bytes
        return min(fair_growth(free, held, DISK_SHARE_FACTOR), ordinary) < _STORED_CHUNK_BYTES

    def status(self) -> dict[str, Any]:
        return {
            "bytes": self.state.used_bytes,
            "quota": self._quota_bytes,
            "full": self._is_full(),
            "trouble": self.state.trouble,
        }
