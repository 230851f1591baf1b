"""The UDP sockets, one for each IP family, that carry everything between neighbours."""

import errno
import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import IPv4Address

from ferryd.protocol.events import Drop
from ferryd.protocol.outbox import Address, Datagram
from ferryd.protocol.wire import MAX_DATAGRAM_BYTES, Kind
from ferryd.scheduler.priority import TOS_BYTES

from .errors import FerryError
from .interfaces import Interface

# From linux/in.h, linux/in6.h and asm-generic/socket.h; Python 3.11 lacks them.
_IP_PKTINFO = 8
_IP_MTU_DISCOVER = 10
_IPV6_MTU_DISCOVER = 23
_PMTUDISC_PROBE = 3  # never fragment, and believe no ICMP
_SO_SNDBUFFORCE = 32
_SO_RCVBUFFORCE = 33
_PKTINFO = struct.Struct("i8x")
_PKTINFO6 = struct.Struct("16xi")
_NUMBER = struct.Struct("I")
_ANCILLARY_BYTES = socket.CMSG_SPACE(_PKTINFO6.size)

_EVERYONE = "255.255.255.255"
_EVERYONE6 = "ff02::1"

BUFFER_BYTES = 4_000_000
"""Larger than any window, so that the windows decide what is queued, and not these."""


class Udp:
    def __init__(self, port: int, links: Iterable[str], mark: int) -> None:
        self._port = port
        self._by_name = {name: Interface(name) for name in links}
        self._by_index: dict[int, Interface] = {}
        self._ipv4 = _bind(socket.AF_INET, port)
        self._ipv6 = _bind(socket.AF_INET6, port) if _kernel_has_ipv6() else None
        self.sockets = [each for each in (self._ipv4, self._ipv6) if each]
        mark = mark if _may_mark(self._ipv4) else 0
        self._classes = _classes(socket.IPPROTO_IP, socket.IP_TOS, mark)
        self._classes6 = _classes(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, mark)

    def update(self, interface: Interface) -> None:
        self._by_name[interface.name] = interface
        self._by_index = {i.index: i for i in self._by_name.values()}

    def index_of(self, interface: str) -> int:
        return self._by_name[interface].index

    def receive(self, source: socket.socket, most: int) -> Iterator[tuple[str, Address, bytes]]:
        """Yields interface, sender and data. An interface that is not a link has no name."""
        layout = _PKTINFO if source is self._ipv4 else _PKTINFO6
        for _ in range(most):
            try:
                data, ancillary, _, sender = source.recvmsg(MAX_DATAGRAM_BYTES, _ANCILLARY_BYTES)
            except BlockingIOError:
                return
            (index,) = layout.unpack(ancillary[0][2])
            interface = self._by_index.get(index) or self._not_yet_seen(index)
            is_beacon = data and data[0] == Kind.BEACON
            if interface and is_beacon and layout is _PKTINFO and _is_foreign(interface, sender[0]):
                continue  # we go by its twin over IPv6
            yield interface.name if interface else "", Address(sender[0], sender[1]), data

    def send(self, datagram: Datagram) -> Drop | None:
        """Returns why the datagram could not be sent, if so."""
        interface, to = self._by_name[datagram.interface], datagram.to
        if to:
            return self._send(interface, to.host, to.port, datagram)
        hosts = [_EVERYONE] * bool(interface.ipv4) + [_EVERYONE6] * interface.has_ipv6
        failures = [self._send(interface, host, self._port, datagram) for host in hosts]
        return None if None in failures else next(iter(failures), Drop.SEND_FAILED)

    def close(self) -> None:
        for each in self.sockets:
            each.close()

    def _not_yet_seen(self, index: int) -> Interface | None:
        """A link's first datagram can overtake netlink's news that the interface exists."""
        with suppress(OSError):
            return self._by_name.get(socket.if_indextoname(index))
        return None

    def _send(self, interface: Interface, host: str, port: int, datagram: Datagram) -> Drop | None:
        data, priority = [datagram.data], datagram.priority
        try:
            if ":" in host and self._ipv6:
                self._ipv6.sendmsg(
                    data, self._classes6[priority], 0, (host, port, 0, interface.index)
                )
            else:
                through = (socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(interface.index))
                self._ipv4.sendmsg(data, [through, *self._classes[priority]], 0, (host, port))
        except OSError as error:
            return Drop.BLOCKED_BY_FIREWALL if error.errno == errno.EPERM else Drop.SEND_FAILED
        return None


def _classes(level: int, option: int, mark: int) -> list[list[tuple[int, int, bytes]]]:
    """For each priority, the ancillary data that gives one datagram its TOS byte and its mark."""
    return [
        [(level, option, _NUMBER.pack(tos))]
        + [(socket.SOL_SOCKET, socket.SO_MARK, _NUMBER.pack(mark + priority))] * bool(mark)
        for priority, tos in enumerate(TOS_BYTES)
    ]


def _may_mark(udp: socket.socket) -> bool:
    """It takes CAP_NET_ADMIN, which a node without an address can do without."""
    try:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 0)
    except PermissionError:
        return False
    return True


def _is_foreign(interface: Interface, host: str) -> bool:
    """An IPv4 address outside our subnets may be heard and yet be out of reach."""
    return interface.has_ipv6 and not any(IPv4Address(host) in net for net in interface.ipv4)


def _kernel_has_ipv6() -> bool:
    try:
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM).close()
    except OSError:
        return False
    return True


def _bind(family: socket.AddressFamily, port: int) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    udp.setblocking(False)
    if family == socket.AF_INET:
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
                f"(`ss -ulpn sport = {port}` names it), or set another 'port' on every node"
            ) from None
        cure = "; run as root, or set a 'port' above 1023" if error.errno == errno.EACCES else ""
        raise FerryError(f"cannot use UDP port {port} ({error.strerror}){cure}") from None
    return udp


def enlarge_buffers(udp: socket.socket) -> None:
    for forced, plain in ((_SO_SNDBUFFORCE, socket.SO_SNDBUF), (_SO_RCVBUFFORCE, socket.SO_RCVBUF)):
        try:
            udp.setsockopt(socket.SOL_SOCKET, forced, BUFFER_BYTES)
        except PermissionError:  # as far as net.core.[rw]mem_max allows
            udp.setsockopt(socket.SOL_SOCKET, plain, BUFFER_BYTES)
