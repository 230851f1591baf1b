"""The fuzz target for real TUN devices: one daemon reads odd packets, and its peer writes them."""

import socket
import struct
from contextlib import closing, suppress

from support.netns.daemons import Net

from . import mutate
from .forgeries import Forger

# From linux/if_packet.h and linux/virtio_net.h.
_SOL_PACKET = 263
_PACKET_VNET_HDR = 15
_VNET_HEADER = struct.Struct("=BBHHHH")
_ETHERTYPES = {4: 0x0800, 6: 0x86DD}  # by IP version
_GSO_TYPES = {4: 1, 6: 4}  # VIRTIO_NET_HDR_GSO_TCPV4 and _TCPV6, by IP version


def _frame(rng, forger):
    """Return a virtio_net_hdr and the packet that it describes."""
    if rng.random() < 0.8:
        packet = forger.ip_packet()
        return _VNET_HEADER.pack(rng.random() < 0.1, 0, 0, 0, 20, rng.randrange(20)), packet
    packet, tcp_at, segment_bytes = forger.train()
    kind = _GSO_TYPES[6 if tcp_at == 40 else 4]
    vnet_header = _VNET_HEADER.pack(1, kind, 0, segment_bytes, tcp_at, 16)
    return mutate.of_bytes(rng, vnet_header)[:10] if rng.random() < 0.1 else vnet_header, packet


def device(rng, folder):
    with closing(Net(folder)) as net:
        one, other = net.line("ab")
        net.start()
        forger, taken = Forger(rng, hosts=(2, 2, 2, 1, 3)), 0
        other.udp(other.ip).bind((other.ip, 1))  # a listener that never reads
        with one.namespace.entered():
            raw = net.stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        raw.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        for _ in range(10):
            for _ in range(100):
                vnet_header, packet = _frame(rng, forger)
                ethertype = _ETHERTYPES[6 if packet[:1] >= b"\x60" else 4]
                with suppress(OSError):  # the kernel has checks of its own
                    taken += bool(raw.sendto(vnet_header + packet, ("ferry0", ethertype)))
            one.status()
        try:
            assert one.ping(other.ip, count=1)
            assert other.status()["neighbours"][0]["links"][0]["received_packets"] > taken / 4 > 100
        finally:
            assert "Traceback" not in one.log + other.log, one.log + other.log
    return taken
