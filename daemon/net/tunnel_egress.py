"""Resolves how each tunnel path leaves this host: interface, source address and remote address.

Interfaces come and go, and DNS records change. A path that has gone silent sends a new *call* (the
first datagram of its handshake), so its interface and host name are looked up again for each call.
"""

import errno
import socket

from pyroute2 import AsyncIPRoute

from ferryd.daemon.config.tunnels import is_name
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.settings import Settings

from . import uplink_routes
from .dns import HostName
from .netlink import Reconciler
from .uplink_routes import UplinkRoute

PAUSE_SECONDS = 0.1
"""The minimum pause between two rounds of route lookups. It is less than the interval between a
path's first two calls, so that the second call can use the route found for the first."""
ADDRESSES_PER_PATH = 8
"""The route cache holds at most this many routes times the number of paths. A path needs several if
its host name has several addresses, but each costs netlink requests in every round of lookups."""

_UNKNOWN_ROUTE = UplinkRoute()
"""Stands in for a route that has not been looked up: the kernel chooses the source address."""
_EXPLANATIONS = {
    errno.ENETUNREACH: "no route, or the interface is down",
    errno.EPERM: "this machine's firewall blocks it",
}
"""Clearer texts than strerror's for the common reasons why a call cannot be sent."""


class TunnelEgress:
    """Caches what each path needs in order to send, and records why its last call failed."""

    def __init__(self, settings: Settings, mark: int = 0) -> None:
        self.reconciler = Reconciler(
            "look up the routes of tunnels", self._reconcile, PAUSE_SECONDS
        )
        self._mark = mark
        # The IP address that each path last called. A path's key is (interface, remote endpoint).
        self._called: dict[tuple[str, str], str] = {}
        self._routes: dict[tuple[str, str], UplinkRoute] = {}  # by interface and IP address
        self._names: dict[str, HostName] = {}
        self._indexes: dict[str, int] = {}  # ifindexes, by interface name
        self._interfaces: dict[int, str] = {}  # interface names, by ifindex
        self._troubles: dict[tuple[str, str], str] = {}  # why each path's last call failed
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        hosts = {path.host for tunnel in settings.tunnels for path in tunnel.paths}
        self._names = {
            host: self._names.get(host) or HostName(host, settings.addresses)
            for host in filter(is_name, hosts)
        }
        self._troubles.clear()
        paths = {
            (path.interface, Address(path.host, path.port).endpoint())
            for tunnel in settings.tunnels
            for path in tunnel.paths
        }
        self._called = {path: host for path, host in self._called.items() if path in paths}

    def index_and_source(self, interface: str, host: str) -> tuple[int, bytes]:
        """The ifindex and packed source address from which to send to `host`. The address is empty
        if the kernel may choose it."""
        route = self._routes.get((interface, host), _UNKNOWN_ROUTE)
        return self._indexes.get(interface, 0), route.source

    def name_of(self, index: int) -> str:
        """The name of an interface that a path is bound to, or "" for any other interface."""
        return self._interfaces.get(index, "")

    def begin_call(self, interface: str, to: Address) -> str:
        """Look up the path's interface and host. Returns the IP to call, or raises OSError."""
        self._troubles.pop((interface, to.endpoint()), None)
        if interface:
            try:
                self._indexes[interface] = socket.if_nametoindex(interface)
            except OSError:
                raise OSError(0, "the interface is absent") from None
            self._interfaces = {index: name for name, index in self._indexes.items()}
        name = self._names.get(to.host)
        if not (host := name.next_address() if name else to.host):
            raise OSError(0, name and name.trouble)
        if interface:
            self._called[interface, to.endpoint()] = host
            if (interface, host) not in self._routes:
                self.reconciler.trigger()
        return host

    def call_failed(self, interface: str, to: Address, error: OSError) -> None:
        explanation = _EXPLANATIONS.get(error.errno or 0, error.strerror)
        self._troubles[interface, to.endpoint()] = str(explanation)

    def trouble(self, interface: str, remote: str) -> str | None:
        """Why this host cannot use the path, or None if no local cause is known."""
        host = self._called.get((interface, remote), "")
        route = self._routes.get((interface, host), _UNKNOWN_ROUTE)
        return uplink_routes.trouble(interface, route) or self._troubles.get((interface, remote))

    async def _reconcile(self) -> None:
        """Look up the route to each address that a path last called. Also refresh the routes to
        addresses called earlier, since a path tries its host name's addresses in turn."""
        called = [(interface, host) for (interface, _), host in self._called.items()]
        wanted = list(dict.fromkeys([*called, *self._routes]))[: ADDRESSES_PER_PATH * len(called)]
        if not wanted:
            return
        async with AsyncIPRoute() as netlink:
            self._routes = {
                each: await uplink_routes.find_route(netlink, *each, self._mark) for each in wanted
            }
