"""Layers for the kinds of datagram, and for the plaintext of beacons and handshakes.

*Sealed* means encrypted and authenticated. A *boot* is a node's instance id, and an *index* is a
session id.
"""

# ruff: noqa: RUF012

from typing import Any, ClassVar

from scapy.fields import ByteField, FlagsField, IntField, LongField, ShortField
from scapy.layers.inet import UDP
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down

from ferryd.protocol.common.settings import Mode, Role, TunnelMode
from ferryd.protocol.security.identity import BOOT_BYTES
from ferryd.protocol.security.introduction import SALT_BYTES
from ferryd.protocol.security.noise import DH_BYTES
from ferryd.protocol.security.session import INDEX_BYTES
from ferryd.protocol.tunnel.parameters import TOKEN_BYTES
from ferryd.protocol.wire.codec import DEFAULT_PORT, MAGIC, VERSION, DatagramKind
from ferryd.protocol.wire.rtt_echo import BOOT_MARK_BYTES

from ._fields import Id, Layer, Nested, Octets, Rows, Text, Values, choice
from ._frames import Frames
from ._identity import RecordPart
from ._messages import Entry
from ._rows import Backlog
from ._tunnel import PathFrames


class GossipEntry(Layer):
    """A row of `Gossip`: one directory entry."""

    name = "gossip-entry"
    fields_desc = [Nested("entry", Entry, length_bytes=2)]


class Gossip(Layer):
    """The end of a beacon on a crowded channel: a digest of the sender's directory, and entries."""

    name = "gossip"
    fields_desc = [IntField("total", 0), IntField("checksum", 0), Rows("entries", GossipEntry)]


class RttEcho(Layer):
    """The end of a beacon or a hello: what its sender last heard, and how long before."""

    name = "rtt-echo"
    fields_desc = [
        Octets("boot_mark", BOOT_MARK_BYTES),
        ShortField("serial", 0),
        ShortField("held_ms", 0),
    ]


class BeaconBody(Layer):
    """The plaintext of a `Beacon`: the sender's role, name, sessions and longest queues."""

    name = "beacon-body"
    fields_desc = [
        choice("role", Role.NODE, Role),
        Text("node"),
        ShortField("interval_ms", 3000),
        Values(Octets("sessions", 2)),
        Rows("backlogs", Backlog),
        FlagsField("flags", None, 8, ["meets-mobiles", "gossip", "rtt-echo"]),
    ]
    optional = ("flags",)

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.flags and self.flags.gossip:
            return Gossip
        return RttEcho if "rtt-echo" in (self.flags or ()) else Raw


_HELLO_FIELDS = (
    Octets("index", INDEX_BYTES),
    Octets("boot", BOOT_BYTES),
    Octets("to_boot", BOOT_BYTES),
    LongField("serial", 0),
    ShortField("datagram_bytes", 1452),
    choice("role", Role.NODE, Role),
    Text("node"),
    choice("mode", Mode.CARRY, Mode),
)
"""The fields with which every handshake's plaintext begins."""


class Hello(Layer):
    """The plaintext of a link's handshake messages, `Greeting` and `Welcome`."""

    name = "hello"
    fields_desc = [
        *_HELLO_FIELDS,
        FlagsField("features", None, 8, ["hears-gossip", "in-crowd", "rtt-echo"]),
        ByteField("rate_step", None),
    ]
    optional = ("mode", "features", "rate_step")

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return RttEcho if "rtt-echo" in (self.fields.get("features") or ()) else Raw


class PathHello(Hello):
    """The plaintext of a `Call` or an `Answer`: a `Hello` with the tunnel's terms for features."""

    name = "hello"
    fields_desc = [
        *_HELLO_FIELDS,
        Id("to"),
        Octets("token", TOKEN_BYTES),
        choice("tunnel_mode", TunnelMode.ADAPTIVE, TunnelMode),
        ByteField("path", 0),
        FlagsField("flags", 0, 8, ["metered"]),
    ]


def _preamble(kind: int) -> list[Any]:
    """Return the fields with which beacons and handshake datagrams begin."""
    return [
        choice("kind", kind, DatagramKind),
        Octets("magic", len(MAGIC), MAGIC),
        ByteField("version", VERSION),
    ]


class Datagram(Layer):
    """The UDP payload of any ferryd datagram: its unencrypted fields, and the rest in `sealed`.

    `Datagram(data)` returns the subclass for the data's kind, if this release knows that kind and
    its protocol version.
    """

    name = "datagram"
    fields_desc = [*_preamble(0), Octets("sealed")]
    match_subclass = True
    content: ClassVar[type[Layer]]
    """The layer that `sealed` decrypts to."""

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *_: Any, **__: Any) -> type[Packet]:
        return layer_of(_pkt) if _pkt and cls is Datagram else cls

    @property
    def header(self) -> bytes:
        """The unencrypted bytes before `sealed`."""
        built = self.self_build()
        return built[: len(built) - len(self.sealed)]


class Beacon(Datagram):
    """A neighbour-discovery hello, sealed under a key that derives from the network key."""

    name = "beacon"
    content = BeaconBody
    fields_desc = [
        *_preamble(DatagramKind.BEACON),
        Octets("boot", BOOT_BYTES),
        LongField("serial", 0),
        Octets("sealed"),
    ]


_INITIATION_FIELDS = (Octets("ephemeral", DH_BYTES), Octets("sealed"))
"""The fields of a handshake initiation: the first Noise message."""
_RESPONSE_FIELDS = (Octets("index", INDEX_BYTES), *_INITIATION_FIELDS)
"""The fields of a handshake response: the initiator's index, and the second Noise message."""
_TRANSPORT_FIELDS = (Octets("index", INDEX_BYTES), IntField("counter", 0), Octets("sealed"))
"""The fields of a transport datagram: the receiver's session index, the nonce and the
ciphertext."""


class Greeting(Datagram):
    """The handshake initiation on a link."""

    name = "greeting"
    content = Hello
    fields_desc = [*_preamble(DatagramKind.GREETING), *_INITIATION_FIELDS]


class Welcome(Datagram):
    """The handshake response on a link."""

    name = "welcome"
    content = Hello
    fields_desc = [*_preamble(DatagramKind.WELCOME), *_RESPONSE_FIELDS]


class Session(Datagram):
    """A transport datagram on a link: encrypted frames of an established session."""

    name = "session"
    content = Frames
    fields_desc = [choice("kind", DatagramKind.SESSION, DatagramKind), *_TRANSPORT_FIELDS]


class Call(Datagram):
    """The handshake initiation on a tunnel's path."""

    name = "call"
    content = PathHello
    fields_desc = [*_preamble(DatagramKind.CALL), *_INITIATION_FIELDS]


class Answer(Datagram):
    """The handshake response on a tunnel's path."""

    name = "answer"
    content = PathHello
    fields_desc = [*_preamble(DatagramKind.ANSWER), *_RESPONSE_FIELDS]


class Path(Datagram):
    """A transport datagram on a tunnel's path: encrypted frames of an established session."""

    name = "path"
    content = PathFrames
    fields_desc = [choice("kind", DatagramKind.PATH, DatagramKind), *_TRANSPORT_FIELDS]


_INTRODUCTION_FIELDS = (
    Octets("salt", SALT_BYTES),
    ByteField("place", 0),
    ByteField("parts", 1),
    Octets("sealed"),
)
"""The fields of an introduction after its preamble."""


class Introduction(Datagram):
    """A part of the sender's certificate, just before a handshake message on a link."""

    name = "introduction"
    content = RecordPart
    fields_desc = [*_preamble(DatagramKind.INTRODUCTION), *_INTRODUCTION_FIELDS]


class PathIntroduction(Introduction):
    """The same on a tunnel's path."""

    name = "path_introduction"
    fields_desc = [*_preamble(DatagramKind.PATH_INTRODUCTION), *_INTRODUCTION_FIELDS]


_LAYERS: dict[int, type[Datagram]] = {
    kind().kind: kind
    for kind in (
        Beacon,
        Greeting,
        Welcome,
        Session,
        Call,
        Answer,
        Path,
        Introduction,
        PathIntroduction,
    )
}
"""The layer for each value of a datagram's first byte."""


def layer_of(data: bytes) -> type[Datagram]:
    """Return the layer for these bytes, or `Datagram` itself for an unknown kind or version."""
    kind = _LAYERS.get(data[0], Datagram)
    is_ours = kind in (Session, Path) or data[1:4] == MAGIC + bytes([VERSION])
    return kind if is_ours else Datagram


bind_bottom_up(UDP, Datagram, sport=DEFAULT_PORT)
bind_bottom_up(UDP, Datagram, dport=DEFAULT_PORT)
for _kind in _LAYERS.values():
    bind_top_down(UDP, _kind, sport=DEFAULT_PORT, dport=DEFAULT_PORT)
