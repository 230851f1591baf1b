"""The mobile's side: its calls at stations, and its answers to whatever steers the vehicle."""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

from ferryd.protocol.common.events import RouteChosen, StoreNews, TripEnded
from ferryd.protocol.common.names import node_id
from ferryd.protocol.custody.store_client import Depot
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import Outbox
from ferryd.protocol.wire.frames import Topic
from ferryd.protocol.wire.parcel import as_packets
from ferryd.scheduler.mobility.itinerary import Itinerary, Route, Rule
from ferryd.scheduler.mobility.logbook import Advice, Logbook, Visit
from ferryd.scheduler.mobility.pickups import Cargo, Want, allot
from ferryd.scheduler.mobility.route_selector import Navigator, Trip
from ferryd.scheduler.routing.contact_history import Timetable

from . import logbook_codec, messages
from .backlogs import Stowage
from .station import REVIEW_SECONDS

SAVE_SECONDS = 2.0, 60.0
"""A call is first noted in the logbook after the former, in case the power goes. From then on the
pauses double, up to the latter."""


@dataclass(slots=True)
class _Call:
    """A contact with a stop, or as much of one as falls into one trip."""

    stop: str
    route: Route
    routes: list[str]  # all that call there
    offer_serial: int
    up_before: float  # what the link had moved when it began
    down_before: float
    began_at: float
    save_at: float
    saved: Visit | None = None
    waybill_serial: int = 0
    due_up: float = 0.0  # what it should come to, by the latest waybill
    review_at: float = -inf
    handed: dict[Cargo, tuple[float, float]] = field(default_factory=dict)  # before, and since
    served: set[Cargo] = field(default_factory=set)  # offered its fill, or half of the call


class Helm:
    def __init__(
        self,
        now: float,
        itinerary: Itinerary,
        stowage: Stowage,
        timetable: Timetable,
        depot: Depot,
        outbox: Outbox,
    ) -> None:
        self.itinerary = itinerary
        self._stowage = stowage
        self._depot = depot
        self._outbox = outbox
        self._navigator = Navigator(now, itinerary, stowage, Logbook())
        self._calls: dict[Link, _Call] = {}
        self._passed_over: dict[Cargo, int] = {}  # at how many calls in a row, of what is aboard
        self._serial = 0
        self._told: Advice | None = None
        timetable.lists_expected_only = True
        for stop in itinerary.stops:
            timetable.expect(now, node_id(stop), itinerary.patience_seconds)

    # The logbook

    def restore(self, now: float, page: bytes) -> None:
        """Before any call or question."""
        try:
            book = logbook_codec.decode(page)
        except ValueError as error:
            self._outbox.tell(StoreNews(f"the logbook {error}, so the duties start afresh"))
        else:
            self._navigator = Navigator(now, self.itinerary, self._stowage, book)

    def save(self, now: float) -> bytes:
        """With the store's next batch. Whoever cannot wait for that may write the result."""
        book = self._navigator.logbook(now)
        visits = dict(book.visits)
        for link, call in self._calls.items():
            call.saved = _so_far(link, call)
            visits[call.stop] = visits.get(call.stop, Visit()).then(call.saved)
        page = self._depot.batch.logbook = logbook_codec.encode(replace(book, visits=visits))
        return page

    # For the vehicle

    def advice(self, now: float) -> dict[str, Any]:
        navigator, told, advice = self._navigator, self._told, self._advise(now)
        if advice.route and advice is not told:
            self.save(now)
        route = self.itinerary.route(advice.route or "")
        book = navigator.logbook(now)
        return {
            "version": 1,
            "route": advice.route,
            "reason": str(advice.reason),
            "overdue": advice.overdue,
            "stops": list(route.stops) if route else [],
            "seconds": route.seconds if route else navigator.rest_seconds(now),
            "chosen_seconds_ago": book.clock - advice.given_at,
            "rule": str(self.itinerary.rule),
            "k": navigator.k,
            "routes": [
                {
                    "name": each.name,
                    "score": score.total,
                    "terms": score._asdict(),
                    "duty": each.duty,
                    "deficit_seconds": navigator.deficit(now, each),
                }
                for each, score in zip(self.itinerary.routes, advice.scores.values(), strict=True)
            ],
            "trip_number": navigator.trip_number,
            "trips": book.trips,
            "spent": book.spent,
        }

    def is_reported(self, trip_number: int) -> bool:
        return trip_number < self._navigator.trip_number

    def start(self, now: float, route: Route) -> None:
        links = self._end_calls(now)
        self._navigator.start(now, route)
        self._begin_calls(now, links)
        self.save(now)

    def end_trip(self, now: float, route: Route, *, is_abandoned: bool = False) -> Trip:
        links = self._end_calls(now)
        trip = (self._navigator.abandon if is_abandoned else self._navigator.finish)(now, route)
        self._outbox.tell(TripEnded(trip))
        self._begin_calls(now, links)
        self.save(now)
        return trip

    def status(self) -> dict[str, Any]:
        return {"route": self._told.route if self._told else None}

    def _advise(self, now: float) -> Advice:
        advice, told = self._navigator.advise(now), self._told
        if advice is not told and (advice.route or not told or told.route):
            self._outbox.tell(RouteChosen(advice))
        self._told = advice
        if told and told.route != advice.route:  # it may be setting out from a station
            self._begin_calls(now, self._end_calls(now, unless=advice.route))
        return advice

    # Calls

    def link_began(self, now: float, link: Link) -> None:
        self._begin_calls(now, [link])

    def link_ended(self, now: float, link: Link) -> None:
        if link in self._calls:
            self._end_call(now, link)
            self.save(now)

    def message_received(self, now: float, link: Link, topic: int, body: bytes) -> None:
        if topic != Topic.WAYBILL or not (call := self._calls.get(link)):
            return
        waybill = messages.decode_waybill(body)
        if waybill.offer == call.offer_serial and waybill.serial > call.waybill_serial:
            sightings = waybill.sightings(call.routes)
            is_first, has_strays = not call.waybill_serial, waybill.has_strays
            self._navigator.see(now, call.stop, sightings, is_first=is_first, has_strays=has_strays)
            call.waybill_serial = waybill.serial
            call.due_up = waybill.untaken + sum(each.taken for each in sightings.values())

    def flush(self, now: float) -> float:
        """Before any cargo is forwarded. Returns when to be called again."""
        deadline = inf
        for link, call in self._calls.items():
            if call.route.packets and now >= call.review_at:
                call.review_at = now + REVIEW_SECONDS
                self._ration(link, call, call.route.packets)
            elif call.route.packets:
                deadline = min(deadline, call.review_at)
            if now >= call.save_at:
                call.save_at = now + min(now - call.began_at, SAVE_SECONDS[1])
                if call.saved != _so_far(link, call):
                    self.save(now)
            deadline = min(deadline, call.save_at)
        return deadline

    def _ration(self, link: Link, call: _Call, packets: int) -> None:
        stowage = self._stowage
        for cargo, (before, _) in call.handed.items():
            call.handed[cargo] = before, stowage.handed(link, cargo) - before
        leaving = self._leaving(link)
        wants = {c: Want(n, n, self._passed_over.get(c, 0)) for c, n in leaving.items()}
        shares = allot(wants, packets - sum(since for _, since in call.handed.values()))
        for cargo, share in shares.items():
            call.handed.setdefault(cargo, (stowage.handed(link, cargo), 0.0))
            if share >= min(leaving[cargo], packets / 2):
                call.served.add(cargo)
        stowage.ration(link, shares)

    def _leaving(self, link: Link) -> dict[Cargo, float]:
        aboard, next_hops = self._stowage.aboard(), self._stowage.next_hops
        return {cargo: n for cargo, n in aboard.items() if link.neighbour in next_hops(cargo)}

    def _begin_calls(self, now: float, links: list[Link]) -> None:
        if not self._told or self._navigator.logbook(now).advice is not self._told:
            self._advise(now)
        for link in links:
            self._serial = self._serial % messages.LAST_SERIAL + 1
            stop, offer = link.peer.name.casefold(), None
            if route := self._navigator.route_at(stop):
                offer = self._navigator.offer(stop, route)
                self._calls[link] = _Call(
                    stop,
                    route,
                    [*offer.fares],
                    self._serial,
                    *_moved(link),
                    now,
                    now + SAVE_SECONDS[0],
                )
                self._stowage.ration(link, None)
            link.send_message(Topic.OFFER, messages.encode_offer(self._serial, offer))

    def _end_calls(self, now: float, unless: str | None = None) -> list[Link]:
        links = [link for link, call in self._calls.items() if call.route.name != unless]
        for link in links:
            self._end_call(now, link)
        return links

    def _end_call(self, now: float, link: Link) -> None:
        call, leaving = self._calls.pop(link), self._leaving(link)
        up, down, *_ = _so_far(link, call)
        left = max(call.due_up - up, 0.0), sum(leaving.values())
        self._navigator.called(now, call.stop, Visit(up, down, *left))
        if call.route.packets and self.itinerary.rule is not Rule.PUBLISHED:
            self._passed_over = {
                cargo: self._passed_over.get(cargo, 0) + (cargo in leaving)
                for cargo in self._stowage.aboard()
                if cargo not in call.served
            }


def _so_far(link: Link, call: _Call) -> Visit:
    up, down = _moved(link)
    return Visit(up - call.up_before, down - call.down_before)


def _moved(link: Link) -> tuple[float, float]:
    tally = link.tally
    return (
        tally.received_packets + as_packets(tally.received_file_bytes),
        tally.sent_packets + as_packets(tally.sent_file_bytes),
    )
