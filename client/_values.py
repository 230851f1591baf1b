"""The values that a client returns. Times of day are seconds since 1970, and sizes are bytes."""

from base64 import b64decode
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeAlias

from ferryd.daemon.control_client import Document

Priority: TypeAlias = Literal["urgent", "normal", "bulk"]


@dataclass(frozen=True, slots=True)
class Sent:
    """Files that the node has accepted."""

    ids: Mapping[str, str]  # the id of each recipient's send
    files: int
    size: int


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a send, one of its files, or a message has got."""

    to: str
    states: Mapping[str, int]  # how many are waiting, underway, delivered, cancelled and failed
    size: int
    size_here: int  # the part that has not left this node
    size_arrived: int  # the part that the recipient is known to have
    reason: str | None  # why it waits, or has failed
    expected_seconds: float | None  # until it should have arrived
    is_overdue: bool
    is_finished: bool  # nothing more will happen to it
    json: Mapping[str, Any] = field(repr=False, compare=False)  # the daemon's whole answer

    @property
    def is_delivered(self) -> bool:
        return self.states.keys() == {"delivered"}


@dataclass(frozen=True, slots=True)
class Message:
    id: str
    sender: str
    topic: str
    data: bytes
    priority: Priority
    posted_at: float  # by the sender's clock
    arrived_at: float
    attempt: int  # above 1 if a listener has been given it before, and may have dealt with it
    json: Mapping[str, Any] = field(repr=False, compare=False)

    @property
    def text(self) -> str:
        """The data as UTF-8, with U+FFFD for any byte that is not."""
        return self.data.decode(errors="replace")


@dataclass(frozen=True, slots=True)
class Arrival:
    """A file that has appeared in the inbox, or that is new or changed in a synced folder."""

    id: str
    sender: str
    path: Path  # absolute; the file may have been moved or changed since
    name: str  # the path below the sender's folder
    is_synced: bool
    size: int
    arrived_at: float
    attempt: int  # as for a message
    json: Mapping[str, Any] = field(repr=False, compare=False)


@dataclass(frozen=True, slots=True)
class NodeInfo:
    """What is known of a node. A figure is None if the node has not told it."""

    name: str
    role: str
    addresses: list[str]
    last_heard: float  # the age, in seconds, of the newest word from the node itself
    reported_at: float | None  # by the node's own clock: when it gave the figures below
    release: str | None
    disk_free: int | None
    waiting_bytes: int | None
    problems: list[str] | None
    json: Mapping[str, Any] = field(repr=False, compare=False)


def read_progress(totals: Document) -> Progress:
    is_open = totals["states"].keys() & {"waiting", "underway"} or totals.get("in_doubt")
    sizes = (totals["bytes"], totals["bytes_here"], totals["bytes_arrived"])
    outlook = (totals["reason"], totals.get("expected_seconds"), bool(totals.get("overdue")))
    return Progress(totals["to"], totals["states"], *sizes, *outlook, not is_open, totals)


def read_message(item: Document) -> Message:
    data = b64decode(item["base64"]) if "base64" in item else item["text"].encode()
    times = (item["posted_at"], item["arrived_at"])
    return Message(
        item["id"],
        item["from"],
        item["topic"],
        data,
        item["priority"],
        *times,
        item["attempt"],
        item,
    )


def read_arrival(item: Document) -> Arrival:
    place = (Path(item["path"]), item["name"], item["folder"] == "synced")
    return Arrival(
        item["id"], item["from"], *place, item["bytes"], item["arrived_at"], item["attempt"], item
    )


def read_node(row: Document) -> NodeInfo:
    values: Document = row | {"json": row}
    return NodeInfo(**{each.name: values[each.name] for each in fields(NodeInfo)})
