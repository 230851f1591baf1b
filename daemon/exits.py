"""Where a tunnel's paths leave this host: their interfaces, their host names, and what fails.

Interfaces come and go, and names move. A path that has gone silent calls anew, so each call looks
them up afresh.
"""

import errno
import socket

from ferryd.protocol.outbox import Address
from ferryd.protocol.settings import Settings

from .hostnames import HostName
from .tunnels import is_name

_EXPLANATIONS = {
    errno.ENETUNREACH: "no route, or the interface is down",
    errno.EPERM: "this machine's firewall blocks it",
}


class Exits:
    def __init__(self, settings: Settings) -> None:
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

    def index_of(self, interface: str) -> int:
        return self._indexes.get(interface, 0)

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
        if not (name := self._names.get(to.host)):
            return to.host
        if not (host := name.next_address()):
            raise OSError(0, name.trouble)
        return host

    def call_failed(self, interface: str, to: Address, error: OSError) -> None:
        explanation = _EXPLANATIONS.get(error.errno or 0, error.strerror)
        self._troubles[interface, to.endpoint()] = str(explanation)

    def trouble(self, interface: str, remote: str) -> str | None:
        return self._troubles.get((interface, remote))
