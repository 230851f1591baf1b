"""What passes between a node and its store.

The node hands its driver one batch at a time. The store makes all of it durable with one commit,
and only then gives the outcome. Whatever happens meanwhile gathers for the next batch.
"""

from collections import Counter
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from .common.drops import Drop
from .common.events import Event
from .common.names import NodeId
from .wire.parcel import Parcel, TransferId

OWN = b""
"""The source of parcels that no neighbour brought."""
ROW_BYTES = 600
"""What the database spends on a chunk beside its bytes, and so what it counts against the quota."""


class Arrival(NamedTuple):
    source: NodeId
    parcel: Parcel


class ReadAhead(NamedTuple):
    chunks: int
    control: int


@dataclass(slots=True, eq=False)
class Lease:
    """A parcel that the node has in memory to send on. It stays on disk until it is handed on."""

    parcel: Parcel
    source: NodeId
    row: int | None  # None if the store does not have it
    queued_at: float = 0.0
    expires = inf
    count = 1

    @property
    def size(self) -> int:
        return len(self.parcel.data)


@dataclass(slots=True)
class QueueStats:
    """What the store has for one destination."""

    chunks: Counter[NodeId] = field(default_factory=Counter)  # by source
    relayed_bytes: int = 0
    has_unleased_chunks: bool = False
    has_unleased_control: bool = False


@dataclass(slots=True)
class StoreRequest:
    arrivals: list[Arrival] = field(default_factory=list)
    handed_on: list[int] = field(default_factory=list)  # rows that the next holder has on disk
    returned: list[NodeId] = field(default_factory=list)  # all that was lent for these is let go
    wanted: dict[NodeId, ReadAhead] = field(default_factory=dict)
    query_intervals: dict[NodeId, float] = field(
        default_factory=dict
    )  # for each recipient in reach
    entries: dict[NodeId, bytes | None] = field(default_factory=dict)  # changes to the directory
    logbook: bytes = b""  # a mobile's, if it has changed


@dataclass(slots=True)
class StoreResult:
    # Of this batch
    has_failed: bool = False  # nothing in it was done
    refused: set[int] = field(default_factory=set)  # places among its arrivals
    leases: list[Lease] = field(default_factory=list)
    withdrawn: set[TransferId] = field(default_factory=set)  # their chunks need not be sent
    is_reopened: bool = False  # the store has just been opened: all earlier loans are void
    entries: list[bytes] = field(default_factory=list)  # the directory, when first opened
    logbook: bytes = b""  # then too
    events: list[Event] = field(default_factory=list)
    drops: Counter[Drop] = field(default_factory=Counter)
    # How the store stands
    queue_stats: dict[NodeId, QueueStats] = field(default_factory=dict)
    recipients: dict[NodeId, str] = field(default_factory=dict)  # of our own unsettled files
    used_bytes: int = 0
    disk_room_bytes: int = 0
    escape_room_bytes: int = 0  # the same, for the few chunks that keep a deadlock away
    is_disk_degraded: bool = False  # its disk is full or failing
    takes_deliveries: bool = False
    trouble: str | None = None
    problems: list[tuple[str, str]] = field(default_factory=list)  # of single files: kind and text
    due_at: float = inf  # when it has work of its own, and wants a batch
