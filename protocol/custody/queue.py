"""The head of one destination's queue of parcels, which is all of it that is in memory."""

from collections import deque
from math import inf

from ferryd.protocol.store_api import Loan, Stock
from ferryd.protocol.wire.parcel import TransferId
from ferryd.scheduler.queueing.access_class import by_rivalry
from ferryd.scheduler.queueing.backlog import Backlog
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.next_hop import Heading, Way

from . import bids
from .transfer import Custody

LEAST_READ_AHEAD = 4
"""Chunks. So few, that on a slow link a new file does not wait behind them. A queue gets more
whenever its links outrun the disk."""
YOUNG_SECONDS = 1.0
"""Until a chunk has waited this long, waiting alone may open a way to it."""


class FreightQueue:
    def __init__(self, now: float) -> None:
        self.chunks: Backlog[Loan] = Backlog()
        self.notes: deque[Loan] = deque()
        self.lent = 0  # loans that we have not handed on, here or out on a link
        self.read_ahead = LEAST_READ_AHEAD
        self.drain = RateMeter(now)
        self.bidder = bids.Bidder(now)
        self.heading: Heading | None = None
        self.ways: list[Way[Custody]] = []

    def push(self, now: float, loan: Loan) -> None:
        loan.queued_at = now
        if loan.parcel.is_note:
            self.notes.append(loan)
        else:
            self.chunks.push(loan.source, loan)

    def has_loans_out(self) -> bool:
        return self.lent > self.chunks.packets + sum(note.row is not None for note in self.notes)

    def let_go(self) -> None:
        """Of all that waits here and that the store has too."""
        self.chunks = Backlog()
        self.notes = deque(note for note in self.notes if note.row is None)
        self.lent = 0

    def withdraw(self, transfers: set[TransferId]) -> None:
        waiting, self.chunks = self.chunks, Backlog()
        for loan in (loan for lane in waiting.lanes.values() for loan in lane):
            if loan.parcel.transfer in transfers:
                self.lent -= 1
            else:
                self.chunks.push(loan.source, loan)

    def send_notes(self, now: float, *, before_chunks: bool) -> None:
        while self.notes:
            # A file's queries take each way in turn, and so come upon its chunks wherever they are.
            shortest = [way.link for way in self.ways if way.detour == self.ways[0].detour]
            custody = shortest[self.notes[0].parcel.number % len(shortest)]
            if not custody.has_room_for_note(before_chunks=before_chunks):
                return
            custody.send(now, self.notes.popleft())

    def send_chunk(self, now: float, stock: Stock) -> bool:
        """Returns whether one could go."""
        if not self.chunks.packets or not next_hop.is_any_open(self.ways):
            return False
        backlog = stock.chunks.total()
        for source, lane in self.chunks.lanes.items():
            if way := next_hop.choose(now, self.ways, backlog, now - lane[0].queued_at, source):
                loan, rival = self.chunks.pop(source), way.link.link.floor.rival
                way.link.send(now, loan, by_rivalry(self.bidder.account.value, rival))
                self.bidder.sent(now, loan.parcel)
                return True
        return False

    def may_go_by_waiting(self, now: float) -> bool:
        heads = (lane[0].queued_at for lane in self.chunks.lanes.values())
        return now < max(heads, default=-inf) + YOUNG_SECONDS and next_hop.is_any_open(self.ways)
