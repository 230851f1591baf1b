"""Synced folders: the formats, the *source* that finds changes, and the *replica* that follows it.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
