"""A gateway's side of the calls: it hands over what the mobile's offer allows, and no more."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

from ferryd.protocol.common.events import RoutesLearnt
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import Outbox
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.wire.frames import Topic
from ferryd.scheduler.mobility.pickups import Bookings, Call, Cargo, Waiting
from ferryd.scheduler.routing.contact_history import Timetable

from . import messages
from .backlogs import Stowage, cargoes_for
from .messages import Waybill

REVIEW_SECONDS = 0.25
REVIEW_ROUND_TRIPS = 8
"""During a call the queues are counted and told again after the longer of these."""


@dataclass(slots=True)
class _Berth:
    """One contact."""

    offer_serial: int = 0
    call: Call | None = None
    revision: int = -1  # of the directory, at the last review
    review_at: float = -inf
    is_loading: bool = False  # and the mobile is to be told as soon as that is done
    rationed: dict[Cargo, float] = field(default_factory=dict)  # each one's count, when it was
    told: Waybill | None = None


class Station:
    def __init__(
        self,
        now: float,
        stowage: Stowage,
        directory: Directory,
        timetable: Timetable,
        outbox: Outbox,
    ) -> None:
        self._stowage = stowage
        self._directory = directory
        self._timetable = timetable
        self._outbox = outbox
        self._bookings = Bookings(now)
        self._berths: dict[Link, _Berth] = {}

    def link_began(self, now: float, link: Link) -> None:
        self._berths[link] = _Berth()

    def link_ended(self, now: float, link: Link) -> None:
        self._note_taken(now, link, self._berths.pop(link))

    def message_received(self, now: float, link: Link, topic: int, body: bytes) -> None:
        if topic != Topic.OFFER:
            return
        (serial, offer), berth = messages.decode_offer(body), self._berths[link]
        if serial <= berth.offer_serial:  # messages overtake each other
            return
        self._note_taken(now, link, berth)
        known = self._bookings.offers.get(link.neighbour)
        berth = self._berths[link] = _Berth(serial)
        if offer is None:
            self._forget(link)
            return
        if not known or list(known.fares) != list(offer.fares):
            self._outbox.tell(RoutesLearnt(link.peer.name, tuple(offer.fares)))
        self._timetable.expect(now, link.neighbour, offer.patience)
        berth.call = Call(now, self._bookings, link.neighbour, offer)

    def flush(self, now: float) -> float:
        """Before any cargo is forwarded. Returns when to be called again."""
        deadline, revision = inf, self._directory.revision
        for link, berth in self._berths.items():
            is_news, berth.revision = berth.revision != revision, revision
            if not berth.call:
                if is_news:
                    self._await_offer(link, berth)
            elif is_news or now >= berth.review_at:
                # News may be about to give waiting packets a destination, so look again.
                pause = max(REVIEW_SECONDS, REVIEW_ROUND_TRIPS * link.rtt)
                berth.review_at = now + (0.0 if is_news and berth.told else pause)
                berth.is_loading = self._review(now, link, berth, berth.call)
            elif berth.is_loading and self._is_loaded(link, berth):
                berth.is_loading = False
                self._review(now, link, berth, berth.call)
            else:
                deadline = min(deadline, berth.review_at)
        return deadline

    def status(self) -> dict[str, Any]:
        """The queues are as of the last call."""
        mobiles = [
            {
                "name": self._directory.name_of(mobile),
                "fares": dict(offer.fares),
                "queues": [
                    self._stowage.describe(cargo)
                    | {"routes": {route: round(max(n, 0)) for route, n in lengths.items()}}
                    for cargo, (_, lengths) in self._bookings.lengths(mobile).items()
                ],
            }
            for mobile, offer in self._bookings.offers.items()
        ]
        return {"mobiles": mobiles} if mobiles else {}

    def _await_offer(self, link: Link, berth: _Berth) -> None:
        """Only a mobile's entry makes it a way for any cargo, so none can slip through."""
        entry = self._directory.get(link.neighbour)
        is_awaited = bool(entry and entry.node.chooses_routes and not berth.offer_serial)
        if entry and not entry.node.chooses_routes:
            self._forget(link)
        if is_awaited or link.usual_ration < inf:
            self._stowage.ration(link, {} if is_awaited else None)

    def _forget(self, link: Link) -> None:
        self._bookings.forget(link.neighbour)
        self._timetable.expect_no_more(link.neighbour)

    def _review(self, now: float, link: Link, berth: _Berth, call: Call) -> bool:
        """Returns whether there is anything to hand over."""
        self._note_taken(now, link, berth)
        stowage, its_own = self._stowage, cargoes_for(link.neighbour)
        lengths = dict.fromkeys(call.taken, 0.0) | stowage.aboard()
        waiting = {
            c: Waiting(n, stowage.next_hops(c)) for c, n in lengths.items() if c not in its_own
        }
        call.count(now, waiting)
        has_strays = stowage.has_unaddressed() or not all(each.mobiles for each in waiting.values())
        shares = call.pickups(now)
        stowage.ration(link, shares | dict.fromkeys(its_own, inf))  # those need no route
        berth.rationed = {cargo: stowage.handed(link, cargo) for cargo in shares}
        told, untaken, rows = berth.told, sum(shares.values()), messages.rows_of(call.sightings())
        waybill = Waybill(berth.offer_serial, told.serial if told else 0, untaken, has_strays, rows)
        if waybill != told:
            berth.told = waybill._replace(serial=waybill.serial + 1)
            body = messages.encode_waybill(berth.told, len(call.offer.fares))
            link.send_message(Topic.WAYBILL, body)
        return untaken > 0

    def _is_loaded(self, link: Link, berth: _Berth) -> bool:
        return all(self._stowage.credit(link, cargo).is_spent for cargo in berth.rationed)

    def _note_taken(self, now: float, link: Link, berth: _Berth) -> None:
        for cargo, before in berth.rationed.items():
            if berth.call and (packets := self._stowage.handed(link, cargo) - before):
                berth.call.take(now, cargo, packets)
        berth.rationed = {}
