"""Captures every frame in a network namespace, with its kernel timestamp. See packet(7)."""

import socket
import struct
from collections.abc import Iterator

from ferryd.daemon.common.abi import NATIVE
from ferryd.daemon.net.sockets import enlarge_buffers

_ETH_P_ALL = 3  # linux/if_ether.h: every protocol
_SOL_PACKET = 263  # linux/socket.h: the option level of packet sockets
_PACKET_STATISTICS = 6  # linux/if_packet.h: the option that reads and resets the counters
_TIMESPEC = struct.Struct("ll")  # struct timespec: seconds, nanoseconds
_STATISTICS = struct.Struct("II")  # struct tpacket_stats: packets, drops
_ANCILLARY_BYTES = socket.CMSG_SPACE(_TIMESPEC.size)  # room for one timestamp


class Sniffer:
    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
        self.socket.setsockopt(socket.SOL_SOCKET, NATIVE.so_timestampns, 1)
        self.socket.setblocking(False)
        enlarge_buffers(self.socket)
        self._missed = 0

    def read(self, limit: int) -> Iterator[tuple[str, float, bytes]]:
        """Yield up to `limit` waiting frames, each as its interface, Unix time and bytes."""
        for _ in range(limit):
            try:
                frame, ancillary, _, address = self.socket.recvmsg(65536, _ANCILLARY_BYTES)
            except BlockingIOError:
                return
            seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
            yield address[0], seconds + nanoseconds / 1e9, frame

    def missed(self) -> int:
        """Frames that the kernel has dropped so far, because we read too slowly."""
        statistics = self.socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, _STATISTICS.size)
        self._missed += int(_STATISTICS.unpack(statistics)[1])  # the kernel's count resets on read
        return self._missed

    def close(self) -> None:
        self.socket.close()
