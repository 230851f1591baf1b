"""How much payload a link carries, once ferryd's headers and ACKs have had their share."""

from dataclasses import replace
from math import inf

from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.link.rtt import ACK_DELAY_SECONDS
from ferryd.protocol.security import session
from ferryd.protocol.wire import frames, packet
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VOICE

from .parameters import ETHERNET_BYTES, Air, Contention

_IPV4_AND_UDP_BYTES = 28
_AROUND_FRAMES = session.OVERHEAD_BYTES + IP_AND_UDP_BYTES
_ACK_FRAME = frames.ack_bytes(0, 1) + _AROUND_FRAMES + ETHERNET_BYTES


def frames_for(ip_bytes: int, mtu: int) -> tuple[float, float]:
    """The frames, and their bytes, that one IP packet takes on a busy link. Small ones share."""
    space = mtu - _AROUND_FRAMES
    parts = frames.encode_message(0, 0, bytes(packet.HEADER_BYTES + ip_bytes), space)
    count = len(parts) if len(parts) > 1 else 1 / (space // len(parts[0]))
    return count, sum(map(len, parts)) + count * (_AROUND_FRAMES + ETHERNET_BYTES)


def path_bytes_for(ip_bytes: int, mtu: int, mode: TunnelMode) -> float:
    """What one IP packet takes of a busy path of a tunnel, over IPv4, without any repair."""
    from ferryd.protocol.tunnel import frames as tunnel  # late, since it brings numpy

    tag = 0 if mode is TunnelMode.ADAPTIVE else tunnel.BLOCK_BYTES
    space = tunnel.segment_bytes(mtu - _IPV4_AND_UDP_BYTES - tag)
    pieces = tunnel.encode_pieces(0, 0, 0, bytes(packet.HEADER_BYTES + ip_bytes), space)
    count = len(pieces) if tag or len(pieces) > 1 else 1 / (space // len(pieces[0]))
    around = len(tunnel.encode_source(0, b"")) + tag + session.OVERHEAD_BYTES
    return sum(map(len, pieces)) + count * (around + _IPV4_AND_UDP_BYTES + ETHERNET_BYTES)


def seconds_for(ip_bytes: int, air: Air, mtu: int, contention: Contention | None) -> float:
    """The air time of one IP packet, with its resends. Only a shared channel pays for ACKs."""
    if air.mean_loss >= 1:
        return inf
    count, size = frames_for(ip_bytes, mtu)
    seconds = size / air.bytes_per_second
    if contention:
        seconds += count * contention.wait(BEST_EFFORT)
        ack = _ACK_FRAME / air.bytes_per_second + contention.wait(VOICE)
        per_ack = min(ACK_EVERY, 1 + ACK_DELAY_SECONDS // seconds)
        seconds += ack / per_ack
    return seconds / (1 - air.mean_loss)


def rate_for(
    packets_per_second: float, ip_bytes: int, mtu: int, contention: Contention | None
) -> float | None:
    """The rate at which a clean link carries that many, or None if contention takes too long."""
    air, low, high = Air(), 1.0, 1e12

    def is_enough(rate: float) -> bool:
        seconds = seconds_for(ip_bytes, replace(air, bytes_per_second=rate), mtu, contention)
        return seconds * packets_per_second <= 1

    if not is_enough(high):
        return None
    while high > low * (1 + 1e-9):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
