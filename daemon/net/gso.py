"""Runs: datagrams that one system call can send or receive (UDP GSO and GRO).

They go the same way and have one size, though the last may be shorter. The kernel or the network
card parts them before the wire.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import PATH_KIND, SESSION_KIND

from .sockets import Ancillary

# From linux/udp.h.
_UDP_SEGMENT = 103
_UDP_GRO = 104
_SENT_SIZE, _RECEIVED_SIZE = struct.Struct("H"), struct.Struct("i")
SIZE_BYTES = socket.CMSG_SPACE(_RECEIVED_SIZE.size)

MAX_DATAGRAMS = 64
MAX_BYTES = 65000
MIN_DATAGRAMS = 8
"""Fewer go one by one. They come from a slow link, where the processor has time to spare, and where
it would hurt that a firewall or a virtual wire passes or drops a run as a whole."""


def can_send_runs(udp: socket.socket) -> bool:
    """A kernel before 4.18 would ignore the size, and send one long datagram."""
    try:
        udp.getsockopt(socket.SOL_UDP, _UDP_SEGMENT)
    except OSError:
        return False
    return True


def ask_for_runs(udp: socket.socket) -> None:
    with suppress(OSError):  # before Linux 5.0
        udp.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)


def runs(datagrams: list[Datagram]) -> Iterator[list[Datagram]]:
    """All of them, in order. Only those of sessions share a run."""
    start, count = 0, len(datagrams)
    while start < count:
        first, end = datagrams[start], start + 1
        to, priority, size = first.to, first.priority, len(first.data)
        if first.data[0] in (SESSION_KIND, PATH_KIND):
            session = first.data[:5]  # its kind and index
            limit = min(count, start + min(MAX_DATAGRAMS, MAX_BYTES // size))
            while end < limit:
                each = datagrams[end]
                data = each.data
                if each.to is not to or each.priority != priority or len(data) > size:
                    break
                if not data.startswith(session):
                    break
                end += 1
                if len(data) < size:
                    break
        yield datagrams[start:end]
        start = end


def parted_every(size: int) -> Ancillary:
    return socket.SOL_UDP, _UDP_SEGMENT, _SENT_SIZE.pack(size)


def parted(data: bytes, ancillary: list[Ancillary]) -> tuple[list[bytes], bytes]:
    """The datagrams of what was received, and the place at which they came."""
    if len(ancillary) == 1:
        return [data], ancillary[0][2]
    run, place = ancillary if ancillary[0][0] == socket.SOL_UDP else reversed(ancillary)
    (size,) = _RECEIVED_SIZE.unpack(run[2])
    return [data[start : start + size] for start in range(0, len(data), size)], place[2]
