"""Where a tunnel's paths leave this host: their interfaces, their host names, and what fails.

Interfaces come and go, and names move. A path that has gone silent calls anew, so each call looks
them up afresh.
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
"""Between two looks at the routes: less than between a path's first two calls."""
ADDRESSES_PER_PATH = 8
"""A host name may have several addresses. The routes to this many are remembered."""

_ANY_WAY = UplinkRoute()
_EXPLANATIONS = {
    errno.ENETUNREACH: "no route, or the interface is down",
    errno.EPERM: "this machine's firewall blocks it",
}


class TunnelEgress:
    def __init__(self, settings: Settings, mark: int = 0) -> None:
        self.reconciler = Reconciler("look up the routes of tunnels", self._review, PAUSE_SECONDS)
        self._mark = mark
        self._called: dict[tuple[str, str], str] = {}  # each path's latest IP address
        self._ways: dict[tuple[str, str], UplinkRoute] = {}  # by interface and IP address
        self._names: dict[str, HostName] = {}
        self._indexes: dict[str, int] = {}
        self._interfaces: dict[int, str] = {}
        self._troubles: dict[tuple[str, str], str] = {}  # of each path's latest call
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

    def place_of(self, interface: str, host: str) -> tuple[int, bytes]:
        """The interface's index, and the source address if the kernel needs one."""
        return self._indexes.get(interface, 0), self._ways.get((interface, host), _ANY_WAY).source

    def name_of(self, index: int) -> str:
        return self._interfaces.get(index, "")

    def begin_call(self, interface: str, to: Address) -> str:
        """Returns the IP address to call, or raises OSError."""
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
            if (interface, host) not in self._ways:
                self.reconciler.cue()
        return host

    def call_failed(self, interface: str, to: Address, error: OSError) -> None:
        explanation = _EXPLANATIONS.get(error.errno or 0, error.strerror)
        self._troubles[interface, to.endpoint()] = str(explanation)

    def trouble(self, interface: str, remote: str) -> str | None:
        way = self._ways.get((interface, self._called.get((interface, remote), "")), _ANY_WAY)
        return uplink_routes.trouble(interface, way) or self._troubles.get((interface, remote))

    async def _review(self) -> None:
        """A name's addresses are called in turn, so the earlier ones are kept for a while."""
        called = [(interface, host) for (interface, _), host in self._called.items()]
        wanted = list(dict.fromkeys([*called, *self._ways]))[: ADDRESSES_PER_PATH * len(called)]
        if not wanted:
            return
        async with AsyncIPRoute() as netlink:
            self._ways = {
                each: await uplink_routes.find_route(netlink, *each, self._mark) for each in wanted
            }
