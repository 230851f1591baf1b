"""The echo of a beacon or a greeting, from which its sender measures a round trip."""

from struct import Struct
from typing import NamedTuple

from .codec import Reader

BOOT_MARK_BYTES = 2  # how much of a boot, the random id of one run of a daemon, an echo repeats
FIELD_WRAP = 1 << 16  # the modulus of an echo's serial, and the bound on its milliseconds
_LAYOUT = Struct(f"!{BOOT_MARK_BYTES}sHH")
ECHO_BYTES = _LAYOUT.size


class RttEcho(NamedTuple):
    boot_mark: bytes  # the start of the echoed datagram's boot
    serial: int  # its serial number, modulo FIELD_WRAP
    held_millis: int  # from its arrival until this echo was sent, rounded down

    def encode(self) -> bytes:
        return _LAYOUT.pack(*self)

    @classmethod
    def read(cls, reader: Reader) -> "RttEcho":
        return cls(*reader.fields(_LAYOUT))
