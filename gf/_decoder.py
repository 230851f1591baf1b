"""The receiving side."""

from ._equations import Equations
from ._repair import Repair, check_run, coefficients
from ._run import Run
from ._symbols import MAX_PACKET_BYTES, repair_bytes, to_packets, too_long
from ._totals import Totals

_MIN_REPAIR, _MAX_REPAIR = repair_bytes(0), repair_bytes(MAX_PACKET_BYTES)


class Decoder:
    """Takes packets and repairs in any order, and gives each lost packet as soon as they settle it.

    It keeps what it is given, until told to forget it. It detects no damage: check that first.
    """

    # A tunnel calls `add_packet`, `in` and `forget` for every datagram, so while there are no
    # equations they call nothing of ours.

    def __init__(self) -> None:
        self._packets: dict[int, bytes] = {}
        self._start = 0  # those before it are forgotten
        self._equations = Equations()
        self._totals = Totals()
        self._last_run: dict[tuple[int, ...], Run] = {}

    def __contains__(self, number: int) -> bool:
        """Has this packet come or been recovered, and not been forgotten?"""
        return number in self._packets

    @property
    def covered(self) -> frozenset[int]:
        """Missing packets that a repair stands in for: they follow once all the others have come.
        So there is one for each repair that is of use and has not been used up."""
        return frozenset(self._equations.leads)

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]:
        """Returns the other packets that it recovers, by their numbers."""
        if number < self._start or number in self._packets:
            return {}
        if len(packet) > MAX_PACKET_BYTES:
            raise too_long(packet)
        self._packets[number] = packet if type(packet) is bytes else bytes(packet)
        equations = self._equations
        if equations.unknowns and equations.has_unknown(number) and equations.add([number], 1):
            self._totals.add_packet(self._packets[number])
            return self._recover()
        return {}

    def add_repair(self, repair: Repair) -> dict[int, bytes]:
        """Returns the packets that it recovers, by their numbers."""
        first, count, size = repair.first, repair.count, len(repair.data)
        if not _MIN_REPAIR <= size <= _MAX_REPAIR:
            raise ValueError(f"no repair has {size} bytes")
        seeds = [repair.seed]
        check_run(first, count, seeds)
        if first < self._start or not (run := self._run(first, count)).missing:
            return {}
        if size < run.least_repair_bytes:
            raise ValueError("a repair is shorter than a packet of its run")
        factors = coefficients(first, count, seeds)
        if not self._equations.add(run.missing, factors[0][run.gaps]):
            return {}
        self._totals.add_repair(run, factors, bytes(repair.data))
        return self._recover()

    def forget(self, before: int) -> None:
        """Let go of the packets with lower numbers, and give up those that are missing.
        A repair whose run starts among them is of no use from now on."""
        start, packets, unknowns = self._start, self._packets, self._equations.unknowns
        if before <= start:
            return
        if unknowns and unknowns[0] < before:
            self._equations.forget(before)
            self._compact()
        self._start = before
        if before - start == 1:
            packets.pop(start, None)
        elif before - start <= len(packets):
            for number in range(start, before):
                packets.pop(number, None)
        else:
            for number in [number for number in packets if number < before]:
                del packets[number]

    def _run(self, first: int, count: int) -> Run:
        """A block's repairs come in a row, and share one until a packet comes or goes."""
        state = (first, count, self._start, len(self._packets))
        if state not in self._last_run:
            self._last_run = {state: Run(first, count, self._packets)}
        return self._last_run[state]

    def _recover(self) -> dict[int, bytes]:
        if not (solution := self._equations.take_solved()):
            return {}
        numbers, weights = solution
        symbols = self._totals.weighted(weights)
        self._compact()
        solved = sorted(zip(numbers, to_packets(symbols), strict=True))
        recovered = {number: packet for number, packet in solved if number not in self._packets}
        self._packets.update(recovered)
        return recovered

    def _compact(self) -> None:
        """Along a sliding window the totals would pile up, so each row at times gets its own."""
        if not self._equations:
            self._totals.clear()
        elif len(self._totals) > 2 * len(self._equations):
            self._totals.replace(self._equations.take_weights())
