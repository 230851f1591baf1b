"""Configures the TUN device, and restores whatever another program changes or deletes."""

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
"""The device's txqueuelen. A program can write a burst far faster than the daemon reads it, and the
default of 500 would drop most of such a burst."""
MAX_TRAIN_BYTES = 60_000
"""The device's gso_max_size: the largest train (TSO super-packet) that the kernel hands over. At
this size, the datagrams that carry one train fit in one UDP GSO batch, headers included."""
PAUSE_SECONDS = 0.2
"""The minimum pause between two checks of the device. It limits the rate of repairs if another
program keeps undoing them, and delays a repair by as much."""
CONFLICT_REPAIRS = 5
"""This many repairs within CONFLICT_WINDOW_SECONDS mean a conflict with another program. The status
then shows a problem, and repairs are no longer logged. One change can cause several repairs, so a
much lower count would raise false alarms."""
CONFLICT_WINDOW_SECONDS = 60.0
"""The window in which repairs are counted. A shorter one would miss a program that interferes
slowly; a longer one would keep showing a conflict that has ended."""

_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}
"""Sets `addrgenmode none`, so that the kernel gives the device no IPv6 link-local address."""
_ADVICE = {
    errno.EPERM: "; run as root, or with CAP_NET_ADMIN",
    errno.EACCES: "; is IPv6 turned off (net.ipv6.conf.default.disable_ipv6)?",
}
"""The advice to append to an error message, by netlink error code."""


class TunManager:
    """Keeps the TUN device's MTU, state, addresses and routes as the node file says."""

    def __init__(self, config: Config, tun: Tun) -> None:
        self.tun = tun
        self.addresses = list(config.addresses)  # the configured addresses that the device has
        self.reconciler = Reconciler("keep the TUN device set up", self._repair, PAUSE_SECONDS)
        self._on_reopen: Callable[[], None] = lambda: None
        self._config = config
        self._faults: list[
            str
        ] = []  # a message for each fault that the last check could not repair
        self._repaired_at: deque[float] = deque(maxlen=CONFLICT_REPAIRS)

    async def set_up(self, netlink: AsyncIPRoute) -> None:
        """Configure the device for the first time. Any fault raises FerryError."""
        faults: list[str] = []
        try:
            await self._prepare(netlink)
            await self._configure_link(netlink, await self._link(netlink), faults)
        except NetlinkError as error:
            raise FerryError(_cannot(f"set up {self.tun.name}", error)) from None
        if faults:
            raise FerryError(faults[0])

    def call_on_reopen(self, callback: Callable[[], None]) -> None:
        """Call `callback` whenever a deleted device is recreated, with a new open file."""
        self._on_reopen = callback

    def problems(self) -> Iterator[str]:
        yield from self._faults
        if self._is_in_conflict():
            yield (
                f"another program keeps changing {self.tun.name}, and ferryd keeps putting it "
                "right; tell the machine's network manager to leave that device alone"
            )

    def note_repair(self, what: str) -> None:
        """Count a repair of the device or its routes. Log it too, unless repairs are so frequent
        that the status already reports a conflict with another program."""
        was_in_conflict = self._is_in_conflict()
        self._repaired_at.append(time.monotonic())
        if not was_in_conflict:
            log.warning("%s was changed by another program, so %s", self.tun.name, what)

    def _is_in_conflict(self) -> bool:
        times = self._repaired_at
        return (
            len(times) == CONFLICT_REPAIRS and time.monotonic() - times[0] < CONFLICT_WINDOW_SECONDS
        )

    async def _repair(self) -> None:
        faults: list[str] = []
        # Use a separate netlink socket: the kernel allows one dump at a time on each.
        async with AsyncIPRoute() as netlink:
            try:
                link = await self._link(netlink)
            except NetlinkError as error:
                if error.code != errno.ENODEV:
                    raise
                await self._recreate(netlink, faults)
            else:
                self.tun.note_name(str(link.get("IFLA_IFNAME")))
                self._note_restored(await self._configure_link(netlink, link, faults))
                self._note_restored(await self._restore_routes(netlink, faults))
        for fault in faults:
            if fault not in self._faults:
                log.warning("%s", fault)
        self._faults = faults

    def _note_restored(self, missing: list[str]) -> None:
        if missing:
            self.note_repair(f"these are put back: {', '.join(missing)}")

    async def _recreate(self, netlink: AsyncIPRoute, faults: list[str]) -> None:
        self.addresses = []
        self.tun.reopen()
        self._on_reopen()
        await self._prepare(netlink)
        await self._configure_link(netlink, await self._link(netlink), faults)
        self.note_repair("it is made anew: it had been deleted")

    async def _link(self, netlink: AsyncIPRoute) -> Any:
        (link,) = await netlink.link("get", index=self.tun.index)
        return link

    async def _prepare(self, netlink: AsyncIPRoute) -> None:
        """Apply the settings that are made only once for each new device."""
        index = self.tun.index
        with suppress(NetlinkError):
            await netlink.link("set", index=index, gso_max_size=MAX_TRAIN_BYTES)
        # The device is not on a LAN, so the kernel need not solicit routers or join groups.
        await netlink.link("set", index=index, flags=0, change=IFF_MULTICAST, txqlen=QUEUE_PACKETS)
        if (await self._link(netlink)).get(("IFLA_AF_SPEC", "AF_INET6")):
            await netlink.link("set", index=index, IFLA_AF_SPEC=_NO_LINK_LOCAL)
        with suppress(OSError):  # IPv6 may be absent, or /proc/sys may be read-only
            Path("/proc/sys/net/ipv6/conf", self.tun.name, "keep_addr_on_down").write_text("1")

    async def _configure_link(
        self, netlink: AsyncIPRoute, link: Any, faults: list[str]
    ) -> list[str]:
        """Set the MTU, state and addresses. Returns those that were missing. Adds a message to
        `faults` for each prefix that is routed through another interface."""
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

    async def _restore_routes(self, netlink: AsyncIPRoute, faults: list[str]) -> list[str]:
        """Restore the addresses' routes. Returns what was missing, and appends to `faults`.

        A tentative address is skipped, because the kernel is about to add its routes.
        """
        index, missing = self.tun.index, []
        found = await kernel.addresses(netlink, index)
        settled = {each.ip for each in found if not each.flags & IFA_F_TENTATIVE}
        first_in: dict[Subnet, OwnAddress] = {}
        for address in (each for each in self.addresses if each.ip in settled):
            if await tun_routes.add_local_route(netlink, index, address):
                missing.append(f"the local route of {address.ip}")
            first_in.setdefault(address.network, address)
        for network, address in first_in.items():
            if await tun_routes.add_prefix_route(netlink, index, address):
                missing.append(f"the route to {network}")
            if other := await tun_routes.capturing_interface(netlink, index, network):
                faults.append(
                    f"packets for {network} leave by {other} and not by {self.tun.name}, since "
                    "another route wins; remove that, or give 'address' another prefix"
                )
        return missing


def _cannot(action: str, error: NetlinkError) -> str:
    return f"cannot {action} ({kernel.explain(error)}){_ADVICE.get(error.code, '')}"
