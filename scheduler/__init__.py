"""Decisions on queue lengths: what waits, what goes next, and by which way.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
