"""Converts layers to the plain values that `--json` prints. The text output uses them too."""

from collections.abc import Callable
from math import isfinite
from typing import Any, TypeAlias

from scapy.fields import FlagValue
from scapy.packet import Packet, Raw

from ._fields import Id, Layer, Malformed, Transfer, Values

MAX_DEPTH = 24
"""The most nested layers that are described. An inner IP packet can nest without limit, which would
overflow the stack, so deeper layers are shown as bytes."""

Plain: TypeAlias = dict[str, Any]
NameOf: TypeAlias = Callable[[bytes], str]


def plain(layer: Packet, name_of: NameOf, depth: int = 0) -> Plain:
    """Return a layer's fields as a dict. Bytes become hex, and known codes and ids become names."""
    if isinstance(layer, Raw) or depth >= MAX_DEPTH:
        name = "malformed" if isinstance(layer, Malformed) else "data"
        described: Plain = {"layer": name, "data": bytes(layer).hex()}
        return described
    described = {"layer": layer.name if isinstance(layer, Layer) else type(layer).__name__}
    for field in layer.fields_desc:
        if (value := layer.fields.get(field.name)) is not None:
            described[field.name] = _value(layer, field, value, name_of, depth)
    if isinstance(layer, Layer):
        described |= layer.derived()
    if layer.payload:
        described["payload"] = plain(layer.payload, name_of, depth + 1)
    return described


def _value(layer: Packet, field: Any, value: Any, name_of: NameOf, depth: int) -> Any:
    match value:
        case int():
            return field.i2s.get(value, value) if _has_names(layer, field) else value
        case bytes() if isinstance(field, Id):
            return name_of(value)
        case bytes():
            return field.i2repr(layer, value) if isinstance(field, Transfer) else value.hex()
        case Packet():
            return plain(value, name_of, depth + 1)
        case list() | tuple():
            item = field.item if isinstance(field, Values) else None
            return [_value(layer, item, each, name_of, depth) for each in value]
        case FlagValue():
            bits = (bit for bit in range(int(value).bit_length()) if int(value) >> bit & 1)
            return [value.names[bit] if bit < len(value.names) else 1 << bit for bit in bits]
        case float():  # a 32-bit float has about 7 digits, and JSON has no infinity
            return float(f"{value:.7g}") if isfinite(value) else str(value)
    return str(value).encode(errors="surrogateescape").decode(errors="backslashreplace")


def _has_names(layer: Packet, field: Any) -> bool:
    """Return whether to print a field's values by name. Ports stay numbers, because their names
    differ between machines."""
    return bool(getattr(field, "i2s", None)) and field.name not in ("sport", "dport")
