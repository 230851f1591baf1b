"""The JSON name of each event, and the keys of its `data`. docs/operating.md lists them.

These strings are public, while the names of the event classes and their fields are not. Spelling
the strings out here means that renaming a class changes no output, and renaming a field fails mypy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from ferryd.protocol.common import events
from ferryd.protocol.common.events import Event

E = TypeVar("E", bound=Event)

Data: TypeAlias = dict[str, str | float | tuple[str, ...] | None]
"""An event's `data`. Always convert an enum with `str(member)`: mypy will not catch a bare IntEnum,
which passes as a number."""


class _Row(NamedTuple):
    """An event's JSON name, and the function that builds its `data`."""

    name: str
    data: Callable[[Any], Data]


_ROWS: dict[type, _Row] = {}
"""The JSON name and `data` builder of each event class, filled in by the calls to `_row` below."""


def event_name(event: Event) -> str:
    """Return an event's JSON name, which is the value of "event" in a log line and of "kind" in a
    problem that the status lists."""
    return _ROWS[type(event)].name


def event_data(event: Event) -> Data:
    return _ROWS[type(event)].data(event)


def _row(kind: type[E], name: str, data: Callable[[E], Data]) -> None:
    """Register an event class. This is a function, and not a dict literal, so that mypy can check
    the fields that `data` reads against the class `kind`."""
    _ROWS[kind] = _Row(name, data)


# Links
_row(
    events.LinkBegan,
    "link_began",
    lambda e: {"peer": e.peer, "interface": e.interface, "is_contact": e.is_contact},
)
_row(
    events.LinkEnded,
    "link_ended",
    lambda e: {
        "peer": e.peer,
        "interface": e.interface,
        "is_contact": e.is_contact,
        "why": str(e.why),
        "seconds": e.seconds,
    },
)
_row(
    events.SmallerFrames,
    "smaller_frames",
    lambda e: {"peer": e.peer, "interface": e.interface, "datagram_bytes": e.datagram_bytes},
)
_row(
    events.NoBeaconHeard,
    "no_beacon_heard",
    lambda e: {"interface": e.interface, "seconds": e.seconds},
)
_row(events.OnlyNoise, "only_noise", lambda e: {"interface": e.interface})
_row(events.NoAnswer, "no_answer", lambda e: {"peer": e.peer, "interface": e.interface})
_row(events.HeardTwice, "heard_twice", lambda e: {"peer": e.peer, "interface": e.interface})
_row(events.WrongKey, "wrong_key", lambda e: {"interface": e.interface, "sender": e.sender})
_row(
    events.OtherVersion,
    "other_version",
    lambda e: {"interface": e.interface, "sender": e.sender, "version": e.version},
)
_row(
    events.RolesDoNotLink,
    "roles_do_not_link",
    lambda e: {"peer": e.peer, "interface": e.interface, "role": str(e.role)},
)
_row(
    events.OtherMode,
    "other_mode",
    lambda e: {
        "peer": e.peer,
        "theirs": None if e.theirs is None else str(e.theirs),
        "ours": str(e.ours),
    },
)

# Tunnels
_row(
    events.PathChanged, "path_changed", lambda e: {"peer": e.peer, "path": e.path, "is_up": e.is_up}
)
_row(
    events.PathIsNarrow, "path_is_narrow", lambda e: {"peer": e.peer, "path": e.path, "mtu": e.mtu}
)
_row(events.CallsUnanswered, "calls_unanswered", lambda e: {"peer": e.peer, "path": e.path})
_row(events.CallRefused, "call_refused", lambda e: {"caller": e.caller, "why": str(e.why)})

# The directory (link-state database)
_row(events.NameUsedTwice, "name_used_twice", lambda e: {"name": e.name})
_row(events.VersionsSpent, "versions_spent", lambda e: {"name": e.name})
_row(
    events.AddressUsedTwice,
    "address_used_twice",
    lambda e: {"address": e.address, "names": e.names},
)
_row(events.SubnetUsedTwice, "subnet_used_twice", lambda e: {"subnet": e.subnet, "names": e.names})
_row(events.OutsidePrefix, "outside_prefix", lambda e: {"name": e.name, "address": e.address})
_row(events.AddressUnknown, "address_unknown", lambda e: {"address": e.address})
_row(
    events.PacketsBarred,
    "packets_barred",
    lambda e: {"destination": e.destination, "priority": e.priority},
)
_row(events.SubnetsAnnounced, "subnets_announced", lambda e: {"name": e.name, "subnets": e.subnets})

# Files
_row(
    events.FileReceived,
    "file_received",
    lambda e: {"sender": e.sender, "path": e.path, "size": e.size},
)
_row(
    events.FileDelivered,
    "file_delivered",
    lambda e: {"recipient": e.recipient, "name": e.name, "size": e.size},
)
_row(
    events.MailReceived,
    "mail_received",
    lambda e: {"sender": e.sender, "topic": e.topic, "size": e.size},
)
_row(
    events.MailDelivered,
    "mail_delivered",
    lambda e: {"recipient": e.recipient, "topic": e.topic, "size": e.size},
)
_row(
    events.ChunksLost,
    "chunks_lost",
    lambda e: {"recipient": e.recipient, "name": e.name, "size": e.size},
)
_row(
    events.MobileOverdue,
    "mobile_overdue",
    lambda e: {
        "recipient": e.recipient,
        "mobile": e.mobile,
        "stop": e.stop,
        "usual_seconds": e.usual_seconds,
        "absent_seconds": e.absent_seconds,
        "is_this_mobile": e.is_this_mobile,
    },
)
_row(events.FilesOverdue, "files_overdue", lambda e: {"recipient": e.recipient, "reason": e.reason})
_row(events.StoreNews, "store_news", lambda e: {"text": e.text, "is_bad": e.is_bad})

# Identity
_row(events.PeerRefused, "peer_refused", lambda e: {"peer": e.peer, "reason": str(e.reason)})
_row(events.NodeRevoked, "node_revoked", lambda e: {"name": e.name})
_row(
    events.CredentialVoid,
    "credential_void",
    lambda e: {"name": e.name, "is_replaced": e.is_replaced},
)

# A mobile (data mule) choosing its vehicle routes
_row(events.RouteChosen, "route_chosen", lambda _: {})
_row(events.TripEnded, "trip_ended", lambda _: {})
_row(events.RoutesLearnt, "routes_learnt", lambda e: {"mobile": e.mobile, "routes": e.routes})
