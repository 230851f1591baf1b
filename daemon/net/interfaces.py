"""Follows the configured interfaces over netlink as they appear, vanish, and go up and down.

Each [[link]] table of the node file names one interface. An interface's *master* is the device,
such as a bridge or a bond, of which the interface is a port.
"""

import asyncio
import errno
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import rtnl
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP

from ferryd.daemon.config.links import LinkConfig
from ferryd.daemon.config.node_file import Config
from ferryd.protocol.wire.codec import MIN_LINK_MTU

from .link_local import LinkLocalAddresses, is_ready_link_local
from .netlink import HostAddress, Reconciler

_NETLINK_GROUPS = (
    rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE | rtnl.RTMGRP_IPV4_RULE
    | 1 << 18  # RTNLGRP_IPV6_RULE, for which the kernel has no mask
)  # fmt: skip
"""The netlink multicast groups to join: links, addresses, routes and policy rules."""
_MESSAGE_TYPE = struct.Struct("=4xH")  # nlmsghdr, as far as nlmsg_type
_ROUTING_MESSAGES = (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE, rtnl.RTM_NEWRULE, rtnl.RTM_DELRULE)
"""The netlink messages about routes and rules, which cannot change an interface's state."""
_MAX_EVENTS_PER_WAKEUP = 1024
"""Netlink events read per wake-up: enough to merge a burst into one refresh, but bounded so that a
storm of events cannot hold up forwarding."""
_USABLE_MASTERS = ("bridge", "bond", "team")
"""Kinds of master device that take over all traffic that their ports receive. ferryd uses the
master in place of the port, because IP works only on the master."""
_UNUSABLE_MASTERS = ("openvswitch", "vrf")
"""Kinds of master device that take over their ports' traffic, but offer no single interface that
ferryd could use instead."""


class State(StrEnum):
    """Whether a configured interface can be used, and if not, why. The status shows the values."""

    ABSENT = "absent"
    DOWN = "down"
    NO_CARRIER = "no carrier"
    NO_ADDRESS = "no address"
    SMALL_MTU = "MTU too small"
    UP = "up"
    SHARED = "shared"  # an earlier [[link]] already uses this interface's master
    UNUSED = "unused"  # a reload removed the interface's [[link]] from the configuration


@dataclass(frozen=True, slots=True)
class Interface:
    """A snapshot of the interface of one [[link]]."""

    name: str
    state: State = State.ABSENT
    index: int = 0  # the ifindex to use: that of `master` if set, or else the interface's own
    mtu: int = 0
    ipv4: tuple[HostAddress, ...] = ()  # one address for each of the interface's IPv4 subnets
    has_ipv6: bool = False  # the interface has a link-local IPv6 address that is ready for use
    master: str | None = None  # the bridge, bond or team that is used in place of this port
    unusable_master: str | None = None  # the master's kind, such as "vrf", if ferryd cannot use it


class InterfaceWatcher:
    """Keeps a snapshot of each configured interface, and reports each change."""

    def __init__(
        self,
        config: Config,
        netlink: AsyncIPRoute,
        on_change: Callable[[Interface | None, Interface], None],
        on_any_event: Callable[[], None],
        neighbours_on: Callable[[str], list[str]],
    ) -> None:
        """`on_change(old, new)` is called when a configured interface changes. `on_any_event` is
        called after any netlink event: for any interface, address, route or rule."""
        self.interfaces: dict[str, Interface] = {}
        self.reconciler = Reconciler("follow the interfaces", self._refresh_all)
        self.link_local = LinkLocalAddresses(config.settings.name, netlink, neighbours_on)
        self._links = config.links
        self._on_any_event = on_any_event
        self._netlink = netlink
        self._on_change = on_change

    async def run(self) -> None:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as events:
            events.bind((0, _NETLINK_GROUPS))
            events.setblocking(False)
            loop = asyncio.get_running_loop()
            loop.add_reader(events, self._drain, events)
            try:
                await self.reconciler.run()
            finally:
                loop.remove_reader(events)

    def set_links(self, links: tuple[LinkConfig, ...]) -> None:
        """Watch the interfaces of these [[link]] tables from now on."""
        self._links = links
        self.reconciler.trigger()

    def _drain(self, events: socket.socket) -> None:
        self._on_any_event()
        try:
            for _ in range(_MAX_EVENTS_PER_WAKEUP):
                (message_type,) = _MESSAGE_TYPE.unpack(events.recv(_MESSAGE_TYPE.size))
                if message_type not in _ROUTING_MESSAGES:
                    self.reconciler.trigger()
        except BlockingIOError:
            pass
        except (OSError, struct.error):  # the socket overran, so events were lost
            self.reconciler.trigger()

    async def _refresh_all(self) -> None:
        """Read every interface. One that cannot be read keeps its last state, and the error is
        raised only after the others have been read."""
        links, failure = self._links, None
        for name in self.interfaces.keys() - {link.interface for link in links}:
            self._on_change(self.interfaces.pop(name), Interface(name, State.UNUSED))
            await self.link_local.remove_from(name)
        served: set[int] = set()
        for link in links:
            try:
                new = await self._read_interface(link, served)
            except Exception as error:
                if not (isinstance(error, NetlinkError) and error.code == errno.ENODEV):
                    failure = error
                    continue
                new = Interface(link.interface)
            if new.state is State.UP:
                served.add(new.index)
            if new != (old := self.interfaces.get(new.name)):
                self.interfaces[new.name] = new
                self._on_change(old, new)
        if failure:
            raise failure

    async def _read_interface(self, config: LinkConfig, served: set[int]) -> Interface:
        """Read one interface, and add a link-local address if it needs one. `served` holds the
        ifindexes that earlier [[link]] tables already use."""
        (link,) = await self._netlink.link("get", ifname=config.interface)
        chain = [link]  # the interface, its master, that master's master...
        while _master_kind(chain[-1]) in _USABLE_MASTERS:
            chain += await self._netlink.link("get", index=chain[-1].get("IFLA_MASTER"))
        top, kind = chain[-1], _master_kind(chain[-1])
        found = Interface(
            config.interface,
            index=top["index"],
            master=str(top.get("IFLA_IFNAME")) if top is not link else None,
            unusable_master=kind if kind in _UNUSABLE_MASTERS else None,
        )
        mtu = min(config.mtu or 65535, *(each.get("IFLA_MTU") for each in chain))
        if not link["flags"] & IFF_UP:
            found = replace(found, master=None)  # so that the log blames the port, not its master
        if not all(each["flags"] & IFF_UP for each in chain):
            self.link_local.went_down(config.interface)
            return replace(found, state=State.DOWN)
        if not all(each["flags"] & IFF_LOWER_UP for each in chain):
            return replace(found, state=State.NO_CARRIER)
        if mtu < MIN_LINK_MTU:
            return replace(found, state=State.SMALL_MTU, mtu=mtu)
        if found.index in served:
            return replace(found, state=State.SHARED)
        addresses = await self.link_local.ensure_address(config.interface, top)
        ipv4 = tuple({a.network: a for a in reversed(addresses) if a.ip.version == 4}.values())
        has_ipv6 = any(map(is_ready_link_local, addresses))
        state = State.UP if ipv4 or has_ipv6 else State.NO_ADDRESS
        return replace(found, state=state, mtu=mtu, ipv4=ipv4[::-1], has_ipv6=has_ipv6)


def _master_kind(link: Any) -> str | None:
    with suppress(AttributeError):
        return str(link.get("IFLA_LINKINFO").get("IFLA_INFO_SLAVE_KIND"))
    return None
