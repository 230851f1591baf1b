"""A node's persistent storage: the files that it sends and receives, and the parcels (file chunks
and control messages) that it keeps until the next node has them on disk.

No name in this package is a stable interface. The on-disk format is stable: see docs/store.md.
"""

__all__: list[str] = []
