"""The duties around the forwarding of parcels: measuring links, advertising backlogs, and acting on
news of mobiles (data mules) that are overdue or retired."""

from collections.abc import Iterable
from functools import cache
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.route_table import Router, Traffic
from ferryd.protocol.routing.survey import Survey
from ferryd.protocol.routing.topology import retired_mobiles
from ferryd.protocol.store_api import Lease, QueryTiming
from ferryd.protocol.wire.fragment import fragment_bytes
from ferryd.protocol.wire.parcel import CHUNK_BYTES
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.queueing.goodput import blend

from .adverts import BacklogAdverts
from .handovers import Handovers
from .outlook import Outlook
from .store_client import StoreClient
from .transfer import CustodyLink

SMALLEST_DATAGRAM_BYTES = 90
"""The size of a ping with its headers. A link carries at least this much in a round trip."""
PARCEL_DATA_SHARE = 0.9
"""The share of a busy link's messages that is file data. The rest is headers and signals."""
ANY_FILES = Traffic(CargoClass.URGENT, needs_store=True)  # the files that may use every edge


class Upkeep:
    """Keeps the measurements, adverts and loss queries in step with the links and routes."""

    def __init__(
        self,
        router: Router,
        survey: Survey,
        store_client: StoreClient,
        outlook: Outlook,
        handovers: Handovers,
    ) -> None:
        self.adverts = BacklogAdverts()
        self.query_timings: dict[NodeId, QueryTiming] = {}  # by the file's recipient
        self._here = router.here
        self._router = router
        self._directory = router.directory
        self._survey = survey
        self._store_client = store_client
        self._outlook = outlook
        self._handovers = handovers
        self._retired: set[NodeId] = set()  # the mobiles that are known to be gone for good

    def routes_changed(self, now: float, output: OutputBuffer) -> None:
        """Act on retired and overdue mobiles, and choose how often each recipient is queried about
        lost chunks."""
        state = self._store_client.state
        self.adverts.due_at = now
        if (retired := retired_mobiles(self._directory)) - self._retired:
            self._store_client.doubt_departures()
        self._retired = retired
        self._give_up_overdue(now)
        self._outlook.log_overdue(now, output)
        timings = {n: t for n in state.recipients if (t := self._outlook.query_timing(n))}
        if timings != self.query_timings:
            self.query_timings = timings
            self._store_client.wake()

    def _give_up_overdue(self, now: float) -> None:
        """Have what each overdue mobile took sent again, where that is quicker than asking."""
        entry = self._directory.get(self._here)
        contacts = entry.node.measures.contacts if entry and entry.node.measures else {}
        has_other_way = cache(self._outlook.has_only_other_mobiles)
        for peer in (peer for peer, forecast in contacts.items() if forecast.is_overdue):
            for answer in self._handovers.given_up(now, peer, has_other_way):
                self._store_client.originate(answer)

    def advertise(self, now: float, links: Iterable[Link]) -> None:
        rates = [rate for link in links if (rate := self._survey.rate(link))]
        stats = self._store_client.state.queue_stats
        smallest = self._router.table(ANY_FILES).smallest_volume if stats else inf
        self.adverts.update(now, stats, smallest, min(rates, default=inf))

    def measure(self, custody: CustodyLink, unsettled: list[Lease] | None = None) -> None:
        """Revise a link's rate. `unsettled` is given when the link ends: its parcels in flight."""
        link, meter = custody.link, custody.meter
        before = self._survey.rate(link)
        rate = meter.update(before, custody.rtt, is_last=unsettled is not None)
        seconds = link.heard_at - link.stats.since
        is_too_slow = not custody.has_confirmed and 2 * meter.busy_seconds >= seconds > 0
        if unsettled and link.is_contact and is_too_slow:
            # In most of the contact, not even one chunk got across.
            rate = min(rate or inf, max(lease.size for lease in unsettled) / seconds)
        if rate and unsettled is not None and custody.rtt:
            # An estimate that is far too low would keep cargo away, and so never be corrected.
            rate = max(rate, SMALLEST_DATAGRAM_BYTES / custody.rtt)
        if link.is_contact and (delivery_rate := link.delivery_rate):
            # On a slow contact, custody signals are too few, and are held up by every fade.
            rate = PARCEL_DATA_SHARE * delivery_rate
            rate = blend(before, rate) if before / 2 < rate < 2 * before else rate
        elif link.is_contact and rate:
            rate = self._survey.floored_rate(link, rate)
        if rate != before:
            self._survey.note_rate(link, rate)

    def fragment_bytes(self, link: Link) -> float:
        """The largest parcel that suits a link. Fragments take more space than whole chunks, so
        they are no use where the mobile's store is full before the contact ends."""
        mobile = self._directory.get(
            link.neighbour if link.peer.role is Role.MOBILE else self._here
        )
        quota = mobile.node.measures.quota if mobile and mobile.node.measures else 0.0
        session_bytes = self._survey.session_bytes(link)
        if not link.is_contact:
            # The rate that a long round trip suggests is no reason to make parcels smaller.
            is_given = link.budget and link.budget.given_rate
            seconds = self._survey.standing_seconds(link) if is_given else 0.0
            session_bytes = link.known_rate * seconds
        return inf if 0 < quota < session_bytes - CHUNK_BYTES else fragment_bytes(session_bytes)
