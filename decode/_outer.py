"""Extracts the UDP datagram from a captured link-layer frame."""

from functools import cache
from typing import NamedTuple

from scapy.config import conf
from scapy.data import DLT_IEEE802_11, DLT_IEEE802_11_RADIO
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet

from ferryd.protocol.security.session import INDEX_BYTES, OVERHEAD_BYTES
from ferryd.protocol.wire.codec import DatagramKind

_UDP_HEADER_BYTES = 8
"""The size of a UDP header (RFC 768), which UDP's length field includes."""


class Endpoint(NamedTuple):
    address: str
    port: int


class Udp(NamedTuple):
    source: Endpoint
    destination: Endpoint
    size: int  # the payload's length on the wire
    data: bytes  # as much of the payload as was captured


@cache  # the cache is bounded, because a link type has 16 bits
def link_layer(link_type: int) -> type[Packet] | None:
    if link_type in (DLT_IEEE802_11, DLT_IEEE802_11_RADIO):
        import scapy.layers.dot11  # noqa: F401 - registers its link types; slow to load
    return conf.l2types.num2layer.get(link_type)


def find_udp(link: type[Packet], frame: bytes) -> Udp | None:
    """Return the frame's UDP datagram, or None. One that an ICMP error quotes does not count."""
    try:
        layer = link(frame, stop_dissection_after=UDP)
    except Exception:  # scapy's layers raise many kinds of exception for a truncated frame
        return None
    ip = None
    while layer and type(layer) is not UDP:
        ip = layer if isinstance(layer, IP | IPv6) else ip
        layer = layer.payload
    if not (layer and ip) or layer.len <= _UDP_HEADER_BYTES:
        return None
    return Udp(
        Endpoint(ip.src, layer.sport),
        Endpoint(ip.dst, layer.dport),
        layer.len - _UDP_HEADER_BYTES,
        layer.original[_UDP_HEADER_BYTES : layer.len],
    )


def split_batch(udp: Udp) -> list[Udp]:
    """Split a UDP GSO/GRO batch, which a capture shows as one datagram, into its datagrams.

    The datagrams all begin with the same kind byte and session index, so the offset at which those
    bytes first repeat is the size of one datagram.
    """
    data = udp.data
    size = data.find(data[: 1 + INDEX_BYTES], OVERHEAD_BYTES)
    if data[0] not in (DatagramKind.SESSION, DatagramKind.PATH) or size < 0:
        return [udp]
    return [
        udp._replace(size=min(size, udp.size - start), data=data[start : start + size])
        for start in range(0, len(data), size)
    ]
