"""Layers for the seven kinds of datagram, and for what beacons and handshakes seal."""

# ruff: noqa: RUF012

from typing import Any, ClassVar

from scapy.fields import ByteField, FlagsField, IntField, LongField, ShortField
from scapy.layers.inet import UDP
from scapy.packet import Packet, bind_bottom_up, bind_top_down

from ferryd.protocol.common.settings import Mode, Role, TunnelMode
from ferryd.protocol.security.identity import BOOT_BYTES
from ferryd.protocol.security.noise import DH_BYTES
from ferryd.protocol.security.session import INDEX_BYTES
from ferryd.protocol.tunnel.parameters import TOKEN_BYTES
from ferryd.protocol.wire.codec import DEFAULT_PORT, MAGIC, VERSION, DatagramKind

from ._fields import Id, Layer, Octets, Rows, Text, Values, choice
from ._frames import Frames
from ._rows import Backlog
from ._tunnel import PathFrames


class BeaconBody(Layer):
    name = "beacon-body"
    fields_desc = [
        choice("role", Role.NODE, Role),
        Text("node"),
        ShortField("interval_ms", 3000),
        Values(Octets("sessions", 2)),
        Rows("backlogs", Backlog),
    ]


class Hello(Layer):
    """What a `Greeting` or a `Welcome` seals."""

    name = "hello"
    fields_desc = [
        Octets("index", INDEX_BYTES),
        Octets("boot", BOOT_BYTES),
        Octets("to_boot", BOOT_BYTES),
        LongField("serial", 0),
        ShortField("datagram_bytes", 1452),
        choice("role", Role.NODE, Role),
        Text("node"),
        choice("mode", Mode.CARRY, Mode),
    ]
    optional = ("mode",)


class PathHello(Hello):
    """What a `Call` or an `Answer` seals: a hello and its terms."""

    name = "hello"
    fields_desc = [
        *Hello.fields_desc,
        Id("to"),
        Octets("token", TOKEN_BYTES),
        choice("tunnel_mode", TunnelMode.ADAPTIVE, TunnelMode),
        ByteField("path", 0),
        FlagsField("flags", 0, 8, ["metered"]),
    ]


def _opening(kind: int) -> list[Any]:
    return [
        choice("kind", kind, DatagramKind),
        Octets("magic", len(MAGIC), MAGIC),
        ByteField("version", VERSION),
    ]


class Datagram(Layer):
    """Given bytes, it becomes the layer of their kind, if this release knows that and their
    version. Each has its clear fields, and the rest in `sealed`."""

    name = "datagram"
    fields_desc = [*_opening(0), Octets("sealed")]
    match_subclass = True
    content: ClassVar[type[Layer]]

    @classmethod
    def dispatch_hook(cls, _pkt: bytes = b"", *_: Any, **__: Any) -> type[Packet]:
        return layer_of(_pkt) if _pkt and cls is Datagram else cls

    @property
    def header(self) -> bytes:
        built = self.self_build()
        return built[: len(built) - len(self.sealed)]


class Beacon(Datagram):
    name = "beacon"
    content = BeaconBody
    fields_desc = [
        *_opening(DatagramKind.BEACON),
        Octets("boot", BOOT_BYTES),
        LongField("serial", 0),
        Octets("sealed"),
    ]


_FIRST = (Octets("ephemeral", DH_BYTES), Octets("sealed"))
_SECOND = (Octets("index", INDEX_BYTES), *_FIRST)
_COUNTED = (Octets("index", INDEX_BYTES), IntField("counter", 0), Octets("sealed"))


class Greeting(Datagram):
    name = "greeting"
    content = Hello
    fields_desc = [*_opening(DatagramKind.GREETING), *_FIRST]


class Welcome(Datagram):
    name = "welcome"
    content = Hello
    fields_desc = [*_opening(DatagramKind.WELCOME), *_SECOND]


class Session(Datagram):
    name = "session"
    content = Frames
    fields_desc = [choice("kind", DatagramKind.SESSION, DatagramKind), *_COUNTED]


class Call(Datagram):
    name = "call"
    content = PathHello
    fields_desc = [*_opening(DatagramKind.CALL), *_FIRST]


class Answer(Datagram):
    name = "answer"
    content = PathHello
    fields_desc = [*_opening(DatagramKind.ANSWER), *_SECOND]


class Path(Datagram):
    name = "path"
    content = PathFrames
    fields_desc = [choice("kind", DatagramKind.PATH, DatagramKind), *_COUNTED]


_KINDS: dict[int, type[Datagram]] = {
    kind().kind: kind for kind in (Beacon, Greeting, Welcome, Session, Call, Answer, Path)
}


def layer_of(data: bytes) -> type[Datagram]:
    kind = _KINDS.get(data[0], Datagram)
    is_ours = kind in (Session, Path) or data[1:4] == MAGIC + bytes([VERSION])
    return kind if is_ours else Datagram


bind_bottom_up(UDP, Datagram, sport=DEFAULT_PORT)
bind_bottom_up(UDP, Datagram, dport=DEFAULT_PORT)
for _kind in _KINDS.values():
    bind_top_down(UDP, _kind, sport=DEFAULT_PORT, dport=DEFAULT_PORT)
