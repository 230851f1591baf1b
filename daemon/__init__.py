"""Linux around a node: its file, sockets, TUN device, netlink, control socket and log.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []

VERSION = "0.2.0"
"""Of the release. pyproject.toml reads it here, since importlib.metadata is slow to load."""
