"""A mobile's side of visits to stations, and its answers to `ferry route`.

A mobile (data mule) travels vehicle *routes*, whose *stops* are gateways, also called stations. At
each visit it sends an *offer* (its terms for picking up data), and the station answers with
*waybills* (queue reports). A route's *visit limit* is the most packets that one visit may move in
each direction. A *commodity* is the packets, or the files, for one destination. *Advice* is the
route that the vehicle should take next, and the *logbook* is the state saved across restarts.
"""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.common.events import RouteChosen, StoreNews, TripEnded
from ferryd.protocol.common.names import node_id
from ferryd.protocol.custody.store_client import StoreClient
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.parcel import as_packets
from ferryd.scheduler.mobility.itinerary import Itinerary, Route, Rule
from ferryd.scheduler.mobility.logbook import Advice, Logbook, VisitTotals
from ferryd.scheduler.mobility.pickups import Commodity, Demand, allot
from ferryd.scheduler.mobility.route_selector import RouteSelector, Trip
from ferryd.scheduler.routing.contact_history import ContactHistory

from . import logbook_codec, messages
from .backlogs import BacklogView
from .station import REVIEW_SECONDS

FIRST_SAVE_SECONDS = 2.0
"""A visit in progress is first saved to the logbook after this long, so that after a power cut the
stop does not count as missed. A shorter visit is saved only once, when it ends."""
MAX_SAVE_INTERVAL_SECONDS = 60.0
"""The interval between saves doubles during a visit, up to this. It balances disk writes during a
long stay against how much of the visit's record a power cut can lose."""


class _DropOff(NamedTuple):
    """The packets of one commodity that a link has sent."""

    # The link's count of sent packets when the commodity first got a share of the visit limit.
    before: float
    since: float  # the packets sent since `before` was recorded


@dataclass(slots=True)
class _Visit:
    """A contact with a stop. A contact that spans two trips is two visits."""

    stop: str
    route: Route  # the route whose visit limit and pick-up costs apply
    routes: list[str]  # all routes that include this stop, in the offer's order
    offer_serial: int
    received_before: float  # the packets that the link had received when the visit began
    sent_before: float  # the packets that the link had sent when the visit began
    began_at: float
    save_at: float
    saved: VisitTotals | None = None  # the totals last written to the logbook
    waybill_serial: int = 0  # the serial of the latest waybill; 0 before the first
    expected_pickups: float = 0.0  # packets to pick up in the whole visit, by the latest waybill
    review_at: float = -inf  # when to redivide the visit limit among the commodities
    dropoffs: dict[Commodity, _DropOff] = field(default_factory=dict)
    # The commodities that were allotted their whole queue, or at least half of the visit limit.
    served: set[Commodity] = field(default_factory=set)


class MobileAgent:
    """Connects a mobile's RouteSelector to its links, its store and the vehicle's commands."""

    def __init__(
        self,
        now: float,
        itinerary: Itinerary,
        backlogs: BacklogView,
        contact_history: ContactHistory,
        store_client: StoreClient,
        output: OutputBuffer,
    ) -> None:
        self.itinerary = itinerary
        self._backlogs = backlogs
        self._store_client = store_client
        self._output = output
        self._selector = RouteSelector(now, itinerary, backlogs, Logbook())
        self._visits: dict[Link, _Visit] = {}
        # For each commodity aboard, how many visits could have dropped it off but gave it too small
        # a share, since it was last in `_Visit.served`.
        self._skipped_visits: dict[Commodity, int] = {}
        self._serial = 0  # the serial of the latest offer
        self._last_advice: Advice | None = None  # the advice that `_advise` last returned
        contact_history.list_expected_only()
        for stop in itinerary.stops:
            contact_history.expect(now, node_id(stop), itinerary.patience_seconds)

    # The logbook

    def restore(self, now: float, encoded: bytes) -> None:
        """Load the saved logbook. Call this before any visit or request for advice."""
        try:
            book = logbook_codec.decode(encoded)
        except ValueError as error:
            self._output.emit(StoreNews(f"the logbook {error}, so the duties start afresh"))
        else:
            self._selector = RouteSelector(now, self.itinerary, self._backlogs, book)

    def save(self, now: float) -> bytes:
        """Queue the logbook, with any visits in progress, for the store's next batch of writes.

        Return the encoded logbook, so that a caller that cannot wait for the batch can write it
        itself.
        """
        book = self._selector.logbook(now)
        visits = dict(book.visits)
        for link, visit in self._visits.items():
            visit.saved = _totals_so_far(link, visit)
            visits[visit.stop] = visits.get(visit.stop, VisitTotals()).then(visit.saved)
        encoded = logbook_codec.encode(replace(book, visits=visits))
        self._store_client.save_logbook(encoded)
        return encoded

    # The vehicle's commands

    def advice(self, now: float) -> dict[str, Any]:
        """Return the current advice as the JSON document of `ferry route`."""
        selector, previous, advice = self._selector, self._last_advice, self._advise(now)
        if advice.route and advice is not previous:
            self.save(now)
        route = self.itinerary.route(advice.route or "")
        book = selector.logbook(now)
        return {
            "version": 1,
            "route": advice.route,
            "reason": str(advice.reason),
            "overdue": advice.overdue,
            "stops": list(route.stops) if route else [],
            "seconds": route.seconds if route else selector.rest_seconds(now),
            "chosen_seconds_ago": book.clock - advice.given_at,
            "rule": str(self.itinerary.rule),
            "k": selector.k,
            "routes": [
                {
                    "name": each.name,
                    "score": score.total,
                    "terms": score._asdict(),
                    "duty": each.duty,
                    "deficit_seconds": selector.deficit(now, each),
                }
                for each, score in zip(self.itinerary.routes, advice.scores.values(), strict=True)
            ],
            "trip_number": selector.trip_number,
            "trips": book.trips,
            "spent": book.spent,
        }

    def is_reported(self, trip_number: int) -> bool:
        return trip_number < self._selector.trip_number

    def start(self, now: float, route: Route) -> None:
        links = self._end_visits(now)
        self._selector.start(now, route)
        self._begin_visits(now, links)
        self.save(now)

    def end_trip(self, now: float, route: Route, *, is_abandoned: bool = False) -> Trip:
        links = self._end_visits(now)
        trip = (self._selector.abandon if is_abandoned else self._selector.finish)(now, route)
        self._output.emit(TripEnded(trip))
        self._begin_visits(now, links)
        self.save(now)
        return trip

    def status(self) -> dict[str, Any]:
        return {"route": self._last_advice.route if self._last_advice else None}

    def _advise(self, now: float) -> Advice:
        """Return the selector's advice. Emit an event for new advice, unless both it and the
        previous advice are to rest (take no route)."""
        advice, previous = self._selector.advise(now), self._last_advice
        if advice is not previous and (advice.route or not previous or previous.route):
            self._output.emit(RouteChosen(advice))
        self._last_advice = advice
        if previous and previous.route != advice.route:
            # The mobile may be setting out from a station, which then needs the new route's offer.
            self._begin_visits(now, self._end_visits(now, unless=advice.route))
        return advice

    # Visits

    def link_began(self, now: float, link: Link) -> None:
        self._begin_visits(now, [link])

    def link_ended(self, now: float, link: Link) -> None:
        if link in self._visits:
            self._end_visit(now, link)
            self.save(now)

    def message_received(self, now: float, link: Link, topic: int, body: bytes) -> None:
        if topic != MessageType.WAYBILL or not (visit := self._visits.get(link)):
            return
        waybill = messages.decode_waybill(body)
        if waybill.offer == visit.offer_serial and waybill.serial > visit.waybill_serial:
            sightings = waybill.sightings(visit.routes)
            is_first, has_unroutable = not visit.waybill_serial, waybill.has_unroutable
            self._selector.note_queues(
                now, visit.stop, sightings, is_first=is_first, has_unroutable=has_unroutable
            )
            visit.waybill_serial = waybill.serial
            visit.expected_pickups = waybill.untaken + sum(
                each.taken for each in sightings.values()
            )

    def flush(self, now: float) -> float:
        """Update the drop-off limits and save visits in progress. Return when to be called again.

        Call this before any data is forwarded, so that the limits apply to it.
        """
        deadline = inf
        for link, visit in self._visits.items():
            if visit.route.packets and now >= visit.review_at:
                visit.review_at = now + REVIEW_SECONDS
                self._limit_dropoffs(link, visit, visit.route.packets)
            elif visit.route.packets:
                deadline = min(deadline, visit.review_at)
            if now >= visit.save_at:
                visit.save_at = now + min(now - visit.began_at, MAX_SAVE_INTERVAL_SECONDS)
                if visit.saved != _totals_so_far(link, visit):
                    self.save(now)
            deadline = min(deadline, visit.save_at)
        return deadline

    def _limit_dropoffs(self, link: Link, visit: _Visit, packets: int) -> None:
        """Divide what is left of the visit limit, `packets`, among the commodities to drop off."""
        backlogs, dropoffs = self._backlogs, visit.dropoffs
        for commodity, (before, _) in dropoffs.items():
            dropoffs[commodity] = _DropOff(before, backlogs.sent_packets(link, commodity) - before)
        leaving = self._leaving(link)
        demands = {c: Demand(n, n, self._skipped_visits.get(c, 0)) for c, n in leaving.items()}
        shares = allot(demands, packets - sum(each.since for each in dropoffs.values()))
        for commodity, share in shares.items():
            dropoffs.setdefault(commodity, _DropOff(backlogs.sent_packets(link, commodity), 0.0))
            if share >= min(leaving[commodity], packets / 2):
                visit.served.add(commodity)
        backlogs.set_visit_limits(link, shares)

    def _leaving(self, link: Link) -> dict[Commodity, float]:
        """Return the queue lengths of the commodities that may be dropped off over this link."""
        aboard, next_hops = self._backlogs.aboard(), self._backlogs.next_hops
        return {
            commodity: n
            for commodity, n in aboard.items()
            if link.neighbour in next_hops(commodity)
        }

    def _begin_visits(self, now: float, links: list[Link]) -> None:
        """Send an offer on each link, and begin a visit wherever the neighbour is a stop."""
        if not self._last_advice or self._selector.logbook(now).advice is not self._last_advice:
            self._advise(now)
        for link in links:
            self._serial = self._serial % messages.MAX_SERIAL + 1
            stop, offer = link.peer.name.casefold(), None
            if route := self._selector.route_at(stop):
                offer = self._selector.offer(stop, route)
                self._visits[link] = _Visit(
                    stop,
                    route,
                    [*offer.fares],
                    self._serial,
                    *_link_totals(link),
                    now,
                    now + FIRST_SAVE_SECONDS,
                )
                self._backlogs.set_visit_limits(link, None)
            link.send_message(MessageType.OFFER, messages.encode_offer(self._serial, offer))

    def _end_visits(self, now: float, unless: str | None = None) -> list[Link]:
        """End all visits except those on the route named `unless`. Return the ended visits'
        links."""
        links = [link for link, visit in self._visits.items() if visit.route.name != unless]
        for link in links:
            self._end_visit(now, link)
        return links

    def _end_visit(self, now: float, link: Link) -> None:
        visit, leaving = self._visits.pop(link), self._leaving(link)
        received, sent, *_ = _totals_so_far(link, visit)
        left = max(visit.expected_pickups - received, 0.0), sum(leaving.values())
        self._selector.note_visit(now, visit.stop, VisitTotals(received, sent, *left))
        if visit.route.packets and self.itinerary.rule is not Rule.PUBLISHED:
            self._skipped_visits = {
                commodity: self._skipped_visits.get(commodity, 0) + (commodity in leaving)
                for commodity in self._backlogs.aboard()
                if commodity not in visit.served
            }


def _totals_so_far(link: Link, visit: _Visit) -> VisitTotals:
    received, sent = _link_totals(link)
    return VisitTotals(received - visit.received_before, sent - visit.sent_before)


def _link_totals(link: Link) -> tuple[float, float]:
    """Return the packets that a link has received and sent, with file bytes counted as packets."""
    stats = link.stats
    return (
        stats.received_packets + as_packets(stats.received_file_bytes),
        stats.sent_packets + as_packets(stats.sent_file_bytes),
    )
