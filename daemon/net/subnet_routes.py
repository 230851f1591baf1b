"""Keeps a kernel route through the TUN device to each subnet behind another node.

Such a route must never capture traffic for this machine's own networks or its tunnel endpoints. The
kernel deletes the routes with the device, so none is left behind.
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
from .tun_setup import TunManager

MAX_ROUTES = 1024
"""The most announced subnets that can get a route. The limit bounds what other nodes can add to
this machine's routing table, and the netlink requests needed to check the routes."""
ROUTE_METRIC = 7477
"""The metric of our routes to subnets. It is higher than any usual metric, so that an
administrator's route to the same subnet wins."""
PAUSE_SECONDS = 0.2
"""The minimum pause between two passes over the routes. It merges a burst of events into one pass,
and delays a new route by as much."""


class SubnetRoutes:
    def __init__(self, config: Config, node: Node, tun_manager: TunManager) -> None:
        self._config = config
        self.reconciler = Reconciler("keep the routes to subnets", self._reconcile, PAUSE_SECONDS)
        self._node = node
        self._tun_manager = tun_manager
        # For each subnet at the last check of the routes: why it has no route, or None if routed.
        self._troubles: dict[Subnet, str | None] = {}
        self._faults: set[str] = set()  # warnings already logged that IP forwarding is off
        # Warnings already logged that several nodes announce the same subnet.
        self._clashes: set[SubnetUsedTwice] = set()

    def reconfigure(self, config: Config) -> None:
        """Use `config` from the next check of the routes onward."""
        self._config = config

    def trouble(self, subnet: Subnet) -> str | None:
        """Why `subnet` was given no route, or None."""
        return self._troubles.get(subnet)

    def forwarding_faults(self) -> Iterator[str]:
        """Yields a message for each IP version that our 'subnets' use and the kernel does not
        forward."""
        proc_files = {
            4: f"ipv4/conf/{self._tun_manager.tun.name}/forwarding",
            6: "ipv6/conf/all/forwarding",
        }
        sysctls = {4: "net.ipv4.ip_forward", 6: "net.ipv6.conf.all.forwarding"}
        for version in sorted({subnet.version for subnet in self._config.settings.subnets}):
            with suppress(OSError):
                if Path("/proc/sys/net", proc_files[version]).read_text().strip() == "0":
                    yield (
                        f"this machine does not forward IPv{version}, so nothing reaches the "
                        f"other machines in its 'subnets'; run `sysctl {sysctls[version]}=1`, and "
                        "put that in /etc/sysctl.d"
                    )

    async def _reconcile(self) -> None:
        self._faults, logged = set(self.forwarding_faults()), self._faults
        for fault in sorted(self._faults - logged):
            log.warning("%s", fault)
        self._clashes, known = set(self._node.health.subnet_clashes()), self._clashes
        for clash in self._clashes - known:
            log_event(clash)
        name, subnets = self._config.settings.name, self._node.health.subnets()
        announced = dict.fromkeys(net for net, owner in subnets if owner != name)
        if announced or self._troubles:
            # Use a separate netlink socket: the kernel allows one dump at a time on each.
            async with AsyncIPRoute() as netlink:
                await self._sync_routes(netlink, announced)

    async def _sync_routes(self, netlink: AsyncIPRoute, announced: Iterable[Subnet]) -> None:
        """Add a route for each acceptable subnet in `announced`, and remove our other routes."""
        networks, endpoints = await self._local_networks(netlink), self._node.tunnel_ends()
        troubles: dict[Subnet, str | None] = {}
        index, restored = self._tun_manager.tun.index, []
        for subnet in announced:
            trouble = self._reason_to_refuse(subnet, networks, endpoints)
            if len(troubles) >= MAX_ROUTES:
                trouble = f"there are more than {MAX_ROUTES:,} subnets"
            try:
                is_new = not trouble and await tun_routes.add(
                    netlink, index, subnet, priority=ROUTE_METRIC
                )
            except NetlinkError as error:
                if error.code in (errno.ENETDOWN, errno.ENODEV):
                    raise  # the TUN device is down or gone; retry once it is set up again
                is_new, trouble = False, f"the kernel refuses it ({kernel.explain(error)})"
            is_unchanged = subnet in self._troubles and self._troubles[subnet] == trouble
            if is_new and is_unchanged:  # another program had removed this subnet's route
                restored.append(str(subnet))
            troubles[subnet] = trouble
            # Log only the first subnet beyond MAX_ROUTES, so that the limit causes one warning.
            if not is_unchanged and len(troubles) <= MAX_ROUTES + 1:
                self._log_route(subnet, trouble)
        for subnet, old_trouble in self._troubles.items():
            if not old_trouble and (subnet not in troubles or troubles[subnet]):
                with suppress(NetlinkError):  # the route may already be gone
                    await tun_routes.remove(netlink, index, subnet, priority=ROUTE_METRIC)
                log.info("route to %s removed", subnet)
        self._troubles = troubles
        if restored:
            others = f" and {len(restored) - 1:,} more" * (len(restored) > 1)
            self._tun_manager.note_repair(f"the route to {restored[0]}{others} is put back")

    def _log_route(self, subnet: Subnet, trouble: str | None) -> None:
        if not trouble:
            log.info("route to %s added", subnet)
        elif self._config.installs_routes:
            log.warning("no route to %s: %s", subnet, trouble)

    def _reason_to_refuse(
        self, subnet: Subnet, networks: list[Subnet], endpoints: set[str]
    ) -> str | None:
        """Why `subnet` must get no route, given the local networks and the tunnels' endpoints."""
        if not self._config.installs_routes:
            return "'install_routes' is off"
        if not is_routable(subnet):
            return "it is no site's network"
        for network in networks:
            if network.overlaps(subnet) and network.prefixlen <= subnet.prefixlen:
                return f"it lies within this machine's own network {network}"
        for endpoint in sorted(endpoints):
            with suppress(ValueError):  # skip host names, which ip_address() rejects
                address = ip_address(endpoint)
                if address in subnet and not any(address in network for network in networks):
                    return f"it would draw in the tunnel to {endpoint}"
        return None

    async def _local_networks(self, netlink: AsyncIPRoute) -> list[Subnet]:
        found, own = await kernel.addresses(netlink), self._tun_manager.tun.index
        return [*self._config.settings.subnets, *(a.network for a in found if a.interface != own)]
