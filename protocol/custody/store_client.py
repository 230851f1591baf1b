"""A node's dealings with its store: what may come in, and when the next batch goes."""

from collections import Counter
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.protocol.store_api import ROW_BYTES, Arrival, ReadAhead, StoreRequest, StoreResult
from ferryd.protocol.wire.parcel import CHUNK_BYTES, Parcel
from ferryd.scheduler.queueing.buffer_share import fair_growth

from .transfer import MAX_TICKETS, CustodyLink

DISK_SHARE_FACTOR = 9
"""One destination's chunks may take nine tenths of what the others leave of the quota, or disk."""
ESCAPE_CHUNKS = 2
"""Every destination may have this many, even past those. Then a chunk waits only for others that
go the same way and are ahead of it, and full stores cannot wait for each other in a ring."""
GROUP_COMMIT_SECONDS = 0.010
"""Commits are at least this far apart, so that a fast disk does not make one of each chunk."""
MAX_UNWRITTEN = 4 * MAX_TICKETS
"""Of chunks that wait in memory for the disk, and as many of notes."""

_STORED_CHUNK_BYTES = CHUNK_BYTES + ROW_BYTES


class _Unwritten(NamedTuple):
    custody: CustodyLink
    ticket: int
    parcel: Parcel


class StoreClient:
    def __init__(self, now: float, here: NodeId, quota_bytes: int, output: OutputBuffer) -> None:
        self.state = StoreResult()  # the latest
        self._request = StoreRequest()  # the next
        self._is_wanted = True  # even if it is empty
        self.is_busy = False
        self.commit_seconds = GROUP_COMMIT_SECONDS
        self._here = here
        self._quota_bytes = quota_bytes
        self._output = output
        self._gathered: list[_Unwritten] = []
        self._writing: list[_Unwritten] = []
        self._unwritten: Counter[NodeId] = Counter()  # the chunks among those, by destination
        self._jammed: set[NodeId] = set()  # have no room until the next commit
        self._sent_at = now

    # Room

    def room(self, destination: NodeId) -> int:
        """How many more chunks for a destination we take, besides those already on disk."""
        state = self.state
        if destination in self._jammed:
            return 0
        # A commit is written twice, first to the log, so it must be small beside the quota.
        most = min(max(self._quota_bytes // 8 // CHUNK_BYTES, ESCAPE_CHUNKS), MAX_TICKETS)
        if destination == self._here:
            return most if state.takes_deliveries else 0
        return min(most, self.spare_chunks(destination))

    def spare_chunks(self, destination: NodeId) -> int:
        """The same for another node, over as many commits as it takes."""
        state = self.state
        queue_stats = state.queue_stats.get(destination)
        if queue_stats is None and len(state.queue_stats) >= MAX_ENTRIES:
            return 0
        held = queue_stats.relayed_bytes if queue_stats else 0
        others = self._unwritten.total() - self._unwritten[destination]
        free = min(self._quota_bytes - state.used_bytes, state.disk_room_bytes)
        free -= others * _STORED_CHUNK_BYTES
        by_share = max(
            fair_growth(free, held, DISK_SHARE_FACTOR) // _STORED_CHUNK_BYTES,
            ESCAPE_CHUNKS + -held // _STORED_CHUNK_BYTES,
        )
        by_disk = state.escape_room_bytes // _STORED_CHUNK_BYTES - others
        return max(min(by_share, by_disk), 0)

    def accept(self, custody: CustodyLink, ticket: int, parcel: Parcel) -> None:
        """Put a parcel in the next batch, or settle its ticket at once."""
        chunks, destination = self._unwritten.total(), parcel.destination
        if parcel.is_control:
            if len(self._gathered) + len(self._writing) - chunks >= MAX_UNWRITTEN:
                self._output.drop(Drop.TABLE_FULL)  # the file's sender will ask again
                custody.settle(ticket, parcel, is_kept=True)
                return
        elif chunks >= MAX_UNWRITTEN or self._unwritten[destination] >= self.room(destination):
            self._output.drop(Drop.STORE_FULL)
            custody.settle(ticket, parcel, is_kept=False)
            self._jammed.add(destination)
            self._is_wanted = True
            return
        else:
            self._unwritten[destination] += 1
        self._gathered.append(_Unwritten(custody, ticket, parcel))

    # Requests

    def wake(self) -> None:
        """Have a request sent soon, even an empty one, for the sake of its result."""
        self._is_wanted = True

    def hand_on(self, row: int) -> None:
        """Have the store delete a parcel of which the next holder has taken custody."""
        self._request.handed_on.append(row)

    def void_leases(self) -> None:
        """Forget the rows to be deleted, since the store has lost track of its leases."""
        self._request.handed_on.clear()

    def save_entry(self, node: NodeId, entry: bytes | None) -> None:
        """Have the store keep a directory entry, or with None delete it."""
        self._request.entries[node] = entry

    def save_logbook(self, logbook: bytes) -> None:
        self._request.logbook = logbook

    def send_last_request(self, logbook: bytes) -> None:
        """At shutdown, write just what would otherwise be sent twice or forgotten."""
        self._output.store(StoreRequest(handed_on=self._request.handed_on, logbook=logbook))

    def next_request_at(self) -> float:
        if self.is_busy:
            return inf
        request = self._request
        has_work = self._gathered or request.handed_on or request.entries or request.logbook
        if self._is_wanted or has_work:
            return self._sent_at + GROUP_COMMIT_SECONDS
        return self.state.due_at

    def send_request(
        self,
        now: float,
        wanted: dict[NodeId, ReadAhead],
        returned: list[NodeId],
        query_intervals: dict[NodeId, float],
    ) -> None:
        request, self._request = self._request, StoreRequest()
        request.wanted, request.returned = wanted, returned
        request.query_intervals = query_intervals
        self._writing, self._gathered = self._gathered, []
        request.arrivals = [Arrival(each.custody.neighbour, each.parcel) for each in self._writing]
        self.is_busy, self._is_wanted, self._sent_at = True, False, now
        self._output.store(request)

    def answered(self, now: float, result: StoreResult) -> list[Arrival]:
        """Settle the batch's tickets. Returns the notes that must go on without the disk."""
        self.state, self.is_busy = result, False
        self.commit_seconds += (
            max(now - self._sent_at, GROUP_COMMIT_SECONDS) - self.commit_seconds
        ) / 4
        for event in result.events:
            self._output.emit(event)
        for reason, count in result.drops.items():
            self._output.drop(reason, count)
        unstored = []
        for place, (custody, ticket, parcel) in enumerate(self._writing):
            is_refused = result.has_failed or place in result.refused
            if not parcel.is_control:
                self._unwritten[parcel.destination] -= 1
                self._output.drop(Drop.STORE_FULL, is_refused)
            elif is_refused:
                unstored.append(Arrival(custody.neighbour, parcel))
            custody.settle(ticket, parcel, is_kept=parcel.is_control or not is_refused)
        self._writing, self._jammed = [], set()
        self._unwritten = +self._unwritten
        return unstored

    def _is_full(self) -> bool:
        """Would the destination that has most here get no further chunk?"""
        free, all_stats = self._quota_bytes - self.state.used_bytes, self.state.queue_stats.values()
        held = max((each.chunks.total() for each in all_stats), default=0) * _STORED_CHUNK_BYTES
        return fair_growth(free, held, DISK_SHARE_FACTOR) < _STORED_CHUNK_BYTES

    def status(self) -> dict[str, Any]:
        return {
            "bytes": self.state.used_bytes,
            "quota": self._quota_bytes,
            "full": self._is_full(),
            "trouble": self.state.trouble,
        }
