"""From a captured frame to the UDP datagram in it."""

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


class Endpoint(NamedTuple):
    address: str
    port: int


class Udp(NamedTuple):
    source: Endpoint
    destination: Endpoint
    size: int  # of the data as it was sent
    data: bytes  # as much as was captured


@cache  # of 65,536 types at most
def link_layer(link_type: int) -> type[Packet] | None:
    if link_type in (DLT_IEEE802_11, DLT_IEEE802_11_RADIO):
        import scapy.layers.dot11  # noqa: F401 - it enters its link types, but is slow to load
    return conf.l2types.num2layer.get(link_type)


def find_udp(first: type[Packet], frame: bytes) -> Udp | None:
    """None also for one that an ICMP error quotes."""
    try:
        layer = first(frame, stop_dissection_after=UDP)
    except Exception:  # scapy's layers raise whatever they like for a frame that is too short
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


def parted(udp: Udp) -> list[Udp]:
    """A capture may show a run of datagrams as one. Each begins with the same kind and index."""
    data = udp.data
    size = data.find(data[: 1 + INDEX_BYTES], OVERHEAD_BYTES)
    if data[0] not in (DatagramKind.SESSION, DatagramKind.PATH) or size < 0:
        return [udp]
    return [
        udp._replace(size=min(size, udp.size - start), data=data[start : start + size])
        for start in range(0, len(data), size)
    ]
