"""Reads pcap and pcapng files, a frame at a time.

scapy's readers treat a truncated or damaged file as complete, and trust a damaged length field.
This reader reports truncation and damage, and limits the size of a record.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError

MAX_RECORD_BYTES = 16 << 20
"""The size of the largest record, as in libpcap. A larger length counts as damage."""
MAX_INTERFACES = 65536
"""The most interfaces kept for one pcapng section, so that a bad file cannot exhaust memory."""

_GZIP_MAGIC = b"\x1f"  # the first byte of a gzip file
_PCAP_FORMATS = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
"""For each magic number of a pcap file, the byte order and the timestamp ticks in a second."""
_SECTION_BLOCK = b"\x0a\x0d\x0d\x0a"  # the type of a pcapng Section Header Block
_SECTION_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
"""The byte order that each byte-order magic of a pcapng section stands for."""
_INTERFACE_BLOCK = 1  # the type of a pcapng Interface Description Block
_SIMPLE_PACKET_BLOCK = 3  # the type of a pcapng Simple Packet Block
_ENHANCED_PACKET_BLOCK = 6  # the type of a pcapng Enhanced Packet Block
_RESOLUTION_OPTION = 9  # the interface option if_tsresol: the resolution of timestamps
_OFFSET_OPTION = 14  # the interface option if_tsoffset: seconds to add to timestamps


class Record(NamedTuple):
    """One captured frame."""

    time: float  # seconds since 1970; 0 where the file has none
    link_type: int
    frame: bytes


class _Interface(NamedTuple):
    link_type: int
    snap_bytes: int
    ticks: int  # timestamp ticks in a second
    offset: int  # seconds to add to each timestamp


class Savefile:
    """An iterable of a capture's records. Creating it raises BadInputError if the file is not a
    capture, and iterating does so on reaching damage."""

    def __init__(self, file: BufferedReader, name: str) -> None:
        self.is_cut = False  # the file ends mid-record, as when it is still being written
        self._name = name
        self._file: BufferedIOBase = file
        self._count = 0
        try:
            if file.peek(1).startswith(_GZIP_MAGIC):
                self._file = gzip.GzipFile(fileobj=file)
            magic = self._read(4)
            if magic in _PCAP_FORMATS:
                order, ticks = _PCAP_FORMATS[magic]
                (link_type,) = struct.unpack(f"{order}16xI", self._read(20))
                self._records = self._pcap(order, ticks, link_type & 0xFFFF)
                return
            if magic == _SECTION_BLOCK:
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
        """Read the rest of a Section Header Block, and return the section's byte order."""
        length, magic = self._read(4), self._read(4)
        if not (order := _SECTION_ORDERS.get(magic)):
            raise ValueError
        self._body(order, length, already=len(magic))
        return order

    def _body(self, order: str, length: bytes, already: int = 0) -> bytes:
        """Read a pcapng block's body, and check that its trailing length matches the leading
        one."""
        body = self._read(struct.unpack(f"{order}I", length)[0] - 12 - already)
        if self._read(4) != length:
            raise ValueError
        return body

    def _pcapng(self, order: str) -> Iterator[Record]:
        interfaces: list[_Interface] = []
        while start := self._read(4, may_end=True):
            if start == _SECTION_BLOCK:
                order, interfaces = self._section(), []
                continue
            (kind,), body = struct.unpack(f"{order}I", start), self._body(order, self._read(4))
            if kind == _INTERFACE_BLOCK and len(interfaces) < MAX_INTERFACES:
                interfaces.append(_interface(order, body))
            elif kind == _ENHANCED_PACKET_BLOCK:
                number, high, low, size = struct.unpack_from(f"{order}IIII", body)
                link_type, _, ticks, offset = interfaces[number]
                yield Record(offset + (high << 32 | low) / ticks, link_type, body[20 : 20 + size])
            elif kind == _SIMPLE_PACKET_BLOCK:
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
        if option == _RESOLUTION_OPTION:
            is_binary, exponent = divmod(body[at + 4], 128)
            ticks = (2 if is_binary else 10) ** exponent
        elif option == _OFFSET_OPTION:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(link_type, snap_bytes, ticks, offset)
