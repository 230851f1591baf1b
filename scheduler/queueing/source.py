"""Where a queued packet came from. A queue keeps one sub-queue for each source."""

from typing import TypeAlias


class LocalFlow(int):
    """One of this host's own flows, by its flow number."""

    __slots__ = ()


class Neighbour(bytes):
    """The neighbour that relayed the packet to us, by its node id."""

    __slots__ = ()


class Untracked:
    """No particular source: a link gave the packet back, or the routing mode does not care."""

    __slots__ = ()


UNTRACKED = Untracked()
"""The one instance, so that all such packets share a sub-queue."""

Source: TypeAlias = LocalFlow | Neighbour | Untracked
"""The variants subclass `int` and `bytes` because they are hashed several times for each packet."""
