"""A tunnel's receiving side: segments decoded, messages joined, and each flow put in order."""

from collections.abc import Callable
from itertools import islice
from typing import Protocol

from ferryd.gf import MAX_RUN, Repair

from ..events import Drop
from ..frames import Message
from ..hop_receiver import Joiner
from ..order import Order
from ..outbox import Outbox
from ..wire import RejectedError
from . import frames
from .frames import MAX_MENDED, Rank, Source
from .outflow import MAX_MESSAGES, MAX_SEGMENTS

LEAST_HOLD_SECONDS = 1.0
HOLD_ROUND_TRIPS = 8
"""A message waits for the one before it in its flow for the longer of these."""
MAX_COVERED = 512
"""Repairs that wait for more. Further ones are dropped, and the segments sent again."""
_FORGET_EVERY = 64


class Decoder(Protocol):
    """See `ferryd.gf.Decoder`."""

    @property
    def covered(self) -> frozenset[int]: ...

    def __contains__(self, number: int) -> bool: ...

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]: ...

    def add_repair(self, repair: Repair) -> dict[int, bytes]: ...

    def forget(self, before: int) -> None: ...


class Inflow:
    def __init__(
        self, decoder: Decoder, outbox: Outbox, release: Callable[[Message], object]
    ) -> None:
        self.floor = 0  # all segments before it are here
        self.order = Order(LEAST_HOLD_SECONDS, MAX_MESSAGES, release)
        self._decoder = decoder
        self._outbox = outbox
        self._joiner = Joiner(outbox)
        self._newest_message = 0
        self._mended: dict[int, None] = {}  # oldest news first

    def rank(self) -> Rank:
        if self._mended:
            self._mended = {number: None for number in self._mended if number >= self.floor}
        return Rank(self.floor, list(islice(reversed(self._mended), MAX_MENDED)))

    def innovative(self, end: int) -> int:
        """How many segments from the floor to before `end` are here, or have a stand-in."""
        decoder, covered = self._decoder, self._decoder.covered
        return sum([n in covered or n in decoder for n in range(self.floor, end)])

    def accept(self, now: float, payload: Source | Repair) -> bool:
        """Returns whether it told us anything new."""
        decoder = self._decoder
        is_source = isinstance(payload, Source)
        end = payload.number + 1 if isinstance(payload, Source) else payload.first + payload.count
        if end > self.floor + MAX_SEGMENTS:
            raise RejectedError
        if end <= self.floor or (is_source and end - 1 in decoder):
            return False
        covered = 0 if is_source else len(decoder.covered)
        try:
            if isinstance(payload, Source):
                recovered = decoder.add_packet(*payload)
                self._unpack(now, payload.data)
            elif covered < MAX_COVERED:
                recovered = decoder.add_repair(payload)
            else:
                raise RejectedError(Drop.TABLE_FULL)
        except ValueError:
            raise RejectedError from None
        for number, segment in recovered.items():
            self._unpack(now, segment)
            self._mended[number] = None
        self._advance()
        return is_source or bool(recovered) or len(decoder.covered) > covered

    def _advance(self) -> None:
        while self.floor in self._decoder:
            self.floor += 1
            if not self.floor % _FORGET_EVERY:
                self._decoder.forget(self.floor - MAX_RUN)

    def _unpack(self, now: float, segment: bytes) -> None:
        order, joiner = self.order, self._joiner
        try:
            for short, follows, topic, body, place, pieces in frames.decode_pieces(segment):
                number = frames.unwrapped(short, self._newest_message)
                self._newest_message = max(number, self._newest_message)
                if message := joiner.accept(Message(number, topic, body, place, pieces)):
                    before = number - follows
                    if follows and (before not in joiner.numbers or before in order.held):
                        order.hold(now, number, message, before)
                    else:
                        order.release(number, message)
        except RejectedError as rejected:  # the segments after it are none the worse
            self._outbox.drop(rejected.reason)
