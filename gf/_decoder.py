"""The receiving side."""

import numpy

from ._equations import Equations
from ._field import Matrix
from ._repair import Repair, coefficients
from ._shelf import Shelf
from ._symbols import MAX_PACKET_BYTES, from_bytes, from_packets, repair_bytes, to_packet


class Decoder:
    """Takes packets and repairs in any order, and gives each lost packet as soon as they settle it.

    It keeps what it is given, until told to forget it. It detects no damage: check that first.
    """

    def __init__(self) -> None:
        self._shelf = Shelf()
        self._equations = Equations()

    def __contains__(self, number: int) -> bool:
        """Has this packet come or been recovered, and not been forgotten?"""
        return number in self._shelf.packets

    @property
    def covered(self) -> frozenset[int]:
        """Missing packets that a repair stands in for: they follow once all the others have come.
        So there is one for each repair that is of use and has not been used up."""
        return frozenset(self._equations.leads)

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]:
        """Returns the other packets that it recovers, by their numbers."""
        shelf = self._shelf
        if number < shelf.start or number in shelf.packets:
            return {}
        shelf.put(number, packet)
        if not self._equations.unknowns or number not in self._equations:
            return {}
        return self._solve([number], numpy.ones(1), from_packets([packet])[0].astype(float))

    def add_repair(self, repair: Repair) -> dict[int, bytes]:
        """Returns the packets that it recovers, by their numbers."""
        shelf, first = self._shelf, repair.first
        if not repair_bytes(0) <= len(repair.data) <= repair_bytes(MAX_PACKET_BYTES):
            raise ValueError(f"no repair has {len(repair.data)} bytes")
        factors = coefficients(first, repair.count, [repair.seed])
        missing = [n for n in range(first, first + repair.count) if n not in shelf.packets]
        if not missing or first < shelf.start:
            return {}
        total, (known,) = from_bytes(repair.data).astype(float), shelf.combine(first, factors)
        if len(known) > len(total):
            raise ValueError("a repair is shorter than a packet of its run")
        total[: len(known)] -= known
        return self._solve(missing, factors[0, [number - first for number in missing]], total)

    def forget(self, before: int) -> None:
        """Let go of the packets with lower numbers, and give up those that are missing.
        A repair whose run starts among them is of no use from now on."""
        self._shelf.forget(before)
        self._equations.forget(before)

    def _solve(self, numbers: list[int], factors: Matrix, total: Matrix) -> dict[int, bytes]:
        recovered = {
            number: to_packet(symbols.astype(numpy.uint16))
            for number, symbols in self._equations.add(numbers, factors, total)
            if number not in self._shelf.packets
        }
        self._shelf.packets.update(recovered)
        return dict(sorted(recovered.items()))
