"""Keeps a kernel route through the TUN device to each subnet behind another node.

Such a route must never take this machine's own traffic from it: that of its own networks, or its
tunnels'. Routes go with the device, so none is left behind.
"""

import errno
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from pyroute2 import AsyncIPRoute, NetlinkError

from ferryd.daemon.config.node_file import Config
from ferryd.daemon.telemetry.event_text import log_event
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.events import SubnetUsedTwice
from ferryd.protocol.common.settings import Subnet, is_routable
from ferryd.protocol.node import Node

from . import netlink as kernel
from . import tun_routes
from .netlink import Reconciler
from .tun_setup import Device

MAX_ROUTES = 1024
METRIC = 7477
"""Worse than any usual one, so that a route of the administrator's to the same subnet wins."""
PAUSE_SECONDS = 0.2


class SubnetRoutes:
    def __init__(self, config: Config, node: Node, device: Device) -> None:
        self.config = config
        self.reconciler = Reconciler("keep the routes to subnets", self._review, PAUSE_SECONDS)
        self._node = node
        self._device = device
        self._troubles: dict[Subnet, str | None] = {}  # None for each that has its route
        self._faults: set[str] = set()
        self._clashes: set[SubnetUsedTwice] = set()

    def trouble(self, subnet: Subnet) -> str | None:
        return self._troubles.get(subnet)

    def forwarding_faults(self) -> Iterator[str]:
        """Of the kernel's settings, for the subnets behind this node."""
        switches = {
            4: f"ipv4/conf/{self._device.tun.name}/forwarding",
            6: "ipv6/conf/all/forwarding",
        }
        cures = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}
        for version in sorted({subnet.version for subnet in self.config.settings.subnets}):
            with suppress(OSError):
                if Path("/proc/sys/net", switches[version]).read_text().strip() == "0":
                    yield (
                        f"this machine does not forward IPv{version}, so nothing reaches the "
                        f"other machines in its 'subnets'; run `sysctl {cures[version]}=1`, and "
                        "put that in /etc/sysctl.d"
                    )

    async def _review(self) -> None:
        self._faults, told = set(self.forwarding_faults()), self._faults
        for fault in sorted(self._faults - told):
            log.warning("%s", fault)
        self._clashes, known = set(self._node.health.subnet_clashes()), self._clashes
        for clash in self._clashes - known:
            log_event(clash)
        name, subnets = self.config.settings.name, self._node.health.subnets()
        announced = dict.fromkeys(net for net, owner in subnets if owner != name)
        if announced or self._troubles:
            # A socket of its own, since the kernel allows each only one dump at a time.
            async with AsyncIPRoute() as netlink:
                await self._bring_in_line(netlink, announced)

    async def _bring_in_line(self, netlink: AsyncIPRoute, announced: Iterable[Subnet]) -> None:
        networks, ends = await self._local_networks(netlink), self._node.tunnel_ends()
        troubles: dict[Subnet, str | None] = {}
        index, put_back = self._device.tun.index, []
        for subnet in announced:
            trouble = self._objection(subnet, networks, ends)
            if len(troubles) >= MAX_ROUTES:
                trouble = f"there are more than {MAX_ROUTES:,} subnets"
            try:
                is_new = not trouble and await tun_routes.add(
                    netlink, index, subnet, priority=METRIC
                )
            except NetlinkError as error:
                if error.code in (errno.ENETDOWN, errno.ENODEV):
                    raise  # the device is about to be set up again
                is_new, trouble = False, f"the kernel refuses it ({kernel.explain(error)})"
            if is_new and self._troubles.get(subnet, "") is None:
                put_back.append(str(subnet))
            troubles[subnet] = trouble
            if trouble != self._troubles.get(subnet, "") and len(troubles) <= MAX_ROUTES + 1:
                self._tell(subnet, trouble)
        for subnet, former in self._troubles.items():
            if not former and troubles.get(subnet, "withdrawn"):
                with suppress(NetlinkError):  # somebody has done so already
                    await tun_routes.remove(netlink, index, subnet, priority=METRIC)
                log.info("route to %s removed", subnet)
        self._troubles = troubles
        if put_back:
            others = f" and {len(put_back) - 1:,} more" * (len(put_back) > 1)
            self._device.note_repair(f"the route to {put_back[0]}{others} is put back")

    def _tell(self, subnet: Subnet, trouble: str | None) -> None:
        if not trouble:
            log.info("route to %s added", subnet)
        elif self.config.installs_routes:
            log.warning("no route to %s: %s", subnet, trouble)

    def _objection(self, subnet: Subnet, networks: list[Subnet], ends: set[str]) -> str | None:
        if not self.config.installs_routes:
            return "'install_routes' is off"
        if not is_routable(subnet):
            return "it is no site's network"
        for network in networks:
            if network.overlaps(subnet) and network.prefixlen <= subnet.prefixlen:
                return f"it lies within this machine's own network {network}"
        for end in sorted(ends):
            with suppress(ValueError):  # a host's name
                address = ip_address(end)
                if address in subnet and not any(address in network for network in networks):
                    return f"it would draw in the tunnel to {end}"
        return None

    async def _local_networks(self, netlink: AsyncIPRoute) -> list[Subnet]:
        found, own = await kernel.addresses(netlink), self._device.tun.index
        return [*self.config.settings.subnets, *(a.network for a in found if a.interface != own)]
