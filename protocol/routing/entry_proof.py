"""Checks that a directory entry (link-state advertisement) is its node's own word."""

from dataclasses import dataclass, field
from ipaddress import ip_network

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.security.keys import Purpose
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.wire.codec import RejectedError

from .directory import Entry, Proof

MAX_HELD = 64
"""The most entries from one link that wait for their certificates, which the neighbour sends at
about the same time. Further ones are dropped, and asked for again."""


def own_proof(trust: Trust) -> Proof | None:
    if not trust.credential:
        return None
    ours = trust.credential.certificate
    return Proof(ours.serial, trust.roster.heard, ours.encoded if trust.has_shared_key else b"")


def _needs_certificate(trust: Trust, entry: Entry) -> bool:
    proof, record = entry.node.proof, trust.roster.latest.get(entry.id)
    return proof is not None and proof.certificate > (record.serial if record else 0)


def _check(trust: Trust, entry: Entry) -> None:
    """Raise RejectedError unless the entry is signed under its node's certificate in force and
    announces only what that allows, or needs no proof."""
    proof, record = entry.node.proof, trust.roster.latest.get(entry.id)
    if not (proof and record) or _needs_certificate(trust, entry):
        trust.check_unproven(entry.id, Drop.UNKNOWN_KEY if proof else Drop.BAD_SIGNATURE)
        return
    try:
        trust.check_signature(entry.id, Purpose.ENTRY, entry.signed_part, entry.signature)
    except RejectedError:
        if proof.certificate < record.serial and record.keys:
            raise RejectedError(Drop.OLD_ENTRY) from None
        raise
    if not all(map(record.covers, (*map(ip_network, entry.node.addresses), *entry.node.subnets))):
        raise RejectedError(Drop.BORROWED_ADDRESS)


@dataclass(slots=True)
class _Waiting:
    """What one link has brought before its certificate."""

    held: list[Entry] = field(default_factory=list)
    has_dropped: bool = False


class EntryProofs:
    def __init__(self, identity: Identity, output: OutputBuffer) -> None:
        self._identity = identity
        self._output = output
        self._links: dict[Link, _Waiting] = {}

    def link_began(self, link: Link, replaces: Link | None) -> None:
        self._links[link] = self._links.pop(replaces) if replaces else _Waiting()

    def link_ended(self, link: Link) -> None:
        self._output.drop(Drop.UNKNOWN_KEY, len(self._links.pop(link).held))

    def is_proven(self, entry: Entry) -> bool:
        try:
            _check(self._identity.trust, entry)
        except RejectedError:
            return False
        return True

    def check(self, link: Link | None, entry: Entry) -> None:
        """Raise RejectedError unless an entry that has arrived is to be believed."""
        trust = self._identity.trust
        if entry.id == self._identity.peer.id and trust.has_shared_key:
            return  # nodes that check nothing keep such an entry until ours supersedes it
        try:
            _check(trust, entry)
        except RejectedError as rejected:
            if link and rejected.reason is Drop.UNKNOWN_KEY:
                self._links[link].has_dropped = True
            elif rejected.reason is Drop.BORROWED_ADDRESS:
                self._identity.note_refused(entry.node.name, rejected.reason)
            raise

    def hold(self, link: Link, entry: Entry) -> bool:
        """Keep an entry back if its certificate is yet to come. Returns whether it was."""
        held = self._links[link].held
        if is_held := len(held) < MAX_HELD and _needs_certificate(self._identity.trust, entry):
            held.append(entry)
        return is_held

    def release(self) -> list[tuple[Link, Entry]]:
        """Return the held entries whose certificates have come."""
        released = []
        for link, waiting in self._links.items():
            held, waiting.held = waiting.held, []
            released += [(link, entry) for entry in held if not self.hold(link, entry)]
        return released

    def take_links(self, *, wants_all: bool) -> list[Link]:
        """Return the links of which an entry was dropped for want of its certificate, or all."""
        links = [link for link, each in self._links.items() if each.has_dropped or wants_all]
        for link in links:
            self._links[link].has_dropped = False
        return links
