"""Asks the kernel how a tunnel path can leave by its interface, and whether replies can come in.

A host with several uplinks often routes them by `ip rule from ADDRESS`. Such a rule matches only if
the datagram has its source address set. Otherwise the kernel finds no route, assumes that the far
end is on-link, and sends ARP requests for it.
"""

from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_NOARP, IFF_POINTOPOINT

from . import netlink as kernel

_RP_FILTER_STRICT = 1  # the value of rp_filter for strict reverse-path filtering


class UplinkRoute(NamedTuple):
    """The result of looking up one remote address through one interface."""

    source: bytes = b""  # the packed source address to send from; empty if the kernel may choose
    fault: str | None = None  # why the interface cannot reach the address
    is_asymmetric: bool = False  # rp_filter would find no route back, or one by another interface


async def find_route(netlink: AsyncIPRoute, interface: str, host: str, mark: int) -> UplinkRoute:
    """Find a route to `host` through `interface`, trying each of its addresses as the source."""
    try:
        (link,) = await netlink.link("get", ifname=interface)
    except NetlinkError:
        return UplinkRoute()  # the interface is absent, which `TunnelEgress.begin_call` reports
    index, version = link["index"], ip_address(host).version
    if not link["flags"] & IFF_LOWER_UP:
        return UplinkRoute(fault="the interface is down, or has no carrier")
    own = [each.ip for each in await kernel.addresses(netlink, index) if each.ip.version == version]
    if not own:
        return UplinkRoute(fault=f"the interface has no IPv{version} address")
    route = UplinkRoute(fault=f"no route leads there by {interface}; see `ip route` and `ip rule`")
    if link["flags"] & (IFF_NOARP | IFF_POINTOPOINT) and version == 4:
        route = UplinkRoute()  # a link without ARP needs no route
    usable = [
        ip for ip in own if version == 4 or ip.is_link_local == ip_address(host).is_link_local
    ]
    for source in (None, *usable):
        if await _leaves_by(netlink, index, host, source, mark):
            route = UplinkRoute(source.packed if source else b"")
            break
    # rp_filter checks a reply's source with a lookup like this one, without interface or mark.
    reverse = await kernel.route_to(netlink, host, source or own[0]) if version == 4 else None
    return route._replace(
        is_asymmetric=version == 4 and not (reverse and reverse.get("RTA_OIF") == index)
    )


def trouble(interface: str, route: UplinkRoute) -> str | None:
    """The route's fault, or else a warning if strict rp_filter would drop the replies."""
    if route.fault or not route.is_asymmetric:
        return route.fault
    with suppress(OSError, ValueError):
        settings = (
            Path("/proc/sys/net/ipv4/conf", each, "rp_filter") for each in ("all", interface)
        )
        if max(int(each.read_text()) for each in settings) == _RP_FILTER_STRICT:
            return (
                f"rp_filter drops the answers, since the usual route there is not by {interface}; "
                f"run `sysctl net/ipv4/conf/{interface}/rp_filter=2`"
            )
    return None


async def _leaves_by(
    netlink: AsyncIPRoute, index: int, host: str, source: object, mark: int
) -> bool:
    """Does a real route to `host` use this interface? A successful lookup is not enough: given an
    interface, IPv4 assumes an on-link route, and IPv6 may return another interface's route."""
    if ":" not in host:
        return bool(
            await kernel.route_to(
                netlink, host, source, mark=mark, oif=index, flags=kernel.RTM_F_FIB_MATCH
            )
        )
    route = await kernel.route_to(netlink, host, source, mark=mark, oif=index)
    return bool(route and route.get("RTA_OIF") == index)
