"""The TUN device, through which this host's programs reach the network.

A *train* is a TSO/GSO super-packet: consecutive TCP segments under one set of headers. Its *shape*
gives the offset of its TCP header and the size of its segments.
"""

import errno
import fcntl
import os
import socket
import struct

from pyroute2 import AsyncIPRoute, NetlinkError

from ferryd.daemon.common.abi import NATIVE
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config.node_file import Config
from ferryd.protocol.wire import train
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.train import TrainShape

_CLONE_DEVICE = "/dev/net/tun"  # opened to create each TUN device
# From linux/if_tun.h and linux/virtio_net.h.
_IFF_TUN = 0x0001  # IP packets, not Ethernet frames
_IFF_NO_PI = 0x1000  # no tun_pi header before each packet
_IFF_VNET_HDR = 0x4000  # a virtio_net_hdr before each packet, which describes its offloads
_CHECKSUMS_AND_TCP = 0x01 | 0x02 | 0x04  # TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6
_NEEDS_CHECKSUM = 1  # VIRTIO_NET_HDR_F_NEEDS_CSUM
_GSO_BY_VERSION = {4: 1, 6: 4}  # VIRTIO_NET_HDR_GSO_TCPV4 and _TCPV6, by IP version
_VNET_HEADER = struct.Struct("=BBHHHH")
"""virtio_net_hdr: flags, gso_type, hdr_len, gso_size, csum_start, csum_offset."""
_PLAIN_VNET_HEADER = bytes(_VNET_HEADER.size)  # the header of a packet that needs no offload
_READ_BYTES = _VNET_HEADER.size + 65536  # holds the header and the largest IP packet
_IFREQ = struct.Struct("16sH22x")  # struct ifreq: name, flags


class DeviceGoneError(FerryError):
    """Another program has deleted the TUN device."""


def open_device(name: str | None, flags: int = 0) -> tuple[int, str]:
    """Create a TUN device, which lasts while it is open. Returns its descriptor and name."""
    try:
        descriptor = os.open(_CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        raise FerryError(
            f"no permission to open {_CLONE_DEVICE}; run as root, or with CAP_NET_ADMIN and "
            "access to that file"
        ) from None
    except OSError as error:
        raise FerryError(
            f"cannot open {_CLONE_DEVICE} ({error.strerror}); run `modprobe tun`, or start the "
            f"container with `--device {_CLONE_DEVICE}`"
        ) from None
    try:
        request = _IFREQ.pack((name or "ferry%d").encode(), _IFF_TUN | _IFF_NO_PI | flags)
        answer = fcntl.ioctl(descriptor, NATIVE.tunsetiff, request)
    except OSError as error:
        os.close(descriptor)
        if error.errno == errno.EPERM:
            advice = "run as root, or with CAP_NET_ADMIN"
            raise FerryError(f"no permission to create a TUN device; {advice}") from None
        advice = "; if that name is taken, set 'device' to another" if name else ""
        raise FerryError(
            f"cannot create TUN device {name or 'ferry0'} ({error.strerror}){advice}"
        ) from None
    return descriptor, _IFREQ.unpack(answer)[0].rstrip(b"\0").decode()


class Tun:
    """Reads and writes the device's packets and trains (TSO/GSO super-packets)."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.name: str
        self._descriptor = -1
        self._open()

    def reopen(self) -> None:
        """Create a device in place of a deleted one. `fileno` stays the same."""
        old = self._descriptor
        self._open()
        os.dup2(self._descriptor, old, inheritable=False)
        os.close(self._descriptor)
        self._descriptor = old

    def note_name(self, name: str) -> None:
        """Record the device's current name, since another program may have renamed it."""
        self.name = name

    def _open(self) -> None:
        self._descriptor, self.name = open_device(self._config.device, _IFF_VNET_HDR)
        self.index = socket.if_nametoindex(self.name)
        self.offloads = self._config.offloads and self._enable_offloads()
        self._overflowed = 0  # the device's tx_dropped counter, as last read

    def _enable_offloads(self) -> bool:
        try:
            fcntl.ioctl(self._descriptor, NATIVE.tunsetoffload, _CHECKSUMS_AND_TCP)
        except OSError:
            return False
        return True

    def fileno(self) -> int:
        return self._descriptor

    def read(self, limit: int) -> tuple[list[tuple[bytes, TrainShape | None]], bool]:
        """Read about `limit` packets, counting each segment of a train.

        Returns the packets and trains, and whether more may be waiting.
        """
        packets: list[tuple[bytes, TrainShape | None]] = []
        try:
            while limit > 0:
                data = os.read(self._descriptor, _READ_BYTES)
                packets.append(_unwrap(data))
                limit -= 1 + (len(data) - _VNET_HEADER.size - 1) // self._config.mtu
        except BlockingIOError:
            pass
        except OSError as error:
            # EINVAL only means that the kernel dropped a packet whose offload it cannot describe.
            if error.errno != errno.EINVAL:
                raise DeviceGoneError from None
        return packets, limit <= 0

    def write(self, packet: Packet) -> int:
        """Write a packet or a train to the device. Returns how many packets the kernel refused."""
        payload, header = packet.payload, _PLAIN_VNET_HEADER
        if shape := packet.shape:
            if not self.offloads:
                return sum(map(self.write, packet.split(1)))
            header = _train_header(payload, shape)
        try:
            os.writev(self._descriptor, (header, payload))
        except OSError:
            return packet.count
        return 0

    async def newly_overflowed(self, netlink: AsyncIPRoute) -> int:
        """Packets that the kernel dropped, since the last call, because we read too slowly."""
        try:
            (link,) = await netlink.link("get", index=self.index)
        except (NetlinkError, OSError):  # the device is gone, or the kernel is short of memory
            return 0
        before, self._overflowed = self._overflowed, link.get("IFLA_STATS64")["tx_dropped"]
        return self._overflowed - before

    def close(self) -> None:
        os.close(self._descriptor)


def _unwrap(data: bytes) -> tuple[bytes, TrainShape | None]:
    """Strip the virtio_net_hdr. Returns the packet, and its shape if it is a train.

    With offloads on, the kernel may leave an ordinary packet's checksum unfinished, as it does a
    train's. The ordinary packet's checksum is finished here.
    """
    flags, is_train, _, segment_bytes, start, offset = _VNET_HEADER.unpack_from(data)
    if is_train:
        return data[_VNET_HEADER.size :], TrainShape(start, segment_bytes)
    if not flags & _NEEDS_CHECKSUM:
        return data[_VNET_HEADER.size :], None
    packet = bytearray(data[_VNET_HEADER.size :])
    train.finish_checksum(packet, start, offset)
    return bytes(packet), None


def _train_header(payload: bytes, shape: TrainShape) -> bytes:
    kind, (tcp_at, segment_bytes) = _GSO_BY_VERSION[payload[0] >> 4], shape
    return _VNET_HEADER.pack(
        _NEEDS_CHECKSUM, kind, shape.data_at(payload), segment_bytes, tcp_at, train.CHECKSUM_AT
    )
