"""The events that a node reports to its operator. Each becomes one line of the log."""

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
    MISBEHAVED = "it broke the protocol"
    REVOKED = "its certificate is revoked or replaced"


class NoLinkReason(StrEnum):
    """Why an interface that is up has no link."""

    SILENCE = "no beacon heard"
    WRONG_KEY = "hears a node with another key"
    OTHER_VERSION = "hears a node with another protocol version"
    ROLES = "hears a node whose role does not link with ours"
    SAME_NAME = "hears a node with our own name"
    NO_ANSWER = "hears a node that has not answered"
    SAME_LAN = "hears a node that another of our interfaces hears too"
    REFUSED = "hears a node whose credential is refused"
    GARBLED = "hears bytes that form no frame"


class CallRefusal(StrEnum):
    """Why we refuse a tunnel's handshake."""

    WRONG_KEY = "it fails authentication, so it probably has another network key"
    OTHER_VERSION = "it speaks another protocol version; upgrade the older node"
    UNEXPECTED = "no [[tunnel]] here has it as its 'peer'"
    MISDIALLED = "its [[tunnel]] has a 'peer' other than this node's name"
    ROLES = 'a mobile links only with nodes that have role = "gateway"'
    OTHER_MODE = "its [[tunnel]] has a 'mode' that we do not know; upgrade this node"


@dataclass(slots=True)
class LinkStats:
    """A link's traffic counters. A packet counts as sent once it is acknowledged, and file data
    once it is on the neighbour's disk."""

    since: float  # when the link began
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
    is_contact: bool  # the link is between a mobile (data mule) and a gateway


@dataclass(frozen=True, slots=True)
class LinkEnded:
    peer: str
    interface: str
    is_contact: bool
    why: CloseReason
    seconds: float  # how long the link lasted
    moved: LinkStats


@dataclass(frozen=True, slots=True)
class SmallerFrames:
    """Small datagrams reach a neighbour but large ones do not, so the link lowers its size
    limit."""

    peer: str
    interface: str
    datagram_bytes: int  # the link's new limit on the size of a datagram


@dataclass(frozen=True, slots=True)
class PathChanged:
    """A tunnel's path has gone up or down."""

    peer: str
    path: str  # the remote address, and the local interface if one is set
    is_up: bool


@dataclass(frozen=True, slots=True)
class PathIsNarrow:
    """A tunnel's path has an MTU too small for datagrams of the default size."""

    peer: str
    path: str
    mtu: int


@dataclass(frozen=True, slots=True)
class CallsUnanswered:
    """No handshake on a tunnel's path has ever been answered. This is reported once."""

    peer: str
    path: str


@dataclass(frozen=True, slots=True)
class CallRefused:
    """We refused a tunnel's handshake."""

    caller: str  # the initiator's name, or its address if we could not read a name
    why: CallRefusal


@dataclass(frozen=True, slots=True)
class NoBeaconHeard:
    """No beacon has arrived since an interface came up. This is reported once each time that the
    interface comes up."""

    interface: str
    seconds: float


@dataclass(frozen=True, slots=True)
class OnlyNoise:
    """Bytes arrive on a serial link, but no whole frame does."""

    interface: str


@dataclass(frozen=True, slots=True)
class NoAnswer:
    """We hear a node's beacons, but no handshake with it finishes."""

    peer: str
    interface: str


@dataclass(frozen=True, slots=True)
class WrongKey:
    """A node's beacons fail authentication, so it probably has another network key."""

    interface: str
    sender: str


@dataclass(frozen=True, slots=True)
class OtherVersion:
    """A node in range uses another protocol version."""

    interface: str
    sender: str
    version: int


@dataclass(frozen=True, slots=True)
class RolesDoNotLink:
    """A node in range is ignored, because mobiles (data mules) link only with gateways and
    mobiles."""

    peer: str
    interface: str
    role: Role


@dataclass(frozen=True, slots=True)
class OtherMode:
    """A neighbour uses another routing mode."""

    peer: str
    theirs: Mode | None  # None for a mode that this release does not know
    ours: Mode


@dataclass(frozen=True, slots=True)
class PeerRefused:
    """A node has failed to prove its name, in a handshake or in its directory entry."""

    peer: str  # the name that it claims
    reason: Drop


@dataclass(frozen=True, slots=True)
class NodeRevoked:
    """Word has come that the authority has revoked a node's certificate."""

    name: str


@dataclass(frozen=True, slots=True)
class CredentialVoid:
    """The authority has revoked this node's own certificate, or given its name to other keys."""

    name: str
    is_replaced: bool


@dataclass(frozen=True, slots=True)
class NameUsedTwice:
    name: str


@dataclass(frozen=True, slots=True)
class VersionsSpent:
    """Our directory entry (link-state advertisement) has run out of version numbers."""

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
    """Two interfaces of one neighbour are on our LAN, and the neighbour has not noticed."""

    peer: str
    interface: str


@dataclass(frozen=True, slots=True)
class OutsidePrefix:
    """None of a node's addresses lies within the prefix of any of our addresses."""

    name: str
    address: str


@dataclass(frozen=True, slots=True)
class AddressUnknown:
    """Packets have begun to wait for an address that no reachable node has announced."""

    address: str


@dataclass(frozen=True, slots=True)
class PacketsBarred:
    """The setting `carries` keeps packets of one class off every route to their destination."""

    destination: str
    priority: str  # the name of their class


@dataclass(frozen=True, slots=True)
class SubnetsAnnounced:
    """A node has announced the subnets behind it."""

    name: str
    subnets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class FileReceived:
    sender: str
    path: str  # relative to the node's state folder
    size: int


@dataclass(frozen=True, slots=True)
class FileDelivered:
    """The receipt (end-to-end delivery confirmation) for a file that we sent has arrived."""

    recipient: str
    name: str
    size: int


@dataclass(frozen=True, slots=True)
class MailReceived:
    """A message, or an update of a synced folder, is now in this node's mailbox."""

    sender: str
    topic: str
    size: int


@dataclass(frozen=True, slots=True)
class MailDelivered:
    """The receipt for a message or an update that we sent has arrived."""

    recipient: str
    topic: str
    size: int


@dataclass(frozen=True, slots=True)
class ChunksLost:
    """Part of a file that we sent (`size` bytes) was lost on the way, and will be sent again."""

    recipient: str
    name: str
    size: int


@dataclass(frozen=True, slots=True)
class MobileOverdue:
    """The quickest route of files for `recipient` needs a mobile (data mule) that has missed its
    visit to `stop`."""

    recipient: str
    mobile: str
    stop: str
    usual_seconds: float  # the usual gap between the mobile's visits
    absent_seconds: float | None  # of running time; None unless this node is the stop or the mobile
    is_this_mobile: bool = False  # this node is the mobile


@dataclass(frozen=True, slots=True)
class FilesOverdue:
    """Files have taken much longer than this node expected."""

    recipient: str
    reason: str


@dataclass(frozen=True, slots=True)
class RouteChosen:
    """This mobile (data mule) has chosen its next vehicle route."""

    advice: Advice


@dataclass(frozen=True, slots=True)
class TripEnded:
    """This mobile (data mule) has finished one journey round a vehicle route."""

    trip: Trip


@dataclass(frozen=True, slots=True)
class RoutesLearnt:
    """This gateway has learnt which vehicle routes of a mobile (data mule) stop here."""

    mobile: str
    routes: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class StoreNews:
    """A message from the store, in free text."""

    text: str
    is_bad: bool = True  # whether to log the message as a warning


ProblemEvent: TypeAlias = (
    NoAnswer
    | OnlyNoise
    | WrongKey
    | OtherVersion
    | RolesDoNotLink
    | OtherMode
    | PeerRefused
    | CredentialVoid
    | NameUsedTwice
    | VersionsSpent
    | AddressUsedTwice
    | SubnetUsedTwice
    | HeardTwice
    | OutsidePrefix
    | AddressUnknown
    | PacketsBarred
    | CallRefused
    | MobileOverdue
    | FilesOverdue
)
"""The faults that may persist. The status lists them while they last, and the log limits their
rate."""
PathEvent: TypeAlias = PathChanged | PathIsNarrow | CallsUnanswered
StoreEvent: TypeAlias = (
    FileReceived | FileDelivered | MailReceived | MailDelivered | ChunksLost | StoreNews
)
RouteEvent: TypeAlias = RouteChosen | TripEnded | RoutesLearnt
LinkEvent: TypeAlias = LinkBegan | LinkEnded | SmallerFrames | NoBeaconHeard
NetworkEvent: TypeAlias = SubnetsAnnounced | NodeRevoked
Event: TypeAlias = LinkEvent | PathEvent | ProblemEvent | StoreEvent | RouteEvent | NetworkEvent
