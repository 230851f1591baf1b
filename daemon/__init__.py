"""Linux around a node: its file, sockets, TUN device, netlink, control socket and log.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
