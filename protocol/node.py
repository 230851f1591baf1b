"""The interface between a node and its driver, which is the daemon or the simulator.

The driver reports any number of inputs, and then calls `poll` and acts on the output. It polls
again no later than `deadline`. `now` is in seconds, on any monotonic clock. If the output holds a
store request, the node makes no other until the driver passes the result to `store_finished`.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import inf
from typing import Any

from .common.address import Address
from .common.drops import Drop
from .common.events import CloseReason, NodeRevoked, NoLinkReason
from .common.names import NodeId, node_id
from .common.randomness import RandomBytes
from .common.settings import Role, Settings
from .custody.forwarder import ParcelForwarder
from .dispatch import Dispatch
from .forwarding.egress import Egress
from .forwarding.forwarder import PacketForwarder
from .forwarding.source_filter import SourceFilter
from .health import Health
from .link.idle import IdleLinks
from .link.neighbours import NeighbourTable
from .mobility.backlogs import BacklogView
from .mobility.mobile import MobileAgent
from .mobility.station import StationAgent
from .output import Output, OutputBuffer
from .radio.carrier import Carriers
from .radio.interface import RadioInterface
from .radio.provider import LinkProvider
from .radio.udp_provider import UdpProvider
from .routing.directory import Directory
from .routing.flooding import Flooding
from .routing.membership import Membership
from .routing.route_table import Reachability, Router
from .routing.survey import Survey
from .security.handshake import is_authentic_call
from .security.identity import Identity, Keys, key_fingerprint
from .security.rate_limit import RATE_LIMITED_KINDS, HandshakeRateLimiter
from .security.record import Record
from .security.session import Secrets, is_one_session
from .security.trust import Credential, Trust
from .serial.duty_cycle import AirtimeLedger
from .serial.provider import SerialProvider
from .stick_stop import StickStop
from .store_api import StoreResult
from .tunnel.demux import TunnelDemux
from .wire.codec import PATH_KIND, TUNNEL_KINDS, RejectedError
from .wire.packet import Packet
from .wire.train import TrainShape
from .wire.vitals import Vitals

LOCAL_DELIVERY_SECONDS = 0.5
"""How long a packet from this node's cluster (connected site) may wait for space in a slow
program's socket. A longer wait would build a standing queue, and a shorter one would drop more
packets in bursts."""


class Node:
    """One node's complete protocol state. It creates the parts and connects them."""

    def __init__(
        self,
        now: float,
        settings: Settings,
        keys: Keys,
        random: RandomBytes,
        credential: Credential | None = None,
    ) -> None:
        """With a credential, the first of `keys` must be its network key."""
        self.deadline = inf  # the latest time for the next poll
        self._settings = settings
        self._identity = Identity(settings, keys, random, credential)
        self._output = OutputBuffer()
        self._directory = Directory()
        self._membership = membership = Membership(self._identity, self._directory, self._output)
        self._saved_records: list[bytes] = []  # from the store, for a credential that comes later
        self._source_filter = SourceFilter(self._identity)
        self._survey = survey = Survey(now, settings, self._directory)
        self._flooding = Flooding(
            now, settings, self._identity, self._directory, survey, self._output
        )
        router = Router(self._directory, self._identity.peer.id)
        self._packets = PacketForwarder(settings, self._identity, router, self._output)
        self._parcels = ParcelForwarder(now, settings, router, survey, self._output)
        self.outlook = self._parcels.outlook  # when waiting files should arrive, and why they wait
        self._egress = Egress(self._output)
        self._neighbours = NeighbourTable()
        views = (self._directory, self._neighbours, self._packets, self._parcels, membership)
        self.health = Health(settings, *views, self._output)
        self.stick_stop = StickStop(
            self._identity, router, survey, self._flooding, self._parcels, self._output
        )
        self._visit_agent = agent = self._make_visit_agent(now)
        # After any call to `mobile_agent`, the driver must poll the node.
        self.mobile_agent = agent if isinstance(agent, MobileAgent) else None
        parts = (
            self._neighbours,
            survey,
            self._flooding,
            self._packets,
            self._parcels,
            self._egress,
            membership,
            self._source_filter,
        )
        self._dispatch = Dispatch(settings, *parts, agent, self._output)
        self._rate_limiter = HandshakeRateLimiter(keys[0])
        self._radios: dict[str, RadioInterface[Any]] = {}
        self._airtime: dict[str, AirtimeLedger] = {}  # by serial device; it outlasts an unplugging
        self._carriers = Carriers()
        self._demux = TunnelDemux(
            now, settings.tunnels, self._identity, self._output, self._dispatch
        )

    def _make_visit_agent(self, now: float) -> MobileAgent | StationAgent | None:
        """Make the agent that negotiates pick-ups when a mobile (data mule) visits a gateway. Only
        gateways, and mobiles that choose their own vehicle routes, have one."""
        backlogs = BacklogView(self._packets, self._parcels, self._directory)
        history, store_client = self._survey.history, self._parcels.store_client
        if itinerary := self._settings.itinerary:
            return MobileAgent(now, itinerary, backlogs, history, store_client, self._output)
        if self._settings.role is Role.GATEWAY:
            return StationAgent(now, backlogs, self._directory, history, self._output)
        return None

    # Inputs from the driver

    def interface_up(self, now: float, interface: str, mtu: int) -> None:
        """Start using an interface. Call this again whenever its MTU or addresses change."""
        radio = self._radios.get(interface) or self._carriers.came_up(now, interface)
        if radio and isinstance(radio.provider, UdpProvider) and radio.provider.mtu == mtu:
            self._radios[interface] = radio
            radio.resume_keepalives(now)
            radio.beacon_soon(now)
            return
        if radio:
            radio.close(now, CloseReason.MTU_CHANGED)
        rate, habits = self._given_rate(interface), self._carriers.habits(interface)
        self._add_radio(now, UdpProvider(now, interface, mtu, rate, habits, self._output))

    def serial_up(self, now: float, device: str) -> None:
        """Start using a serial port that the settings list, now that it is open."""
        self.interface_down(now, device)
        if kept := self._carriers.came_up(now, device):
            kept.close(now, CloseReason.INTERFACE_DOWN)
        settings = next(each for each in self._settings.serial_links if each.device == device)
        ledger = self._airtime.setdefault(device, AirtimeLedger())
        parts = (self._given_rate(device), ledger, self._identity.random, self._output)
        self._add_radio(now, SerialProvider(now, settings, *parts))

    def recall_airtime(self, now: float, device: str, spent: Iterable[tuple[float, float]]) -> None:
        """Count what a serial link sent before a restart against its duty cycle. Each row is the
        age of a transmission and its airtime, in seconds."""
        ledger = self._airtime[device] = AirtimeLedger()
        for age, seconds in sorted(spent, reverse=True):
            ledger.spend(now - max(age, 0.0), seconds)

    def _given_rate(self, interface: str) -> float:
        return dict(self._settings.rates).get(interface, 0.0)

    def _add_radio(self, now: float, provider: LinkProvider[Any]) -> None:
        parts = (self._identity, self._output, self._dispatch, self._radios.values())
        self._radios[provider.interface] = RadioInterface(now, provider, *parts)

    def interface_down(
        self, now: float, interface: str, why: CloseReason = CloseReason.INTERFACE_DOWN
    ) -> None:
        if radio := self._radios.pop(interface, None):
            self._carriers.went_down(now, radio, why)

    def reconfigure(
        self, now: float, settings: Settings, keys: Keys, credential: Credential | None = None
    ) -> None:
        """Apply new keys and settings. Only the tunnels, flow weights, subnets, `accept_from` and
        the settings of links may differ from the current settings. A rate, or a serial link's
        settings, apply once its interface next comes up.

        If the change ends a link, that link's unacknowledged packets return to their queues.
        """
        self._settings = settings
        old_keys, old_credential = self._identity.keys, self._identity.trust.credential
        self._identity.reconfigure(settings, keys, credential)
        if credential != old_credential:
            self._learn_saved_records()
            self._membership.credential_changed()
        if (keys, credential) != (old_keys, old_credential):
            self._flooding.trust_changed(now, (entry.id for entry in self._directory))
            self._carriers.expire(now, ends_all=True)
            for radio in self._radios.values():
                radio.keys_changed(now)
        self._demux.configure(now, settings.tunnels)
        self._packets.reconfigure(settings)
        self._survey.reconfigure(settings)
        self._flooding.reconfigure(now, settings)

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Pass the keys of all current and future sessions to `key_log`. None stops the logging."""
        self._identity.log_keys(key_log)
        if key_log:
            for link in (link for radio in self._radios.values() for link in radio.links.values()):
                key_log(link.secrets)
            for secrets in (s for tunnel in self._demux.tunnels for s in tunnel.secrets()):
                key_log(secrets)

    def datagram_received(self, now: float, interface: str, sender: Address, data: bytes) -> None:
        """Handle one datagram. `interface` is empty if no link or tunnel path is configured on the
        interface where it arrived."""
        try:
            if (kind := data[:1]) in RATE_LIMITED_KINDS:
                self._rate_limiter.admit(now, sender)
            if kind in TUNNEL_KINDS:
                self._demux.receive(now, interface, sender, data)
            elif radio := self._radios.get(interface):
                radio.receive(now, sender, data)
            else:
                raise RejectedError(Drop.INTERFACE_DOWN if interface else Drop.WRONG_INTERFACE)
        except RejectedError as rejected:
            self._output.drop(rejected.reason)

    def batch_received(
        self, now: float, interface: str, sender: Address, batch: list[bytes]
    ) -> None:
        """Handle datagrams that were received together (UDP GRO). If they all belong to one
        session, this is faster than handling them one by one."""
        if len(batch) > 1 and is_one_session(batch):
            receiver = self._demux if batch[0][0] == PATH_KIND else self._radios.get(interface)
            if receiver and receiver.receive_batch(now, sender, batch):
                return
        for data in batch:
            self.datagram_received(now, interface, sender, data)

    def bytes_received(self, now: float, device: str, data: bytes) -> None:
        """Handle what has been read from a serial port."""
        radio = self._radios.get(device)
        if radio and isinstance(radio.provider, SerialProvider):
            radio.provider.receive(now, data, radio)
        else:
            self._output.drop(Drop.INTERFACE_DOWN)

    def packet_received(self, now: float, packet: bytes, shape: TrainShape | None = None) -> None:
        """Accept an IP packet from this host. With `shape`, it is a train (a TSO super-packet)."""
        try:
            self._source_filter.check_local(packet)
        except RejectedError as rejected:
            self._output.drop(rejected.reason)
        else:
            self._packets.originate(now, packet, shape)

    def store_finished(self, now: float, result: StoreResult) -> None:
        """Handle the result of the outstanding store request."""
        if result.records:
            self._saved_records = result.records
            self._learn_saved_records()
        for entry in result.entries:
            try:
                self._flooding.restore(now, entry)
            except RejectedError:
                self._output.drop(Drop.DAMAGED)
        if result.is_reopened:
            self._survey.note_store_opened()
        if result.history:
            try:
                self._survey.restore(now, *result.history)
            except RejectedError:
                self._output.drop(Drop.DAMAGED)
        if result.logbook and self.mobile_agent:
            self.mobile_agent.restore(now, result.logbook)
        self._flooding.advertise_disk(is_degraded=result.is_disk_degraded)
        self._parcels.store_finished(now, result)

    def _learn_saved_records(self) -> None:
        for record in self._saved_records:
            with suppress(RejectedError):  # it is damaged, or of an earlier authority
                self._identity.learn([record])

    def learn(self, records: list[bytes]) -> int:
        """Take certificates and revocations from the operator, and return how many were new.
        Raises RejectedError unless this node's authority has signed them all."""
        return len(self._identity.learn(records))

    def _act_on_records(self, now: float, news: list[Record]) -> None:
        """Shut out the nodes whose certificates the new records have voided."""
        self._carriers.expire(now, ends_all=True)
        for radio in self._radios.values():
            radio.end_untrusted_links(now)
        for tunnel in self._demux.tunnels:
            tunnel.end_untrusted_link(now)
        self._flooding.trust_changed(now, (each.id for each in news))
        saved = set(self._saved_records)
        for record in (each for each in news if each.encoded not in saved):
            if not record.keys and self.trust.roster.is_revoked(record.id):
                self._output.emit(NodeRevoked(record.name))
                self._survey.history.forget(record.id)
                self._parcels.peer_revoked(now, record.id)

    def store_changed(self) -> None:
        """Note that the driver has added a file to the store, or cancelled one."""
        self._parcels.store_client.wake()

    def retire(self, now: float, name: str) -> None:
        """Tell the network that a mobile is gone for good. Raises ValueError, with the reason, if
        that cannot be so."""
        entry = self._directory.get(mobile := node_id(name))
        if entry is None:
            raise ValueError("no mobile of that name is known here")
        if entry.node.role is not Role.MOBILE:
            kind = "a gateway" if entry.node.role is Role.GATEWAY else "an ordinary node"
            raise ValueError(f"it is {kind}, not a mobile")
        if mobile == self._identity.peer.id:
            raise ValueError("that is this node")
        if any(link.neighbour == mobile for link in self._neighbours.links()):
            raise ValueError("it is in contact with this node now")
        self._survey.retire(now, mobile, entry.version[0])
        self._flooding.reconfigure(now, self._settings)

    def offer_vitals(self, now: float, vitals: Vitals) -> None:
        """Tell the node how its host is. Call this every few seconds; the node advertises it as
        often as the network can afford."""
        rates = (radio.provider.budget.rate for radio in self._radios.values() if radio.links)
        self._flooding.offer_vitals(now, vitals, rates)

    def dropped(self, reason: Drop, count: int = 1) -> None:
        """Add drops that happened in the driver to the node's drop counters."""
        self._output.drop(reason, count)

    def shut_down(self, now: float) -> Output:
        """Close all links, and return the last output. Queued packets are only in memory, so they
        are lost."""
        for radio in self._radios.values():
            radio.close(now, CloseReason.SHUTDOWN)
        self._radios.clear()
        self._carriers.expire(now, ends_all=True)
        for tunnel in self._demux.tunnels:
            tunnel.close(now, CloseReason.SHUTDOWN)
        self._egress.flush(inf)
        self._output.drop(Drop.SHUTDOWN, self._packets.queued())
        if self._settings.has_store:
            self._parcels.store_client.set_trust(self.trust)
            logbook = self.mobile_agent.save(now) if self.mobile_agent else b""
            if self._survey.history:
                self._parcels.store_client.save_history(self._survey.save(now))
            self._parcels.store_client.send_last_request(logbook)
        return self._output.take()

    # Skipping idle time, which only the simulator does

    def idle_links(self, interface: str) -> IdleLinks | None:
        """An interface's links, or None while it has more to do than send keep-alives."""
        if radio := self._radios.get(interface):
            return radio.idle_links()
        links: IdleLinks = {}
        for tunnel in self._demux.tunnels:
            if (idle := tunnel.idle_links(interface)) is None:
                return None
            links |= idle
        return links

    def pause_keepalives(self, now: float, interface: str) -> None:
        """Stop an idle interface's keep-alives, and take its neighbours to be still there.

        The driver must pause those neighbours too, and resume them all as soon as one sends
        anything. It must also poll now and then, for the reviews that count on beacons to wake the
        node.
        """
        if radio := self._radios.get(interface):
            radio.pause_keepalives(now)
        for tunnel in self._demux.tunnels:
            tunnel.set_paused(now, interface, is_paused=True)

    def resume_keepalives(self, now: float, interface: str) -> None:
        if radio := self._radios.get(interface):
            radio.resume_keepalives(now)
        for tunnel in self._demux.tunnels:
            tunnel.set_paused(now, interface, is_paused=False)

    # Polling and queries

    def poll(self, now: float) -> Output:
        """Run the timers, forward what can be sent, update `deadline`, and return the output."""
        if now >= self._carriers.due_at:
            self._carriers.expire(now)
        if news := self._membership.take_news():
            self._act_on_records(now, news)
        self._membership.flush(now)
        tunnels = self._demux.tunnels
        for tunnel in tunnels:
            tunnel.prepare(now)
        self._flooding.advertise_metrics(self._packets.metrics, self._parcels.metrics)
        flooding_at = self._flooding.flush(now)
        self._survey.send_probes()
        visits_at = self._visit_agent.flush(now) if self._visit_agent else inf
        deadlines = [flooding_at, visits_at, self._egress.flush(now), self._packets.forward(now)]
        if self._settings.has_store:
            self._parcels.store_client.set_trust(self._identity.trust)
            if self._directory.changed:
                self._save_directory(now)
            if now >= self._survey.save_at:
                self._parcels.store_client.save_history(self._survey.save(now))
            deadlines += self._parcels.forward(now), self._survey.save_at
        # Links are flushed last, so that their ACKs report the queue lengths after forwarding.
        for radio in self._radios.values():
            deadlines.append(radio.flush(now))
        for tunnel in tunnels:
            deadlines.append(tunnel.flush(now))
        self.deadline = min(self._carriers.due_at, *deadlines)
        return self._output.take()

    def deliver_by(self, packet: Packet) -> float:
        """The time until which a received packet may wait for a slow program to read it."""
        if self._packets.reachability(packet.origin) is Reachability.CONNECTED:
            return packet.queued_at + LOCAL_DELIVERY_SECONDS
        return packet.expires

    def trouble(self, now: float, interface: str) -> NoLinkReason | None:
        """Why an interface that is up has no link, or None."""
        radio = self._radios.get(interface)
        return radio.diagnosis.trouble(now) if radio and not radio.links else None

    def interface_status(self, now: float, interface: str) -> dict[str, Any]:
        """What is known of the channel of an interface that is up, for the status."""
        radio = self._radios.get(interface)
        return radio.provider.status(now) if radio else {}

    def tunnel_ends(self) -> set[str]:
        """The remote hosts of all tunnel paths."""
        return {host for tunnel in self._demux.tunnels for host in tunnel.remote_hosts()}

    @property
    def keys(self) -> Keys:
        return self._identity.keys

    @property
    def trust(self) -> Trust:
        return self._identity.trust

    def is_authentic_call(self, datagram: bytes) -> bool:
        """Is this a tunnel's handshake initiation under one of our network keys?"""
        return is_authentic_call(self._identity, datagram)

    def knows(self, node: NodeId) -> bool:
        """Whether a node has an entry in the directory (link-state database), or a record."""
        return self._directory.get(node) is not None or node in self.trust.roster.latest

    def waiting(self, header: bytes) -> int:
        """How many local packets of one flow are queued here. `header` is the start of any packet
        of that flow."""
        return self._packets.waiting(header)

    def queued(self) -> int:
        """The total number of packets and file chunks that this node holds."""
        return self._packets.queued() + self._parcels.queued()

    @property
    def drops(self) -> dict[Drop, int]:
        return self._output.drops

    def status(self, now: float) -> dict[str, Any]:
        chunks = self._parcels.lengths()
        lengths = Counter(self._packets.lengths()) + Counter(chunks)
        queued_bytes = self._parcels.queued_bytes()
        store = self._parcels.store_client.status() | {"chunks": chunks}
        return {
            "version": 1,
            "name": self._settings.name,
            "role": str(self._settings.role),
            "cluster": self._settings.cluster or None,
            "mode": str(self._settings.mode),
            "keys": [key_fingerprint(key).hex() for key in self.keys],
            "identity": self._membership.status(),
            "accept_from": None if (names := self._settings.accept_from) is None else list(names),
            "neighbours": self._neighbours.status(now, self._survey.rate),
            "contacts": self._survey.contacts_status(now),
            "queues": [
                {"destination": name, "packets": packets}
                | ({"bytes": queued_bytes[name]} if name in chunks else {})
                for name, packets in sorted(lengths.items())
            ],
            "tolls": self._packets.tolls(),
            "store": store if self._settings.has_store else None,
            "drops": {str(reason): count for reason, count in sorted(self.drops.items())},
            "tunnels": [tunnel.status(now) for tunnel in self._demux.tunnels],
            "mobility": self._visit_agent.status() or None if self._visit_agent else None,
            "directory": self.health.known_nodes(),
        }

    def _save_directory(self, now: float) -> None:
        """Queue the changed link-state advertisements to be saved on disk. Otherwise a mobile (data
        mule) that is switched off on every trip could never carry them from one site to another."""
        for node, entry in self._directory.take_changed():
            self._parcels.store_client.save_entry(node, entry.encode(now) if entry else None)
