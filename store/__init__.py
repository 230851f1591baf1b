"""What a node keeps on disk: parcels in its custody, its own files, and files that are arriving.

Private: no name in this package is a stable interface. The format is, and docs/store.md has it.
"""

__all__: list[str] = []
