"""The packets of simulated programs, and the frames that a capture shows around a node's own."""

from ipaddress import IPv6Address, ip_address
from struct import Struct

from ferryd.daemon.config.node_file import DEFAULT_MTU
from ferryd.protocol.wire.codec import DEFAULT_PORT, DatagramKind

from .scenario.model import Flow, Node

STAMP = Struct("!Id")
"""Opens each payload: the datagram's number, and when it was sent."""

_IPV4 = Struct("!BxH4xBB2x4s4s")
_IPV6 = Struct("!IHBB16s16s")
_UDP = Struct("!HHHH")
_UDP_NUMBER = 17
_ALL_NODES = IPv6Address("ff02::1")


def blanks(flow: Flow, source: Node, destination: Node) -> list[tuple[bytes, bytes]]:
    """What goes before and after the stamp, in each IP packet of one datagram.

    One that is too large for the TUN device becomes several, as its fragments would.
    """
    ends = [ip_address(node.address(ipv6=flow.ipv6)).packed for node in (source, destination)]
    room = DEFAULT_MTU - flow.header_bytes
    parts = []
    for done in range(0, flow.size, room):
        size = max(min(flow.size - done, room), STAMP.size)
        udp = _UDP.pack(flow.port, flow.port, _UDP.size + size, 0)
        if flow.ipv6:
            ip = _IPV6.pack(6 << 28, _UDP.size + size, _UDP_NUMBER, 64, *ends)
        else:
            ip = _IPV4.pack(0x45, flow.header_bytes + size, 64, _UDP_NUMBER, *ends)
        parts.append((ip + udp, bytes(size - STAMP.size)))
    return parts


def port(packet: bytes) -> int:
    at = _IPV4.size if packet[0] == 0x45 else _IPV6.size
    return packet[at] << 8 | packet[at + 1]


def link_local(node: int) -> IPv6Address:
    return IPv6Address("fe80::") + node


def is_beacon(data: bytes) -> bool:
    return data[0] == DatagramKind.BEACON


def frame(source: IPv6Address, destination: IPv6Address | None, data: bytes) -> bytes:
    """Ethernet, IPv6 and UDP, with a true checksum."""
    to, length = destination or _ALL_NODES, _UDP.size + len(data)
    ends = source.packed + to.packed
    summed = ends + _UDP.pack(DEFAULT_PORT, DEFAULT_PORT, length, 0) + data + bytes(len(data) % 2)
    # The ones' complement sum of 16-bit words is the whole number modulo 0xFFFF.
    checksum = 0xFFFF - (int.from_bytes(summed) + length + _UDP_NUMBER) % 0xFFFF
    ethernet = b"".join(
        (b"\x33\x33" if each.is_multicast else b"\x02\x00") + each.packed[-4:]
        for each in (to, source)
    )
    ip = _IPV6.pack(6 << 28, length, _UDP_NUMBER, 64, source.packed, to.packed)
    udp = _UDP.pack(DEFAULT_PORT, DEFAULT_PORT, length, checksum)
    return ethernet + b"\x86\xdd" + ip + udp + data
