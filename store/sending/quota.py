"""Counts the quota that the copies of this node's own files take."""

from collections import Counter

from ferryd.protocol.common.names import NodeId
from ferryd.scheduler.queueing.cargo_class import CargoClass

_SEVERAL = b""
"""Stands for the destination of a copy that several recipients share."""


class QuotaUse:
    def __init__(self) -> None:
        self.by_destination: Counter[NodeId] = Counter()
        self.compressed: Counter[NodeId] = Counter()  # the part that compressed copies take
        self._by_class: Counter[tuple[NodeId, CargoClass]] = Counter()

    @property
    def total(self) -> int:
        return self.by_destination.total()

    def held(self, destination: NodeId, lowest: CargoClass) -> int:
        """What a destination's files of this class and the higher ones take."""
        return sum(self._by_class[destination, each] for each in CargoClass if each <= lowest)

    def charge(self, destination: NodeId, cargo_class: CargoClass, size: int) -> None:
        """Count bytes or, if `size` is negative, stop counting them."""
        self.by_destination[destination] += size
        self._by_class[destination, cargo_class] += size
        if size < 0:
            self.by_destination, self._by_class = +self.by_destination, +self._by_class

    def charge_compressed(self, destination: NodeId, cargo_class: CargoClass, size: int) -> None:
        if size:
            self.charge(destination, cargo_class, size)
            self.compressed += Counter({destination: size})

    def charge_shared(self, size: int) -> None:
        self.charge(_SEVERAL, CargoClass.NORMAL, size)
