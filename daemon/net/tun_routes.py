"""The kernel's routes into the TUN device."""

import errno
import socket
from contextlib import suppress
from ipaddress import IPv4Interface, IPv6Interface
from typing import Any, TypeAlias

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink import NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST
from pyroute2.netlink.rtnl import RTM_NEWROUTE

from ferryd.protocol.common.settings import Subnet

from . import netlink as kernel

OwnAddress: TypeAlias = IPv4Interface | IPv6Interface
"""One of this node's addresses on the TUN device, with its prefix."""

_PREPEND = (RTM_NEWROUTE, NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE)
"""The netlink request that `ip route prepend` sends. It fails with EEXIST only if the identical
route exists, and not if another route to the same prefix has replaced ours."""
_IPV6_PREFIX_METRIC = 256  # IP6_RT_PRIO_ADDRCONF: the metric of the kernel's own prefix routes
_MAIN_TABLE = 254  # RT_TABLE_MAIN
_LOCAL_TABLE = 255  # RT_TABLE_LOCAL


async def add(netlink: AsyncIPRoute, ifindex: int, subnet: Subnet, **attributes: Any) -> bool:
    """Add a route to `subnet` through the interface. Returns whether it was missing."""
    try:
        await netlink.route(_PREPEND, **_route(ifindex, subnet) | attributes)
    except NetlinkError as error:
        if error.code != errno.EEXIST:
            raise
        return False
    return True


async def remove(netlink: AsyncIPRoute, ifindex: int, subnet: Subnet, **attributes: Any) -> None:
    await netlink.route("del", **_route(ifindex, subnet) | attributes)


def _route(ifindex: int, subnet: Subnet) -> dict[str, Any]:
    route = {"dst": str(subnet), "oif": ifindex, "table": _MAIN_TABLE, "type": "unicast"}
    return route | {"proto": "static"} | ({"scope": "link"} if subnet.version == 4 else {})


async def add_prefix_route(netlink: AsyncIPRoute, ifindex: int, address: OwnAddress) -> bool:
    """Add the prefix route that the kernel creates with the first address of a prefix. Returns
    whether it was missing."""
    if address.network.num_addresses == 1:
        return False
    attributes = (
        {"prefsrc": str(address.ip)} if address.version == 4 else {"priority": _IPV6_PREFIX_METRIC}
    )
    return await add(netlink, ifindex, address.network, proto="kernel", **attributes)


async def add_local_route(netlink: AsyncIPRoute, ifindex: int, address: OwnAddress) -> bool:
    """Add the local route, without which the kernel does not accept packets for `address` as its
    own. Returns whether it was missing."""
    route = await kernel.route_to(netlink, str(address.ip))
    if route and route["type"] == kernel.RTN_LOCAL:
        return False
    host = type(address)(address.ip).network
    local = {"table": _LOCAL_TABLE, "type": "local", "scope": "host", "proto": "kernel"}
    return await add(netlink, ifindex, host, **local)


async def capturing_interface(netlink: AsyncIPRoute, ifindex: int, network: Subnet) -> str | None:
    """The name of another interface whose route captures all of `network`, or None."""
    if network.num_addresses > 2:
        route = await kernel.route_to(netlink, str(network[-2]), flags=kernel.RTM_F_FIB_MATCH)
        if route and route["dst_len"] <= network.prefixlen and route.get("RTA_OIF") != ifindex:
            # The interface may be gone, or the route may have no single interface.
            with suppress(OSError, TypeError):
                return socket.if_indextoname(route.get("RTA_OIF"))
    return None
