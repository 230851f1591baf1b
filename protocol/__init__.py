"""The protocol of one node, with no I/O: it reads no clock, socket, disk or global random source.

No name in this package is a stable interface.
"""

__all__: list[str] = []
