"""Opens and configures UDP sockets, and packs and parses their ancillary data (cmsg)."""

import errno
import socket
import struct
import sys
from typing import TypeAlias

from ferryd.daemon.common.abi import NATIVE
from ferryd.daemon.common.errors import FerryError
from ferryd.protocol.common.drops import Drop
from ferryd.scheduler.queueing.access_class import TOS_BYTES

# These constants come from linux/in.h and linux/in6.h, since Python 3.11 lacks them.
_IP_PKTINFO = 8  # gives or sets a datagram's interface and local address
_IP_MTU_DISCOVER = 10  # sets the path MTU discovery mode for IPv4
_IPV6_MTU_DISCOVER = 23  # sets the path MTU discovery mode for IPv6
_PMTUDISC_PROBE = 3  # never fragment, and ignore the path MTU learnt from ICMP
_PKTINFO = struct.Struct("i4s4x")  # in_pktinfo: ifindex, local address; ipi_addr is skipped
_PKTINFO6 = struct.Struct("16si")  # in6_pktinfo: local address, ifindex
_UINT32 = struct.Struct("I")  # the data of a TOS or SO_MARK control message
PKTINFO_CMSG_BYTES = socket.CMSG_SPACE(_PKTINFO6.size)
"""The ancillary buffer space for an in6_pktinfo, which is also enough for an in_pktinfo."""

BUFFER_BYTES = 4_000_000
"""The size of each socket's send and receive buffers. It is larger than any of the protocol's send
windows, so that those windows, and not the buffers, decide how much is queued."""

Ancillary: TypeAlias = tuple[int, int, bytes]
"""One control message of sendmsg() or recvmsg(): level, type, data."""


class Family:
    """The socket options and control messages that differ between IPv4 and IPv6.

    A *pktinfo* is the kernel's packed in_pktinfo or in6_pktinfo: an interface, and perhaps a local
    address. A reply is sent with the request's pktinfo, so it leaves where the request arrived.
    """

    def __init__(self, family: socket.AddressFamily) -> None:
        self.number = family
        is_ipv4 = family == socket.AF_INET
        self._layout = _PKTINFO if is_ipv4 else _PKTINFO6
        self._level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
        self._pktinfo_option = _IP_PKTINFO if is_ipv4 else socket.IPV6_PKTINFO
        self._tos_option = socket.IP_TOS if is_ipv4 else socket.IPV6_TCLASS

    def index_in(self, pktinfo: bytes) -> int:
        index: int = self._layout.unpack(pktinfo)[self.number != socket.AF_INET]
        return index

    def by_interface(self, index: int, source: bytes = b"") -> Ancillary:
        """The control message that selects a datagram's interface and source address. The kernel
        chooses the interface if `index` is 0, and the address if `source` is empty."""
        fields = (index, source) if self.number == socket.AF_INET else (source, index)
        return self._level, self._pktinfo_option, self._layout.pack(*fields)

    def with_pktinfo(self, pktinfo: bytes) -> Ancillary:
        return self._level, self._pktinfo_option, pktinfo

    def with_tos(self, tos: int) -> Ancillary:
        return self._level, self._tos_option, _UINT32.pack(tos)

    def priority_cmsgs(self, mark: int) -> list[list[Ancillary]]:
        """For each priority, the control messages that set a datagram's TOS byte and its firewall
        mark, which is `mark` + priority. If `mark` is 0, no mark is set."""
        return [
            [self.with_tos(tos)]
            + [(socket.SOL_SOCKET, socket.SO_MARK, _UINT32.pack(mark + priority))] * bool(mark)
            for priority, tos in enumerate(TOS_BYTES)
        ]

    def enable_receiving_tos(self, udp: socket.socket) -> None:
        option = socket.IP_RECVTOS if self.number == socket.AF_INET else socket.IPV6_RECVTCLASS
        udp.setsockopt(self._level, option, 1)

    def pktinfo_and_tos(self, ancillary: list[Ancillary]) -> tuple[bytes, int]:
        given = {option: data for _, option, data in ancillary}
        return given[self._pktinfo_option], int.from_bytes(given[self._tos_option], sys.byteorder)


IPV4 = Family(socket.AF_INET)  # the only instance for IPv4, so `is` can compare it
IPV6 = Family(socket.AF_INET6)  # the only instance for IPv6


def family_of(host: str) -> Family:
    return IPV6 if ":" in host else IPV4


def bind_all(port: int, advice: str) -> dict[Family, socket.socket]:
    """Bind a socket for each IP family that the kernel has. If the port is in use, `advice` ends
    the error message."""
    families = [IPV4, IPV6] if _kernel_has_ipv6() else [IPV4]
    return {family: bind(family, port, advice) for family in families}


def drop_for(error: OSError) -> Drop:
    return Drop.BLOCKED_BY_FIREWALL if error.errno == errno.EPERM else Drop.SEND_FAILED


def may_mark(udp: socket.socket) -> bool:
    """May we set SO_MARK? It needs CAP_NET_ADMIN, which a node without a TUN device may lack."""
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


def bind(family: Family, port: int, advice: str = "") -> socket.socket:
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
                f"(`ss -ulpn sport = {port}` names it), or {advice}"
            ) from None
        hint = "; run as root, or set a 'port' above 1023" if error.errno == errno.EACCES else ""
        raise FerryError(f"cannot use UDP port {port} ({error.strerror}){hint}") from None
    return udp


def enlarge_buffers(udp: socket.socket) -> None:
    for forced, plain in (
        (NATIVE.so_sndbufforce, socket.SO_SNDBUF),
        (NATIVE.so_rcvbufforce, socket.SO_RCVBUF),
    ):
        try:
            udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
        except OSError:  # no privilege: take as much as net.core.[rw]mem_max allows
            udp.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
