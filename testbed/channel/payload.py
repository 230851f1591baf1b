"""Estimates a link's goodput from its rate, and the reverse, allowing for headers and ACKs."""

from dataclasses import replace
from math import inf

from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.link.rtt import ACK_DELAY_SECONDS
from ferryd.protocol.security import session
from ferryd.protocol.wire import frames, packet
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VOICE

from .parameters import ETHERNET_BYTES, Contention, LinkProfile

_IPV4_AND_UDP_BYTES = 28
"""An IPv4 header without options (20) and a UDP header (8)."""
_DATAGRAM_OVERHEAD_BYTES = session.OVERHEAD_BYTES + IP_AND_UDP_BYTES
"""The overhead of each datagram on a link: its session, UDP and IP headers."""
_ACK_FRAME_BYTES = frames.ack_bytes(0, 1) + _DATAGRAM_OVERHEAD_BYTES + ETHERNET_BYTES
"""The size of an Ethernet frame that carries only a minimal ACK."""


def frames_for(ip_bytes: int, mtu: int) -> tuple[float, float]:
    """Return how many Ethernet frames, and how many bytes, one IP packet takes on a busy link.
    Small packets share a frame, so the number of frames may be a fraction."""
    space = mtu - _DATAGRAM_OVERHEAD_BYTES
    parts = frames.encode_message(0, 0, bytes(packet.HEADER_BYTES + ip_bytes), space)
    count = len(parts) if len(parts) > 1 else 1 / (space // len(parts[0]))
    return count, sum(map(len, parts)) + count * (_DATAGRAM_OVERHEAD_BYTES + ETHERNET_BYTES)


def path_bytes_for(ip_bytes: int, mtu: int, mode: TunnelMode) -> float:
    """Return the bytes that one IP packet takes on a busy tunnel path, over IPv4, without FEC."""
    from ferryd.protocol.tunnel import frames as tunnel  # imported late, as it loads numpy

    tag = 0 if mode is TunnelMode.ADAPTIVE else tunnel.BLOCK_BYTES
    space = tunnel.segment_bytes(mtu - _IPV4_AND_UDP_BYTES - tag)
    pieces = tunnel.encode_pieces(0, 0, 0, bytes(packet.HEADER_BYTES + ip_bytes), space)
    count = len(pieces) if tag or len(pieces) > 1 else 1 / (space // len(pieces[0]))
    overhead = len(tunnel.encode_source(0, b"")) + tag + session.OVERHEAD_BYTES
    return sum(map(len, pieces)) + count * (overhead + _IPV4_AND_UDP_BYTES + ETHERNET_BYTES)


def seconds_for(
    ip_bytes: int, profile: LinkProfile, mtu: int, contention: Contention | None
) -> float:
    """Return one IP packet's airtime, with resends. ACKs count only on a shared channel."""
    if profile.mean_loss >= 1:
        return inf
    count, size = frames_for(ip_bytes, mtu)
    seconds = size / profile.bytes_per_second
    if contention:
        seconds += count * contention.mean_wait(BEST_EFFORT)
        ack = _ACK_FRAME_BYTES / profile.bytes_per_second + contention.mean_wait(VOICE)
        per_ack = min(ACK_EVERY, 1 + ACK_DELAY_SECONDS // seconds)
        seconds += ack / per_ack
    return seconds / (1 - profile.mean_loss)


def rate_for(
    packets_per_second: float, ip_bytes: int, mtu: int, contention: Contention | None
) -> float | None:
    """Return the bytes a second at which a lossless link carries `packets_per_second`, or None if
    contention alone takes too long for any rate to do so."""
    profile, low, high = LinkProfile(), 1.0, 1e12

    def is_enough(rate: float) -> bool:
        seconds = seconds_for(ip_bytes, replace(profile, bytes_per_second=rate), mtu, contention)
        return seconds * packets_per_second <= 1

    if not is_enough(high):
        return None
    while high > low * (1 + 1e-9):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
