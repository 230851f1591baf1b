"""A UDP address. It has a module of its own so that reading a node file need not load the core."""

from typing import NamedTuple


class Address(NamedTuple):
    """A neighbour's UDP address. The core treats it as opaque, and hands it back to the driver."""

    host: str
    port: int
    # On a tunnel's path: the driver's record of where on this host the datagram arrived.
    via: bytes = b""

    @property
    def header_bytes(self) -> int:
        """The size of the IP and UDP headers in this address's family."""
        return 48 if ":" in self.host else 28

    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
