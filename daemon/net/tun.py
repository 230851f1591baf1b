"""The TUN device, through which this host's programs reach the network."""

import errno
import fcntl
import os
import socket
import struct

from pyroute2 import AsyncIPRoute, NetlinkError

from ferryd.daemon.common.abi import HERE
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config.node_file import Config
from ferryd.protocol.wire import train
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.train import TrainShape

_CLONE_DEVICE = "/dev/net/tun"
# From linux/if_tun.h and linux/virtio_net.h.
_IFF_TUN = 0x0001
_IFF_NO_PI = 0x1000
_IFF_VNET_HDR = 0x4000
_CHECKSUMS_AND_TCP = 0x01 | 0x02 | 0x04  # TUN_F_CSUM, TUN_F_TSO4, TUN_F_TSO6
_NEEDS_CHECKSUM = 1
_GSO_BY_VERSION = {4: 1, 6: 4}
# Flags, kind of train, length of the headers, of a segment; where the checksum starts, and stands.
_PREFACE = struct.Struct("=BBHHHH")
_PLAIN_PREFACE = bytes(_PREFACE.size)
_READ_BYTES = _PREFACE.size + 65536
_IFREQ = struct.Struct("16sH22x")


class DeviceGoneError(FerryError):
    pass


def open_device(name: str | None, flags: int = 0) -> tuple[int, str]:
    """Returns a descriptor and the device's name. The device goes when the descriptor closes."""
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
        answer = fcntl.ioctl(descriptor, HERE.tunsetiff, request)
    except OSError as error:
        os.close(descriptor)
        if error.errno == errno.EPERM:
            cure = "run as root, or with CAP_NET_ADMIN"
            raise FerryError(f"no permission to create a TUN device; {cure}") from None
        cure = "; if that name is taken, set 'device' to another" if name else ""
        raise FerryError(
            f"cannot create TUN device {name or 'ferry0'} ({error.strerror}){cure}"
        ) from None
    return descriptor, _IFREQ.unpack(answer)[0].rstrip(b"\0").decode()


class Tun:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._descriptor = -1
        self._open()

    def reopen(self) -> None:
        """Make a new device, in place of one that has been deleted. It keeps its `fileno`."""
        old = self._descriptor
        self._open()
        os.dup2(self._descriptor, old, inheritable=False)
        os.close(self._descriptor)
        self._descriptor = old

    def _open(self) -> None:
        self._descriptor, self.name = open_device(self._config.device, _IFF_VNET_HDR)
        self.index = socket.if_nametoindex(self.name)
        self.offloads = self._config.offloads and self._ask_for_offloads()
        self._overflowed = 0

    def _ask_for_offloads(self) -> bool:
        try:
            fcntl.ioctl(self._descriptor, HERE.tunsetoffload, _CHECKSUMS_AND_TCP)
        except OSError:
            return False
        return True

    def fileno(self) -> int:
        return self._descriptor

    def read(self, most: int) -> tuple[list[tuple[bytes, TrainShape | None]], bool]:
        """Packets and trains, of about `most` packets in all; and whether more may be waiting."""
        packets: list[tuple[bytes, TrainShape | None]] = []
        try:
            while most > 0:
                data = os.read(self._descriptor, _READ_BYTES)
                packets.append(_unwrap(data))
                most -= 1 + (len(data) - _PREFACE.size - 1) // self._config.mtu
        except BlockingIOError:
            pass
        except OSError as error:
            # EINVAL costs one packet, whose offload the kernel could not describe.
            if error.errno != errno.EINVAL:
                raise DeviceGoneError from None
        return packets, most <= 0

    def write(self, packet: Packet) -> int:
        """Returns how many packets the kernel refused."""
        payload, preface = packet.payload, _PLAIN_PREFACE
        if shape := packet.shape:
            if not self.offloads:
                return sum(map(self.write, packet.split(1)))
            preface = _preface(payload, shape)
        try:
            os.writev(self._descriptor, (preface, payload))
        except OSError:
            return packet.count
        return 0

    async def newly_overflowed(self, netlink: AsyncIPRoute) -> int:
        """Packets that the kernel dropped, since the last call, because we read too slowly."""
        try:
            (link,) = await netlink.link("get", index=self.index)
        except (NetlinkError, OSError):  # it has been deleted, or the kernel is short of memory
            return 0
        before, self._overflowed = self._overflowed, link.get("IFLA_STATS64")["tx_dropped"]
        return self._overflowed - before

    def close(self) -> None:
        os.close(self._descriptor)


def _unwrap(data: bytes) -> tuple[bytes, TrainShape | None]:
    """With offloads the kernel leaves checksums to us, in single packets too."""
    flags, is_train, _, segment_bytes, start, offset = _PREFACE.unpack_from(data)
    if is_train:
        return data[_PREFACE.size :], TrainShape(start, segment_bytes)
    if not flags & _NEEDS_CHECKSUM:
        return data[_PREFACE.size :], None
    packet = bytearray(data[_PREFACE.size :])
    train.finish_checksum(packet, start, offset)
    return bytes(packet), None


def _preface(payload: bytes, shape: TrainShape) -> bytes:
    kind, (tcp_at, segment_bytes) = _GSO_BY_VERSION[payload[0] >> 4], shape
    return _PREFACE.pack(
        _NEEDS_CHECKSUM, kind, shape.data_at(payload), segment_bytes, tcp_at, train.CHECKSUM_AT
    )
