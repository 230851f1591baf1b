"""What a node has to tell its operator. Each event is worth one line of log."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from ferryd.scheduler.mobility.logbook import Advice
from ferryd.scheduler.mobility.route_selector import Trip

from .drops import ROUTINE_DROPS as ROUTINE_DROPS
from .drops import Drop as Drop
from .settings import Mode, Role


class CloseReason(StrEnum):
    """Why a link ended."""

    INTERFACE_DOWN = "interface down"
    MTU_CHANGED = "its MTU changed"
    SILENT = "no answer"
    RESTARTED = "it restarted"
    FORGOT_US = "it no longer hears us"
    SAID_GOODBYE = "it shut down, or was reconfigured"
    RECONFIGURED = "the settings changed"
    SHUTDOWN = "shutting down"
    KEYS_SPENT = "session keys used up"


class NoLinkReason(StrEnum):
    """Why an interface that is up has no link."""

    SILENCE = "no beacon heard"
    WRONG_KEY = "hears a node with another key"
    OTHER_VERSION = "hears a node with another protocol version"
    ROLES = "hears a node whose role does not link with ours"
    NAMESAKE = "hears a node with our own name"
    NO_ANSWER = "hears a node that has not answered"
    SAME_LAN = "hears a node that another of our interfaces hears too"


class CallRefusal(StrEnum):
    """Why we do not take part in a tunnel."""

    WRONG_KEY = "it fails authentication, so it probably has another network key"
    OTHER_VERSION = "it speaks another protocol version; upgrade the older node"
    UNEXPECTED = "no [[tunnel]] here has it as its 'peer'"
    MISDIALLED = "its [[tunnel]] has a 'peer' other than this node's name"
    ROLES = 'a mobile links only with nodes that have role = "gateway"'
    OTHER_MODE = "its [[tunnel]] has a 'mode' that we do not know; upgrade this node"


@dataclass(slots=True)
class LinkStats:
    """What a link has moved. Packets count as sent once acknowledged, files once on disk."""

    since: float
    sent_packets: int = 0
    sent_bytes: int = 0
    received_packets: int = 0
    received_bytes: int = 0
    sent_file_bytes: int = 0
    received_file_bytes: int = 0


@dataclass(frozen=True, slots=True)
class LinkBegan:
    peer: str
    interface: str
    is_contact: bool


@dataclass(frozen=True, slots=True)
class LinkEnded:
    peer: str
    interface: str
    is_contact: bool
    why: CloseReason
    seconds: float
    moved: LinkStats


@dataclass(frozen=True, slots=True)
class SmallerFrames:
    """Large datagrams never reach a neighbour that small ones do reach."""

    peer: str
    interface: str
    datagram_bytes: int


@dataclass(frozen=True, slots=True)
class PathChanged:
    peer: str
    path: str  # its far address, and its interface if it has one
    is_up: bool


@dataclass(frozen=True, slots=True)
class PathIsNarrow:
    """It carries no datagram of the usual size."""

    peer: str
    path: str
    mtu: int


@dataclass(frozen=True, slots=True)
class CallsUnanswered:
    """Told once for a path that has never been up."""

    peer: str
    path: str


@dataclass(frozen=True, slots=True)
class CallRefused:
    caller: str  # its name, or its address if it gave none that we can read
    why: CallRefusal


@dataclass(frozen=True, slots=True)
class NoBeaconHeard:
    """Told once each time that an interface comes up."""

    interface: str
    seconds: float


@dataclass(frozen=True, slots=True)
class NoAnswer:
    """We hear a node's beacons, but no handshake with it finishes."""

    peer: str
    interface: str


@dataclass(frozen=True, slots=True)
class WrongKey:
    interface: str
    sender: str


@dataclass(frozen=True, slots=True)
class OtherVersion:
    interface: str
    sender: str
    version: int


@dataclass(frozen=True, slots=True)
class RolesDoNotLink:
    peer: str
    interface: str
    role: Role


@dataclass(frozen=True, slots=True)
class OtherMode:
    peer: str
    theirs: Mode | None  # None for one that this release does not know
    ours: Mode


@dataclass(frozen=True, slots=True)
class NameUsedTwice:
    name: str


@dataclass(frozen=True, slots=True)
class VersionsSpent:
    """Of our entry in the directory."""

    name: str


@dataclass(frozen=True, slots=True)
class AddressUsedTwice:
    address: str
    names: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class SubnetUsedTwice:
    subnet: str
    names: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class HeardTwice:
    """Two interfaces of a neighbour are on our LAN, and neither knows of the other."""

    peer: str
    interface: str


@dataclass(frozen=True, slots=True)
class OutsidePrefix:
    """None of a node's addresses lies within the prefixes of ours."""

    name: str
    address: str


@dataclass(frozen=True, slots=True)
class AddressUnknown:
    """Packets have begun to wait for an address that no reachable node has announced."""

    address: str


@dataclass(frozen=True, slots=True)
class SubnetsAnnounced:
    name: str
    subnets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class FileReceived:
    sender: str
    path: str  # within the state folder
    size: int


@dataclass(frozen=True, slots=True)
class FileDelivered:
    """The receipt for one of ours is back."""

    recipient: str
    name: str
    size: int


@dataclass(frozen=True, slots=True)
class ChunksLost:
    """Nobody on the way has these bytes of one of our files, so they are sent again."""

    recipient: str
    name: str
    size: int


@dataclass(frozen=True, slots=True)
class RouteChosen:
    advice: Advice


@dataclass(frozen=True, slots=True)
class TripEnded:
    trip: Trip


@dataclass(frozen=True, slots=True)
class RoutesLearnt:
    """Those of a mobile's routes that call here."""

    mobile: str
    routes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class StoreNews:
    text: str
    is_bad: bool = True


ProblemEvent: TypeAlias = (
    NoAnswer
    | WrongKey
    | OtherVersion
    | RolesDoNotLink
    | OtherMode
    | NameUsedTwice
    | VersionsSpent
    | AddressUsedTwice
    | SubnetUsedTwice
    | HeardTwice
    | OutsidePrefix
    | AddressUnknown
    | CallRefused
)
PathEvent: TypeAlias = PathChanged | PathIsNarrow | CallsUnanswered
StoreEvent: TypeAlias = FileReceived | FileDelivered | ChunksLost | StoreNews
RouteEvent: TypeAlias = RouteChosen | TripEnded | RoutesLearnt
LinkEvent: TypeAlias = LinkBegan | LinkEnded | SmallerFrames | NoBeaconHeard
Event: TypeAlias = LinkEvent | PathEvent | ProblemEvent | StoreEvent | RouteEvent | SubnetsAnnounced
