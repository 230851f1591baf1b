"""Asks the kernel how full the UDP socket is that a packet would go to. See sock_diag(7)."""

import socket
import struct
from contextlib import suppress
from math import inf

from ferryd.protocol.wire.ip import UdpEnds

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_INET_DIAG_SKMEMINFO = 7
_ALL_STATES = 0xFFFFFFFF
_NO_COOKIE = b"\xff" * 8

# nlmsghdr, then inet_diag_req_v2: family, protocol, extensions, states, ports, addresses,
# interface, cookie. pyroute2 only dumps every socket; looking one up takes 4 microseconds.
_REQUEST = struct.Struct("=IHH8xBBBxI4s16s16sI8s")
_REPLY_TYPE = struct.Struct("=4xH")
_FIRST_ATTRIBUTE = 16 + 72  # past nlmsghdr and inet_diag_msg
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_MEMORY = struct.Struct("=II")  # in use for receiving, and its limit


def charge(datagram_bytes: int, packet_bytes: int) -> int:
    """The most that a datagram takes of a socket's buffer, if it comes in packets of that size."""
    return (datagram_bytes // packet_bytes + 1) * (2 * packet_bytes + 1024)


class SockDiag:
    def __init__(self) -> None:
        self._netlink: socket.socket | None = None
        with suppress(OSError):  # a kernel without it, or a sandbox
            self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_SOCK_DIAG)
            self._netlink.setblocking(False)  # the reply is there by the time that send() returns

    def room(self, device: int, ends: UdpEnds, at_least: int) -> float:
        """Free bytes. An empty socket takes one datagram of any size, so it has `at_least`.

        Infinite where there is no such socket, or the kernel will not tell.
        """
        reply = self._ask(device, ends)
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

    def _ask(self, device: int, ends: UdpEnds) -> bytes:
        if self._netlink is None:
            return b""
        # In a lookup, unlike in a reply, "source" and "destination" are the packet's.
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
            device,
            _NO_COOKIE,
        )
        try:
            self._netlink.send(request)
            reply = self._netlink.recv(4096)
        except OSError:
            return b""
        return reply if _REPLY_TYPE.unpack_from(reply)[0] == _SOCK_DIAG_BY_FAMILY else b""
