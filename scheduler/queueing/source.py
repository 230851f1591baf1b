"""Where a queued packet came from. A queue keeps one sub-queue for each source."""

from typing import TypeAlias


class LocalFlow(int):
    """One of this host's own flows, by its flow number."""

    __slots__ = ()


class Neighbour(bytes):
    """The neighbour that relayed the packet to us, by its node id."""

    __slots__ = ()


class Untracked:
    """No particular source: the packet was requeued here, or the routing mode ignores sources."""

    __slots__ = ()


UNTRACKED = Untracked()
"""The only instance of `Untracked`, so that all packets without a source share one sub-queue."""

Source: TypeAlias = LocalFlow | Neighbour | Untracked
"""The key of a sub-queue. `LocalFlow` and `Neighbour` subclass `int` and `bytes` for speed, because
a key is hashed several times for each packet."""
