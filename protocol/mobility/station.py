"""A station's side of visits: it reports its queues, and sends only what the mobile allows.

A station is a gateway on the vehicle routes of a mobile (data mule). The mobile sends an *offer*:
its terms for picking up data. In each *review*, the station recounts its queues, sets *visit
limits* (how many more packets of each commodity the link may send), and reports any change in a
*waybill*. A *commodity* is the packets, or the files, for one destination.
"""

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
"""The interval at which a station and a mobile each recount their queues during a visit, and reset
their visit limits. A shorter interval would move newly arrived data sooner, at the cost of more
work and more waybills."""
REVIEW_ROUND_TRIPS = 8
"""A station leaves at least this many link RTTs between its periodic reviews, so that waybills
take little of a slow link."""


@dataclass(slots=True)
class _Contact:
    """The station's state for one contact with a mobile. Each new offer starts it afresh."""

    offer_serial: int = 0  # 0 until an offer arrives
    visit: StationVisit | None = None  # None before an offer, or if the mobile has no stop here
    revision: int = -1  # the link-state directory's revision at the last `flush`
    review_at: float = -inf
    is_loading: bool = False  # pick-ups are under way, and a review is due as soon as they end
    # For each commodity being picked up, the link's count of sent packets when its limit was set.
    sent_before: dict[Commodity, float] = field(default_factory=dict)
    last_waybill: Waybill | None = None


class StationAgent:
    """Runs on every gateway, and serves the visits of mobiles that choose their routes."""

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
        if serial <= contact.offer_serial:  # messages may arrive out of order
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
        """Update each contact's visit limits and send waybills. Return when to be called again.

        Call this before any data is forwarded, so that the limits apply to it.
        """
        deadline, revision = inf, self._directory.revision
        for link, contact in self._contacts.items():
            is_updated, contact.revision = contact.revision != revision, revision
            if not contact.visit:
                if is_updated:
                    self._await_offer(link, contact)
            elif is_updated or now >= contact.review_at:
                # After a link-state update, review again at the next flush: the update may be about
                # to give waiting packets a destination.
                interval = max(REVIEW_SECONDS, REVIEW_ROUND_TRIPS * link.rtt)
                contact.review_at = now + (0.0 if is_updated and contact.last_waybill else interval)
                contact.is_loading = self._review(now, link, contact, contact.visit)
            elif contact.is_loading and self._is_loaded(link, contact):
                contact.is_loading = False
                self._review(now, link, contact, contact.visit)
            else:
                deadline = min(deadline, contact.review_at)
        return deadline

    def status(self) -> dict[str, Any]:
        """Return the data for `ferry status` on each known mobile, as of the last visit.

        For each of the mobile's routes, it gives the price of picking up a packet (the fare) and
        the packets that are queued for that route.
        """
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
        """Send no data to a route-choosing mobile until its offer has arrived.

        There is no race: one link-state entry both makes the mobile a next hop and triggers this
        method.
        """
        entry = self._directory.get(link.neighbour)
        is_awaited = bool(entry and entry.node.chooses_routes and not contact.offer_serial)
        if entry and not entry.node.chooses_routes:
            self._forget(link)
        if is_awaited or link.default_visit_limit < inf:
            self._backlogs.set_visit_limits(link, {} if is_awaited else None)

    def _forget(self, link: Link) -> None:
        self._queues.forget(link.neighbour)
        self._contact_history.expect_no_more(link.neighbour)

    def _review(self, now: float, link: Link, contact: _Contact, visit: StationVisit) -> bool:
        """Recount the queues, set the visit limits, and send a waybill if the report has changed.

        Return whether anything is still to be picked up.
        """
        self._note_taken(now, link, contact)
        backlogs, for_mobile = self._backlogs, commodities_for(link.neighbour)
        lengths = dict.fromkeys(visit.taken, 0.0) | backlogs.aboard()
        waiting = {
            c: Waiting(n, backlogs.next_hops(c)) for c, n in lengths.items() if c not in for_mobile
        }
        visit.count(now, waiting)
        has_unroutable = backlogs.has_unaddressed() or not all(
            each.mobiles for each in waiting.values()
        )
        shares = visit.pickups(now)
        # Data addressed to the mobile itself is not carried onward, so it has no visit limit.
        backlogs.set_visit_limits(link, shares | dict.fromkeys(for_mobile, inf))
        contact.sent_before = {
            commodity: backlogs.sent_packets(link, commodity) for commodity in shares
        }
        last, untaken = contact.last_waybill, sum(shares.values())
        rows = messages.rows_of(visit.sightings())
        serial = last.serial if last else 0
        waybill = Waybill(contact.offer_serial, serial, untaken, has_unroutable, rows)
        if waybill != last:
            contact.last_waybill = waybill._replace(serial=waybill.serial + 1)
            body = messages.encode_waybill(contact.last_waybill, len(visit.offer.fares))
            link.send_message(MessageType.WAYBILL, body)
        return untaken > 0

    def _is_loaded(self, link: Link, contact: _Contact) -> bool:
        """Has the link sent everything that the last review allowed?"""
        return all(
            self._backlogs.credit(link, commodity).is_at_visit_limit
            for commodity in contact.sent_before
        )

    def _note_taken(self, now: float, link: Link, contact: _Contact) -> None:
        """Count the packets sent since the last review as picked up."""
        for commodity, before in contact.sent_before.items():
            if contact.visit and (packets := self._backlogs.sent_packets(link, commodity) - before):
                contact.visit.take(now, commodity, packets)
        contact.sent_before = {}
