"""Neighbour discovery and link set-up on one local interface: radio, Ethernet or a serial port.

A *beacon* is a discovery hello, which lists its sender's sessions. A *boot* is the random instance
id that a daemon picks each time it starts. A session's *index* is the id that its datagrams carry.

When two nodes without a session meet, the one with the lower node id initiates the handshake. If
the other is first to hear a beacon, it prompts the handshake with a unicast beacon of its own. So
whichever hears the other first, exactly one session follows at once. In a *crowd* of nodes, either
end initiates when its turn comes, and the lower id wins if both do.
"""

from collections.abc import Collection
from math import inf
from typing import Any, Generic

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CloseReason
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role, can_link, is_contact, is_visit
from ferryd.protocol.link.base import REPLY_ROUND_TRIPS, LinkListener
from ferryd.protocol.link.heard_table import HeardNode, HeardTable
from ferryd.protocol.link.idle import IdleLinks
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import (
    MAX_HALF_OPEN,
    MAX_ROUND_TRIP_SECONDS,
    Established,
    Handshakes,
)
from ferryd.protocol.security.identity import Identity, Peer
from ferryd.protocol.security.session import INDEX_BYTES, session_index
from ferryd.protocol.wire.codec import (
    MAGIC,
    PREAMBLE_BYTES,
    SESSION_KIND,
    VERSION,
    DatagramKind,
    RejectedError,
)
from ferryd.protocol.wire.features import Features
from ferryd.protocol.wire.rtt_echo import RttEcho

from .beacon import Beacon, boot_of
from .beacon_timer import DiscoveryState
from .beaconer import Beaconer
from .candidates import Candidate, Candidates
from .diagnosis import Diagnosis
from .duplicates import DuplicateDetector
from .provider import Attempt, L, LinkProvider
from .round_trips import RoundTrips
from .siblings import Siblings

MAX_LINKS = 64
"""The most neighbours on one interface. Every beacon lists all their sessions, so a small MTU
lowers the limit."""


class RadioInterface(Generic[L]):
    def __init__(
        self,
        now: float,
        provider: LinkProvider[L],
        identity: Identity,
        output: OutputBuffer,
        listener: LinkListener,
        radios: Collection["RadioInterface[Any]"],
    ) -> None:
        """`radios` is a live view of all the node's interfaces, including this one."""
        self.interface = interface = provider.interface
        self.provider = provider
        self.links: dict[NodeId, L] = {}
        self.links_by_index: dict[bytes, L] = {}
        self.diagnosis = Diagnosis(now, interface, output)
        self.siblings: Siblings[RadioInterface[Any]] = Siblings(self, radios)
        size = provider.datagram_bytes
        self.handshakes = Handshakes(identity, size, min_bytes=provider.min_datagram_bytes)
        # A beacon lists each session in 2 bytes. That list may fill only half the beacon, since the
        # longest node name needs the rest.
        self._max_links = min(MAX_LINKS, size // 4 - MAX_HALF_OPEN)
        self._identity = identity
        self._us = identity.peer
        self._output = output
        self._listener = listener
        self._budget = provider.budget
        self._heard_table = HeardTable()
        self._candidates = Candidates(provider.budget, identity.random)
        self._duplicates = DuplicateDetector(interface, output, provider.budget)
        self._round_trips = RoundTrips(identity.peer.boot, provider.budget)
        self._beaconer = Beaconer(
            now, provider, identity, listener, self._round_trips, self._listed_indexes
        )
        self._timer = self._beaconer.timer
        self._paused_at: float | None = None  # since when keep-alives have been paused

    def beacon_soon(self, now: float) -> None:
        """Send a beacon soon, and often for a while, because something has changed."""
        self._timer.reset(now)

    def carrier_returned(self, now: float) -> None:
        """Resume the links, and look for neighbours without waiting for replies that the break has
        cut off."""
        for link in self.links.values():
            link.resume(now)
        self._timer.carrier_returned(now)
        self._heard_table.reset_backoffs()

    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""
        deadline = self._discover(now)
        links_at = self.provider.flush(now, self.links.values(), self._listener.report)
        if links_at <= now:
            # An ended link's packets need another next hop, so the node is polled again at once.
            for link in tuple(self.links.values()):
                if link.close_reason:
                    self._end_link(now, link, link.close_reason)
        return links_at if links_at < deadline else deadline

    def close(self, now: float, why: CloseReason) -> None:
        for link in list(self.links.values()):
            if why in (CloseReason.SHUTDOWN, CloseReason.RECONFIGURED):
                link.say_goodbye(now)
            self._end_link(now, link, why)
        self.siblings.leave(now)

    def interrupt(self, now: float) -> None:
        """Record that the carrier is lost, while the links are kept."""
        for link in self.links.values():
            link.interrupt(now)

    def keys_changed(self, now: float) -> None:
        """End the links whose network key has been removed, and all unfinished handshakes."""
        self.handshakes.clear()
        self._candidates.clear()
        for link in list(self.links.values()):
            if link.secrets.keys.psk not in self._identity.keys:
                link.say_goodbye(now)
                self._end_link(now, link, CloseReason.RECONFIGURED)
        self.beacon_soon(now)

    def end_untrusted_links(self, now: float) -> None:
        for link in list(self.links.values()):
            if not self._identity.still_trusts(link.neighbour, link.static_key):
                self._end_link(now, link, CloseReason.REVOKED)

    def receive(self, now: float, sender: Address, datagram: bytes) -> None:
        """Handle one datagram. Raises RejectedError, without replying, if it is unacceptable."""
        if datagram and datagram[0] == SESSION_KIND:
            owner = self.siblings.owner_of(session_index(datagram))
            owner.receive_session_datagram(now, sender, datagram)
            return
        if len(datagram) < PREAMBLE_BYTES or datagram[1:3] != MAGIC:
            raise RejectedError
        if datagram[3] != VERSION:
            self._timer.note_activity(now)
            self.diagnosis.note_other_version(now, sender.host, datagram[3])
            raise RejectedError(Drop.OTHER_VERSION)
        match datagram[0]:
            case DatagramKind.BEACON:
                self._on_beacon(now, sender, datagram)
            case DatagramKind.GREETING:
                self._on_greeting(now, sender, datagram)
            case DatagramKind.INTRODUCTION:
                self._identity.introduction_received(datagram)
            case DatagramKind.WELCOME:
                index = datagram[PREAMBLE_BYTES : PREAMBLE_BYTES + INDEX_BYTES]
                self.siblings.owner_of(index).receive_welcome(now, sender, datagram)
            case _:
                raise RejectedError

    def session_indexes(self) -> tuple[bytes, ...]:
        """Our ids (indexes) for this interface's sessions, both running and half-open."""
        return (*self.links_by_index, *self.handshakes)

    def holds(self, index: bytes) -> bool:
        return index in self.links_by_index or index in self.handshakes

    def find_heard(self, boot: bytes) -> HeardNode | None:
        """What this interface has heard from the node with this instance id, if anything."""
        return self._heard_table.find(boot)

    # Pausing keep-alives

    def idle_links(self) -> IdleLinks | None:
        """Describe the links, or return None if there is more to do than send keep-alives."""
        links = {peer: idle for peer, link in self.links.items() if (idle := link.idle())}
        is_linking = any(self.handshakes) or self._candidates or not self.provider.is_idle
        return None if len(links) < len(self.links) or is_linking or self._has_news() else links

    def pause_keepalives(self, now: float) -> None:
        self._paused_at = now
        for link in self.links.values():
            link.pause_keepalives()

    def resume_keepalives(self, now: float) -> None:
        if self._paused_at is not None:
            seconds, self._paused_at = now - self._paused_at, None
            self._timer.postpone(now, seconds)
            self._heard_table.postpone(seconds)
            for link in self.links.values():
                link.resume_keepalives(now, seconds)

    def _has_news(self) -> bool:
        return bool(self.links) and self._beaconer.has_news()

    # Sending beacons and greetings

    def _discover(self, now: float) -> float:
        """Send a beacon or a crowd's next greeting, if one is due. Returns when the next is."""
        if self._paused_at is not None and not self._has_news():
            self.diagnosis.report_due_problems(now)
            return inf
        if not self.provider.is_idle:
            return inf  # more would only queue; the provider's own deadline covers this
        if now >= (beacon_at := self._beaconer.next_at(now)):
            self._review(now)
            if now >= self._beaconer.next_at(now):
                has_links = any(each.links for each in (self, *self.siblings))
                self._beaconer.broadcast(now, has_links=has_links)
            beacon_at = self._beaconer.next_at(now)
        if now >= (problems_at := self.diagnosis.due_at):
            self.diagnosis.report_due_problems(now)
        if not self._candidates:
            return beacon_at if beacon_at < problems_at else problems_at
        if now >= self._candidates.due_at(now) and (candidate := self._candidates.take(now)):
            self._answer(now, candidate, may_prompt=False)
        return min(beacon_at, problems_at, self._candidates.due_at(now))

    def _review(self, now: float) -> None:
        """Count the nodes on the channel, and forget the handshakes with those that have gone."""
        usual = self._timer.advertised_interval
        present = self._heard_table.present(now, usual)
        self._budget.note_nodes(max(len(present), len(self.links)))
        self.diagnosis.note_pace(usual, self._budget.handshake_rtt / 2)
        self.handshakes.expire(now, self._patience)
        state = DiscoveryState.NOBODY
        if self.links:
            may_leave = self._is_mobile and any(
                self._is_prompt(link.peer) for link in self.links.values()
            )
            state = DiscoveryState.CONTACT if may_leave else DiscoveryState.NEIGHBOURS
        elif any(heard.is_slow_to_answer(now) for heard in present):
            state = DiscoveryState.UNANSWERING
        self._timer.note_state(state)

    @property
    def _is_mobile(self) -> bool:
        return self._us.role is Role.MOBILE

    def _patience(self, boot: bytes) -> float:
        """How long a handshake with this boot may take."""
        heard = self._heard_table.find(boot)
        rtt = max((link.rtt for link in self.links.values() if link.peer.boot == boot), default=0.0)
        expected = REPLY_ROUND_TRIPS * max(rtt, self._budget.handshake_rtt)
        if not self._budget.measured_rate:  # no round trip has been seen here yet
            expected = max(expected, MAX_ROUND_TRIP_SECONDS)
        return max(heard.patience if heard else 0.0, expected)

    def _is_prompt(self, peer: Peer) -> bool:
        """Is a handshake with this node begun at once? A mobile's visit cannot wait for a turn."""
        are_few = self._budget.nodes <= self.provider.max_prompt_nodes
        return are_few or is_visit(self._us.role, peer.role)

    def _listed_indexes(self) -> list[bytes]:
        indexes = [i for each in (self, *self.siblings) for i in each.session_indexes()]
        return indexes[: self._max_links + MAX_HALF_OPEN]

    def _answer(self, now: float, candidate: Candidate, *, may_prompt: bool) -> None:
        """Greet a node or, if it is for that node to greet, prompt it with a beacon."""
        peer, address, key, heard = candidate
        if not self._heard_table.may_answer_beacon(now, heard, self._budget.handshake_rtt):
            return
        attempt = Attempt(heard.replies > 1, heard.is_slow_to_answer(now))
        if self._us.id < peer.id or not may_prompt:
            features = self._features(self._round_trips.echo(now))
            greeting = self.handshakes.initiate(now, peer.id, peer.boot, key, features)
            self._round_trips.note_sent(now, self._identity.last_serial, len(greeting))
            is_certified = self._identity.static_key(key) is not None
            introduction = self.handshakes.introduction(peer.id, is_certified=is_certified)
            self._send_handshake(
                now, address, greeting, attempt._replace(introduction=introduction)
            )
        elif not self._timer.is_in_flight(now):
            self._beaconer.send_to(now, address, attempt)
            self._timer.make_way(now)

    def _send_handshake(self, now: float, to: Address, data: bytes, attempt: Attempt) -> None:
        self.provider.send(now, to, data, attempt)
        if not self.links:
            self._timer.make_way(now)

    def _features(self, echo: RttEcho | None = None) -> bytes:
        return Features(True, self._budget.is_crowded, self._budget.measured_rate, echo).encode()

    def _take_echo(self, now: float, echo: RttEcho | None, size: int) -> None:
        """Measure the channel. The first measurement ends the waits for a slow one."""
        if echo and (rate := self._round_trips.rate_shown(now, echo, size)):
            is_first = not self._budget.known_rate
            self._budget.note_rate(rate)
            if is_first:
                self._timer.note_measured(now)
                self._heard_table.end_waits_by(now + self._budget.handshake_rtt)

    # Receiving beacons

    def _open_beacon(self, now: float, sender: Address, datagram: bytes) -> tuple[Beacon, bytes]:
        """Decrypt a beacon. Returns it, and the network key that decrypted it."""
        for key in self._identity.keys:
            try:
                return Beacon.open(key, datagram), key
            except RejectedError as rejected:
                if rejected.reason is not Drop.WRONG_KEY:
                    raise
        boot = boot_of(datagram)
        is_linked = any(link.peer.boot == boot for link in self.links.values())
        if is_linked or self.diagnosis.is_second_copy(now, boot):
            raise RejectedError(Drop.OTHER_KEY)
        # Keep our beacons frequent, so that the other node detects and reports the wrong key too.
        self._timer.note_activity(now)
        self.diagnosis.note_unreadable(now, boot, sender.host)
        raise RejectedError(Drop.WRONG_KEY)

    def _on_beacon(self, now: float, sender: Address, datagram: bytes) -> None:
        beacon, key = self._open_beacon(now, sender, datagram)
        peer = beacon.peer
        if peer.boot == self._us.boot:
            return  # our own broadcast
        self.diagnosis.note_readable(now, peer.boot)
        heard = self._heard_table.heard(peer.boot)
        if beacon.serial == heard.serials.highest:
            return  # a second copy: each beacon is sent over IPv4 and IPv6, and under each key
        if not heard.serials.add(beacon.serial):
            raise RejectedError(Drop.REPLAYED)
        self._budget.note_heard(now, len(datagram))
        self._take_echo(now, beacon.echo, len(datagram))
        if (link := self.links.get(peer.id)) and link.peer.boot != peer.boot:
            self._heard_table.note_gone(link.peer.boot)
        if is_new := heard.note_beacon(now, beacon.interval, self._timer.advertised_interval):
            self._review(now)
        is_left_to_sibling = self.siblings.is_left_to_sibling(now, beacon)
        self._duplicates.note_beacon(now, beacon)
        if link:
            is_same_boot = link.peer.boot == peer.boot
            would_end_link = not is_same_boot or link.is_left_out(beacon)
            if would_end_link and self._duplicates.should_ignore(now, link, peer):
                return
            if is_same_boot and self._keeps_link(now, link, beacon):
                return
        if is_left_to_sibling and peer.id not in self.links:
            self.diagnosis.note_left_to_sibling(now)
        elif self._may_link(now, beacon, is_new=is_new):
            self._check_space(peer.id)
            if self._identity.has_refused(peer.id):
                self.diagnosis.note_refused(now)
            else:
                self.diagnosis.note_reply(now, peer, is_unresponsive=heard.is_unresponsive(now))
            heard.keep_gossip(beacon.gossip)
            self._round_trips.note_heard(now, peer.boot, beacon.serial)
            candidate = Candidate(peer, sender, key, heard)
            if not self._is_prompt(peer):
                self._candidates.add(now, candidate)
                return
            if is_new:
                self._timer.note_newcomer(now)
            self._answer(now, candidate, may_prompt=True)

    def _may_link(self, now: float, beacon: Beacon, *, is_new: bool) -> bool:
        """May we link with the sender of this beacon? If not, record why."""
        peer = beacon.peer
        self._timer.note_activity(now)
        if peer.id == self._us.id:
            self.diagnosis.note_same_name(now, peer)
        elif not can_link(self._us.role, peer.role):
            self.diagnosis.note_wrong_role(now, peer, is_new=is_new)
        elif self._is_mobile and peer.role is Role.MOBILE and not beacon.meets_mobiles:
            # Release 0.1 would accept our greeting, and take the contact for a standing link.
            self.diagnosis.note_wrong_role(now, peer, is_new=False)
        else:
            return True
        return False

    def _keeps_link(self, now: float, link: L, beacon: Beacon) -> bool:
        """Handle a linked neighbour's beacon. Returns False if a new session is needed."""
        if link.is_left_out(beacon):
            self._duplicates.note_unlisted(link, beacon)
            self._end_link(now, link, CloseReason.FORGOT_US)
            return False
        if beacon.serial <= link.beacon_serial:
            return True
        link.note_beacon(now, beacon)
        if beacon.gossip:
            self._listener.gossip_received(now, link, beacon.gossip)
        if not (self._us.id < link.neighbour and link.session.needs_rekey(now)):
            return True
        # A crowd's sessions all grow old together, and none is in a hurry.
        return self._budget.is_crowded and not self._budget.afford_rekey(now)

    # Sessions

    def _on_greeting(self, now: float, sender: Address, datagram: bytes) -> None:
        greeting = self.handshakes.read_greeting(datagram, is_other=self._is_other_node)
        peer = greeting.hello.peer
        heard = self._heard_table.heard(peer.boot)
        if not heard.serials.add(greeting.hello.serial):
            raise RejectedError(Drop.REPLAYED)
        self._check_space(peer.id)
        self._take_echo(now, Features.decode(greeting.hello.parameters).echo, len(datagram))
        link = self.links.get(peer.id)
        if (
            link
            and not link.session.needs_rekey(now)
            and self._duplicates.should_ignore(now, link, peer)
        ):
            raise RejectedError(Drop.NO_SESSION)
        if self._us.id < peer.id and now < heard.reply_at and self.handshakes.has_greeted(peer.id):
            return  # the two greetings have crossed, and ours wins
        if self._heard_table.may_reply(now):
            self.handshakes.forget_greetings(peer.id)
            self._candidates.remove(peer.id)
            heard.note_greeting(now)
            self._round_trips.note_heard(now, peer.boot, greeting.hello.serial)
            attempt = Attempt(self.handshakes.has_welcomed(peer.id), heard.is_slow_to_answer(now))
            welcome = self.handshakes.respond(now, greeting, self._features())
            is_certified = bool(greeting.hello.static_key)
            introduction = self.handshakes.introduction(peer.id, is_certified=is_certified)
            self._send_handshake(now, sender, welcome, attempt._replace(introduction=introduction))

    def _is_other_node(self, boot: bytes) -> bool:
        """Is a greeting for this boot one that we have only overheard? With more than two nodes,
        it may be for one that is out of our range."""
        return self._budget.nodes > 2 or self._heard_table.find(boot) is not None

    def receive_welcome(self, now: float, sender: Address, datagram: bytes) -> None:
        """Finish a handshake that this interface initiated, and begin its link."""
        self._begin_link(now, sender, self.handshakes.read_welcome(now, datagram)).confirm(now)

    def receive_session_datagram(self, now: float, sender: Address, datagram: bytes) -> None:
        """Handle a session's datagram. The first datagram of a half-open session completes the
        handshake, and begins the link."""
        if not self.receive_batch(now, sender, [datagram]):
            established = self.handshakes.responded(session_index(datagram))
            established.session.open(datagram, peek=True)
            self._begin_link(now, sender, established)
            self.receive_batch(now, sender, [datagram])

    def receive_batch(self, now: float, sender: Address, batch: list[bytes]) -> bool:
        """Handle datagrams that all belong to one session. Returns False if no link on this
        interface has that session."""
        if not (link := self.links_by_index.get(session_index(batch[0]))):
            return False
        for message in link.receive(now, sender, batch):
            self._listener.message_received(now, link, message)
        if link.close_reason:
            self._end_link(now, link, link.close_reason)
        return True

    def _check_space(self, peer: NodeId) -> None:
        if len(self.links) >= self._max_links and peer not in self.links:
            raise RejectedError(Drop.TABLE_FULL)

    def _begin_link(self, now: float, address: Address, established: Established) -> L:
        """Create the link for a finished handshake. After a rekey, it replaces the old link."""
        peer = established.hello.peer
        self.handshakes.forget_peer(peer.id)
        self._candidates.remove(peer.id)
        self._check_space(peer.id)
        gossip = self._heard_table.heard(peer.boot).note_linked()
        self.diagnosis.note_linked()
        self._identity.note_linked(peer.id)
        self._round_trips.note_linked(peer.boot)
        old = self.links.get(peer.id)
        if old and old.peer.boot != peer.boot:
            self._duplicates.note_replaced(old)
            self._end_link(now, old, CloseReason.RESTARTED)
            old = None
        elif old:
            del self.links_by_index[old.session.index]
        self._budget.note_handshake(
            now - established.started_at,
            is_initiator=established.secrets.initiator == established.session.index,
            is_first=not self.links,
        )
        link = self.provider.make_link(
            now, established, address, is_contact=is_contact(self._us.role, peer.role)
        )
        link.note_roles(self._us.role)
        self.links[peer.id] = self.links_by_index[link.session.index] = link
        self._review(now)
        self.provider.links_changed(now, link)
        self._listener.link_began(now, link, replaces=old)
        if gossip:
            self._listener.gossip_received(now, link, gossip)
        return link

    def _end_link(self, now: float, link: L, why: CloseReason) -> None:
        del self.links[link.neighbour], self.links_by_index[link.session.index]
        if why in (CloseReason.RESTARTED, CloseReason.SILENT, CloseReason.SAID_GOODBYE):
            self._heard_table.note_gone(link.peer.boot)
        if not link.is_contact:
            self._timer.note_link_lost(now)
        self.beacon_soon(now)
        self._review(now)
        self.provider.links_changed(now, link)
        self._listener.link_ended(now, link, why)
