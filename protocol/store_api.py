"""The requests that a node makes of its store, and their results.

The store keeps *parcels* on disk: the chunks of files, and control messages about files. To *lease*
a parcel is to read it into memory for sending. A *lane* is one queue of parcels.

One request is outstanding at a time. The store makes the whole request durable in one commit, and
only then returns the result. Meanwhile the node collects new work for the next request (group
commit).
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from .common.drops import Drop
from .common.events import Event
from .common.names import NodeId
from .security.trust import Trust
from .wire.envelope import Lane
from .wire.parcel import Parcel, TransferId

OWN = b""
"""The `source` of parcels that originate at this node, in place of a neighbour's id."""
ROW_BYTES = 600
"""The database's overhead for one chunk, in bytes. It counts against the quota, in addition to the
chunk's own size."""


class Arrival(NamedTuple):
    """A received parcel for the store to keep, and the neighbour that sent it."""

    source: NodeId
    parcel: Parcel


class ReadAhead(NamedTuple):
    """How many more chunks and control parcels the node wants leased from one lane."""

    chunks: int
    control: int


class Departure(NamedTuple):
    """A chunk that has just left this node, and what is expected of its journey."""

    transfer: TransferId
    number: int
    seconds: float  # until it should arrive
    late_seconds: float  # until it may be taken for lost
    is_fork: bool  # the node has other exits, so a query about the chunk may take another route


class QueryTiming(NamedTuple):
    """How often a sender asks one recipient about lost chunks."""

    interval: float  # seconds, to suit the quickest route
    slowest: float = 0.0  # seconds, to suit the slowest route, to which the interval may grow


class RouteSpeed(NamedTuple):
    """How fast files reach one recipient, which decides how hard they are compressed."""

    quickest_rate: float  # bytes a second, by the route that a small file takes
    total_rate: float  # bytes a second, by all routes together
    wait: float = 0.0  # the seconds for which cargo usually waits for its first mobile


UNCOMPRESSED = RouteSpeed(inf, inf)
"""A speed at which no compression pays. It stands for a route that is unknown, or that leads to a
node that cannot decompress."""


@dataclass(slots=True, eq=False)
class Lease:
    """A parcel that has been read into memory for sending. The store keeps it on disk until the
    next holder takes custody."""

    parcel: Parcel
    source: NodeId
    row: int | None  # the parcel's database row, or None if it is only in memory
    lane: Lane
    queued_at: float = 0.0
    leased_at: float = 0.0  # the time from which the envelope's lifetime counts
    is_express: bool = False  # the parcel may overtake the others that wait for a link
    # The in-memory queue (`Backlog`) reads `expires` and `count` on every item. A parcel never
    # expires in that queue, and counts as one item.
    expires = inf
    count = 1

    @property
    def size(self) -> int:
        return len(self.parcel.data)


@dataclass(slots=True)
class QueueStats:
    """Statistics of one lane in the store."""

    # Chunk counts, by the neighbour that sent the chunks. This node's own are under OWN.
    chunks: Counter[NodeId] = field(default_factory=Counter)
    # The space that the chunks take, likewise. Those of our own files take none, unless split.
    stored_bytes: Counter[NodeId] = field(default_factory=Counter)
    cargo_bytes: int = 0  # the bytes that are to be sent, without control parcels
    has_new_send: bool = False  # a send has joined the lane since chunks were last leased
    has_unleased_chunks: bool = False
    has_unleased_control: bool = False


@dataclass(slots=True)
class StoreRequest:
    """The work for one commit."""

    arrivals: list[Arrival] = field(default_factory=list)
    # The database rows of parcels to delete, since the next node has taken custody of them.
    handed_on: list[int] = field(default_factory=list)
    departures: list[Departure] = field(default_factory=list)
    # Chunks to split into fragments, by row: the most bytes in each fragment.
    splits: dict[int, int] = field(default_factory=dict)
    # Parcels of which some copies have been given away, by row: the copies that remain.
    copies: dict[int, int] = field(default_factory=dict)
    # Lanes whose leases the node gives up.
    returned: list[Lane] = field(default_factory=list)
    wanted: dict[Lane, ReadAhead] = field(default_factory=dict)
    query_timings: dict[NodeId, QueryTiming] = field(default_factory=dict)  # if reachable
    # For each of the last result's `deferred_lanes`. With None, no file is compressed.
    route_speeds: dict[Lane, RouteSpeed] | None = None
    cannot_decompress: frozenset[NodeId] = frozenset()  # recipients whose entries say so
    # A mobile has been retired, so chunks that have left may be lost although not yet late.
    doubts_departures: bool = False
    keep_seconds: float = 0.0  # how long to keep abandoned cargo, if longer than the store would
    history: bytes = b""  # the node's contact history, if it is to be saved
    # Changed link-state advertisements to save, by node. None deletes the node's saved one.
    entries: dict[NodeId, bytes | None] = field(default_factory=dict)
    # Likewise, changed records of the cargo that each peer has taken.
    handovers: dict[NodeId, bytes | None] = field(default_factory=dict)
    logbook: bytes = b""  # a mobile's saved state, if it has changed
    # Whom to believe, and for whom to seal. The store saves its records. None changes nothing.
    trust: Trust | None = None


@dataclass(slots=True)
class StoreResult:
    """The outcome of one request, and the state of the store afterwards."""

    # The outcome of the request:
    has_failed: bool = False  # no part of the request was carried out
    refused: set[int] = field(default_factory=set)  # indexes into the request's `arrivals`
    leases: list[Lease] = field(default_factory=list)
    fragments: list[Lease] = field(default_factory=list)  # what has become of the `splits`
    # Files whose chunks no longer need to be sent.
    withdrawn: set[TransferId] = field(default_factory=set)
    is_reopened: bool = False  # the store has just been opened, so all earlier leases are void
    records: list[bytes] = field(default_factory=list)  # of the authority; only at start-up
    # The saved link-state database, returned only at start-up.
    entries: list[bytes] = field(default_factory=list)
    logbook: bytes = b""  # a mobile's saved state, only at start-up
    # The saved contact history and the seconds of running time since, only at start-up.
    history: tuple[bytes, float] | None = None
    # Each peer's saved record of the cargo that it has taken, with its age; only at start-up.
    handovers: list[tuple[NodeId, bytes, float]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    drops: Counter[Drop] = field(default_factory=Counter)
    # The state of the store:
    queue_stats: dict[Lane, QueueStats] = field(default_factory=dict)
    # The names of the nodes for which this node has unfinished transfers.
    recipients: dict[NodeId, str] = field(default_factory=dict)
    # The recipients and classes, as lanes, that have files which may yet be compressed.
    deferred_lanes: frozenset[Lane] = frozenset()
    # For each recipient, when the earliest receipt that is still awaited counts as overdue.
    overdue_at: dict[NodeId, float] = field(default_factory=dict)
    used_bytes: int = 0  # the space in use that counts against the disk quota
    disk_room_bytes: int = 0  # usable free space on the disk
    # Free disk space, including a reserve. The reserve is for the few chunks that each destination
    # may queue beyond the quota, so that a ring of full stores cannot deadlock.
    escape_room_bytes: int = 0
    is_disk_degraded: bool = False  # the store's disk is full or failing
    takes_deliveries: bool = False  # chunks addressed to this node can be accepted
    trouble: str | None = None  # what is wrong with the store as a whole, for the operator
    # The kind and text of each problem with individual files.
    problems: list[tuple[str, str]] = field(default_factory=list)
    # When the store next needs a request, even an empty one, for its own timers.
    due_at: float = inf
