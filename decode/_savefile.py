"""Reads pcap and pcapng files, a frame at a time.

scapy's readers take a file that is cut or damaged for one that has ended, and read as much as a
damaged length tells them to. Here each has a name and a limit.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError

MAX_RECORD_BYTES = 16 << 20
"""As in libpcap."""
MAX_INTERFACES = 65536

_GZIP = b"\x1f"
_PCAP = {  # by its magic: the byte order, and ticks in a second
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_RESOLUTION, _OFFSET = 9, 14  # options of an interface


class Record(NamedTuple):
    time: float  # since 1970; 0 where the file has none
    link_type: int
    frame: bytes


class _Interface(NamedTuple):
    link_type: int
    snap_bytes: int
    ticks: int  # in a second
    offset: int  # seconds


class Savefile:
    """Raises BadInputError at once if it is no capture, and later if it is damaged."""

    def __init__(self, file: BufferedReader, name: str) -> None:
        self.is_cut = False  # it ends within a record, as one does that is still being written
        self._name = name
        self._file: BufferedIOBase = file
        self._count = 0
        try:
            if file.peek(1).startswith(_GZIP):
                self._file = gzip.GzipFile(fileobj=file)
            magic = self._read(4)
            if magic in _PCAP:
                order, ticks = _PCAP[magic]
                (link_type,) = struct.unpack(f"{order}16xI", self._read(20))
                self._records = self._pcap(order, ticks, link_type & 0xFFFF)
                return
            if magic == _SECTION:
                self._records = self._pcapng(self._section())
                return
        except (EOFError, ValueError, zlib.error, gzip.BadGzipFile):
            pass
        except OSError as error:
            raise BadInputError(f"cannot read {name}: {error.strerror}") from None
        raise BadInputError(
            f"{name} is not a pcap or pcapng capture; make one with `tcpdump -w FILE udp`"
        )

    def __iter__(self) -> Iterator[Record]:
        try:
            for record in self._records:
                self._count += 1
                yield record
        except EOFError:
            self.is_cut = True
        except (ValueError, IndexError, struct.error, zlib.error, gzip.BadGzipFile):
            raise BadInputError(
                f"{self._name} is damaged after frame {self._count}; copy or capture it again"
            ) from None
        except OSError as error:
            raise BadInputError(f"cannot read {self._name}: {error.strerror}") from None

    def _read(self, size: int, *, may_end: bool = False) -> bytes:
        if not 0 <= size <= MAX_RECORD_BYTES:
            raise ValueError
        data = self._file.read(size)
        if len(data) < size and (data or not may_end):
            raise EOFError
        return data

    def _pcap(self, order: str, ticks: int, link_type: int) -> Iterator[Record]:
        header = struct.Struct(f"{order}III4x")
        while data := self._read(header.size, may_end=True):
            seconds, fraction, size = header.unpack(data)
            yield Record(seconds + fraction / ticks, link_type, self._read(size))

    def _section(self) -> str:
        """Returns its byte order."""
        length, magic = self._read(4), self._read(4)
        if not (order := _SECTION_ORDERS.get(magic)):
            raise ValueError
        self._body(order, length, already=len(magic))
        return order

    def _body(self, order: str, length: bytes, already: int = 0) -> bytes:
        """Of a block, which has its length before it and after it."""
        body = self._read(struct.unpack(f"{order}I", length)[0] - 12 - already)
        if self._read(4) != length:
            raise ValueError
        return body

    def _pcapng(self, order: str) -> Iterator[Record]:
        interfaces: list[_Interface] = []
        while start := self._read(4, may_end=True):
            if start == _SECTION:
                order, interfaces = self._section(), []
                continue
            (kind,), body = struct.unpack(f"{order}I", start), self._body(order, self._read(4))
            if kind == _INTERFACE and len(interfaces) < MAX_INTERFACES:
                interfaces.append(_interface(order, body))
            elif kind == _ENHANCED_PACKET:
                number, high, low, size = struct.unpack_from(f"{order}IIII", body)
                link_type, _, ticks, offset = interfaces[number]
                yield Record(offset + (high << 32 | low) / ticks, link_type, body[20 : 20 + size])
            elif kind == _SIMPLE_PACKET:
                (size,), (link_type, snap, *_) = (
                    struct.unpack_from(f"{order}I", body),
                    interfaces[0],
                )
                yield Record(0.0, link_type, body[4 : 4 + min(size, snap or size)])


def _interface(order: str, body: bytes) -> _Interface:
    link_type, snap_bytes = struct.unpack_from(f"{order}H2xI", body)
    ticks, offset, at = 10**6, 0, 8
    while at < len(body):
        option, size = struct.unpack_from(f"{order}HH", body, at)
        if option == _RESOLUTION:
            is_binary, exponent = divmod(body[at + 4], 128)
            ticks = (2 if is_binary else 10) ** exponent
        elif option == _OFFSET:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(link_type, snap_bytes, ticks, offset)
