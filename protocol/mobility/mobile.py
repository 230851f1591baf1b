"""The mobile's side: its calls at stations, and its answers to whatever steers the vehicle."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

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

SAVE_SECONDS = 2.0, 60.0
"""A call is first noted in the logbook after the former, in case the power goes. From then on the
pauses double, up to the latter."""


@dataclass(slots=True)
class _Visit:
    """A contact with a stop, or as much of one as falls into one trip."""

    stop: str
    route: Route
    routes: list[str]  # all that call there
    offer_serial: int
    up_before: float  # what the link had moved when it began
    down_before: float
    began_at: float
    save_at: float
    saved: VisitTotals | None = None
    waybill_serial: int = 0
    due_up: float = 0.0  # what it should come to, by the latest waybill
    review_at: float = -inf
    handed: dict[Commodity, tuple[float, float]] = field(default_factory=dict)  # before, and since
    served: set[Commodity] = field(default_factory=set)  # offered its fill, or half of the call


class MobileAgent:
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
        self._passed_over: dict[
            Commodity, int
        ] = {}  # at how many calls in a row, of what is aboard
        self._serial = 0
        self._told: Advice | None = None
        contact_history.list_expected_only()
        for stop in itinerary.stops:
            contact_history.expect(now, node_id(stop), itinerary.patience_seconds)

    # The logbook

    def restore(self, now: float, page: bytes) -> None:
        """Before any call or question."""
        try:
            book = logbook_codec.decode(page)
        except ValueError as error:
            self._output.emit(StoreNews(f"the logbook {error}, so the duties start afresh"))
        else:
            self._selector = RouteSelector(now, self.itinerary, self._backlogs, book)

    def save(self, now: float) -> bytes:
        """With the store's next batch. Whoever cannot wait for that may write the result."""
        book = self._selector.logbook(now)
        visits = dict(book.visits)
        for link, visit in self._visits.items():
            visit.saved = _so_far(link, visit)
            visits[visit.stop] = visits.get(visit.stop, VisitTotals()).then(visit.saved)
        page = logbook_codec.encode(replace(book, visits=visits))
        self._store_client.save_logbook(page)
        return page

    # For the vehicle

    def advice(self, now: float) -> dict[str, Any]:
        selector, told, advice = self._selector, self._told, self._advise(now)
        if advice.route and advice is not told:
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
        return {"route": self._told.route if self._told else None}

    def _advise(self, now: float) -> Advice:
        advice, told = self._selector.advise(now), self._told
        if advice is not told and (advice.route or not told or told.route):
            self._output.emit(RouteChosen(advice))
        self._told = advice
        if told and told.route != advice.route:  # it may be setting out from a station
            self._begin_visits(now, self._end_visits(now, unless=advice.route))
        return advice

    # Calls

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
            is_first, has_strays = not visit.waybill_serial, waybill.has_strays
            self._selector.see(now, visit.stop, sightings, is_first=is_first, has_strays=has_strays)
            visit.waybill_serial = waybill.serial
            visit.due_up = waybill.untaken + sum(each.taken for each in sightings.values())

    def flush(self, now: float) -> float:
        """Before any cargo is forwarded. Returns when to be called again."""
        deadline = inf
        for link, visit in self._visits.items():
            if visit.route.packets and now >= visit.review_at:
                visit.review_at = now + REVIEW_SECONDS
                self._ration(link, visit, visit.route.packets)
            elif visit.route.packets:
                deadline = min(deadline, visit.review_at)
            if now >= visit.save_at:
                visit.save_at = now + min(now - visit.began_at, SAVE_SECONDS[1])
                if visit.saved != _so_far(link, visit):
                    self.save(now)
            deadline = min(deadline, visit.save_at)
        return deadline

    def _ration(self, link: Link, visit: _Visit, packets: int) -> None:
        backlogs = self._backlogs
        for commodity, (before, _) in visit.handed.items():
            visit.handed[commodity] = before, backlogs.handed(link, commodity) - before
        leaving = self._leaving(link)
        wants = {c: Demand(n, n, self._passed_over.get(c, 0)) for c, n in leaving.items()}
        shares = allot(wants, packets - sum(since for _, since in visit.handed.values()))
        for commodity, share in shares.items():
            visit.handed.setdefault(commodity, (backlogs.handed(link, commodity), 0.0))
            if share >= min(leaving[commodity], packets / 2):
                visit.served.add(commodity)
        backlogs.visit_limit(link, shares)

    def _leaving(self, link: Link) -> dict[Commodity, float]:
        aboard, next_hops = self._backlogs.aboard(), self._backlogs.next_hops
        return {
            commodity: n
            for commodity, n in aboard.items()
            if link.neighbour in next_hops(commodity)
        }

    def _begin_visits(self, now: float, links: list[Link]) -> None:
        if not self._told or self._selector.logbook(now).advice is not self._told:
            self._advise(now)
        for link in links:
            self._serial = self._serial % messages.LAST_SERIAL + 1
            stop, offer = link.peer.name.casefold(), None
            if route := self._selector.route_at(stop):
                offer = self._selector.offer(stop, route)
                self._visits[link] = _Visit(
                    stop,
                    route,
                    [*offer.fares],
                    self._serial,
                    *_moved(link),
                    now,
                    now + SAVE_SECONDS[0],
                )
                self._backlogs.visit_limit(link, None)
            link.send_message(MessageType.OFFER, messages.encode_offer(self._serial, offer))

    def _end_visits(self, now: float, unless: str | None = None) -> list[Link]:
        links = [link for link, visit in self._visits.items() if visit.route.name != unless]
        for link in links:
            self._end_visit(now, link)
        return links

    def _end_visit(self, now: float, link: Link) -> None:
        visit, leaving = self._visits.pop(link), self._leaving(link)
        up, down, *_ = _so_far(link, visit)
        left = max(visit.due_up - up, 0.0), sum(leaving.values())
        self._selector.visited(now, visit.stop, VisitTotals(up, down, *left))
        if visit.route.packets and self.itinerary.rule is not Rule.PUBLISHED:
            self._passed_over = {
                commodity: self._passed_over.get(commodity, 0) + (commodity in leaving)
                for commodity in self._backlogs.aboard()
                if commodity not in visit.served
            }


def _so_far(link: Link, visit: _Visit) -> VisitTotals:
    up, down = _moved(link)
    return VisitTotals(up - visit.up_before, down - visit.down_before)


def _moved(link: Link) -> tuple[float, float]:
    stats = link.stats
    return (
        stats.received_packets + as_packets(stats.received_file_bytes),
        stats.sent_packets + as_packets(stats.sent_file_bytes),
    )
