"""A node's persistent storage: parcels in its custody, and the files that it sends and receives.

No name in this package is a stable interface. The on-disk format is stable: see docs/store.md.
"""

__all__: list[str] = []
