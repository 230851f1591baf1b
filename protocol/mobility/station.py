"""A gateway's side of the calls: it hands over what the mobile's offer allows, and no more."""

from dataclasses import dataclass, field
from math import inf
from typing import Any

from ferryd.protocol.common.events import RoutesLearnt
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.wire.frames import MessageType
from ferryd.scheduler.mobility.pickups import Commodity, StationQueues, StationVisit, Waiting
from ferryd.scheduler.routing.contact_history import ContactHistory

from . import messages
from .backlogs import BacklogView, commodities_for
from .messages import Waybill

REVIEW_SECONDS = 0.25
REVIEW_ROUND_TRIPS = 8
"""During a call the queues are counted and told again after the longer of these."""


@dataclass(slots=True)
class _Contact:
    """One contact."""

    offer_serial: int = 0
    visit: StationVisit | None = None
    revision: int = -1  # of the directory, at the last review
    review_at: float = -inf
    is_loading: bool = False  # and the mobile is to be told as soon as that is done
    rationed: dict[Commodity, float] = field(default_factory=dict)  # each one's count, when it was
    told: Waybill | None = None


class StationAgent:
    def __init__(
        self,
        now: float,
        backlogs: BacklogView,
        directory: Directory,
        contact_history: ContactHistory,
        output: OutputBuffer,
    ) -> None:
        self._backlogs = backlogs
        self._directory = directory
        self._contact_history = contact_history
        self._output = output
        self._queues = StationQueues(now)
        self._contacts: dict[Link, _Contact] = {}

    def link_began(self, now: float, link: Link) -> None:
        self._contacts[link] = _Contact()

    def link_ended(self, now: float, link: Link) -> None:
        self._note_taken(now, link, self._contacts.pop(link))

    def message_received(self, now: float, link: Link, topic: int, body: bytes) -> None:
        if topic != MessageType.OFFER:
            return
        (serial, offer), contact = messages.decode_offer(body), self._contacts[link]
        if serial <= contact.offer_serial:  # messages overtake each other
            return
        self._note_taken(now, link, contact)
        known = self._queues.offers.get(link.neighbour)
        contact = self._contacts[link] = _Contact(serial)
        if offer is None:
            self._forget(link)
            return
        if not known or list(known.fares) != list(offer.fares):
            self._output.emit(RoutesLearnt(link.peer.name, tuple(offer.fares)))
        self._contact_history.expect(now, link.neighbour, offer.patience)
        contact.visit = StationVisit(now, self._queues, link.neighbour, offer)

    def flush(self, now: float) -> float:
        """Before any cargo is forwarded. Returns when to be called again."""
        deadline, revision = inf, self._directory.revision
        for link, contact in self._contacts.items():
            is_news, contact.revision = contact.revision != revision, revision
            if not contact.visit:
                if is_news:
                    self._await_offer(link, contact)
            elif is_news or now >= contact.review_at:
                # News may be about to give waiting packets a destination, so look again.
                pause = max(REVIEW_SECONDS, REVIEW_ROUND_TRIPS * link.rtt)
                contact.review_at = now + (0.0 if is_news and contact.told else pause)
                contact.is_loading = self._review(now, link, contact, contact.visit)
            elif contact.is_loading and self._is_loaded(link, contact):
                contact.is_loading = False
                self._review(now, link, contact, contact.visit)
            else:
                deadline = min(deadline, contact.review_at)
        return deadline

    def status(self) -> dict[str, Any]:
        """The queues are as of the last call."""
        mobiles = [
            {
                "name": self._directory.name_of(mobile),
                "fares": dict(offer.fares),
                "queues": [
                    self._backlogs.describe(commodity)
                    | {"routes": {route: round(max(n, 0)) for route, n in lengths.items()}}
                    for commodity, (_, lengths) in self._queues.lengths(mobile).items()
                ],
            }
            for mobile, offer in self._queues.offers.items()
        ]
        return {"mobiles": mobiles} if mobiles else {}

    def _await_offer(self, link: Link, contact: _Contact) -> None:
        """Only a mobile's entry makes it a way for any cargo, so none can slip through."""
        entry = self._directory.get(link.neighbour)
        is_awaited = bool(entry and entry.node.chooses_routes and not contact.offer_serial)
        if entry and not entry.node.chooses_routes:
            self._forget(link)
        if is_awaited or link.default_visit_limit < inf:
            self._backlogs.visit_limit(link, {} if is_awaited else None)

    def _forget(self, link: Link) -> None:
        self._queues.forget(link.neighbour)
        self._contact_history.expect_no_more(link.neighbour)

    def _review(self, now: float, link: Link, contact: _Contact, visit: StationVisit) -> bool:
        """Returns whether there is anything to hand over."""
        self._note_taken(now, link, contact)
        backlogs, its_own = self._backlogs, commodities_for(link.neighbour)
        lengths = dict.fromkeys(visit.taken, 0.0) | backlogs.aboard()
        waiting = {
            c: Waiting(n, backlogs.next_hops(c)) for c, n in lengths.items() if c not in its_own
        }
        visit.count(now, waiting)
        has_strays = backlogs.has_unaddressed() or not all(
            each.mobiles for each in waiting.values()
        )
        shares = visit.pickups(now)
        backlogs.visit_limit(link, shares | dict.fromkeys(its_own, inf))  # those need no route
        contact.rationed = {commodity: backlogs.handed(link, commodity) for commodity in shares}
        told, untaken, rows = (
            contact.told,
            sum(shares.values()),
            messages.rows_of(visit.sightings()),
        )
        waybill = Waybill(
            contact.offer_serial, told.serial if told else 0, untaken, has_strays, rows
        )
        if waybill != told:
            contact.told = waybill._replace(serial=waybill.serial + 1)
            body = messages.encode_waybill(contact.told, len(visit.offer.fares))
            link.send_message(MessageType.WAYBILL, body)
        return untaken > 0

    def _is_loaded(self, link: Link, contact: _Contact) -> bool:
        return all(
            self._backlogs.credit(link, commodity).is_at_visit_limit
            for commodity in contact.rationed
        )

    def _note_taken(self, now: float, link: Link, contact: _Contact) -> None:
        for commodity, before in contact.rationed.items():
            if contact.visit and (packets := self._backlogs.handed(link, commodity) - before):
                contact.visit.take(now, commodity, packets)
        contact.rationed = {}
