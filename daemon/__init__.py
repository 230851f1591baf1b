"""The daemon, which runs a node on Linux: node file, sockets, TUN device, netlink and logging.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []

VERSION = "0.2.0"
"""The release number. It is defined here, and pyproject.toml reads it, because importlib.metadata
is slow to load."""
