"""Measures this node's own links and contacts, for its link-state advertisement and its plans.

A link's rate is first estimated from a packet pair, and then from the files that it carries. A
*contact* is a link with a mobile (data mule) at one end, or at both.
"""

from collections import Counter
from collections.abc import Iterable
from math import inf
from typing import Any

from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.link.base import FILE_DATA_SHARE, Link
from ferryd.protocol.link.delivery_rate import MAX_SLOW_RATE
from ferryd.protocol.wire import survey as messages
from ferryd.protocol.wire.codec import Reader
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.survey import MAX_PROBED_RATE, Stranger, SurveyKind
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import ContactHistory

from . import history_codec
from .directory import MAX_ENTRIES, Directory, Metric, Metrics
from .measures import LinkMeasure, Measures

PROBE_OVERHEAD_BYTES = 170
"""The bytes that the headers of a probe take on the link, beside its padding. The link's rate for
full datagrams of file data is about what a probe shows without them, times FILE_DATA_SHARE."""
CONTACT_PROBES = 2
"""A contact is probed at this many visits after a start. One lost datagram makes a probe show a
fraction of the rate, so a later result of over twice the estimate replaces it."""
CHEAP_PROBE_BYTES = 30_000
"""A contact is probed again only if it carries this many bytes, of which a probe takes 5%."""
FIRST_STAY_SECONDS = 10.0
"""How long a first contact with a peer is assumed to last: a vehicle that passes without a stop."""
MAX_RETIRED = 16
"""The most mobiles that one node lists as retired. The one retired first makes way."""
MAX_STICK_STOPS = 16
"""The most other stops of sticks that one node lists. The one heard of longest ago makes way."""
UNHEARD_ENTRIES = 4096
"""How many entries a retired mobile may have issued that we have not heard of yet. They may still
arrive from other stops, and must not undo the retirement. A mobile that is back reads the
retirement, and skips past this many."""
SAVE_SECONDS = 600.0
"""The interval at which the contact history is saved after a start, so that a power cut does not
erase how long a mobile has been away. Where mobiles come oftener, it is their gap."""
SAVE_UPTIME_SHARE = 1 / 4
"""The interval between saves grows to this share of the time since the start. A power cut then
loses at most that share of the running time, and a node that stays up seldom writes."""
STANDING_LINK_SECONDS = 3600.0
"""The longest that a standing link is counted on to last. Under a duty cycle a whole chunk may take
hours, and would start again after any break."""


class Survey:
    def __init__(self, now: float, settings: Settings, directory: Directory) -> None:
        self.history = ContactHistory()
        self.revision = 0  # goes up when a rate, a restriction or the list of retired mobiles does
        self.save_at = inf  # when the history is next due to be saved
        self._settings = settings
        self._directory = directory
        self._started_at = now
        self._known_since = now  # when the contact history begins
        self._is_restored = False  # the saved history has been read, or there is none
        self._links: list[Link] = []
        self._rates: dict[NodeId, float] = {}  # of standing links, by neighbour
        self._lasted: dict[NodeId, float] = {}  # the seconds of each one's last standing link
        # The last probe's result on each interface, or 0 while it is awaited. It stands in for
        # the other neighbours there, so that a crowded channel is probed only once by each node.
        self._interface_rates: dict[str, float] = {}
        self._probes: Counter[NodeId] = Counter()  # how often each contact has been probed
        self._unprobed: list[Link] = []
        self._directory_revision = -1  # when `_unprobed` was last gone through
        self._first_probe_at: dict[Link, float] = {}
        self._peer_carries: dict[Link, CargoClass] = {}
        self._retired: dict[NodeId, int] = {}  # by mobile: the sequence number that it must pass
        self._stick_stops: list[NodeId] = []  # the other stops of our sticks, the latest last

    # Links

    def link_began(self, now: float, link: Link) -> None:
        self._links.append(link)
        if link.is_contact:
            if self._is_restored and link.neighbour not in (met := self.history.met()):
                link.send_message(
                    MessageType.SURVEY, Stranger(now - self._known_since, frozenset(met)).encode()
                )
            self.history.arrived(now, link.neighbour)
            if link.known_rate and not self.history.rate(link.neighbour):
                self.history.note_link(link.neighbour, link.known_rate, self._own_carries(link))
            link.expect_rate(self.rate(link))
            self.save_at = now
        if self._own_carries(link) is not CargoClass.BULK:
            link.send_message(MessageType.SURVEY, messages.encode_carries(self._own_carries(link)))
        self._restrict(link)
        self._unprobed.append(link)
        self._directory_revision = -1

    def link_replaced(self, old: Link, new: Link) -> None:
        """After a rekey, the new link takes the old one's place."""
        self._peer_carries[new] = self._peer_carries.get(old, CargoClass.BULK)
        self._drop(old)
        self._restrict(new)

    def link_ended(self, now: float, link: Link, heard_at: float) -> None:
        if link.is_contact and self._probes[link.neighbour] and not self.rate(link):
            # The contact was too short even for the probe, which must not take every visit.
            self.note_rate(link, self.floored_rate(link, 0.0))
        self._drop(link)
        if not link.is_contact:
            if len(self._lasted) >= MAX_ENTRIES:
                self._lasted.clear()
            self._lasted[link.neighbour] = heard_at - link.stats.since
        if link.is_contact and all(other.neighbour != link.neighbour for other in self._links):
            self.history.left(heard_at, link.neighbour)
            self.save_at = now

    def _drop(self, link: Link) -> None:
        self._links.remove(link)
        for table in (self._first_probe_at, self._peer_carries):
            table.pop(link, None)
        if link in self._unprobed:
            self._unprobed.remove(link)
        if not self._interface_rates.get(link.interface, True):
            del self._interface_rates[link.interface]
        self.revision += 1

    def reconfigure(self, settings: Settings) -> None:
        before = {link: self._own_carries(link) for link in self._links}
        self._settings = settings
        for link in self._links:
            if (carries := self._own_carries(link)) != before[link]:
                link.send_message(MessageType.SURVEY, messages.encode_carries(carries))
                self._restrict(link)

    def _own_carries(self, link: Link) -> CargoClass:
        if link.interface.startswith("tunnel:"):  # no interface's name has a colon
            by_peer = {node_id(each.peer): each.carries for each in self._settings.tunnels}
            return by_peer.get(link.neighbour, CargoClass.BULK)
        return dict(self._settings.carries).get(link.interface, CargoClass.BULK)

    def _restrict(self, link: Link) -> None:
        """Let a link carry only the classes that both ends allow."""
        link.restrict(min(self._own_carries(link), self._peer_carries.get(link, CargoClass.BULK)))
        self.history.note_link(link.neighbour, 0.0, self._carries(link.neighbour))
        self.revision += 1

    def _carries(self, neighbour: NodeId) -> CargoClass:
        return max(link.carries for link in self._links if link.neighbour == neighbour)

    # Rates

    def rate(self, link: Link) -> float:
        """The bytes of files that a link can send each second, or 0 if that is unknown."""
        if link.is_contact:
            return self.history.rate(link.neighbour)
        if link.measures_own_rate:
            return link.known_rate
        measured = self._rates.get(link.neighbour) or self._interface_rates.get(link.interface)
        return measured or link.known_rate

    def floored_rate(self, link: Link, rate: float) -> float:
        """Raise an estimate of a contact's rate to what its handshake shows. A quick handshake is
        trusted only for want of an estimate, since a shaper lets a short burst pass."""
        least = FILE_DATA_SHARE * link.handshake_rate
        return max(rate, least) if least <= MAX_SLOW_RATE or not rate else rate

    def session_bytes(self, link: Link) -> float:
        """The bytes that a contact is expected to carry without a break. Until that has been
        measured, the guess is low: a chunk that is too large for the contact would waste it."""
        return self.floored_rate(link, self.rate(link)) * (
            self.history.unbroken_seconds(link.neighbour) or FIRST_STAY_SECONDS
        )

    def standing_seconds(self, link: Link) -> float:
        """How long a standing link is counted on to last: as long as the last one to that
        neighbour, or as it has so far."""
        lasted = self._lasted.get(link.neighbour, STANDING_LINK_SECONDS)
        return min(max(lasted, link.heard_at - link.stats.since), STANDING_LINK_SECONDS)

    def note_rate(self, link: Link, rate: float) -> None:
        if link.is_contact:
            self.history.note_link(link.neighbour, rate, self._carries(link.neighbour))
            link.expect_rate(rate)
        elif link.neighbour in self._rates or len(self._rates) < MAX_ENTRIES:
            # Files measure our part of a busy channel. Advertising that would send cargo round by
            # other nodes of the same channel.
            budget = link.budget
            least = FILE_DATA_SHARE * budget.known_rate if budget and budget.nodes > 2 else 0.0
            self._rates[link.neighbour] = max(rate, least)
        self.revision += 1

    def send_probes(self) -> None:
        """Probe the links whose rate is unknown. Only a network with mobiles plans by rates."""
        directory = self._directory
        if not self._unprobed or self._directory_revision == directory.revision:
            return
        self._directory_revision = directory.revision
        if not any(entry.node.role is Role.MOBILE for entry in directory):
            return
        for link in [link for link in self._unprobed if directory.get(link.neighbour)]:
            self._unprobed.remove(link)
            entry = directory.get(link.neighbour)
            if entry and entry.node.measures and self._needs_probe(link):
                if link.is_contact:
                    if len(self._probes) >= MAX_ENTRIES:
                        self._probes.clear()
                    self._probes[link.neighbour] += 1
                else:
                    self._interface_rates[link.interface] = 0.0
                for probe in messages.PACKET_PAIR:
                    link.send_message(MessageType.SURVEY, probe)

    def _needs_probe(self, link: Link) -> bool:
        if link.known_rate:
            return False
        if not link.is_contact:
            return link.interface not in self._interface_rates
        is_cheap = (
            self.rate(link) * self.history.unbroken_seconds(link.neighbour) > CHEAP_PROBE_BYTES
        )
        return not self.rate(link) or (is_cheap and self._probes[link.neighbour] < CONTACT_PROBES)

    def message_received(self, now: float, link: Link, body: bytes) -> Stranger | None:
        """Handle a SURVEY message. If the peer does not remember us, return what it says."""
        match (reader := Reader(body)).byte():
            case SurveyKind.FIRST_PROBE:
                self._first_probe_at[link] = now
            case SurveyKind.SECOND_PROBE if link in self._first_probe_at:
                size = FILE_DATA_SHARE * (len(body) + PROBE_OVERHEAD_BYTES)
                spacing = max(now - self._first_probe_at.pop(link), size / MAX_PROBED_RATE)
                link.send_message(MessageType.SURVEY, messages.encode_rate(size / spacing))
            case SurveyKind.RATE:
                rate = messages.read_rate(reader)
                if not link.is_contact:
                    self._interface_rates[link.interface] = rate
                    self.revision += 1
                elif rate > 2 * self.rate(link):
                    self.note_rate(link, rate)
            case SurveyKind.CARRIES:
                self._peer_carries[link] = messages.read_carries(reader)
                self._restrict(link)
            case SurveyKind.STRANGER:
                return Stranger.read(reader)
        return None

    # What the node advertises

    def neighbours(self) -> list[NodeId]:
        """The nodes with which we have a standing link."""
        return sorted({link.neighbour for link in self._links if not link.is_contact})

    def measures(self, now: float) -> Measures:
        links: dict[NodeId, LinkMeasure] = {}
        for link in self._links:
            if not link.is_contact:
                other = links.get(link.neighbour, LinkMeasure(0.0, link.carries))
                rate, carries = max(self.rate(link), other.rate), max(link.carries, other.carries)
                links[link.neighbour] = LinkMeasure(rate, carries)
        return Measures(self._settings.quota_bytes, links, self.history.forecasts(now))

    def metrics(self) -> Metrics:
        """List the stops of sticks, and the retired mobiles that have neither come back nor left
        the directory."""
        for mobile, sequence in list(self._retired.items()):
            if not (entry := self._directory.get(mobile)) or entry.version[0] > sequence:
                del self._retired[mobile]
        metrics: dict[tuple[int, NodeId], float] = {
            (Metric.RETIRED, mobile): float(n) for mobile, n in self._retired.items()
        }
        return metrics | {(Metric.STICK, stop): 1.0 for stop in self._stick_stops}

    def note_stick(self, stops: Iterable[NodeId]) -> None:
        """Advertise that a stick joins this node to these others."""
        new = dict.fromkeys(stops)
        older = [stop for stop in self._stick_stops if stop not in new]
        self._stick_stops = [*older, *new][-MAX_STICK_STOPS:]
        self.revision += bool(new)

    def retire(self, now: float, mobile: NodeId, sequence: int) -> None:
        """Advertise that a mobile is gone for good, until it shows that it is back. `sequence` is
        that of its last known entry."""
        self._retired[mobile] = min(sequence + UNHEARD_ENTRIES, (1 << 32) - 1)
        self._retired = dict(list(self._retired.items())[-MAX_RETIRED:])
        self.history.forget(mobile)
        self.revision += 1
        self.save_at = now

    def contacts_status(self, now: float) -> list[dict[str, Any]]:
        """What has been measured of each contact, for the status. What is unknown is None."""
        rows: list[dict[str, Any]] = [
            {
                "name": self._directory.name_of(peer),
                "last_seen": round(self.history.absence(now, peer) or 0.0, 3),
                "usual_gap": round(each.gap, 3) or None,
                "bytes_per_visit": round(each.volume) or None,
                "bytes_per_second": round(self.history.rate(peer)) or None,
                "carries": str(each.carries),
                "overdue": each.is_overdue,
            }
            for peer, each in self.history.forecasts(now).items()
        ]
        return sorted(rows, key=lambda row: row["name"])

    # Restarts

    def save(self, now: float) -> bytes:
        """Encode the contact history, and set the time of the next save."""
        gaps = [each.gap for each in self.history.forecasts(now).values()]
        pause = min([SAVE_SECONDS, *filter(None, gaps)])
        self.save_at = now + max(pause, SAVE_UPTIME_SHARE * (now - self._started_at), 1.0)
        self.save_at = self.save_at if gaps else inf
        return history_codec.encode(self._retired, self.history.records(now))

    def note_store_opened(self) -> None:
        self._is_restored = True

    def restore(self, now: float, saved: bytes, seconds_since: float) -> None:
        """Take up the history that was saved before a restart. Raises RejectedError if damaged."""
        retired, records = history_codec.decode(saved, seconds_since)
        self._retired = dict(list((retired | self._retired).items())[-MAX_RETIRED:])
        for record in records:
            self.history.restore(now, record)
            span = record.absence + sum(map(sum, record.sessions))
            self._known_since = min(self._known_since, now - span)
        self.revision += 1
        self.save_at = now
