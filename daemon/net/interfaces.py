"""Follows the configured interfaces over netlink as they appear, vanish, and go up and down."""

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

from ferryd.daemon.config.node_file import Config, LinkConfig
from ferryd.protocol.wire.codec import MIN_LINK_MTU

from .link_local import LinkLocalAddresses, is_ready_link_local
from .netlink import HostAddress, Reconciler

_GROUPS = (
    rtnl.RTMGRP_LINK | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE | rtnl.RTMGRP_IPV6_ROUTE | rtnl.RTMGRP_IPV4_RULE
    | 1 << 18  # RTNLGRP_IPV6_RULE, for which the kernel has no mask
)  # fmt: skip
_MESSAGE_TYPE = struct.Struct("=4xH")
_OF_ROUTING = (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE, rtnl.RTM_NEWRULE, rtnl.RTM_DELRULE)
_EVENTS_AT_ONCE = 1024
_MASTERS = ("bridge", "bond", "team")
"""These take over all that their ports receive, so IP works on the master alone."""
_FOREIGN_MASTERS = ("openvswitch", "vrf")
"""These keep it from us too, but have no one interface that we could use instead."""


class State(StrEnum):
    ABSENT = "absent"
    DOWN = "down"
    NO_CARRIER = "no carrier"
    NO_ADDRESS = "no address"
    SMALL_MTU = "MTU too small"
    UP = "up"
    SHARED = "shared"  # another of our links is on the same bridge, and serves both
    UNUSED = "unused"  # since a reload


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    state: State = State.ABSENT
    index: int = 0  # its master's, if it has one
    mtu: int = 0
    ipv4: tuple[HostAddress, ...] = ()  # one in each of its subnets
    has_ipv6: bool = False  # a link-local address that is ready for use
    master: str | None = None  # the bridge or bond that it is a port of, and that we use for it
    foreign_master: str | None = None  # the kind of any that we cannot use


class Watcher:
    def __init__(
        self,
        config: Config,
        netlink: AsyncIPRoute,
        changed: Callable[[Interface | None, Interface], None],
        stirred: Callable[[], None],
        neighbours_on: Callable[[str], list[str]],
    ) -> None:
        """`stirred` is called after any event: of whichever interface, or of a route or rule."""
        self.interfaces: dict[str, Interface] = {}
        self.reconciler = Reconciler("follow the interfaces", self._look_at_all)
        self.lender = LinkLocalAddresses(config.settings.name, netlink, neighbours_on)
        self._links = config.links
        self._stirred = stirred
        self._netlink = netlink
        self._changed = changed

    async def run(self) -> None:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as events:
            events.bind((0, _GROUPS))
            events.setblocking(False)
            loop = asyncio.get_running_loop()
            loop.add_reader(events, self._drain, events)
            try:
                await self.reconciler.run()
            finally:
                loop.remove_reader(events)

    def follow(self, links: tuple[LinkConfig, ...]) -> None:
        """These from now on."""
        self._links = links
        self.reconciler.cue()

    def _drain(self, events: socket.socket) -> None:
        self._stirred()
        try:
            for _ in range(_EVENTS_AT_ONCE):
                if _MESSAGE_TYPE.unpack(events.recv(_MESSAGE_TYPE.size))[0] not in _OF_ROUTING:
                    self.reconciler.cue()
        except BlockingIOError:
            pass
        except (OSError, struct.error):  # overrun
            self.reconciler.cue()

    async def _look_at_all(self) -> None:
        """One that cannot be read keeps its last state, and holds up no other."""
        links, failure = self._links, None
        for name in self.interfaces.keys() - {link.interface for link in links}:
            self._changed(self.interfaces.pop(name), Interface(name, State.UNUSED))
            await self.lender.take_back(name)
        served: set[int] = set()
        for link in links:
            try:
                new = await self._look(link, served)
            except Exception as error:
                if not (isinstance(error, NetlinkError) and error.code == errno.ENODEV):
                    failure = error
                    continue
                new = Interface(link.interface)
            if new.state is State.UP:
                served.add(new.index)
            if new != (old := self.interfaces.get(new.name)):
                self.interfaces[new.name] = new
                self._changed(old, new)
        if failure:
            raise failure

    async def _look(self, config: LinkConfig, served: set[int]) -> Interface:
        (link,) = await self._netlink.link("get", ifname=config.interface)
        chain = [link]
        while _master_kind(chain[-1]) in _MASTERS:
            chain += await self._netlink.link("get", index=chain[-1].get("IFLA_MASTER"))
        top, kind = chain[-1], _master_kind(chain[-1])
        found = Interface(
            config.interface,
            index=top["index"],
            master=str(top.get("IFLA_IFNAME")) if top is not link else None,
            foreign_master=kind if kind in _FOREIGN_MASTERS else None,
        )
        mtu = min(config.mtu or 65535, *(each.get("IFLA_MTU") for each in chain))
        if not link["flags"] & IFF_UP:
            found = replace(found, master=None)  # or the master would get the blame
        if not all(each["flags"] & IFF_UP for each in chain):
            self.lender.went_down(config.interface)
            return replace(found, state=State.DOWN)
        if not all(each["flags"] & IFF_LOWER_UP for each in chain):
            return replace(found, state=State.NO_CARRIER)
        if mtu < MIN_LINK_MTU:
            return replace(found, state=State.SMALL_MTU, mtu=mtu)
        if found.index in served:
            return replace(found, state=State.SHARED)
        addresses = await self.lender.addresses(config.interface, top)
        ipv4 = tuple({a.network: a for a in reversed(addresses) if a.ip.version == 4}.values())
        has_ipv6 = any(map(is_ready_link_local, addresses))
        state = State.UP if ipv4 or has_ipv6 else State.NO_ADDRESS
        return replace(found, state=state, mtu=mtu, ipv4=ipv4[::-1], has_ipv6=has_ipv6)


def _master_kind(link: Any) -> str | None:
    with suppress(AttributeError):
        return str(link.get("IFLA_LINKINFO").get("IFLA_INFO_SLAVE_KIND"))
    return None
