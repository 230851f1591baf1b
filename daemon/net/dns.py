"""The addresses of the host names that paths call on. A lookup never holds the node up."""

import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from ipaddress import IPv4Interface, IPv6Interface, ip_address
from math import inf

REFRESH_SECONDS = 10.0
"""While a path is calling. One that is up asks for nothing."""


class HostName:
    def __init__(self, name: str, prefixes: Sequence[IPv4Interface | IPv6Interface]) -> None:
        self.trouble = "looking up its name"
        self._name = name
        self._prefixes = prefixes
        self._addresses: deque[str] = deque()
        self._refresh_at = -inf

    def next_address(self) -> str | None:
        """Each in turn. The last that were found serve while the name server is out of reach."""
        if time.monotonic() >= self._refresh_at:
            self._refresh_at = inf
            # Not on the loop's executor, for which the daemon would wait when it stops.
            threading.Thread(target=self._look_up, daemon=True).start()
        addresses = self._addresses
        addresses.rotate(-1)
        return addresses[-1] if addresses else None

    def _look_up(self) -> None:
        try:
            found = socket.getaddrinfo(self._name, None, type=socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            self.trouble = f"cannot look up its name ({getattr(error, 'strerror', error)})"
        else:
            hosts = [host for *_, (host, *_) in found if self._is_outside(str(host))]
            if set(hosts) != set(self._addresses):
                self._addresses = deque(map(str, hosts))
            self.trouble = "its name stands for an address within our own 'address'"
        self._refresh_at = time.monotonic() + REFRESH_SECONDS

    def _is_outside(self, host: str) -> bool:
        return not any(ip_address(host) in prefix.network for prefix in self._prefixes)
