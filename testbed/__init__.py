"""Whole networks on one machine, in namespaces or in virtual time.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
