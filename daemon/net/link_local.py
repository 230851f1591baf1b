"""Gives a configured interface a link-local address that works at once, and removes it later.

The kernel's own link-local address spends a second or two in duplicate address detection (DAD),
which can be much of the time that a passing node is in range. Our address is derived from a hash,
so a restart after a crash finds the same address and does not add another.
"""

import asyncio
import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_address
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifaddrmsg import IFA_F_NODAD, IFA_F_TENTATIVE

from ferryd.daemon.telemetry.log import log

from . import netlink as kernel
from .netlink import HostAddress

_RT_SCOPE_LINK = 253  # from linux/rtnetlink.h

SETTLE_SECONDS = 0.2
"""The longest wait for the kernel to add a new IPv6 address's local route. Waiting can save a
one-second retry of neighbour discovery, but holds up the other interfaces, so it is kept short."""


class _Assignment(NamedTuple):
    """An address that ferryd adds, and the index of the interface that gets it."""

    interface: int
    address: IPv4Interface | IPv6Interface

    def netlink_arguments(self) -> dict[str, Any]:
        ip, prefix = str(self.address.ip), self.address.network.prefixlen
        return {"index": self.interface, "address": ip, "prefixlen": prefix}


def is_ready_link_local(address: HostAddress) -> bool:
    """Is this a usable IPv6 link-local address? A tentative address counts only if it has NODAD."""
    is_tentative = address.flags & (IFA_F_TENTATIVE | IFA_F_NODAD) == IFA_F_TENTATIVE
    return address.ip.version == 6 and address.ip.is_link_local and not is_tentative


class LinkLocalAddresses:
    """The addresses that ferryd has added to the configured interfaces."""

    def __init__(
        self, node_name: str, netlink: AsyncIPRoute, neighbours_on: Callable[[str], list[str]]
    ) -> None:
        self._node_name = node_name
        self._netlink = netlink
        self._neighbours_on = neighbours_on
        self._assigned: dict[str, set[_Assignment]] = {}  # by interface name

    @property
    def has_added_ipv4(self) -> bool:
        return any(ours.address.version == 4 for each in self._assigned.values() for ours in each)

    async def ensure_address(self, name: str, link: Any) -> list[HostAddress]:
        """Add or remove our link-local addresses as needed. Returns the interface's addresses."""
        ipv6, ipv4 = self._candidates(name, link)
        found = await kernel.addresses(self._netlink, link["index"])
        present = {each.ip for each in found}
        before = self._assigned.get(name, set())
        assigned = self._assigned[name] = {
            ours for ours in (ipv6, ipv4) if ours.address.ip in present
        }
        # Remove any address left from before the interface's master device or MAC address changed.
        for ours in before - {ipv6, ipv4}:
            await self._remove(ours)
        has_ipv4 = any(each.ip.version == 4 and each.ip != ipv4.address.ip for each in found)
        has_changed = False
        if ipv4 in assigned and has_ipv4 and not self._is_in_use(name, ipv4):
            assigned.remove(ipv4)
            await self._remove(ipv4)
            log.info("%s has an address of its own now, so %s is taken back", name, ipv4.address)
            has_changed = True
        if not any(map(is_ready_link_local, found)):
            for ours in [ipv6] if has_ipv4 or ipv4 in assigned else [ipv6, ipv4]:
                if await self._add(ours):
                    assigned.add(ours)
                    has_changed = True
                    if ours in before:
                        log.info(
                            "the address %s was gone from %s, and is put back", ours.address, name
                        )
                    break
        return await kernel.addresses(self._netlink, link["index"]) if has_changed else found

    def went_down(self, name: str) -> None:
        """Forget our IPv6 address. The kernel removes it from an interface that goes down, so its
        absence is not worth logging."""
        self._assigned[name] = {
            each for each in self._assigned.get(name, ()) if each.address.version == 4
        }

    async def remove_from(self, name: str) -> None:
        for ours in self._assigned.pop(name, ()):
            await self._remove(ours)

    async def remove_all(self) -> None:
        for name in list(self._assigned):
            await self.remove_from(name)

    def _candidates(self, name: str, link: Any) -> tuple[_Assignment, _Assignment]:
        """Our IPv6 address for this interface, and an RFC 3927 IPv4 one for hosts without IPv6."""
        seed = f"{self._node_name} {name} {link.get('IFLA_ADDRESS')}"
        bits = hashlib.sha256(seed.encode()).digest()
        ipv6 = IPv6Interface((IPv6Address(b"\xfe\x80" + bytes(6) + bits[:8]), 64))
        ipv4 = IPv4Interface((IPv4Address(bytes([169, 254, 1 + bits[0] % 254, bits[1]])), 16))
        return _Assignment(link["index"], ipv6), _Assignment(link["index"], ipv4)

    def _is_in_use(self, name: str, ours: _Assignment) -> bool:
        """Is a neighbour in the subnet of `ours`? If so we must keep the address, since that
        neighbour may never get an address in another subnet."""
        return any(ip_address(host) in ours.address.network for host in self._neighbours_on(name))

    async def _add(self, ours: _Assignment) -> bool:
        """Add the address, and return whether the kernel accepted it."""
        is_ipv6 = ours.address.version == 6
        options = {"flags": IFA_F_NODAD} if is_ipv6 else {"scope": _RT_SCOPE_LINK}
        try:
            await self._netlink.addr("add", **ours.netlink_arguments(), **options)
        except NetlinkError:  # no IPv6, or no privilege: wait for the kernel's own address
            return False
        if is_ipv6:
            await self._wait_for_local_route(ours)
        return True

    async def _remove(self, ours: _Assignment) -> None:
        with suppress(NetlinkError):  # the address vanished with its interface
            await self._netlink.addr("del", **ours.netlink_arguments())

    async def _wait_for_local_route(self, ours: _Assignment) -> None:
        """Wait until a new IPv6 address can receive.

        The address can send a moment before a kernel worker adds its local route. The reply to a
        neighbour solicitation sent in that moment is lost, and the kernel retries a second later.
        """
        deadline, ip = time.monotonic() + SETTLE_SECONDS, str(ours.address.ip)
        while time.monotonic() < deadline:
            route = await kernel.route_to(self._netlink, ip, oif=ours.interface)
            if route and route["type"] == kernel.RTN_LOCAL:
                return
            await asyncio.sleep(0.001)
