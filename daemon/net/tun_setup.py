"""Sets the TUN device up, and puts back what another program takes away."""

import errno
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_MULTICAST, IFF_UP

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config.node_file import Config
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.settings import Subnet

from . import netlink as kernel
from . import tun_routes
from .netlink import Reconciler
from .tun import Tun
from .tun_routes import OwnAddress

QUEUE_PACKETS = 16384
"""A program can write a burst far faster than we read it. The default of 500 would lose most."""
MAX_TRAIN_BYTES = 60_000
"""Its pieces, with their headers, then fit one run of datagrams."""
PAUSE_SECONDS = 0.2
"""Between two looks at the device, which also paces a fight with another program."""
FIGHT_REPAIRS = 5
"""So many repairs within FIGHT_SECONDS are a fight. It is a problem, and the log stays quiet."""
FIGHT_SECONDS = 60.0

_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}
_CURES = {
    errno.EPERM: "; run as root, or with CAP_NET_ADMIN",
    errno.EACCES: "; is IPv6 turned off (net.ipv6.conf.default.disable_ipv6)?",
}


class Device:
    def __init__(self, config: Config, tun: Tun) -> None:
        self.tun = tun
        self.addresses = list(config.addresses)  # those that it has
        self.reconciler = Reconciler("keep the TUN device set up", self._repair, PAUSE_SECONDS)
        self.on_new_descriptor: Callable[[], None] = lambda: None
        self._config = config
        self._faults: list[str] = []
        self._repaired_at: deque[float] = deque(maxlen=FIGHT_REPAIRS)

    async def set_up(self, netlink: AsyncIPRoute) -> None:
        faults: list[str] = []
        try:
            await self._prepare(netlink)
            await self._complete(netlink, await self._link(netlink), faults)
        except NetlinkError as error:
            raise FerryError(_cannot(f"set up {self.tun.name}", error)) from None
        if faults:
            raise FerryError(faults[0])

    def problems(self) -> Iterator[str]:
        yield from self._faults
        if self._is_fought_over():
            yield (
                f"another program keeps changing {self.tun.name}, and ferryd keeps putting it "
                "right; tell the machine's network manager to leave that device alone"
            )

    def note_repair(self, what: str) -> None:
        was_fought_over = self._is_fought_over()
        self._repaired_at.append(time.monotonic())
        if not was_fought_over:
            log.warning("%s was changed by another program, so %s", self.tun.name, what)

    def _is_fought_over(self) -> bool:
        times = self._repaired_at
        return len(times) == FIGHT_REPAIRS and time.monotonic() - times[0] < FIGHT_SECONDS

    async def _repair(self) -> None:
        faults: list[str] = []
        # A socket of its own, since the kernel allows each only one dump at a time.
        async with AsyncIPRoute() as netlink:
            try:
                link = await self._link(netlink)
            except NetlinkError as error:
                if error.code != errno.ENODEV:
                    raise
                await self._make_anew(netlink, faults)
            else:
                self.tun.name = str(link.get("IFLA_IFNAME"))
                self._put_back(await self._complete(netlink, link, faults))
                self._put_back(await self._complete_routes(netlink, faults))
        for fault in faults:
            if fault not in self._faults:
                log.warning("%s", fault)
        self._faults = faults

    def _put_back(self, missing: list[str]) -> None:
        if missing:
            self.note_repair(f"these are put back: {', '.join(missing)}")

    async def _make_anew(self, netlink: AsyncIPRoute, faults: list[str]) -> None:
        self.addresses = []
        self.tun.reopen()
        self.on_new_descriptor()
        await self._prepare(netlink)
        await self._complete(netlink, await self._link(netlink), faults)
        self.note_repair("it is made anew: it had been deleted")

    async def _link(self, netlink: AsyncIPRoute) -> Any:
        (link,) = await netlink.link("get", index=self.tun.index)
        return link

    async def _prepare(self, netlink: AsyncIPRoute) -> None:
        index = self.tun.index
        with suppress(NetlinkError):
            await netlink.link("set", index=index, gso_max_size=MAX_TRAIN_BYTES)
        # Nothing here is a LAN, so the kernel need not solicit routers or join groups.
        await netlink.link("set", index=index, flags=0, change=IFF_MULTICAST, txqlen=QUEUE_PACKETS)
        if (await self._link(netlink)).get(("IFLA_AF_SPEC", "AF_INET6")):
            await netlink.link("set", index=index, IFLA_AF_SPEC=_NO_LINK_LOCAL)
        with suppress(OSError):  # no IPv6, or /proc/sys is read-only
            Path("/proc/sys/net/ipv6/conf", self.tun.name, "keep_addr_on_down").write_text("1")

    async def _complete(self, netlink: AsyncIPRoute, link: Any, faults: list[str]) -> list[str]:
        """Returns what was missing."""
        index, missing, held = self.tun.index, [], []
        if link.get("IFLA_MTU") != self._config.mtu:
            await netlink.link("set", index=index, mtu=self._config.mtu)
            missing.append(f"its 'mtu' of {self._config.mtu}")
        if not link["flags"] & IFF_UP:
            await netlink.link("set", index=index, state="up")
            missing.append("its state 'up'")
        present = {(each.ip, each.network) for each in await kernel.addresses(netlink, index)}
        for address in self._config.addresses:
            try:
                if (address.ip, address.network) not in present:
                    await self._add_address(netlink, address)
                    missing.append(f"the address {address}")
            except NetlinkError as error:
                faults.append(_cannot(f"give {self.tun.name} the address {address}", error))
            else:
                held.append(address)
        self.addresses = held
        return missing

    async def _add_address(self, netlink: AsyncIPRoute, address: OwnAddress) -> None:
        await netlink.addr(
            "add",
            index=self.tun.index,
            address=str(address.ip),
            prefixlen=address.network.prefixlen,
            flags=IFA_F_NODAD if address.version == 6 else 0,
        )

    async def _complete_routes(self, netlink: AsyncIPRoute, faults: list[str]) -> list[str]:
        """Returns what was missing. A tentative address is about to get its own from the kernel."""
        index, missing = self.tun.index, []
        found = await kernel.addresses(netlink, index)
        settled = {each.ip for each in found if not each.flags & IFA_F_TENTATIVE}
        first_in: dict[Subnet, OwnAddress] = {}
        for address in (each for each in self.addresses if each.ip in settled):
            if await tun_routes.add_for_address(netlink, index, address):
                missing.append(f"the local route of {address.ip}")
            first_in.setdefault(address.network, address)
        for network, address in first_in.items():
            if await tun_routes.add_for_prefix(netlink, index, address):
                missing.append(f"the route to {network}")
            if other := await tun_routes.diversion(netlink, index, network):
                faults.append(
                    f"packets for {network} leave by {other} and not by {self.tun.name}, since "
                    "another route wins; remove that, or give 'address' another prefix"
                )
        return missing


def _cannot(doing: str, error: NetlinkError) -> str:
    return f"cannot {doing} ({kernel.explain(error)}){_CURES.get(error.code, '')}"
