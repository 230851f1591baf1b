"""The lab: runs whole networks on one machine, in network namespaces or in virtual time.

Private: no name in this package is a stable interface.
"""

__all__: list[str] = []
