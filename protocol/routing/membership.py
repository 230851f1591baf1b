"""Spreads the authority's records (certificates and revocations) from neighbour to neighbour.

When a link begins, each end lists the serial numbers that it has, and gets what it lacks. After
that, a new record goes at once to every neighbour that is not known to have it.

In a *crowd*, each node would then send it to all the others. So there, after its first link, a node
waits until a neighbour's directory entry shows more records than it has, and asks that one. Only a
revocation is sent unasked, by the node that brings it to the channel, and a node's own new
certificate.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ferryd.protocol.common.events import CredentialVoid, PeerRefused
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Identity, key_fingerprint
from ferryd.protocol.security.record import Record
from ferryd.protocol.security.roster import Roster
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.records import Holdings, decode_records, encode_records

from .directory import Directory

RECORDS_PER_MESSAGE = 6
"""The most records in one message. So many certificates fill about one datagram."""
MAX_LISTED_REVOCATIONS = 32
"""The status lists the latest revocations up to this many, since each names every node."""


@dataclass(slots=True)
class _Exchange:
    """What has passed on one link."""

    theirs: Ranges | None = None  # the serial numbers that the neighbour has, once it has said
    has_listed: bool = False  # we have said which we have
    is_ahead: bool = False  # it has listed a record that we lack, or may be about to
    owed: deque[Record] = field(default_factory=deque)


class Membership:
    def __init__(self, identity: Identity, directory: Directory, output: OutputBuffer) -> None:
        self._identity = identity
        self._directory = directory
        self._output = output
        self._exchanges: dict[Link, _Exchange] = {}
        self._roster = identity.trust.roster  # as of the last `flush`
        self._directory_revision = -1
        self._is_owing = False
        self._came_by: dict[int, str] = {}  # the interface of each record since `take_news`
        self._asked: set[Link] = set()  # the crowd's links that we have asked since then
        identity.heard_by = self.heard_by

    def heard_by(self, node: NodeId) -> int:
        """The serial number up to which a node is known to have every record."""
        entry, record = self._directory.get(node), self._roster.latest.get(node)
        in_credential = record.serial if record and record.keys else 0
        return max(entry.node.proof.heard if entry and entry.node.proof else 0, in_credential)

    # Links

    def link_began(self, link: Link) -> None:
        roster = self._identity.trust.roster
        is_first = all(other.interface != link.interface for other in self._exchanges)
        is_level = self.heard_by(link.neighbour) <= roster.heard == len(roster)
        if link.began_in_crowd and is_level and not (is_first or link.is_visit):
            self._exchanges[link] = _Exchange(theirs=roster.serials)
        else:
            self._exchanges[link] = _Exchange(is_ahead=bool(link.static_key))
            self._list_holdings(link)

    def link_ended(self, link: Link) -> None:
        del self._exchanges[link]
        self._asked.discard(link)

    def is_behind(self, link: Link) -> bool:
        """Whether records are yet to come by a link, which may decide whose cargo is believed."""
        return self._exchanges[link].is_ahead

    def credential_changed(self) -> None:
        """Begin the exchange on links under a shared key. Others get any new records as news."""
        self._directory_revision = -1
        for link, exchange in self._exchanges.items():
            if not link.static_key:
                exchange.theirs = None
                self._list_holdings(link)

    def _list_holdings(self, link: Link) -> None:
        if self._identity.trust.credential:
            roster, self._exchanges[link].has_listed = self._identity.trust.roster, True
            link.send_message(
                MessageType.HOLDINGS, Holdings(roster.checksum, roster.serials).encode()
            )

    def holdings_received(self, link: Link, body: bytes) -> None:
        holdings, exchange = Holdings.decode(body), self._exchanges[link]
        roster, is_repeat = self._identity.trust.roster, exchange.theirs is not None
        if not self._identity.trust.credential:
            return
        is_forked = holdings.serials == roster.serials and holdings.checksum != roster.checksum
        # On a link under a shared key, it may have had no credential when we first listed ours.
        if not (exchange.has_listed and (link.static_key or is_repeat)):
            self._list_holdings(link)
        exchange.theirs = Ranges() if is_forked else holdings.serials
        exchange.is_ahead = bool(link.static_key and holdings.serials - roster.serials)
        exchange.owed.clear()
        self._offer(exchange, list(roster))

    def records_received(self, link: Link, body: bytes) -> None:
        exchange = self._exchanges[link]
        records = self._identity.learn(decode_records(body))
        self._came_by |= {each.serial: link.interface for each in records}
        if exchange.theirs is not None:
            exchange.theirs |= Ranges.of(each.serial for each in records)
            exchange.is_ahead &= bool(exchange.theirs - self._identity.trust.roster.serials)

    def _offer(self, exchange: _Exchange, records: list[Record]) -> None:
        """Queue the records that a neighbour lacks. A contact may be short, so revocations go
        first."""
        if exchange.theirs is not None:
            lacking = set(Ranges.of(each.serial for each in records) - exchange.theirs)
            for record in (each for each in records if each.serial in lacking):
                (exchange.owed.append if record.keys else exchange.owed.appendleft)(record)
            self._is_owing |= bool(lacking)

    # Acting on news

    def take_news(self) -> list[Record]:
        """Return the records that have been learnt since the last call, and pass them on."""
        if self._directory_revision != self._directory.revision:
            self._read_enclosures()
        trust = self._identity.trust
        if trust.roster is self._roster:
            return []
        news = [each for each in trust.roster if each.encoded not in self._roster]
        self._roster = trust.roster
        came_by, self._came_by, self._asked = self._came_by, {}, set()
        pressing = [each for each in news if not each.keys or each.id == self._identity.peer.id]
        for link, exchange in self._exchanges.items():
            brought = [each for each in pressing if came_by.get(each.serial) != link.interface]
            self._offer(exchange, brought if link.is_in_crowd else news)
            if exchange.theirs is not None:
                exchange.is_ahead &= bool(exchange.theirs - trust.roster.serials)
        if void := self.void_credential():
            self._output.emit(void)
        return news

    def _read_enclosures(self) -> None:
        """Learn the certificates that have passed nodes without a credential."""
        trust = self._identity.trust
        for entry in self._directory if trust.credential and trust.has_shared_key else ():
            if entry.node.proof and entry.node.proof.enclosure:
                with suppress(RejectedError):  # another authority's; the entry counts all the same
                    self._identity.learn([entry.node.proof.enclosure])

    def flush(self, now: float) -> None:
        identity = self._identity
        if not identity.trust.credential:
            return
        for name, reason in identity.take_refusals():
            self._output.report_problem(now, PeerRefused(name, reason), name)
        if self._directory_revision != self._directory.revision:
            self._directory_revision = self._directory.revision
            identity.note_uncertified(frozenset(e.id for e in self._directory if not e.node.proof))
            self._ask_crowd()
        if self._is_owing:
            for link, exchange in self._exchanges.items():
                while (owed := exchange.owed) and link.has_control_room():
                    batch = [owed.popleft() for _ in range(min(len(owed), RECORDS_PER_MESSAGE))]
                    link.send_message(MessageType.RECORDS, encode_records(e.encoded for e in batch))
            self._is_owing = any(each.owed for each in self._exchanges.values())

    def _ask_crowd(self) -> None:
        """Ask one more neighbour whose entry shows records that we lack, if there is one."""
        for link in self._exchanges:
            is_new = link.is_in_crowd and link not in self._asked
            if is_new and self.heard_by(link.neighbour) > self._roster.heard:
                self._asked.add(link)
                self._list_holdings(link)
                return

    # Status

    def void_credential(self) -> CredentialVoid | None:
        trust = self._identity.trust
        latest = trust.roster.latest.get(self._identity.peer.id)
        if not (trust.credential and latest) or latest.keys == trust.credential.keys.public:
            return None
        return CredentialVoid(latest.name, is_replaced=bool(latest.keys))

    def status(self) -> dict[str, Any] | None:
        trust = self._identity.trust
        if not trust.credential:
            return None
        latest = sorted(trust.roster.latest.values(), key=lambda each: each.name)
        members = {each.name: self.heard_by(each.id) for each in latest if each.keys}
        members[self._identity.peer.name] = trust.roster.heard

        def others(record: Record, *, have_heard: bool) -> list[str]:
            names = (name for name, n in members.items() if (n >= record.serial) == have_heard)
            return [name for name in names if node_id(name) != record.id]

        return {
            "authority": key_fingerprint(trust.credential.authority).hex(),
            "certificate": trust.credential.certificate.serial,
            "records": len(trust.roster),
            "members": sum(bool(each.keys) for each in latest),
            "takes_shared_key": trust.has_shared_key,
            "revocations": [
                {
                    "name": record.name,
                    "serial": record.serial,
                    "replaced": not trust.roster.is_revoked(record.id),
                    "heard_by": others(record, have_heard=True),
                    "not_heard_by": others(record, have_heard=False),
                }
                for record in _voiding(trust.roster)[-MAX_LISTED_REVOCATIONS:]
            ],
        }


def _voiding(roster: Roster) -> list[Record]:
    """The records that void a key: revocations, and certificates that give a name other keys."""
    before: dict[NodeId, Record] = {}
    found = []
    for record in roster:
        earlier, before[record.id] = before.get(record.id), record
        if not record.keys or (earlier and earlier.keys not in (None, record.keys)):
            found.append(record)
    return found
