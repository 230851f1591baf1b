"""A tunnel's receiving side: FEC decoding, message reassembly, and in-order delivery by flow.

Numbered *segments* carry *pieces* (fragments) of messages. A *repair* is an FEC packet that can
replace a lost segment. The *floor* is the first segment that has neither arrived nor been
recovered.
"""

from collections.abc import Callable
from itertools import islice
from typing import Protocol

from ferryd.gf import MAX_PACKET_BYTES, MAX_RUN, Repair
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.reorder import ReorderBuffer
from ferryd.protocol.link.arq_receiver import Reassembler
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import Message

from . import frames
from .frames import MAX_RECOVERED, Rank, SourceSegment
from .send_buffer import MAX_MESSAGES, MAX_SEGMENTS

MIN_HOLD_SECONDS = 1.0
"""How long a message may wait for the one before it in its flow, on paths with a short RTT. That
outlasts a failover to another path; a longer wait would block the flow for longer if recovery
fails."""
HOLD_ROUND_TRIPS = 8
"""A message may wait this many RTTs for the one before it in its flow, if that exceeds
`MIN_HOLD_SECONDS`. The wait allows several retransmissions."""
MAX_HELD_REPAIRS = 512
"""Repairs that the decoder may hold until it can use them, which bounds its memory and work.
Further repairs are dropped, and the sender retransmits the segments."""
MAX_PIECE_BYTES = 1500 * MAX_SEGMENTS
"""The memory limit for the pieces of incomplete messages. It allows a whole send window of full
segments, since large messages (TSO super-packets) may fill the window, each with one piece
missing."""
_FORGET_EVERY_SEGMENTS = 64
"""The decoder drops old segments each time the floor advances this far, to amortise the cost."""


class Decoder(Protocol):
    """What the buffer needs of a `ferryd.gf.Decoder` or a `reed_solomon.Decoder`."""

    @property
    def covered(self) -> frozenset[int]: ...

    def __contains__(self, number: int) -> bool: ...

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]: ...

    def add_repair(self, repair: Repair) -> dict[int, bytes]: ...

    def forget(self, before: int) -> None: ...


class ReceiveBuffer:
    """Turns segments and repairs into messages, which it passes to `release` in flow order."""

    def __init__(
        self, decoder: Decoder, output: OutputBuffer, release: Callable[[Message], object]
    ) -> None:
        self.floor = 0  # all segments before this have arrived or been recovered
        self.order = ReorderBuffer(MIN_HOLD_SECONDS, MAX_MESSAGES, release)
        # One past the highest segment that has arrived out of order or that a repair covers.
        self._end = 0
        self._decoder = decoder
        self._output = output
        self._reassembler = Reassembler(output, MAX_PIECE_BYTES)
        self._newest_message = 0
        self._recovered: dict[int, None] = {}  # segments that FEC recovered, in order of recovery

    def rank(self) -> Rank:
        """Return the cumulative ACK: the floor, and the latest segments recovered above it."""
        if self._recovered:
            self._recovered = {number: None for number in self._recovered if number >= self.floor}
        return Rank(self.floor, list(islice(reversed(self._recovered), MAX_RECOVERED)))

    def innovative(self, end: int) -> int:
        """Count the segments from the floor to before `end` that need no retransmission.

        Such a segment has arrived, has been recovered, or will be recovered by a stored repair.
        """
        decoder, covered = self._decoder, self._decoder.covered
        return sum([n in covered or n in decoder for n in range(self.floor, end)])

    def accept(self, now: float, payload: SourceSegment | Repair) -> bool:
        """Take a segment or a repair. Return whether it held new information."""
        try:
            if isinstance(payload, SourceSegment):
                return self._accept_source(now, payload.number, payload.data)
            return self._accept_repair(now, payload)
        except ValueError:
            raise RejectedError from None

    def accept_burst(self, now: float, sources: list[SourceSegment]) -> bool:
        """Accept segments in one step if they run on from the floor, with no gap outstanding.

        Otherwise change nothing and return False: the caller then passes each to `accept`.
        """
        numbers = range(self.floor, self.floor + len(sources))
        segments = [source.data for source in sources]
        if [source.number for source in sources] != list(numbers) or self._end > self.floor:
            return False
        if max(map(len, segments)) > MAX_PACKET_BYTES:
            return False
        for number, segment in zip(numbers, segments, strict=True):
            self._decoder.add_packet(number, segment)  # later repairs may cover it
        self._unpack(now, b"".join(segments))
        self._raise_floor(numbers.stop)
        return True

    def _accept_source(self, now: float, number: int, segment: bytes) -> bool:
        if number != self.floor:
            if number >= self.floor + MAX_SEGMENTS:
                raise RejectedError
            if number < self.floor or number in self._decoder:
                return False
            self._end = max(number + 1, self._end)
        recovered = self._decoder.add_packet(number, segment)
        self._unpack(now, segment)
        self._advance(now, recovered)
        return True

    def _accept_repair(self, now: float, repair: Repair) -> bool:
        end, covered = repair.first + repair.count, len(self._decoder.covered)
        if end > self.floor + MAX_SEGMENTS:
            raise RejectedError
        if end <= self.floor:
            return False
        if covered >= MAX_HELD_REPAIRS:
            raise RejectedError(Drop.TABLE_FULL)
        self._end = max(end, self._end)
        recovered = self._decoder.add_repair(repair)
        self._advance(now, recovered)
        return bool(recovered) or len(self._decoder.covered) > covered

    def _advance(self, now: float, recovered: dict[int, bytes]) -> None:
        """Unpack the recovered segments, and raise the floor to the first segment still missing."""
        for number in recovered:
            self._unpack(now, recovered[number])
            self._recovered[number] = None
        floor = self.floor
        while floor in self._decoder:
            floor += 1
        self._raise_floor(floor)

    def _raise_floor(self, floor: int) -> None:
        if (boundary := floor - floor % _FORGET_EVERY_SEGMENTS) > self.floor:
            self._decoder.forget(boundary - MAX_RUN)
        self.floor = floor

    def _unpack(self, now: float, segments: bytes) -> None:
        """Reassemble these segments' pieces, and deliver each complete message in flow order."""
        order, reassembler = self.order, self._reassembler
        try:
            for piece, follows in frames.decode_pieces(segments):
                number = piece.number = frames.unwrapped(piece.number, self._newest_message)
                if number > self._newest_message:
                    self._newest_message = number
                if message := reassembler.accept(piece):
                    before = number - follows
                    if follows and (before not in reassembler.numbers or before in order.held):
                        order.hold(now, number, message, before)
                    else:
                        order.release(number, message)
        except RejectedError as rejected:  # a malformed segment must not stall later ones
            self._output.drop(rejected.reason)
