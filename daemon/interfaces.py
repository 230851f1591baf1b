"""Follows the configured interfaces over netlink as they appear, vanish, and go up and down."""

import asyncio
import errno
import hashlib
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Address, ip_address
from typing import Any

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl import RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, IFA_F_TENTATIVE
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_UP

from ferryd.protocol.wire import MIN_LINK_MTU

from .config import Config, LinkConfig

_RT_SCOPE_LINK = 253
_RTN_LOCAL = 2

SETTLE_SECONDS = 0.2
"""The longest that we wait for the kernel to finish adding an address."""


class State(StrEnum):
    ABSENT = "absent"
    DOWN = "down"
    NO_CARRIER = "no carrier"
    NO_ADDRESS = "no address"
    SMALL_MTU = "MTU too small"
    UP = "up"
    UNUSED = "unused"  # since a reload


@dataclass(frozen=True, slots=True)
class Interface:
    name: str
    state: State = State.ABSENT
    index: int = 0
    mtu: int = 0
    ipv4: tuple[IPv4Network, ...] = ()  # the subnets in which it has an address
    has_ipv6: bool = False  # a link-local address that is ready for use


class Watcher:
    """An event is only a cue to look again. So events that are lost or merged do no harm."""

    def __init__(
        self,
        config: Config,
        netlink: AsyncIPRoute,
        changed: Callable[[Interface | None, Interface], None],
        stirred: Callable[[], None],
    ) -> None:
        """`stirred` is called after any event, of whichever interface."""
        self.interfaces: dict[str, Interface] = {}
        self.has_looked = asyncio.Event()
        self._node_name = config.settings.name
        self._links = config.links
        self._stirred = stirred
        self._cue = asyncio.Event()
        self._netlink = netlink
        self._changed = changed
        self._lent: dict[str, dict[str, Any]] = {}  # the address that we gave each interface

    async def run(self) -> None:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as events:
            events.bind((0, RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR))
            events.setblocking(False)
            loop = asyncio.get_running_loop()
            loop.add_reader(events, self._drain, events)
            try:
                while True:
                    await self._look_at_all()
                    await self._cue.wait()
            finally:
                loop.remove_reader(events)

    def follow(self, links: tuple[LinkConfig, ...]) -> None:
        """These from now on."""
        self._links = links
        self._cue.set()

    async def take_back_addresses(self) -> None:
        for name in list(self._lent):
            await self._take_back(name)

    def _drain(self, events: socket.socket) -> None:
        self._cue.set()
        with suppress(OSError):  # drained, or overrun
            while True:
                events.recv(1)

    async def _look_at_all(self) -> None:
        self._cue.clear()
        links = self._links
        for link in links:
            await self._refresh(link)
        for name in self.interfaces.keys() - {link.interface for link in links}:
            self._changed(self.interfaces.pop(name), Interface(name, State.UNUSED))
            await self._take_back(name)
        self.has_looked.set()
        self._stirred()

    async def _take_back(self, name: str) -> None:
        if address := self._lent.pop(name, None):
            with suppress(NetlinkError):  # it went with the interface
                await self._netlink.addr("del", **address)

    async def _refresh(self, link: LinkConfig) -> None:
        try:
            new = await self._look(link)
        except NetlinkError as error:
            if error.code != errno.ENODEV:
                return  # a change interrupted us, and its event will bring us back
            new = Interface(link.interface)
        old = self.interfaces.get(new.name)
        if new != old:
            self.interfaces[new.name] = new
            self._changed(old, new)

    async def _look(self, config: LinkConfig) -> Interface:
        name = config.interface
        (link,) = await self._netlink.link("get", ifname=name)
        index, mtu = link["index"], min(link.get("IFLA_MTU"), config.mtu or 65535)
        if not link["flags"] & IFF_UP:
            return Interface(name, State.DOWN, index)
        if not link["flags"] & IFF_LOWER_UP:
            return Interface(name, State.NO_CARRIER, index)
        if mtu < MIN_LINK_MTU:
            return Interface(name, State.SMALL_MTU, index, mtu)
        ipv4, has_ipv6 = await self._addresses(index)
        if not has_ipv6 and await self._lend_address(name, link, has_ipv4=bool(ipv4)):
            ipv4, has_ipv6 = await self._addresses(index)
        state = State.UP if ipv4 or has_ipv6 else State.NO_ADDRESS
        return Interface(name, state, index, mtu, ipv4, has_ipv6)

    async def _addresses(self, index: int) -> tuple[tuple[IPv4Network, ...], bool]:
        ipv4, has_ipv6 = [], False
        async for entry in await self._netlink.addr("dump", index=index):
            address = ip_address(entry.get("IFA_ADDRESS"))
            if address.version == 4:
                ipv4.append(IPv4Interface((address, entry["prefixlen"])).network)
            elif address.is_link_local and entry["flags"] & (IFA_F_TENTATIVE | IFA_F_NODAD) != (
                IFA_F_TENTATIVE  # ours is ready by now, even where the kernel still calls it so
            ):
                has_ipv6 = True
        return tuple(ipv4), has_ipv6

    async def _lend_address(self, name: str, link: Any, *, has_ipv4: bool) -> bool:
        """Give an interface a link-local address that works at once.

        The kernel's own spends a second or two in duplicate address detection, which can be much
        of a contact. Ours is the same after a crash, so they do not pile up.
        """
        seed = f"{self._node_name} {name} {link.get('IFLA_ADDRESS')}"
        bits = hashlib.sha256(seed.encode()).digest()
        choices: list[tuple[IPv4Address | IPv6Address, int, dict[str, int]]] = [
            (IPv6Address(b"\xfe\x80" + bytes(6) + bits[:8]), 64, {"flags": IFA_F_NODAD})
        ]
        if not has_ipv4:  # for a machine without IPv6; the range is RFC 3927's
            ipv4 = IPv4Address(bytes([169, 254, 1 + bits[0] % 254, bits[1]]))
            choices.append((ipv4, 16, {"scope": _RT_SCOPE_LINK}))
        for address, prefix, options in choices:
            lent = {"index": link["index"], "address": str(address), "prefixlen": prefix}
            with suppress(NetlinkError):  # no IPv6, or no privilege: wait for the kernel's
                await self._netlink.addr("add", **lent, **options)
                self._lent[name] = lent
                await self._until_it_receives(str(address), link["index"])
                return True
        return False

    async def _until_it_receives(self, address: str, index: int) -> None:
        """A new IPv6 address can send a moment before a kernel worker adds its local route. The
        answer to a neighbour solicitation sent meanwhile is lost, and that costs a second."""
        deadline = time.monotonic() + SETTLE_SECONDS
        while ":" in address and time.monotonic() < deadline:
            with suppress(NetlinkError):  # no route at all yet
                (route,) = await self._netlink.route("get", dst=address, oif=index)
                if route["type"] == _RTN_LOCAL:
                    return
            await asyncio.sleep(0.001)
