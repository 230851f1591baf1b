"""The field types of docs/protocol.md as scapy fields, and the base class of all the layers.

scapy's own string and list fields silently accept truncated data. The fields here raise ValueError,
so that data which a node would reject is shown as malformed.
"""

import struct
from collections.abc import Callable
from enum import IntEnum
from ipaddress import ip_address
from typing import Any, ClassVar, TypeAlias

from scapy.fields import ByteEnumField, Field, RawVal
from scapy.packet import Packet, Raw, fuzz
from scapy.volatile import RandBin, RandIP, RandNum, RandString

from ferryd.protocol.common.names import ID_BYTES, check_name, node_id
from ferryd.protocol.wire.codec import length_prefixed
from ferryd.protocol.wire.parcel import SEND_ID_BYTES, TRANSFER_BYTES, transfer_id, transfer_text

ERRORS = (ValueError, struct.error)
"""The exceptions that parsing raises when bytes do not fit a layer."""

AnyField: TypeAlias = Field[Any, Any]


class Malformed(Raw):
    """Bytes that do not parse as the layer that is expected at their position."""

    name = "malformed"


class Layer(Packet):
    """The base of ferryd's layers. Unlike scapy's own, a layer never reuses the bytes that it was
    parsed from, so an edit to a deeply nested field always takes effect."""

    optional: ClassVar[tuple[str, ...]] = ()
    """The data may end before any of these fields, which are then None."""

    @classmethod
    def read(cls, data: bytes) -> Packet:
        """Parse `data` as this layer, or return it as `Malformed`."""
        try:
            layer = cls()
            layer.dissect(data)
        except ERRORS:
            return Malformed(load=data)
        return layer

    @classmethod
    def take(cls, data: bytes, parent: Packet) -> tuple[bytes, Packet]:
        """Parse one row of a list. Return the remaining bytes, and the row."""
        row = cls(_parent=parent)
        return row.do_dissect(data), row

    def derived(self) -> dict[str, object]:
        """Return extra values to display, which are computed from the fields."""
        return {}

    def do_dissect(self, s: bytes) -> bytes:
        for field in self.fields_desc:
            if not s and field.name in self.optional:
                self.fields[field.name] = None
            else:
                s, self.fields[field.name] = field.getfield(self, s)
        self.explicit = 1
        return s

    def do_dissect_payload(self, s: bytes) -> None:
        kind = self.guess_payload_class(s)
        if not issubclass(kind, Layer):
            super().do_dissect_payload(s)
        else:
            self.add_payload(kind.read(s))

    def self_build(self) -> bytes:
        built = b""
        for field in self.fields_desc:
            value = self.getfieldval(field.name)
            if isinstance(value, RawVal):
                built += bytes(value)
            elif value is not None or field.name not in self.optional:
                built = field.addfield(self, built, value)
        return built


def split(data: bytes, size: int) -> tuple[bytes, bytes]:
    """Return the remaining bytes and then the first `size` bytes, as scapy's `getfield` does."""
    if not 0 <= size <= len(data):
        raise ValueError("the data ends within a field")
    return data[size:], data[:size]


def spelling(member: IntEnum) -> str:
    """Return an enum member's printed name, such as "two-scale"."""
    return member.name.lower().replace("_", "-")


def choice(name: str, default: int | None, members: type[IntEnum]) -> ByteEnumField:
    """Return a one-byte field whose values are the members of an enum."""
    names = {int(member): spelling(member) for member in members}
    return ByteEnumField(name, None if default is None else int(default), names)


class Octets(Field[Any, bytes]):
    """A field of `size` bytes, or of all the remaining bytes. A string value is read as hex."""

    __slots__ = ("size",)

    def __init__(self, name: str, size: int | None = None, default: bytes | None = None) -> None:
        self.size = size
        super().__init__(name, bytes(size or 0) if default is None else default)

    def any2i(self, pkt: Packet | None, x: Any) -> Any:
        return self.parse(x) if isinstance(x, str) else x

    def parse(self, text: str) -> bytes:
        return bytes.fromhex(text)

    def randval(self) -> Any:
        return RandBin(RandNum(0, 64) if self.size is None else self.size)

    def i2repr(self, pkt: Packet | None, x: Any) -> str:
        return x.hex() if isinstance(x, bytes) else repr(x)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        return split(s, len(s) if self.size is None else self.size)

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        if self.size not in (None, len(val)):
            raise ValueError(f"{self.name} takes {self.size} bytes, not {len(val)}")
        return s + bytes(val)


class Id(Octets):
    """A node's id. A string value is read as the node's name, and hashed."""

    def __init__(self, name: str) -> None:
        super().__init__(name, ID_BYTES)

    def parse(self, text: str) -> bytes:
        return node_id(check_name(text))


class OptionalId(Id):
    """A node's id, or None. A length comes first, or else the id ends the layer."""

    __slots__ = ("is_counted",)

    def __init__(self, name: str, *, is_counted: bool = True) -> None:
        super().__init__(name)
        self.default, self.is_counted = None, is_counted

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        size = len(s)
        if self.is_counted:
            s, (size,) = split(s, 1)
        if size not in (0, ID_BYTES):
            raise ValueError(f"an id takes {ID_BYTES} bytes, not {size}")
        return s[size:], split(s, size)[1] or None

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        node = super().addfield(pkt, b"", val) if val else b""
        return s + (length_prefixed(node) if self.is_counted else node)


class Transfer(Octets):
    """A transfer id. As a string it has the form that `ferry transfers` prints."""

    def __init__(self, name: str) -> None:
        super().__init__(name, TRANSFER_BYTES)

    def parse(self, text: str) -> bytes:
        digits = 2 * SEND_ID_BYTES
        return transfer_id(bytes.fromhex(text[:digits]), int(text[digits + 1 :]))

    def i2repr(self, pkt: Packet | None, x: Any) -> str:
        return transfer_text(x)


class Text(Field[Any, bytes]):
    """A length, and then UTF-8. Invalid bytes survive as surrogate escapes, as in file names."""

    def __init__(self, name: str, length_bytes: int = 1) -> None:
        super().__init__(name, "", {1: "B", 2: "H"}[length_bytes])

    def randval(self) -> Any:
        return RandString(RandNum(0, 64))

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        rest, raw = split(*super().getfield(pkt, s))
        return rest, raw.decode(errors="surrogateescape")

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        raw = val.encode(errors="surrogateescape") if isinstance(val, str) else val
        return s + self.struct.pack(len(raw)) + raw


class Address(Field[Any, bytes]):
    """A length, and then an IPv4 or IPv6 address."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "0.0.0.0", "B")

    def randval(self) -> Any:
        return RandIP()

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        rest, packed = split(*super().getfield(pkt, s))
        return rest, str(ip_address(packed))

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        return s + length_prefixed(ip_address(val).packed)


class Nested(Field[Any, bytes]):
    """A length, and then one layer."""

    __slots__ = ("layer",)
    holds_packets = 1

    def __init__(self, name: str, layer: type[Layer], length_bytes: int = 1) -> None:
        self.layer = layer
        super().__init__(name, layer(), {1: "B", 2: "H"}[length_bytes])

    def randval(self) -> Any:
        return fuzz(self.layer())

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        rest, own = split(*super().getfield(pkt, s))
        (layer := self.layer()).dissect(own)
        return rest, layer

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        return s + self.struct.pack(len(data := bytes(val))) + data


class _List(Field[Any, bytes]):
    """A list field. By default a one-byte count precedes the items. With `count_from` the count
    comes from another field, and with `to_end` the items fill the rest of the data.

    With `absent`, the field's default is None instead of an empty list.
    """

    __slots__ = ("count_from", "to_end")
    islist = 1

    def __init__(
        self, name: str, count_from: Callable[[Any], int] | None, to_end: bool, absent: bool
    ) -> None:
        self.count_from, self.to_end = count_from, to_end
        super().__init__(name, None if absent else [], "B")

    def take(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        raise NotImplementedError

    def put(self, pkt: Packet, item: Any) -> bytes:
        raise NotImplementedError

    def randval(self) -> Any:
        """Return None, so that scapy's `fuzz` leaves the list unchanged."""
        return None

    def i2count(self, pkt: Packet | None, x: Any) -> int:
        return len(x)

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        count = 0
        if self.count_from:
            count = self.count_from(pkt)
        elif not self.to_end:
            s, count = super().getfield(pkt, s)
        items: list[Any] = []
        while s if self.to_end else len(items) < count:
            s, item = self.take(pkt, s)
            items.append(item)
        return s, items

    def addfield(self, pkt: Packet, s: bytes, val: Any) -> bytes:
        count = b"" if self.to_end or self.count_from else self.struct.pack(len(val))
        return b"".join([s, count, *(self.put(pkt, item) for item in val)])


class Rows(_List):
    """A list of layers."""

    __slots__ = ("row",)
    holds_packets = 1

    def __init__(
        self,
        name: str,
        row: type[Layer],
        count_from: Callable[[Any], int] | None = None,
        *,
        to_end: bool = False,
        absent: bool = False,
    ) -> None:
        self.row = row
        super().__init__(name, count_from, to_end, absent)

    def take(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        return self.row.take(s, pkt)

    def put(self, pkt: Packet, item: Any) -> bytes:
        return bytes(item)


class Values(_List):
    """A list of values of the field `item`. The list takes that field's name."""

    __slots__ = ("item",)

    def __init__(
        self,
        item: AnyField,
        count_from: Callable[[Any], int] | None = None,
        *,
        to_end: bool = False,
        absent: bool = False,
    ) -> None:
        self.item = item
        super().__init__(item.name, count_from, to_end, absent)

    def any2i(self, pkt: Packet | None, x: Any) -> Any:
        return x and [self.item.any2i(pkt, each) for each in x]

    def i2repr(self, pkt: Packet | None, x: Any) -> str:
        return f"[{', '.join(self.item.i2repr(pkt, each) for each in x or ())}]"

    def take(self, pkt: Packet, s: bytes) -> tuple[bytes, Any]:
        return self.item.getfield(pkt, s)

    def put(self, pkt: Packet, item: Any) -> bytes:
        return self.item.addfield(pkt, b"", item)
