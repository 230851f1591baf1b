"""UDP GSO and GRO: sends or receives a batch of datagrams with one system call.

The datagrams of a batch have one destination and one size, though the last may be shorter. The
kernel or the network card splits the batch before it reaches the wire.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress

from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import PATH_KIND, SESSION_KIND

from .sockets import Ancillary

# From linux/udp.h.
_UDP_SEGMENT = 103  # GSO: gives the segment size of a batch to send
_UDP_GRO = 104  # GRO: enables receiving batches, and gives their segment size
_GSO_SIZE = struct.Struct("H")  # the data of a UDP_SEGMENT control message
_GRO_SIZE = struct.Struct("i")  # the data of a UDP_GRO control message
GRO_CMSG_BYTES = socket.CMSG_SPACE(_GRO_SIZE.size)
"""The ancillary buffer space that a UDP_GRO control message needs."""

MAX_DATAGRAMS = 64
"""The most datagrams in one batch: the lowest UDP_MAX_SEGMENTS of any kernel that has GSO."""
MAX_BYTES = 65000
"""The most bytes in one batch. The kernel treats a batch as one UDP datagram, so with headers it
must fit in 64 KiB."""
MIN_DATAGRAMS = 8
"""The fewest datagrams sent by GSO; those of a smaller batch are sent one by one. Small batches
come from slow links, where the CPU has time to spare. A firewall or a veth passes or drops a GSO
batch as a whole, which hurts on such links."""


def has_gso(udp: socket.socket) -> bool:
    """Does the kernel have UDP GSO? Before 4.18 it would send a batch as one long datagram."""
    try:
        udp.getsockopt(socket.SOL_UDP, _UDP_SEGMENT)
    except OSError:
        return False
    return True


def enable_gro(udp: socket.socket) -> None:
    with suppress(OSError):  # kernels before Linux 5.0 have no UDP GRO
        udp.setsockopt(socket.SOL_UDP, _UDP_GRO, 1)


def batches(datagrams: list[Datagram]) -> Iterator[list[Datagram]]:
    """Split `datagrams` into batches, in order. Only datagrams of one session share a batch."""
    start, count = 0, len(datagrams)
    while start < count:
        first, end = datagrams[start], start + 1
        to, priority, size = first.to, first.priority, len(first.data)
        if first.data[0] in (SESSION_KIND, PATH_KIND):
            session = first.data[:5]  # the header's datagram kind and session id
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


def segment_cmsg(size: int) -> Ancillary:
    """The control message that makes the kernel split a batch into datagrams of `size` bytes."""
    return socket.SOL_UDP, _UDP_SEGMENT, _GSO_SIZE.pack(size)


def split_received(data: bytes, ancillary: list[Ancillary]) -> tuple[list[bytes], bytes]:
    """Split the result of one recvmsg() into datagrams. Returns them, and the packed in_pktinfo or
    in6_pktinfo that says where they arrived."""
    if len(ancillary) == 1:
        return [data], ancillary[0][2]
    gro, pktinfo = ancillary if ancillary[0][0] == socket.SOL_UDP else reversed(ancillary)
    (size,) = _GRO_SIZE.unpack(gro[2])
    return [data[start : start + size] for start in range(0, len(data), size)], pktinfo[2]
