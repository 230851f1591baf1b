"""One interface: it beacons, finds neighbours, and keeps a link with each.

Of two neighbours, the one with the lower id greets. The other answers a stranger's beacon with a
beacon of its own, so whichever hears first, a session follows at once and only one.

Two of our interfaces may be on one LAN, as a cable and Wi-Fi often are. They find that out when
both hear one beacon, and are then *siblings*. They keep one link with its sender between them, and
each lists the other's sessions in its beacons, so that the neighbour need not know.
"""

from collections.abc import Collection
from math import inf

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CloseReason
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role, can_link, is_contact
from ferryd.protocol.link.base import LinkListener
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.link.heard import HeardTable
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import MAX_HALF_OPEN, Established, Handshakes
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.security.session import INDEX_BYTES, session_index
from ferryd.protocol.wire.codec import (
    IP_AND_UDP_BYTES,
    MAGIC,
    MAX_DATAGRAM_BYTES,
    PREAMBLE_BYTES,
    SESSION_KIND,
    VERSION,
    DatagramKind,
    RejectedError,
)

from .beacon import Beacon, boot_of, session_mark
from .diagnosis import Diagnosis
from .duplicates import DuplicateDetector
from .link import RadioLink

MAX_LINKS = 64

FIRST_BEACON_SECONDS = 0.05
"""After any change. The interval then doubles, up to one of these:"""
MOBILE_BEACON_SECONDS = 0.2
ALERT_BEACON_SECONDS = 0.4
"""With no neighbour, a neighbour lately lost, or packets queued."""
SETTLED_BEACON_SECONDS = 3.0
"""Otherwise. From there it grows with the time since anything changed or any stranger was heard:"""
CALM_SHARE = 1 / 32
SLOWEST_BEACON_SECONDS = 60.0
"""Only an idle link is left to beacons. One that is used finds out at once if it is dead."""
ALERT_AFTER_LOSS_SECONDS = 60.0


class RadioInterface:
    def __init__(
        self,
        now: float,
        interface: str,
        mtu: int,
        identity: Identity,
        output: OutputBuffer,
        host: LinkListener,
        radios: Collection["RadioInterface"],
    ) -> None:
        """`radios` is a live view of all that the node has."""
        self.interface = interface
        self.mtu = mtu
        self.links: dict[NodeId, RadioLink] = {}
        self.diagnosis = Diagnosis(now, interface, output)
        self._by_index: dict[bytes, RadioLink] = {}
        self._identity = identity
        self._us = identity.peer
        self._output = output
        self._listener = host
        self._datagram_bytes = min(mtu - IP_AND_UDP_BYTES, MAX_DATAGRAM_BYTES)
        # Every session's mark must fit in a beacon, beside the longest name.
        self._max_links = min(MAX_LINKS, self._datagram_bytes // 4 - MAX_HALF_OPEN)
        self._handshakes = Handshakes(identity, self._datagram_bytes)
        self._heard_table = HeardTable()
        self._duplicates = DuplicateDetector(interface, output)
        self._radios = radios
        self._siblings: list[RadioInterface] = []  # those of them that are on one LAN with this
        self._contention = ChannelContention()
        self._alert_until = -inf
        self._calm_since = now
        self._interval = FIRST_BEACON_SECONDS
        self._beacon_at = now

    def hurry(self, now: float) -> None:
        """Something has changed: beacon soon, and often for a while."""
        self._interval = FIRST_BEACON_SECONDS
        self._stir(now, FIRST_BEACON_SECONDS)

    def _stir(self, now: float, within: float = SETTLED_BEACON_SECONDS) -> None:
        self._calm_since = now
        self._beacon_at = min(self._beacon_at, now + within)

    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""
        if now >= self._contention.due_at:
            self._contention.flush(now, self.links.values())
        deadline = self._contention.due_at
        for link in tuple(self.links.values()):
            if link.needs_flush or link.due_at <= now:
                link.flush(now, self._listener.report)
                if link.close_reason:
                    self._end(now, link, link.close_reason)
                    deadline = now  # its packets need another way
            if link.due_at < deadline:
                deadline = link.due_at
        if now >= self._beacon_at:
            self._broadcast(now)
        return deadline if deadline < self._beacon_at else self._beacon_at

    def close(self, now: float, why: CloseReason) -> None:
        for link in list(self.links.values()):
            if why in (CloseReason.SHUTDOWN, CloseReason.RECONFIGURED):
                link.say_goodbye()
            self._end(now, link, why)
        for sibling in self._siblings:
            sibling._siblings.remove(self)
            sibling.hurry(now)

    def keys_changed(self, now: float) -> None:
        """No session outlives the key that it was made with."""
        self._handshakes.clear()
        for link in list(self.links.values()):
            if link.secrets.keys.psk not in self._identity.keys:
                link.say_goodbye()
                self._end(now, link, CloseReason.RECONFIGURED)
        self.hurry(now)

    def receive(self, now: float, sender: Address, datagram: bytes) -> None:
        """Raises RejectedError, having answered nothing, if the datagram is not acceptable."""
        if datagram and datagram[0] == SESSION_KIND:
            self._holder(session_index(datagram))._on_session(now, sender, datagram)
            return
        if len(datagram) < PREAMBLE_BYTES or datagram[1:3] != MAGIC:
            raise RejectedError
        if datagram[3] != VERSION:
            self._stir(now)
            self.diagnosis.other_version(now, sender.host, datagram[3])
            raise RejectedError(Drop.OTHER_VERSION)
        match datagram[0]:
            case DatagramKind.BEACON:
                self._on_beacon(now, sender, *self._open_beacon(now, sender, datagram))
            case DatagramKind.GREETING:
                self._on_greeting(now, sender, datagram)
            case DatagramKind.WELCOME:
                radio = self._holder(datagram[PREAMBLE_BYTES : PREAMBLE_BYTES + INDEX_BYTES])
                radio._begin(now, sender, radio._handshakes.read_welcome(now, datagram))
            case _:
                raise RejectedError

    def _holder(self, index: bytes) -> "RadioInterface":
        """Linux answers ARP for any of its addresses on any interface, so what is meant for one
        sibling may come to another."""
        for sibling in self._siblings:
            if index in sibling._by_index or index in sibling._handshakes:
                return sibling
        return self

    # Beacons

    def _broadcast(self, now: float) -> None:
        self._handshakes.expire(now)
        self.diagnosis.review(now)
        backlogs = self._listener.backlogs()
        if self._us.role is Role.MOBILE:
            slowest = MOBILE_BEACON_SECONDS
        elif (
            backlogs
            or not any(each.links for each in (self, *self._siblings))
            or now < self._alert_until
        ):
            slowest = ALERT_BEACON_SECONDS
        else:
            calm = CALM_SHARE * (now - self._calm_since)
            slowest = min(max(calm, SETTLED_BEACON_SECONDS), SLOWEST_BEACON_SECONDS)
        self._interval = min(2 * self._interval, slowest)
        jitter = self._identity.random(1)[0] / 1024  # up to a quarter, so that nodes drift apart
        self._beacon_at = now + self._interval * (1 - jitter)
        self._send_beacon(None, backlogs)

    def _send_beacon(self, to: Address | None, backlogs: dict[NodeId, int]) -> None:
        indexes = [
            i for each in (self, *self._siblings) for i in (*each._by_index, *each._handshakes)
        ]
        marks = tuple(map(session_mark, indexes[: self._max_links + MAX_HALF_OPEN]))
        beacon = Beacon(self._us, self._identity.next_serial(), self._interval, marks, backlogs)
        for key in self._identity.keys:
            self._output.send(self.interface, to, beacon.seal(key, self._datagram_bytes))

    def _open_beacon(self, now: float, sender: Address, datagram: bytes) -> tuple[Beacon, bytes]:
        """With the key that opens it."""
        for key in self._identity.keys:
            try:
                return Beacon.open(key, datagram), key
            except RejectedError as rejected:
                if rejected.reason is not Drop.WRONG_KEY:
                    raise
        boot = boot_of(datagram)
        is_linked = any(link.peer.boot == boot for link in self.links.values())
        if is_linked or self.diagnosis.is_twin(now, boot):
            raise RejectedError(Drop.OTHER_KEY)
        self._stir(now)  # so that it hears us often enough to say why, too
        self.diagnosis.unreadable(now, boot, sender.host)
        raise RejectedError(Drop.WRONG_KEY)

    def _on_beacon(self, now: float, sender: Address, beacon: Beacon, key: bytes) -> None:
        peer = beacon.peer
        if peer.boot == self._us.boot:
            return  # our own broadcast
        self.diagnosis.readable(now, peer.boot)
        heard = self._heard_table.heard(peer.boot)
        if beacon.serial == heard.serials.highest:
            return  # its twin: a beacon goes out over both IPv4 and IPv6, and under each key
        if not heard.serials.add(beacon.serial):
            raise RejectedError(Drop.REPLAYED)
        is_new = heard.note_beacon(now, beacon.interval)
        is_left_to_sibling = len(self._radios) > 1 and self._is_left_to_sibling(beacon)
        self._duplicates.heard(now, beacon)
        if link := self.links.get(peer.id):
            is_same = link.peer.boot == peer.boot
            if (not is_same or link.is_left_out(beacon)) and self._duplicates.rebuffs(
                now, link, peer
            ):
                return
            if is_same and self._keeps_link(now, link, beacon):
                return
        if is_left_to_sibling and peer.id not in self.links:
            self.diagnosis.left_to_sibling(now)
            return
        self._stir(now)
        if peer.id == self._us.id:
            self.diagnosis.namesake(now, peer)
        elif not can_link(self._us.role, peer.role):
            self.diagnosis.wrong_role(now, peer, is_new=is_new)
        elif self._heard_table.may_answer_beacon(now, heard):
            self._check_space(peer.id)
            self.diagnosis.answering(now, peer, in_vain=heard.is_deaf)
            if is_new:
                self.hurry(now)
            if self._us.id < peer.id:
                greeting = self._handshakes.initiate(now, peer.id, peer.boot, key)
                self._output.send(self.interface, sender, greeting)
            else:
                self._send_beacon(sender, self._listener.backlogs())

    def _is_left_to_sibling(self, beacon: Beacon) -> bool:
        """Is another of our interfaces linked with its sender, or did one hear it first?"""
        is_left = False
        for other in self._radios:
            if other is self or not (heard := other._heard_table.find(beacon.peer.boot)):
                continue
            link = other.links.get(beacon.peer.id)
            is_linked = link and link.peer.boot == beacon.peer.boot and link.is_listed(beacon)
            if is_linked or heard.serials.has_come(beacon.serial):
                is_left |= bool(is_linked) or not heard.is_deaf
                if other not in self._siblings:
                    self._siblings.append(other)
                    other._siblings.append(self)
        return is_left

    def _keeps_link(self, now: float, link: RadioLink, beacon: Beacon) -> bool:
        """Act on a linked neighbour's beacon. Returns False if a new session is called for."""
        if link.is_left_out(beacon):
            self._duplicates.disowned(link, beacon)
            self._end(now, link, CloseReason.FORGOT_US)
            return False
        if beacon.serial <= link.beacon_serial:
            return True
        link.note_beacon(now, beacon)
        return not (self._us.id < link.neighbour and link.session.needs_rekey(now))

    # Sessions

    def _on_greeting(self, now: float, sender: Address, datagram: bytes) -> None:
        greeting = self._handshakes.read_greeting(datagram)
        peer = greeting.hello.peer
        if not self._heard_table.heard(peer.boot).serials.add(greeting.hello.serial):
            raise RejectedError(Drop.REPLAYED)
        self._check_space(peer.id)
        link = self.links.get(peer.id)
        if link and not link.session.needs_rekey(now) and self._duplicates.rebuffs(now, link, peer):
            raise RejectedError(Drop.NO_SESSION)
        if self._heard_table.may_reply(now):
            self._output.send(self.interface, sender, self._handshakes.respond(now, greeting))

    def _on_session(self, now: float, sender: Address, datagram: bytes) -> None:
        if not self.receive_batch(now, sender, [datagram]):
            established = self._handshakes.responded(session_index(datagram))
            established.session.open(datagram, is_trial=True)
            self._begin(now, sender, established)
            self.receive_batch(now, sender, [datagram])

    def receive_batch(self, now: float, sender: Address, batch: list[bytes]) -> bool:
        """Datagrams that bear one index. Returns False if no link has that."""
        if not (link := self._by_index.get(session_index(batch[0]))):
            return False
        for message in link.receive(now, sender, batch):
            self._listener.message_received(now, link, message)
        if link.close_reason:
            self._end(now, link, link.close_reason)
        return True

    def _check_space(self, peer: NodeId) -> None:
        if len(self.links) >= self._max_links and peer not in self.links:
            raise RejectedError(Drop.TABLE_FULL)

    def _begin(self, now: float, address: Address, established: Established) -> RadioLink:
        peer = established.hello.peer
        self._handshakes.settle(peer.id)
        self._check_space(peer.id)
        self._heard_table.heard(peer.boot).start_afresh()
        self.diagnosis.linked()
        old = self.links.get(peer.id)
        if old and old.peer.boot != peer.boot:
            self._duplicates.replaced(old)
            self._end(now, old, CloseReason.RESTARTED)
            old = None
        elif old:
            del self._by_index[old.session.index]
        link = RadioLink(
            now,
            established,
            self.interface,
            address,
            self._datagram_bytes,
            self._output,
            self._contention,
            is_contact=is_contact(self._us.role, peer.role),
        )
        self.links[peer.id] = self._by_index[link.session.index] = link
        self._contention.neighbours_changed(now)
        self._listener.link_began(now, link, replaces=old)
        return link

    def _end(self, now: float, link: RadioLink, why: CloseReason) -> None:
        del self.links[link.neighbour], self._by_index[link.session.index]
        if not link.is_contact:
            self._alert_until = now + ALERT_AFTER_LOSS_SECONDS
        self.hurry(now)
        self._contention.neighbours_changed(now)
        self._listener.link_ended(now, link, why)
