"""UDP sockets as ferryd wants them, and the ancillary data that goes with each datagram."""

import errno
import socket
import struct
import sys
from typing import TypeAlias

from ferryd.daemon.common.abi import HERE
from ferryd.daemon.common.errors import FerryError
from ferryd.protocol.common.drops import Drop
from ferryd.scheduler.queueing.access_class import TOS_BYTES

# From linux/in.h and linux/in6.h; Python 3.11 lacks them.
_IP_PKTINFO = 8
_IP_MTU_DISCOVER = 10
_IPV6_MTU_DISCOVER = 23
_PMTUDISC_PROBE = 3  # never fragment, and believe no ICMP
_PKTINFO = struct.Struct("i4s4x")
_PKTINFO6 = struct.Struct("16si")
_NUMBER = struct.Struct("I")
PLACE_BYTES = socket.CMSG_SPACE(_PKTINFO6.size)

BUFFER_BYTES = 4_000_000
"""Larger than any window, so that the windows decide what is queued, and not these."""

Ancillary: TypeAlias = tuple[int, int, bytes]


class Family:
    """What differs between IPv4 and IPv6. A *place* is the kernel's packet info: an interface, and
    perhaps an address of ours. An answer leaves from the place at which the question came."""

    def __init__(self, family: socket.AddressFamily) -> None:
        self.number = family
        is_ipv4 = family == socket.AF_INET
        self._layout = _PKTINFO if is_ipv4 else _PKTINFO6
        self._level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
        self._place_option = _IP_PKTINFO if is_ipv4 else socket.IPV6_PKTINFO
        self._tos_option = socket.IP_TOS if is_ipv4 else socket.IPV6_TCLASS

    def index_at(self, place: bytes) -> int:
        index: int = self._layout.unpack(place)[self.number != socket.AF_INET]
        return index

    def by_interface(self, index: int, source: bytes = b"") -> Ancillary:
        """With `index` 0 the kernel chooses the interface; with no `source`, the address."""
        fields = (index, source) if self.number == socket.AF_INET else (source, index)
        return self._level, self._place_option, self._layout.pack(*fields)

    def from_place(self, place: bytes) -> Ancillary:
        return self._level, self._place_option, place

    def with_tos(self, tos: int) -> Ancillary:
        return self._level, self._tos_option, _NUMBER.pack(tos)

    def classes(self, mark: int) -> list[list[Ancillary]]:
        """For each priority, what gives one datagram its TOS byte and its mark."""
        return [
            [self.with_tos(tos)]
            + [(socket.SOL_SOCKET, socket.SO_MARK, _NUMBER.pack(mark + priority))] * bool(mark)
            for priority, tos in enumerate(TOS_BYTES)
        ]

    def ask_for_tos(self, udp: socket.socket) -> None:
        option = socket.IP_RECVTOS if self.number == socket.AF_INET else socket.IPV6_RECVTCLASS
        udp.setsockopt(self._level, option, 1)

    def place_and_tos(self, ancillary: list[Ancillary]) -> tuple[bytes, int]:
        given = {option: data for _, option, data in ancillary}
        return given[self._place_option], int.from_bytes(given[self._tos_option], sys.byteorder)


IPV4, IPV6 = Family(socket.AF_INET), Family(socket.AF_INET6)


def family_of(host: str) -> Family:
    return IPV6 if ":" in host else IPV4


def bind_all(port: int, cure: str) -> dict[Family, socket.socket]:
    """A socket for each family that the kernel has. `cure` is for a port that is taken."""
    families = [IPV4, IPV6] if _kernel_has_ipv6() else [IPV4]
    return {family: bind(family, port, cure) for family in families}


def drop_for(error: OSError) -> Drop:
    return Drop.BLOCKED_BY_FIREWALL if error.errno == errno.EPERM else Drop.SEND_FAILED


def may_mark(udp: socket.socket) -> bool:
    """It takes CAP_NET_ADMIN, which a node without an address can do without."""
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 0)
    except PermissionError:
        return False
    return True


def _kernel_has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True


def bind(family: Family, port: int, cure: str = "") -> socket.socket:
    udp = socket.socket(family.number, socket.SOCK_DGRAM)
    udp.setblocking(False)
    if family is IPV4:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        udp.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
    else:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        udp.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
    enlarge_buffers(udp)
    try:
        udp.bind(("", port))
    except OSError as error:
        udp.close()
        if error.errno == errno.EADDRINUSE:
            raise FerryError(
                f"UDP port {port} is already in use; stop the program that holds it "
                f"(`ss -ulpn sport = {port}` names it), or {cure}"
            ) from None
        hint = "; run as root, or set a 'port' above 1023" if error.errno == errno.EACCES else ""
        raise FerryError(f"cannot use UDP port {port} ({error.strerror}){hint}") from None
    return udp


def enlarge_buffers(udp: socket.socket) -> None:
    for forced, plain in (
        (HERE.so_sndbufforce, socket.SO_SNDBUF),
        (HERE.so_rcvbufforce, socket.SO_RCVBUF),
    ):
        try:
            udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
        except OSError:  # as far as net.core.[rw]mem_max allows
            udp.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
