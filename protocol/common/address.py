"""A UDP address. Apart from the outbox, so that a node's file is read without the core."""

from typing import NamedTuple


class Address(NamedTuple):
    """Where a neighbour is on an interface. The core only hands it back to the driver."""

    host: str
    port: int
    via: bytes = b""  # on a tunnel's path: the driver's note of where on this host it arrived

    @property
    def header_bytes(self) -> int:
        """Of IP and UDP."""
        return 48 if ":" in self.host else 28

    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
