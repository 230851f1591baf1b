"""Asks the kernel how a tunnel's path can leave by its interface, and whether answers can come in.

A host with several uplinks often routes them by `ip rule from ADDRESS`. Such a rule matches only if
the datagram names its source. Without that the kernel finds no route, takes the far end for a
neighbour, and asks for it by ARP.
"""

from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ifinfmsg import IFF_LOWER_UP, IFF_NOARP, IFF_POINTOPOINT

from . import netlink as kernel

_STRICT = 1  # rp_filter


class UplinkRoute(NamedTuple):
    source: bytes = b""  # empty: the kernel chooses
    fault: str | None = None
    is_asymmetric: bool = False  # the kernel expects the far end on another interface


async def find_route(netlink: AsyncIPRoute, interface: str, host: str, mark: int) -> UplinkRoute:
    try:
        (link,) = await netlink.link("get", ifname=interface)
    except NetlinkError:
        return UplinkRoute()  # the call itself finds that it is absent
    index, version = link["index"], ip_address(host).version
    if not link["flags"] & IFF_LOWER_UP:
        return UplinkRoute(fault="the interface is down, or has no carrier")
    own = [each.ip for each in await kernel.addresses(netlink, index) if each.ip.version == version]
    if not own:
        return UplinkRoute(fault=f"the interface has no IPv{version} address")
    way = UplinkRoute(fault=f"no route leads there by {interface}; see `ip route` and `ip rule`")
    if link["flags"] & (IFF_NOARP | IFF_POINTOPOINT) and version == 4:
        way = UplinkRoute()  # such a link needs no route
    usable = [
        ip for ip in own if version == 4 or ip.is_link_local == ip_address(host).is_link_local
    ]
    for source in (None, *usable):
        if await _leaves_by(netlink, index, host, source, mark):
            way = UplinkRoute(source.packed if source else b"")
            break
    # The check of an answer's source is a lookup like this one, with neither interface nor mark.
    back = await kernel.route_to(netlink, host, source or own[0]) if version == 4 else None
    return way._replace(is_asymmetric=version == 4 and not (back and back.get("RTA_OIF") == index))


def trouble(interface: str, way: UplinkRoute) -> str | None:
    if way.fault or not way.is_asymmetric:
        return way.fault
    with suppress(OSError, ValueError):
        settings = (
            Path("/proc/sys/net/ipv4/conf", each, "rp_filter") for each in ("all", interface)
        )
        if max(int(each.read_text()) for each in settings) == _STRICT:
            return (
                f"rp_filter drops the answers, since the usual route there is not by {interface}; "
                f"run `sysctl net/ipv4/conf/{interface}/rp_filter=2`"
            )
    return None


async def _leaves_by(
    netlink: AsyncIPRoute, index: int, host: str, source: object, mark: int
) -> bool:
    """Given an interface, IPv4 assumes a route if it has none, and IPv6 may take another's."""
    if ":" not in host:
        return bool(
            await kernel.route_to(
                netlink, host, source, mark=mark, oif=index, flags=kernel.RTM_F_FIB_MATCH
            )
        )
    route = await kernel.route_to(netlink, host, source, mark=mark, oif=index)
    return bool(route and route.get("RTA_OIF") == index)
