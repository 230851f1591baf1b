"""The TUN device, through which this host's programs reach the network."""

import errno
import fcntl
import os
import struct
from contextlib import suppress
from pathlib import Path

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST

from .config import Config
from .errors import FerryError

_CLONE_DEVICE = "/dev/net/tun"
_TUNSETIFF = 0x400454CA
_IFF_TUN = 0x0001
_IFF_NO_PI = 0x1000
_IFREQ = struct.Struct("16sH22x")
_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}

QUEUE_PACKETS = 16384
"""A program can write a burst far faster than we read it. The default of 500 would lose most."""


def open_device(name: str | None) -> tuple[int, str]:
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
        request = _IFREQ.pack((name or "ferry%d").encode(), _IFF_TUN | _IFF_NO_PI)
        answer = fcntl.ioctl(descriptor, _TUNSETIFF, request)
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
        self._descriptor, self.name = open_device(config.device)
        self._overflowed = 0

    async def configure(self, netlink: AsyncIPRoute) -> None:
        doing = f"set up {self.name}"
        try:
            (link,) = await netlink.link("get", ifname=self.name)
            index = link["index"]
            await netlink.link("set", index=index, mtu=self._config.mtu, txqlen=QUEUE_PACKETS)
            # Nothing here is a LAN, so the kernel need not solicit routers or join groups.
            await netlink.link("set", index=index, flags=0, change=IFF_MULTICAST)
            if link.get(("IFLA_AF_SPEC", "AF_INET6")):
                await netlink.link("set", index=index, IFLA_AF_SPEC=_NO_LINK_LOCAL)
            with suppress(OSError):  # no IPv6, or /proc/sys is read-only
                Path("/proc/sys/net/ipv6/conf", self.name, "keep_addr_on_down").write_text("1")
            await netlink.link("set", index=index, state="up")
            for address in self._config.addresses:
                doing = f"give {self.name} the address {address}"
                await netlink.addr(
                    "add",
                    index=index,
                    address=str(address.ip),
                    prefixlen=address.network.prefixlen,
                    flags=IFA_F_NODAD if address.version == 6 else 0,
                )
        except NetlinkError as error:
            cure = {
                errno.EPERM: "; run as root, or with CAP_NET_ADMIN",
                errno.EACCES: "; is IPv6 turned off (net.ipv6.conf.default.disable_ipv6)?",
            }.get(error.code, "")
            raise FerryError(f"cannot {doing} ({os.strerror(error.code)}){cure}") from None

    def fileno(self) -> int:
        return self._descriptor

    def read(self, most: int) -> list[bytes]:
        packets: list[bytes] = []
        try:
            while len(packets) < most:
                packets.append(os.read(self._descriptor, 65535))
        except BlockingIOError:
            pass
        except OSError:
            raise FerryError(f"TUN device {self.name} has been deleted") from None
        return packets

    def write(self, packet: bytes) -> bool:
        try:
            os.write(self._descriptor, packet)
        except OSError:
            return False
        return True

    async def newly_overflowed(self, netlink: AsyncIPRoute) -> int:
        """Packets that the kernel dropped, since the last call, because we read too slowly."""
        try:
            (link,) = await netlink.link("get", ifname=self.name)
        except NetlinkError:  # renamed, or deleted, which the next read reports
            return 0
        before, self._overflowed = self._overflowed, link.get("IFLA_STATS64")["tx_dropped"]
        return self._overflowed - before

    def close(self) -> None:
        os.close(self._descriptor)
