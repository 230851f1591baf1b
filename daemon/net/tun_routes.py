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

_PREPEND = (RTM_NEWROUTE, NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE)
"""It fails only for the very same route, and not for another that has taken its place."""
_IPV6_PREFIX_METRIC = 256  # IP6_RT_PRIO_ADDRCONF
_MAIN_TABLE, _LOCAL_TABLE = 254, 255


async def add(netlink: AsyncIPRoute, device: int, subnet: Subnet, **more: Any) -> bool:
    """Returns whether it was missing."""
    try:
        await netlink.route(_PREPEND, **_route(device, subnet) | more)
    except NetlinkError as error:
        if error.code != errno.EEXIST:
            raise
        return False
    return True


async def remove(netlink: AsyncIPRoute, device: int, subnet: Subnet, **more: Any) -> None:
    await netlink.route("del", **_route(device, subnet) | more)


def _route(device: int, subnet: Subnet) -> dict[str, Any]:
    route = {"dst": str(subnet), "oif": device, "table": _MAIN_TABLE, "type": "unicast"}
    return route | {"proto": "static"} | ({"scope": "link"} if subnet.version == 4 else {})


async def add_for_prefix(netlink: AsyncIPRoute, device: int, address: OwnAddress) -> bool:
    """As the kernel makes it with the first address of a prefix."""
    if address.network.num_addresses == 1:
        return False
    more = (
        {"prefsrc": str(address.ip)} if address.version == 4 else {"priority": _IPV6_PREFIX_METRIC}
    )
    return await add(netlink, device, address.network, proto="kernel", **more)


async def add_for_address(netlink: AsyncIPRoute, device: int, address: OwnAddress) -> bool:
    """Without it the kernel does not take packets for that address as its own."""
    route = await kernel.route_to(netlink, str(address.ip))
    if route and route["type"] == kernel.RTN_LOCAL:
        return False
    host = type(address)(address.ip).network
    local = {"table": _LOCAL_TABLE, "type": "local", "scope": "host", "proto": "kernel"}
    return await add(netlink, device, host, **local)


async def diversion(netlink: AsyncIPRoute, device: int, network: Subnet) -> str | None:
    """The other interface that a whole network's packets take, if one does."""
    if network.num_addresses > 2:
        route = await kernel.route_to(netlink, str(network[-2]), flags=kernel.RTM_F_FIB_MATCH)
        if route and route["dst_len"] <= network.prefixlen and route.get("RTA_OIF") != device:
            with suppress(OSError, TypeError):  # it has gone, or the route has no one interface
                return socket.if_indextoname(route.get("RTA_OIF"))
    return None
