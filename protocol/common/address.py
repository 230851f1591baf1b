"""A UDP address. It is kept apart so that the configuration reader need not import the whole
protocol."""

from typing import NamedTuple


class Address(NamedTuple):
    """A neighbour's UDP address. The protocol code treats it as opaque, and hands it back to the
    driver (the daemon or the simulator)."""

    host: str
    port: int
    # The local interface and address (pktinfo) at which the neighbour's datagram arrived. On a
    # tunnel's path, replies are sent from there.
    via: bytes = b""

    @property
    def header_bytes(self) -> int:
        """The size of the IP and UDP headers in this address's family."""
        return 48 if ":" in self.host else 28

    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
