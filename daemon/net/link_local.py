"""Lends a link's interface an address that works at once, for as long as it needs one.

The kernel's own link-local address spends a second or two in duplicate address detection, which can
be much of a contact. Ours is the same after a crash, so they do not pile up.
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

_RT_SCOPE_LINK = 253

SETTLE_SECONDS = 0.2
"""The longest that we wait for the kernel to finish adding an address."""


class _Loan(NamedTuple):
    interface: int
    address: IPv4Interface | IPv6Interface

    def request(self) -> dict[str, Any]:
        ip, prefix = str(self.address.ip), self.address.network.prefixlen
        return {"index": self.interface, "address": ip, "prefixlen": prefix}


def is_ready_link_local(address: HostAddress) -> bool:
    """Of IPv6. Ours is ready even where the kernel still calls it tentative."""
    is_tentative = address.flags & (IFA_F_TENTATIVE | IFA_F_NODAD) == IFA_F_TENTATIVE
    return address.ip.version == 6 and address.ip.is_link_local and not is_tentative


class LinkLocalAddresses:
    def __init__(
        self, node_name: str, netlink: AsyncIPRoute, neighbours_on: Callable[[str], list[str]]
    ) -> None:
        self._node_name = node_name
        self._netlink = netlink
        self._neighbours_on = neighbours_on
        self._loans: dict[str, set[_Loan]] = {}  # by the name of the link

    @property
    def lends_ipv4(self) -> bool:
        return any(lease.address.version == 4 for each in self._loans.values() for lease in each)

    async def addresses(self, name: str, link: Any) -> list[HostAddress]:
        """Those of a link's interface, once we have lent or taken back what is called for."""
        ipv6, ipv4 = self._choices(name, link)
        found = await kernel.addresses(self._netlink, link["index"])
        present = {each.ip for each in found}
        before = self._loans.get(name, set())
        leases = self._loans[name] = {
            lease for lease in (ipv6, ipv4) if lease.address.ip in present
        }
        for lease in before - {ipv6, ipv4}:  # the interface has another master or MAC address now
            await self._remove(lease)
        has_ipv4 = any(each.ip.version == 4 and each.ip != ipv4.address.ip for each in found)
        has_changed = False
        if ipv4 in leases and has_ipv4 and not self._is_in_use(name, ipv4):
            leases.remove(ipv4)
            await self._remove(ipv4)
            log.info("%s has an address of its own now, so %s is taken back", name, ipv4.address)
            has_changed = True
        if not any(map(is_ready_link_local, found)):
            for lease in [ipv6] if has_ipv4 or ipv4 in leases else [ipv6, ipv4]:
                if await self._add(lease):
                    leases.add(lease)
                    has_changed = True
                    if lease in before:
                        log.info(
                            "the address %s was gone from %s, and is put back", lease.address, name
                        )
                    break
        return await kernel.addresses(self._netlink, link["index"]) if has_changed else found

    def went_down(self, name: str) -> None:
        """The kernel then removes IPv6 addresses by itself, which is no news."""
        self._loans[name] = {
            each for each in self._loans.get(name, ()) if each.address.version == 4
        }

    async def take_back(self, name: str) -> None:
        for lease in self._loans.pop(name, ()):
            await self._remove(lease)

    async def take_back_all(self) -> None:
        for name in list(self._loans):
            await self.take_back(name)

    def _choices(self, name: str, link: Any) -> tuple[_Loan, _Loan]:
        """The second is for a machine without IPv6. Its range is RFC 3927's."""
        seed = f"{self._node_name} {name} {link.get('IFLA_ADDRESS')}"
        bits = hashlib.sha256(seed.encode()).digest()
        ipv6 = IPv6Interface((IPv6Address(b"\xfe\x80" + bytes(6) + bits[:8]), 64))
        ipv4 = IPv4Interface((IPv4Address(bytes([169, 254, 1 + bits[0] % 254, bits[1]])), 16))
        return _Loan(link["index"], ipv6), _Loan(link["index"], ipv4)

    def _is_in_use(self, name: str, lease: _Loan) -> bool:
        """The neighbour may have no other address, and get none."""
        return any(ip_address(host) in lease.address.network for host in self._neighbours_on(name))

    async def _add(self, lease: _Loan) -> bool:
        is_ipv6 = lease.address.version == 6
        options = {"flags": IFA_F_NODAD} if is_ipv6 else {"scope": _RT_SCOPE_LINK}
        try:
            await self._netlink.addr("add", **lease.request(), **options)
        except NetlinkError:  # no IPv6, or no privilege: wait for the kernel's
            return False
        if is_ipv6:
            await self._until_it_receives(lease)
        return True

    async def _remove(self, lease: _Loan) -> None:
        with suppress(NetlinkError):  # it went with the interface
            await self._netlink.addr("del", **lease.request())

    async def _until_it_receives(self, lease: _Loan) -> None:
        """A new IPv6 address can send a moment before a kernel worker adds its local route. The
        answer to a neighbour solicitation sent meanwhile is lost, and that costs a second."""
        deadline, ip = time.monotonic() + SETTLE_SECONDS, str(lease.address.ip)
        while time.monotonic() < deadline:
            route = await kernel.route_to(self._netlink, ip, oif=lease.interface)
            if route and route["type"] == kernel.RTN_LOCAL:
                return
            await asyncio.sleep(0.001)
