"""Scheduling algorithms, with no I/O: what waits, what is sent next, and by which route.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
