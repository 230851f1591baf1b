"""Reads the IPv4, IPv6, TCP and UDP header fields that a node needs, and sets ECN marks."""

from typing import NamedTuple
from zlib import crc32

_ICMP = 1  # IP protocol number
_TCP = 6  # IP protocol number
_UDP = 17  # IP protocol number
_IPV6_FRAGMENT = 44  # next-header value of IPv6's fragment header
_ICMP6 = 58  # IP protocol number
_WITH_PORTS = frozenset({_TCP, _UDP, 132, 136})
"""The protocols whose header starts with two ports: TCP, UDP, SCTP (132) and UDP-Lite (136)."""
_CONGESTION_EXPERIENCED = 0b11  # the ECN codepoint CE
_MAX_PURE_ACK_BYTES = 120
"""The longest TCP segment without data: 60 bytes each of IPv4 and TCP header, options included."""


class UdpEnds(NamedTuple):
    """The addresses, ports and length of a UDP datagram."""

    source: bytes
    destination: bytes
    ports: bytes  # source and destination, as on the wire; empty in any fragment but the first
    length: int  # the whole UDP datagram's length; 0 in any fragment but the first


def destination(packet: bytes) -> bytes | None:
    """The packed destination address, or None if this is no IP packet."""
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        return packet[16:20]
    if len(packet) >= 40 and packet[0] >> 4 == 6:
        return packet[24:40]
    return None


def source(packet: bytes) -> bytes:
    """The packed source address, or no bytes if this is no IP packet."""
    if len(packet) >= 20 and packet[0] >> 4 == 4:
        return packet[12:16]
    return packet[8:24] if len(packet) >= 40 and packet[0] >> 4 == 6 else b""


def is_unicast(address: bytes) -> bool:
    return address[0] < 224 if len(address) == 4 else address[0] != 0xFF


def flow_hash(packet: bytes) -> int:
    """A hash of the 5-tuple. Fragments are hashed without their ports, so that they stay
    together."""
    protocol, addresses, ports = _flow(packet)
    return crc32(addresses + ports, protocol)


def _flow(packet: bytes) -> tuple[int, bytes, bytes]:
    """Return the protocol, both addresses, and both ports (empty if there are none)."""
    if packet[0] >> 4 == 4:
        protocol, addresses, start = packet[9], packet[12:20], (packet[0] & 0xF) * 4
        is_fragment = packet[6] & 0x3F or packet[7]
    else:  # IPv6: an extension header, such as Fragment, is treated as a portless protocol
        protocol, addresses, start, is_fragment = packet[6], packet[8:40], 40, False
    ports = packet[start : start + 4] if protocol in _WITH_PORTS and not is_fragment else b""
    return protocol, addresses, ports


def destination_port(packet: bytes) -> int | None:
    """The destination port, or None for a fragment or a protocol without ports."""
    ports = _flow(packet)[2]
    return int.from_bytes(ports[2:]) if ports else None


def udp_ends(packet: bytes) -> UdpEnds | None:
    """Read a UDP packet's addresses, ports and length. Returns None for any other packet."""
    to = destination(packet)
    if to is None:
        return None
    if len(to) == 4:
        protocol, source, start = packet[9], packet[12:16], (packet[0] & 0xF) * 4
        offset = int.from_bytes(packet[6:8]) & 0x1FFF
    else:
        protocol, source, start, offset = packet[6], packet[8:24], 40, 0
        if protocol == _IPV6_FRAGMENT and len(packet) >= 48:
            protocol, start, offset = packet[40], 48, int.from_bytes(packet[42:44]) >> 3
    if protocol != _UDP:
        return None
    header = b"" if offset else packet[start : start + 6]
    return UdpEnds(source, to, header[:4], int.from_bytes(header[4:]))


def is_icmp(packet: bytes) -> bool:
    to = destination(packet)
    return to is not None and (packet[9] == _ICMP if len(to) == 4 else packet[6] == _ICMP6)


def is_pure_ack(packet: bytes) -> bool:
    """Is it a TCP segment with no data, and none of SYN, FIN and RST?"""
    # A payload from another node may not even be IP.
    if not 40 <= len(packet) <= _MAX_PURE_ACK_BYTES:
        return False
    tcp = _tcp(packet)
    return len(tcp) >= 20 and len(tcp) == (tcp[12] >> 4) * 4 and not tcp[13] & 0b111


def read_ack(packet: bytes) -> tuple[bytes, int, bool]:
    """Return a pure ACK's flow key, its acknowledgement number, and whether it is plain.

    A plain ACK has no flag but ACK, and no option but a timestamp.
    """
    (_, addresses, ports), tcp = _flow(packet), _tcp(packet)
    is_plain = tcp[12:14] == b"\x50\x10" or tcp[12:14] + tcp[20:24] == b"\x80\x10\1\1\x08\x0a"
    return addresses + ports, int.from_bytes(tcp[8:12]), is_plain


def _tcp(packet: bytes) -> bytes:
    """The TCP header and data, or nothing for another protocol or a fragment."""
    protocol, _, ports = _flow(packet)
    start = (packet[0] & 0xF) * 4 if packet[0] >> 4 == 4 else 40
    return packet[start:] if protocol == _TCP and ports else b""


def _ecn(packet: bytes) -> int:
    return (packet[1] if packet[0] >> 4 == 4 else packet[1] >> 4) & 0b11


def reacts_to_congestion(packet: bytes) -> bool:
    """Is it TCP or ECN-capable, so that its sender slows down after a mark or a drop?"""
    return packet[9 if packet[0] >> 4 == 4 else 6] == _TCP or _ecn(packet) != 0


def mark_congestion(packet: bytes) -> bytes | None:
    """The packet with its ECN field set to CE, or None if its sender does not use ECN."""
    if not _ecn(packet):
        return None
    marked = bytearray(packet)
    if packet[0] >> 4 == 6:
        marked[1] |= _CONGESTION_EXPERIENCED << 4
    else:
        marked[1] |= _CONGESTION_EXPERIENCED
        # Update the header checksum incrementally (RFC 1624).
        total = (int.from_bytes(packet[10:12]) ^ 0xFFFF) + marked[1] - packet[1]
        marked[10:12] = ((total & 0xFFFF) + (total >> 16) ^ 0xFFFF).to_bytes(2)
    return bytes(marked)
