"""The FEC decoder: recovers lost packets from repairs, by incremental Gaussian elimination.

A *repair* is a linear combination of a *run* of consecutive packets.
"""

from ._equations import Equations
from ._repair import Repair, check_run, coefficients
from ._run import Run
from ._symbols import MAX_PACKET_BYTES, repair_bytes, to_packets, too_long
from ._totals import Totals

_MIN_REPAIR_BYTES = repair_bytes(0)
"""The size of a repair's data when every packet of its run is empty."""
_MAX_REPAIR_BYTES = repair_bytes(MAX_PACKET_BYTES)
"""The size of a repair's data when its run has a packet of the largest size."""


class Decoder:
    """Accepts packets and repairs in any order, and returns each lost packet once it is solvable.

    It stores its input until `forget` is called. It does not detect corruption, so check a MAC or a
    checksum first.
    """

    # A tunnel calls `add_packet`, `in` and `forget` for every datagram, so for speed these methods
    # call no other Python function while there are no equations.

    def __init__(self) -> None:
        self._packets: dict[int, bytes] = {}
        self._start = 0  # packets with lower numbers have been forgotten
        self._equations = Equations()
        self._totals = Totals()
        # Caches the latest snapshot that `_run` made.
        self._last_run: dict[tuple[int, ...], Run] = {}

    def __contains__(self, number: int) -> bool:
        """Has this packet come or been recovered, and not been forgotten?"""
        return number in self._packets

    @property
    def covered(self) -> frozenset[int]:
        """The missing packets that need no retransmission, because stored repairs will recover them
        once the other missing packets arrive. Each independent repair that is still stored covers
        one packet."""
        return frozenset(self._equations.pivot_packets)

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]:
        """Store a packet. Return the lost packets that it allows to be recovered, by number."""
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
        """Store a repair. Return the lost packets that it allows to be recovered, by number."""
        first, count, size = repair.first, repair.count, len(repair.data)
        if not _MIN_REPAIR_BYTES <= size <= _MAX_REPAIR_BYTES:
            raise ValueError(f"no repair has {size} bytes")
        seeds = [repair.seed]
        check_run(first, count, seeds)
        if first < self._start or not (run := self._run(first, count)).missing:
            return {}
        if size < run.min_repair_bytes:
            raise ValueError("a repair is shorter than a packet of its run")
        factors = coefficients(first, count, seeds)
        if not self._equations.add(run.missing, factors[0][run.missing_offsets]):
            return {}
        self._totals.add_repair(run, factors, bytes(repair.data))
        return self._recover()

    def forget(self, before: int) -> None:
        """Discard the packets numbered below `before`, and give up on the missing ones among them.
        From then on, a repair whose run starts below `before` is ignored."""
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
        """Return a snapshot of which packets of a run are present. Repairs of the same run arrive
        together, so the last snapshot is reused until a packet is added or forgotten."""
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
        """Bound the number of totals (the rows of data from which the equations' right-hand sides
        are summed), which would grow without limit under a sliding window. When there are over
        twice as many totals as equations, merge them into one for each equation."""
        if not self._equations:
            self._totals.clear()
        elif len(self._totals) > 2 * len(self._equations):
            self._totals.replace(self._equations.take_weights())
