"""Keeps the directory in step with the neighbours', and this node's own entry true.

New neighbours swap summaries and send what the other lacks. After that, each change is flooded.
"""

from ipaddress import ip_address
from math import inf
from struct import Struct

from ferryd.protocol.common.events import (
    AddressUsedTwice,
    NameUsedTwice,
    OutsidePrefix,
    SubnetsAnnounced,
    VersionsSpent,
)
from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Identity, key_fingerprint
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.scheduler.routing.contact_history import ContactHistory

from .directory import (
    FORGET_SECONDS,
    MAX_LISTED,
    REISSUE_SECONDS,
    Directory,
    Entry,
    Metrics,
    NodeDescription,
    Version,
)

_SUMMARY_ROW = Struct(f"!{ID_BYTES}sI4s")  # node, version

REVIEW_SECONDS = 0.5
"""How often our entry is checked for overdue contacts. Beacons provide the wake-ups."""
TIDY_SECONDS = 3600.0
RIVALRY_SECONDS = 5.0
"""Two live nodes of one name outbid each other's entry. This keeps that from becoming a storm."""
_LAST_COUNT = (1 << 32) - 1


def outside_prefix(settings: Settings, node: NodeDescription) -> OutsidePrefix | None:
    theirs, ours = list(map(ip_address, node.addresses)), settings.addresses
    if theirs and ours and not any(address in own.network for address in theirs for own in ours):
        return OutsidePrefix(node.name, str(theirs[0]))
    return None


class Flooding:
    def __init__(
        self,
        now: float,
        settings: Settings,
        identity: Identity,
        directory: Directory,
        output: OutputBuffer,
    ) -> None:
        self._is_disk_degraded = False
        self._metrics: Metrics = {}
        self.contact_history = ContactHistory()
        self._settings = settings
        self._identity = identity
        self._us = identity.peer
        self._directory = directory
        self._output = output
        self._owed: dict[Link, dict[NodeId, None]] = {}  # for every link, the entries to send it
        self._started_at = now
        self._count = 0
        self._outbid: Version | None = None  # the last entry in our name that was not ours
        self._review_at = now
        self._is_outdated = False
        self._muted_until = -inf
        self._tidy_at = now + TIDY_SECONDS
        self._own = self._issue(now, self._describe(now))

    def reconfigure(self, now: float, settings: Settings) -> None:
        self._settings = settings
        self._review_at, self._is_outdated = now, True

    def advertise_metrics(self, metrics: Metrics) -> None:
        self._metrics = metrics

    def advertise_disk(self, *, is_degraded: bool) -> None:
        self._is_disk_degraded = is_degraded

    def link_began(self, now: float, link: Link, replaces: Link | None) -> None:
        if replaces:
            del self._owed[replaces]
        self._owed[link] = {}
        rows = (_SUMMARY_ROW.pack(entry.id, *entry.version) for entry in self._directory)
        link.send_message(MessageType.SUMMARY, b"".join(rows))
        if link.is_contact:
            self.contact_history.arrived(now, link.neighbour)
        self._review_at, self._is_outdated = now, True

    def link_ended(self, now: float, link: Link) -> None:
        del self._owed[link]
        if link.is_contact and all(other.neighbour != link.neighbour for other in self._owed):
            self.contact_history.left(now, link.neighbour)
        self._review_at, self._is_outdated = now, True

    def summary_received(self, link: Link, body: bytes) -> None:
        if len(body) % _SUMMARY_ROW.size:
            raise RejectedError
        theirs = {node: (count, boot) for node, count, boot in _SUMMARY_ROW.iter_unpack(body)}
        for entry in self._directory:
            if entry.id not in theirs or theirs[entry.id] < entry.version:
                self._owed[link][entry.id] = None

    def entry_received(self, now: float, link: Link, body: bytes) -> None:
        entry = Entry.decode(now, body)
        known = self._directory.get(entry.id)
        if known and entry.version <= known.version:
            if entry.version == known.version:
                self._owed[link].pop(entry.id, None)
        elif entry.id == self._us.id:
            self._reclaim_name(now, entry)
        elif now - entry.issued_at < FORGET_SECONDS:
            self._spread(entry)
            del self._owed[link][entry.id]
            self._check_addresses(now, entry, known)

    def restore(self, now: float, body: bytes) -> None:
        """Take an entry from the store, where it has waited out a restart."""
        entry = Entry.decode(now, body)
        if entry.id == self._us.id:
            self._recall_contacts(now, entry)
            self._count = max(self._count, entry.version[0])
            self._own = self._issue(now, self._describe(now))
        elif not self._directory.get(entry.id) and now - entry.issued_at < FORGET_SECONDS:
            self._spread(entry)

    def flush(self, now: float) -> None:
        if now >= self._review_at:
            self._review(now)
        for link, owed in self._owed.items():
            while owed and link.has_room():
                node = next(iter(owed))
                del owed[node]
                if entry := self._directory.get(node):
                    link.send_message(MessageType.ENTRY, entry.encode(now))

    def _check_addresses(self, now: float, entry: Entry, before: Entry | None) -> None:
        name, theirs, subnets = entry.node.name, entry.node.addresses, entry.node.subnets
        if entry.issued_at > self._started_at:  # an older one may be ours, under a former name
            for address in filter(self._own.node.addresses.__contains__, theirs):
                twice = AddressUsedTwice(str(ip_address(address)), (self._us.name, name))
                self._output.report_problem(now, twice)
        is_new = before is None or before.node.addresses != theirs
        if is_new and (outside := outside_prefix(self._settings, entry.node)):
            self._output.report_problem(now, outside)
        if subnets != (before.node.subnets if before else ()):
            self._output.emit(SubnetsAnnounced(name, tuple(map(str, subnets))))

    def _review(self, now: float) -> None:
        self._review_at = now + REVIEW_SECONDS
        description = self._own.node
        if (
            self._is_outdated
            or description.is_disk_degraded != self._is_disk_degraded
            or description.metrics != self._metrics
            or description.contacts != self.contact_history.wait_classes(now)
        ):
            description, self._is_outdated = self._describe(now), False
        is_outbid = self._outbid is not None and self._outbid > self._own.version
        if self._own.version[0] == _LAST_COUNT:
            is_outbid = False  # no reissue could win
            self._output.report_problem(now, VersionsSpent(self._us.name))
        if (
            description != self._own.node
            or now - self._own.issued_at >= REISSUE_SECONDS
            or (is_outbid and now >= self._muted_until)
        ):
            self._own = self._issue(now, description)
        if now >= self._tidy_at:
            self._tidy_at = now + TIDY_SECONDS
            self._directory.forget_retired(now)

    def _reclaim_name(self, now: float, entry: Entry) -> None:
        """A newer entry in our name is from before a restart, or from a namesake."""
        count, boot = entry.version
        if self._outbid and self._outbid[1] == boot and self._outbid < entry.version:
            # A past boot has a few versions about; only a live namesake keeps making more.
            if entry.issued_at > self._own.issued_at - 1:
                self._output.report_problem(now, NameUsedTwice(self._us.name))
                self._muted_until = max(self._muted_until, self._own.issued_at + RIVALRY_SECONDS)
        else:
            self._recall_contacts(now, entry)
        self._outbid = max(entry.version, self._outbid or entry.version)
        self._count = max(self._count, count)
        self._review_at = now

    def _recall_contacts(self, now: float, former: Entry) -> None:
        for peer, wait_class in former.node.contacts.items():
            self.contact_history.recall(now, peer, wait_class)

    def _describe(self, now: float) -> NodeDescription:
        links = sorted({link.neighbour for link in self._owed if not link.is_contact})
        description = NodeDescription(
            self._us.name,
            self._us.role,
            self._settings.cluster,
            tuple(address.packed for address in self._settings.addresses),
            tuple(links[:MAX_LISTED]),
            self.contact_history.wait_classes(now),
            keeps_files=self._settings.has_store,
            is_disk_degraded=self._is_disk_degraded,
            metrics=self._metrics,
            chooses_routes=self._settings.itinerary is not None,
            subnets=self._settings.subnets,
            key_fingerprints=tuple(map(key_fingerprint, keys))
            if len(keys := self._identity.keys) > 1
            else (),
        )
        return description.fitted()

    def _issue(self, now: float, description: NodeDescription) -> Entry:
        self._count = min(self._count + 1, _LAST_COUNT)
        entry = Entry(description, (self._count, self._us.boot[:4]), now, description.encode())
        self._spread(entry)
        return entry

    def _spread(self, entry: Entry) -> None:
        self._directory.put(entry)
        for owed in self._owed.values():
            owed[entry.id] = None
