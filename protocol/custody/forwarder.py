"""The parcels' part of each destination's queue, and the loop that moves them onto links.

The queue is in the store. Only its head is in memory, and only while there is a way for it.
"""

from collections import Counter
from heapq import heapify, heappop, heapreplace
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import Outbox
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.routing.route_table import Routes
from ferryd.protocol.store_api import Loan, Outcome, Stock, Want
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import Report
from ferryd.protocol.wire.parcel import Parcel
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.distance import revisit_seconds
from ferryd.scheduler.routing.next_hop import Heading

from . import bids
from .queue import FreightQueue
from .store_client import Depot
from .transfer import MAX_TICKETS, Custody, open_parcel

MOST_READ_AHEAD = 512
"""Chunks in memory for all destinations together."""
MAX_UNSTORED_NOTES = 4096
"""That wait in memory while the store fails."""
CONNECTED_PATIENCE_SECONDS = 8.0
"""The longest between two queries, where no mobile sets the pace."""

_NO_STOCK = Stock()
AWAITING_MOBILE = "until a mobile calls"


class Freight:
    def __init__(
        self, now: float, here: NodeId, quota_bytes: int, directory: Directory, outbox: Outbox
    ) -> None:
        self.depot = Depot(now, here, quota_bytes, outbox)
        self._here = here
        self._directory = directory
        self._outbox = outbox
        self._routes = Routes(directory, here, for_files=True)
        self._custodies: dict[Link, Custody] = {}
        self._queues: dict[NodeId, FreightQueue] = {}
        self._open: dict[NodeId, FreightQueue] = {}  # with a way
        self._patience: dict[NodeId, float] = {}
        self._is_planned = False
        self._has_news = False  # for neighbours: tickets to return, or perhaps room
        self._overdue_at = inf
        self._review_at = now
        self._is_claiming = False

    # What the node tells

    def add_link(self, link: Link) -> None:
        self._custodies[link] = Custody(link)
        self._is_planned = False

    def remove_link(self, now: float, link: Link) -> None:
        self._requeue(now, self._custodies.pop(link).take_back())
        self._is_planned = False

    def parcel_received(self, link: Link, body: bytes) -> None:
        custody, (ticket, data) = self._custodies[link], open_parcel(body)
        self._has_news = True
        try:
            self.depot.accept(custody, ticket, Parcel.decode(data))
        except RejectedError:
            custody.settle(ticket, None, is_kept=True)  # or it would come again for ever
            raise

    def custody_received(self, now: float, link: Link, body: bytes) -> None:
        kept, refused = self._custodies[link].redeem(body)
        for loan in kept:
            if loan.row is not None:
                self.depot.batch.handed_on.append(loan.row)
                queue = self._queues[loan.parcel.destination]
                queue.lent -= 1
                queue.drain.count += not loan.parcel.is_note
        self._requeue(now, refused)

    def store_answered(self, now: float, outcome: Outcome) -> None:
        before = self.depot.state
        unstored = self.depot.answered(now, outcome)
        if outcome.is_fresh or outcome.has_failed:
            self.depot.batch.handed_on.clear()
            for custody in self._custodies.values():
                custody.disown()
            for queue in self._queues.values():
                queue.let_go()
        for queue in self._queues.values() if outcome.withdrawn else ():
            queue.withdraw(outcome.withdrawn)
        for destination, queue in self._open.items():
            has_run_dry = queue.lent and not queue.chunks.packets
            if has_run_dry and self._stock(destination).has_unlent_chunks:
                queue.read_ahead = min(4 * queue.read_ahead, MOST_READ_AHEAD // 2)
        for loan in outcome.loans:
            queue = self._queue(now, loan.parcel.destination)
            queue.lent += 1
            queue.push(now, loan)
        room = MAX_UNSTORED_NOTES - sum(len(q.notes) for q in self._queues.values() if unstored)
        for place, (source, parcel) in enumerate(unstored):
            if parcel.destination == self._here or place >= room:
                self._outbox.drop(Drop.STORE_FAILED)
            else:
                self._queue(now, parcel.destination).push(now, Loan(parcel, source, None))
        if outcome.stock.keys() != before.stock.keys() or outcome.recipients != before.recipients:
            self._is_planned = False
        self._has_news = True

    def _requeue(self, now: float, loans: list[Loan]) -> None:
        for loan in loans:
            if loan.row is not None or loan.parcel.is_note:
                self._queue(now, loan.parcel.destination).push(now, loan)

    def _queue(self, now: float, destination: NodeId) -> FreightQueue:
        if destination not in self._queues:
            self._queues[destination] = FreightQueue(now)
            self._is_planned = False
        return self._queues[destination]

    # Out

    def forward(self, now: float) -> float:
        """Fill the links, and give the store its next batch. Returns when to be called again."""
        if self._routes.revision != self._directory.revision or not self._is_planned:
            self._replan(now)
        if not (self._queues or self._has_news or self._is_claiming) and self._overdue_at == inf:
            due_at = self.depot.next_batch_at()
            if now < due_at:
                return due_at
        if now >= self._overdue_at:
            for custody in self._custodies.values():
                self._requeue(now, custody.take_back_overdue(now))
        if self._has_news:
            self._has_news = False
            for custody in self._custodies.values():
                custody.flush(lambda asker, destination: self._report(now, asker, destination))
        deadline = self._fill_links(now)
        if now >= self._review_at:
            self._review(now)
        if self._is_claiming and not self._open:
            deadline = self._review_at
        if self._queues or self._overdue_at < inf:
            self._overdue_at = min((c.overdue_at for c in self._custodies.values()), default=inf)
        if not self.depot.is_busy:
            self._consult_store(now)
        return min(deadline, self._overdue_at, self.depot.next_batch_at())

    def _fill_links(self, now: float) -> float:
        bids = [(-queue.bidder.account.value, node) for node, queue in self._open.items()]
        heapify(bids)
        has_sent = True
        while bids:
            for queue in self._open.values() if has_sent else ():
                queue.send_notes(now, before_chunks=True)
            queue = self._open[destination := bids[0][1]]
            if has_sent := queue.send_chunk(now, self._stock(destination)):
                heapreplace(bids, (-queue.bidder.account.value, destination))
            else:
                heappop(bids)
        deadline = inf
        for queue in self._open.values():
            queue.send_notes(now, before_chunks=False)
            if queue.may_go_by_waiting(now):
                deadline = now + next_hop.RETURN_SECONDS
        return deadline

    def _review(self, now: float) -> None:
        self._review_at = now + bids.REVIEW_SECONDS
        for queue in self._open.values():
            queue.bidder.account.review(now)
        waiting = [(q.bidder.account, q.ways) for q in self._open.values() if q.chunks.packets]
        if waiting or self._is_claiming:
            self._is_claiming = bids.claim(self._custodies, waiting)

    def _consult_store(self, now: float) -> None:
        depot = self.depot
        for destination, queue in self._open.items():
            stock = self._stock(destination)
            if (stock.has_unlent_chunks and 2 * queue.chunks.packets <= self._depth(queue)) or (
                stock.has_unlent_notes and 2 * len(queue.notes) <= MAX_TICKETS
            ):
                depot.is_called_for = True
        if now < depot.next_batch_at():
            return
        for destination, queue in self._queues.items():
            if queue.ways:
                depot.batch.wanted[destination] = Want(
                    max(self._depth(queue) - queue.chunks.packets, 0),
                    max(MAX_TICKETS - len(queue.notes), 0),
                )
            elif not queue.has_loans_out():
                queue.let_go()
                depot.batch.returned.append(destination)
        depot.batch.patience = self._patience
        depot.send_batch(now)

    def _depth(self, queue: FreightQueue) -> int:
        return min(queue.read_ahead, max(MOST_READ_AHEAD // len(self._open), 1))

    # Ways

    def _current_routes(self) -> Routes:
        if self._routes.revision != self._directory.revision:
            self._routes = Routes(self._directory, self._here, for_files=True)
            self._is_planned = False
        return self._routes

    def _replan(self, now: float) -> None:
        self._current_routes()
        state = self.depot.state
        for destination in state.stock:
            self._queue(now, destination)
        for destination, queue in list(self._queues.items()):
            if not (queue.lent or queue.notes or destination in state.stock):
                del self._queues[destination]
                continue
            queue.heading = self._routes.approach(destination)
            queue.ways = next_hop.ways(queue.heading, self._custodies.values(), destination)
            self.depot.is_called_for |= bool(queue.lent and not queue.ways)
        self._open = {node: queue for node, queue in self._queues.items() if queue.ways}
        patience = {
            recipient: revisit_seconds(way.distance)
            if way.is_ferried
            else CONNECTED_PATIENCE_SECONDS
            for recipient in state.recipients
            if (way := self._routes.approach(recipient))
        }
        self.depot.is_called_for |= patience != self._patience
        self._patience, self._is_planned, self._has_news = patience, True, True

    # What we tell others

    def _report(self, now: float, asker: Custody, destination: NodeId) -> Report:
        room, queue = self.depot.room(destination), self._queues.get(destination)
        chunks = self._stock(destination).chunks
        boards_here = bool(queue and queue.heading and queue.heading.boards_here)
        if queue and not (boards_here or asker.link.is_contact):
            # A chunk is ours for a commit here, one at the next holder, and a third to forget it.
            delay = asker.rtt + 3 * self.depot.commit_seconds
            drained = queue.drain.per_second(now)
            room = min(room, next_hop.relay_room(chunks[asker.neighbour], drained, delay))
        return Report(
            destination, next_hop.pressure(chunks.total(), boards_here=boards_here), room, 0
        )

    def _stock(self, destination: NodeId) -> Stock:
        return self.depot.state.stock.get(destination, _NO_STOCK)

    def queued(self) -> int:
        stock = self.depot.state.stock
        return sum(each.chunks.total() for each in stock.values()) if stock else 0

    def cargo(self) -> dict[NodeId, int]:
        """The chunks for each destination, but for those that are out on a link."""
        chunks = Counter({node: s.chunks.total() for node, s in self.depot.state.stock.items()})
        for custody in self._custodies.values():
            chunks.subtract({node: credit.unacked for node, credit in custody.credits.items()})
        return +chunks

    def heading(self, destination: NodeId) -> Heading | None:
        return self._current_routes().approach(destination)

    def custody(self, link: Link) -> Custody:
        return self._custodies[link]

    def lengths(self) -> dict[str, int]:
        """Chunks, by the destination's name."""
        state = self.depot.state
        return {
            self._directory.name_of(destination, state.recipients.get(destination)): chunks
            for destination, stock in state.stock.items()
            if (chunks := stock.chunks.total())
        }

    def obstacle(self, destination: NodeId) -> str | None:
        """Why no chunk can leave for a destination just now."""
        entry, queue = self._directory.get(destination), self._queues.get(destination)
        if entry is None:
            return "no node of that name has been heard of yet"
        if not entry.node.keeps_files:
            return "that node takes no files: it has no store, or is of an older release"
        if queue is None:
            return None
        if queue.heading is None:
            return "no way there is known at present"
        if not queue.ways:
            return AWAITING_MOBILE if queue.heading.boards_here else None
        if any(way.credit.room for way in queue.ways):
            return None
        return (
            "that node's disk is full or fails"
            if entry.node.is_cramped
            else "the way ahead is full"
        )
