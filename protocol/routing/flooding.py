"""Link-state flooding: takes in the neighbours' entries, and issues this node's own.

The *directory* is the link-state database, and an *entry* is one node's link-state advertisement. A
*contact* is a meeting between a data mule and a gateway.
"""

from collections.abc import Iterable
from functools import partial
from ipaddress import ip_address
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import (
    AddressUsedTwice,
    NameUsedTwice,
    OutsidePrefix,
    SubnetsAnnounced,
    VersionsSpent,
)
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Identity, key_fingerprint
from ferryd.protocol.security.keys import Purpose
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.gossip import Gossip
from ferryd.protocol.wire.vitals import Vitals
from ferryd.scheduler.routing.contact_history import MAX_WAIT_CLASS

from .directory import (
    FORGET_SECONDS,
    MAX_LISTED,
    REISSUES_PER_AGE,
    Directory,
    Entry,
    Metric,
    Metrics,
    NodeDescription,
    Version,
)
from .distribution import Distribution
from .entry_proof import EntryProofs, own_proof
from .heartbeat import Heartbeat
from .measures import Measures
from .survey import Survey
from .topology import is_retirement

REVIEW_SECONDS = 0.5
"""The interval at which our entry is checked for changes, such as an overdue contact, and so the
fastest that changing metrics are flooded. The check has no timer of its own, since discovery
beacons wake the node anyway."""
EXPIRY_SCAN_SECONDS = 3600.0
"""The interval between scans for expired entries. They expire only after months, so an hour is
precise enough."""
NAME_CONFLICT_HOLD_DOWN_SECONDS = 5.0
"""The minimum interval between reissues of our entry that supersede another node's entry under our
name. Two live nodes with the same name keep superseding each other's entry, which would otherwise
cause a flooding storm."""
_MAX_SEQUENCE = (1 << 32) - 1  # the highest sequence number that a version's 32 bits hold


def outside_prefix(settings: Settings, node: NodeDescription) -> OutsidePrefix | None:
    """Return a problem if a node has addresses, but none within this node's prefixes."""
    theirs, ours = list(map(ip_address, node.addresses)), settings.addresses
    if theirs and ours and not any(address in own.network for address in theirs for own in ours):
        return OutsidePrefix(node.name, str(theirs[0]))
    return None


class Flooding:
    """Floods entries over all links, and keeps this node's own entry up to date."""

    def __init__(
        self,
        now: float,
        settings: Settings,
        identity: Identity,
        directory: Directory,
        survey: Survey,
        output: OutputBuffer,
    ) -> None:
        self._is_disk_degraded = False
        self._metrics: tuple[Metrics, ...] = ()
        self._survey = survey
        self._heartbeat = Heartbeat(now, directory)
        self._measures = Measures()  # as last advertised
        # The revisions of the survey and of the contact history at the last description, and when
        # time alone may have changed the forecasts.
        self._surveyed, self._forecast_at = (-1, -1), now
        self._is_retired_wrongly = False  # another node lists this one as gone for good
        self._settings = settings
        self._identity = identity
        self._us = identity.peer
        self._directory = directory
        self._output = output
        self.distribution = Distribution(self._us.id, directory, identity.random)
        self._started_at = now
        self._proofs = EntryProofs(identity, output)
        self._sequence = 0  # the highest sequence number issued or seen under our name
        # The newest version of an entry under our name that this process did not issue.
        self._foreign_version: Version | None = None
        self._review_at = now
        # Whether our links or settings have changed since we last built our entry's description.
        self._is_outdated = False
        # Until this time, we do not reissue our entry just to supersede another under our name.
        self._hold_down_until = -inf
        self._expiry_scan_at = now + EXPIRY_SCAN_SECONDS
        self._own_entry = self._issue(now, self._describe_self(now))  # our current entry

    def reconfigure(self, now: float, settings: Settings) -> None:
        self._settings = settings
        self.review_soon(now)

    def review_soon(self, now: float) -> None:
        self._review_at, self._is_outdated = now, True

    def advertise_metrics(self, *metrics: Metrics) -> None:
        if metrics != self._metrics:
            self._metrics, self._is_outdated = metrics, True

    def advertise_disk(self, *, is_degraded: bool) -> None:
        self._is_disk_degraded = is_degraded

    def offer_vitals(self, now: float, vitals: Vitals, own_rates: Iterable[float]) -> None:
        if self._heartbeat.offer(now, vitals, own_rates):
            self._review_at, self._is_outdated = now, True

    def link_began(self, now: float, link: Link, replaces: Link | None) -> None:
        self.distribution.link_began(now, link, replaces)
        self._proofs.link_began(link, replaces)
        self._review_at, self._is_outdated = now, True

    def link_ended(self, now: float, link: Link) -> None:
        self.distribution.link_ended(link)
        self._proofs.link_ended(link)
        self._review_at, self._is_outdated = now, True

    def gossip_received(self, now: float, link: Link, gossip: Gossip) -> None:
        for body in gossip.entries:
            try:
                self._take_in(now, link, Entry.decode(now, body))
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
        self.distribution.digest_received(now, link, gossip.digest)

    def entry_received(self, now: float, link: Link, body: bytes, *, awaits_records: bool) -> None:
        """`awaits_records` says that the neighbour has certificates or revocations for us."""
        digest, entry = self._directory.digest, Entry.decode(now, body)
        if not (awaits_records and self._proofs.hold(link, entry)):
            self._take_in(now, link, entry)
        if digest != self._directory.digest:
            self.distribution.note_taught(link)

    def entry_carried(self, now: float, body: bytes) -> None:
        """Take an entry from a stick. Raises RejectedError if it is not to be believed."""
        self._take_in(now, None, Entry.decode(now, body))

    def trust_changed(self, now: float, nodes: Iterable[NodeId]) -> None:
        """Forget those nodes' entries that no longer count, and ask for any that may by now."""
        entries = filter(None, map(self._directory.get, set(nodes) - {self._us.id}))
        refuted = [entry for entry in entries if not self._proofs.is_proven(entry)]
        for entry in refuted:
            self._directory.remove(entry)
        for link, entry in self._proofs.release():
            try:
                self._take_in(now, link, entry)
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
        self.distribution.ask_again(self._proofs.take_links(wants_all=bool(refuted)))
        self.review_soon(now)

    def _take_in(self, now: float, link: Link | None, entry: Entry) -> None:
        """Install a newer entry, and flood it on every link but the one that it came from."""
        known = self._directory.get(entry.id)
        if known and entry.version <= known.version:
            if link and entry.version == known.version:
                self.distribution.heard_again(entry.id, link)
            elif link and link.static_key:
                self._output.drop(Drop.OLD_ENTRY)
            return
        self._proofs.check(link, entry)
        if entry.id == self._us.id:
            self._reclaim_name(now, entry)
        elif now - entry.issued_at < self._directory.max_age():
            self._install_and_flood(now, entry, link)
            self._check_addresses(now, entry, known)
            if (Metric.RETIRED, entry.id) in self._own_entry.node.metrics:
                self._review_at, self._is_outdated = now, True
            until = entry.node.metrics.get((Metric.RETIRED, self._us.id), -1)
            if is_retirement(until, self._sequence):
                self._sequence = int(min(until, _MAX_SEQUENCE))
                self._is_retired_wrongly, self._review_at = True, now

    def restore(self, now: float, body: bytes) -> None:
        """Install an entry that was saved to disk before our restart. If it is our own, issue a
        newer one instead."""
        entry = Entry.decode(now, body)
        if entry.id == self._us.id:
            self._recall_contacts(now, entry)
            self._sequence = max(self._sequence, entry.version[0])
            self._own_entry = self._issue(now, self._describe_self(now))
        elif not self._directory.get(entry.id) and self._proofs.is_proven(entry):
            self._expiry_scan_at = now
            self._install_and_flood(now, entry)

    def flush(self, now: float) -> float:
        """Reissue our entry if necessary, and send what waits. Returns when to be called again."""
        if now >= self._review_at:
            self._review(now)
        deadline = self.distribution.flush(now)
        return min(deadline, self._review_at) if self._is_outdated else deadline

    def _check_addresses(self, now: float, entry: Entry, before: Entry | None) -> None:
        """Report a new entry's address conflicts with this node, and any change in its subnets."""
        name, theirs, subnets = entry.node.name, entry.node.addresses, entry.node.subnets
        if entry.issued_at > self._started_at:  # an older entry may be ours, under a former name
            for address in filter(self._own_entry.node.addresses.__contains__, theirs):
                twice = AddressUsedTwice(str(ip_address(address)), (self._us.name, name))
                self._output.report_problem(now, twice)
        is_new = before is None or before.node.addresses != theirs
        if is_new and (outside := outside_prefix(self._settings, entry.node)):
            self._output.report_problem(now, outside)
        if subnets != (before.node.subnets if before else ()):
            self._output.emit(SubnetsAnnounced(name, tuple(map(str, subnets))))

    def _review(self, now: float) -> None:
        """Reissue our entry if it has changed, is due a refresh, or has been superseded."""
        self._review_at = now + REVIEW_SECONDS
        description = self._own_entry.node
        if (
            self._is_outdated
            or description.is_disk_degraded != self._is_disk_degraded
            or self._surveyed != (self._survey.revision, self._survey.history.revision)
            or now >= self._forecast_at
        ):
            description, self._is_outdated = self._describe_self(now), False
        is_superseded = (
            self._foreign_version is not None and self._foreign_version > self._own_entry.version
        )
        if self._own_entry.version[0] == _MAX_SEQUENCE:
            is_superseded = False  # no reissue could win
            self._output.report_problem(now, VersionsSpent(self._us.name))
        if (
            description != self._own_entry.node
            or self._needs_refresh(now)
            or (is_superseded and now >= self._hold_down_until)
            or self._is_retired_wrongly
        ):
            self._is_retired_wrongly = False
            self._own_entry = self._issue(now, description)
        if now >= self._expiry_scan_at:
            self._expiry_scan_at = now + EXPIRY_SCAN_SECONDS
            self._directory.forget_retired(now)

    def _needs_refresh(self, now: float) -> bool:
        """Is our unchanged entry due to be reissued? Release 0.1 forgets at a fixed age."""
        age = REISSUES_PER_AGE * (now - self._own_entry.issued_at)
        return age >= FORGET_SECONDS and (
            age >= self._directory.max_age() or not all(e.node.measures for e in self._directory)
        )

    def _reclaim_name(self, now: float, entry: Entry) -> None:
        """Handle a newer entry under our name, so that the next one we issue supersedes it. The
        received entry is from before our restart, or from another node with the same name."""
        count, boot = entry.version
        if (
            self._foreign_version
            and self._foreign_version[1] == boot
            and self._foreign_version < entry.version
        ):
            # A few versions from before our restart may still circulate. Only a live node with the
            # same name keeps issuing new ones.
            if entry.issued_at > self._own_entry.issued_at - 1:
                self._output.report_problem(now, NameUsedTwice(self._us.name))
                self._hold_down_until = max(
                    self._hold_down_until,
                    self._own_entry.issued_at + NAME_CONFLICT_HOLD_DOWN_SECONDS,
                )
        else:
            self._recall_contacts(now, entry)
        self._foreign_version = max(entry.version, self._foreign_version or entry.version)
        self._sequence = max(self._sequence, count)
        self._review_at = now

    def _recall_contacts(self, now: float, former: Entry) -> None:
        """Restore the expected waits for our contacts from an entry that we issued before a
        restart."""
        forecasts = former.node.measures.contacts if former.node.measures else {}
        for peer, wait_class in former.node.contacts.items():
            gap = (
                forecasts[peer].gap if peer in forecasts else 2.0 ** min(wait_class, MAX_WAIT_CLASS)
            )
            self._survey.history.assume(now, peer, gap)
        self._survey.note_stick([n for kind, n in former.node.metrics if kind == Metric.STICK])

    def _describe_self(self, now: float) -> NodeDescription:
        """Build this node's description from its current state."""
        survey, history = self._survey, self._survey.history
        self._surveyed = survey.revision, history.revision
        self._forecast_at = now + history.steady_for(now)
        self._measures = survey.measures(now).steadied(self._measures)
        metrics = dict(survey.metrics())
        for each in self._metrics:
            metrics.update(each)
        keys = self._identity.keys
        description = NodeDescription(
            self._us.name,
            self._us.role,
            self._settings.cluster,
            tuple(address.packed for address in self._settings.addresses),
            tuple(survey.neighbours()[:MAX_LISTED]),
            history.wait_classes(now),
            keeps_files=self._settings.has_store,
            decompresses=self._settings.has_store,
            is_disk_degraded=self._is_disk_degraded,
            metrics=metrics,
            measures=self._measures,
            vitals=self._heartbeat.vitals,
            chooses_routes=self._settings.itinerary is not None,
            subnets=self._settings.subnets,
            key_fingerprints=tuple(map(key_fingerprint, keys)) if len(keys) > 1 else (),
            proof=own_proof(self._identity.trust),
        )
        return description.fitted()

    def _issue(self, now: float, description: NodeDescription) -> Entry:
        """Flood a description as the next version of our entry."""
        self._sequence = min(self._sequence + 1, _MAX_SEQUENCE)
        sign = partial(self._identity.trust.sign, Purpose.ENTRY)
        entry = Entry.issue(now, description, (self._sequence, self._us.boot[:4]), sign)
        self._install_and_flood(now, entry)
        return entry

    def _install_and_flood(self, now: float, entry: Entry, source: Link | None = None) -> None:
        known = self._directory.get(entry.id)
        self._directory.put(entry)
        is_urgent = not known or not entry.node.has_same_shape(known.node)
        self.distribution.flood(now, entry.id, source, is_urgent=is_urgent)
