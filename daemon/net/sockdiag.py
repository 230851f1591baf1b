"""Asks the kernel how full a packet's destination UDP socket is. See sock_diag(7)."""

import socket
import struct
from contextlib import suppress
from math import inf

from ferryd.protocol.wire.ip import UdpEnds

_NETLINK_SOCK_DIAG = 4  # the netlink protocol, from linux/netlink.h
_SOCK_DIAG_BY_FAMILY = 20  # the message type, from linux/sock_diag.h
_NLM_F_REQUEST = 1  # from linux/netlink.h; a request without NLM_F_DUMP looks up one socket
_INET_DIAG_SKMEMINFO = 7  # the attribute with a socket's memory use, from linux/inet_diag.h
_ALL_STATES = 0xFFFFFFFF  # idiag_states: match a socket in any state
_NO_COOKIE = b"\xff" * 8  # INET_DIAG_NOCOOKIE: match by addresses and ports alone

_REQUEST = struct.Struct("=IHH8xBBBxI4s16s16sI8s")
"""nlmsghdr, then inet_diag_req_v2: family, protocol, extensions, states, ports, addresses,
interface, cookie. The request is packed here because pyroute2 can only dump every socket, whereas
looking up one socket takes 4 microseconds."""
_REPLY_TYPE = struct.Struct("=4xH")  # nlmsghdr, as far as nlmsg_type
_FIRST_ATTRIBUTE = 16 + 72  # the offset in a reply, past nlmsghdr and inet_diag_msg
_ATTRIBUTE = struct.Struct("=HH")  # nlattr: length, type
_MEMORY = struct.Struct("=II")  # SK_MEMINFO_RMEM_ALLOC and SK_MEMINFO_RCVBUF: bytes used, limit


def buffer_cost(datagram_bytes: int, packet_bytes: int) -> int:
    """An upper bound on the receive buffer that a datagram uses, in bytes, if it arrives in IP
    packets of `packet_bytes`."""
    return (datagram_bytes // packet_bytes + 1) * (2 * packet_bytes + 1024)


class SockDiag:
    def __init__(self) -> None:
        self._netlink: socket.socket | None = None
        with suppress(OSError):  # the kernel may lack sock_diag, or a sandbox may forbid it
            self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)
            self._netlink.setblocking(False)  # the reply is there by the time that send() returns

    def free_bytes(self, ifindex: int, ends: UdpEnds, at_least: int) -> float:
        """Free bytes in the socket's receive buffer; inf if the socket cannot be found or queried.

        An empty socket accepts one datagram of any size, so it is reported as having `at_least`
        bytes free even if its buffer is smaller.
        """
        reply = self._query(ifindex, ends)
        at = _FIRST_ATTRIBUTE
        while at < len(reply):
            length, kind = _ATTRIBUTE.unpack_from(reply, at)
            if kind == _INET_DIAG_SKMEMINFO:
                used, limit = _MEMORY.unpack_from(reply, at + _ATTRIBUTE.size)
                return float(limit - used if used else max(limit, at_least))
            at += max(length + 3 & ~3, _ATTRIBUTE.size)
        return inf

    def close(self) -> None:
        if self._netlink:
            self._netlink.close()

    def _query(self, ifindex: int, ends: UdpEnds) -> bytes:
        if self._netlink is None:
            return b""
        # In a request, "source" and "destination" are those of the incoming packet. In the
        # kernel's reply they are the other way round.
        request = _REQUEST.pack(
            _REQUEST.size,
            _SOCK_DIAG_BY_FAMILY,
            _NLM_F_REQUEST,
            socket.AF_INET if len(ends.source) == 4 else socket.AF_INET6,
            socket.IPPROTO_UDP,
            1 << _INET_DIAG_SKMEMINFO - 1,
            _ALL_STATES,
            ends.ports,
            ends.source,
            ends.destination,
            ifindex,
            _NO_COOKIE,
        )
        try:
            self._netlink.send(request)
            reply = self._netlink.recv(4096)
        except OSError:
            return b""
        return reply if _REPLY_TYPE.unpack_from(reply)[0] == _SOCK_DIAG_BY_FAMILY else b""
