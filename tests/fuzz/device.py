"""The target for real TUN devices: what one daemon reads from its own, the other writes to its."""

import socket
import struct
from contextlib import closing, suppress

from support.netns.daemons import Net

from . import mutate
from .lies import Liar

# From linux/if_packet.h and linux/virtio_net.h.
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_PREFACE = struct.Struct("=BBHHHH")
_ETHERTYPES, _TRAIN_KINDS = {4: 0x0800, 6: 0x86DD}, {4: 1, 6: 4}


def _frame(chance, liar):
    """Returns the preface and the packet."""
    if chance.random() < 0.8:
        packet = liar.ip_packet()
        return _PREFACE.pack(chance.random() < 0.1, 0, 0, 0, 20, chance.randrange(20)), packet
    packet, tcp_at, segment_bytes = liar.train()
    kind = _TRAIN_KINDS[6 if tcp_at == 40 else 4]
    preface = _PREFACE.pack(1, kind, 0, segment_bytes, tcp_at, 16)
    return mutate.of_bytes(chance, preface)[:10] if chance.random() < 0.1 else preface, packet


def device(chance, folder):
    with closing(Net(folder)) as net:
        one, other = net.line("ab")
        net.start()
        liar, taken = Liar(chance, hosts=(2, 2, 2, 1, 3)), 0
        other.udp(other.ip).bind((other.ip, 1))  # it reads nothing
        with one.namespace.entered():
            raw = net.stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        raw.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        for _ in range(10):
            for _ in range(100):
                preface, packet = _frame(chance, liar)
                ethertype = _ETHERTYPES[6 if packet[:1] >= b"\x60" else 4]
                with suppress(OSError):  # the kernel has checks of its own
                    taken += bool(raw.sendto(preface + packet, ("ferry0", ethertype)))
            one.status()
        try:
            assert one.ping(other.ip, count=1)
            assert other.status()["neighbours"][0]["links"][0]["received_packets"] > taken / 4 > 100
        finally:
            assert "Traceback" not in one.log + other.log, one.log + other.log
    return taken
