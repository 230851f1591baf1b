"""Resolves the host names of tunnel paths in the background, so that DNS never blocks the node."""

import socket
import threading
import time
from collections import deque
from collections.abc import Sequence
from ipaddress import IPv4Interface, IPv6Interface, ip_address
from math import inf

REFRESH_SECONDS = 10.0
"""The minimum interval between lookups of one name. A shorter one would load the name server; a
longer one would be slow to follow a new address. Only a path that is connecting causes lookups."""


class HostName:
    """One host name and its cached addresses. Addresses within `prefixes` are left out, because
    they would lead back into ferryd's own overlay network."""

    def __init__(self, name: str, prefixes: Sequence[IPv4Interface | IPv6Interface]) -> None:
        self.trouble = "looking up its name"  # shown to the user while no address is cached
        self._name = name
        self._prefixes = prefixes
        self._addresses: deque[str] = deque()
        self._refresh_at = -inf  # when the next lookup is allowed; inf while one is running

    def next_address(self) -> str | None:
        """The host's next address, round robin. Cached addresses stay in use while lookups fail."""
        if time.monotonic() >= self._refresh_at:
            self._refresh_at = inf
            # Use a daemon thread: in asyncio's executor, a slow lookup would delay shutdown.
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
