"""One whole node, as its drivers see it.

A driver tells the node what has happened, as many things as it likes, and then calls `poll` and
acts on the output. It polls again by `deadline`. `now` is seconds on any clock that never jumps.
A batch in the output is for the store, and the node sends no other until `store_answered`.
"""

from collections import Counter
from collections.abc import Callable
from math import inf
from typing import Any

from .common.address import Address
from .common.drops import Drop
from .common.events import CloseReason, NoLinkReason
from .common.names import NodeId
from .common.randomness import RandomBytes
from .common.settings import Role, Settings
from .custody.forwarder import ParcelForwarder
from .dispatch import Dispatch
from .forwarding.egress import Egress
from .forwarding.forwarder import PacketForwarder
from .health import Health
from .link.neighbours import NeighbourTable
from .mobility.backlogs import BacklogView
from .mobility.mobile import MobileAgent
from .mobility.station import StationAgent
from .output import Output, OutputBuffer
from .radio.interface import RadioInterface
from .routing.directory import Directory
from .routing.flooding import Flooding
from .security.identity import Identity, Keys, key_fingerprint
from .security.rate_limit import RATE_LIMITED_KINDS, HandshakeRateLimiter
from .security.session import Secrets, is_one_session
from .store_api import StoreResult
from .tunnel.demux import TunnelDemux
from .wire.codec import PATH_KIND, TUNNEL_KINDS, RejectedError
from .wire.packet import Packet
from .wire.train import TrainShape

LOCAL_HANDOVER_SECONDS = 0.5
"""How long a packet from our own cluster waits for a slow program. Longer would be a queue."""


class Node:
    def __init__(self, now: float, settings: Settings, keys: Keys, random: RandomBytes) -> None:
        self.deadline = inf
        self._settings = settings
        self._identity = Identity(settings, keys, random)
        self._output = OutputBuffer()
        self._directory = Directory()
        self._flooding = Flooding(now, settings, self._identity, self._directory, self._output)
        self._packets = PacketForwarder(settings, self._identity, self._directory, self._output)
        self._parcels = ParcelForwarder(
            now, self._identity.peer.id, settings.quota_bytes, self._directory, self._output
        )
        self._egress = Egress(self._output)
        self._neighbours = NeighbourTable()
        self.health = Health(
            settings, self._directory, self._neighbours, self._packets, self._parcels, self._output
        )
        self._visit_agent = agent = self._make_visit_agent(now)
        # A driver that asks the mobile's agent anything must poll the node afterwards.
        self.mobile_agent = agent if isinstance(agent, MobileAgent) else None
        parts = (self._neighbours, self._flooding, self._packets, self._parcels, self._egress)
        self._dispatch = Dispatch(settings, *parts, agent, self._output)
        self._rate_limiter = HandshakeRateLimiter(keys[0])
        self._radios: dict[str, RadioInterface] = {}
        self._demux = TunnelDemux(
            now, settings.tunnels, self._identity, self._output, self._dispatch
        )

    def _make_visit_agent(self, now: float) -> MobileAgent | StationAgent | None:
        """Our side of the visits of a mobile that chooses its routes, if our role has one."""
        backlogs = BacklogView(self._packets, self._parcels, self._directory)
        history, store_client = self._flooding.contact_history, self._parcels.store_client
        if itinerary := self._settings.itinerary:
            return MobileAgent(now, itinerary, backlogs, history, store_client, self._output)
        if self._settings.role is Role.GATEWAY:
            return StationAgent(now, backlogs, self._directory, history, self._output)
        return None

    # What the driver tells

    def interface_up(self, now: float, interface: str, mtu: int) -> None:
        """Also to be told when an interface that is up changes its MTU or addresses."""
        radio = self._radios.get(interface)
        if radio and radio.mtu == mtu:
            radio.beacon_soon(now)
            return
        if radio:
            radio.close(now, CloseReason.MTU_CHANGED)
        self._radios[interface] = RadioInterface(
            now, interface, mtu, self._identity, self._output, self._dispatch, self._radios.values()
        )

    def interface_down(
        self, now: float, interface: str, why: CloseReason = CloseReason.INTERFACE_DOWN
    ) -> None:
        if radio := self._radios.pop(interface, None):
            radio.close(now, why)

    def reconfigure(self, now: float, settings: Settings, keys: Keys) -> None:
        """Only tunnels, weights, subnets and keys may differ. What a link that ends for it has not
        yet handed over returns to the queues, as always."""
        self._settings = settings
        if keys != self._identity.keys:
            self._identity.change_keys(keys)
            for radio in self._radios.values():
                radio.keys_changed(now)
        self._demux.configure(now, settings.tunnels)
        self._packets.reconfigure(settings)
        self._flooding.reconfigure(now, settings)

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Have it told the keys of the sessions that there are, and of all to come."""
        self._identity.log_keys(key_log)
        if key_log:
            for link in (link for radio in self._radios.values() for link in radio.links.values()):
                key_log(link.secrets)
            for secrets in (s for tunnel in self._demux.tunnels for s in tunnel.secrets()):
                key_log(secrets)

    def datagram_received(self, now: float, interface: str, sender: Address, data: bytes) -> None:
        """`interface` is empty for one that is none of this node's links, nor a path's."""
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
        """Datagrams that came together. Those of one session cost less so than one by one."""
        if len(batch) > 1 and is_one_session(batch):
            end = self._demux if batch[0][0] == PATH_KIND else self._radios.get(interface)
            if end and end.receive_batch(now, sender, batch):
                return
        for data in batch:
            self.datagram_received(now, interface, sender, data)

    def packet_received(self, now: float, packet: bytes, shape: TrainShape | None = None) -> None:
        """An IP packet from this host, or a train of that shape."""
        self._packets.originate(now, packet, shape)

    def store_finished(self, now: float, result: StoreResult) -> None:
        for entry in result.entries:
            try:
                self._flooding.restore(now, entry)
            except RejectedError:
                self._output.drop(Drop.DAMAGED)
        if result.logbook and self.mobile_agent:
            self.mobile_agent.restore(now, result.logbook)
        self._flooding.advertise_disk(is_degraded=result.is_disk_degraded)
        self._parcels.store_finished(now, result)

    def store_changed(self) -> None:
        """The driver has put a file into the store, or cancelled one."""
        self._parcels.store_client.wake()

    def dropped(self, reason: Drop, count: int = 1) -> None:
        """A drop of the driver's own, to be counted with the rest."""
        self._output.drop(reason, count)

    def shut_down(self, now: float) -> Output:
        """Say goodbye. Packets live in memory, so those still here are lost."""
        for radio in self._radios.values():
            radio.close(now, CloseReason.SHUTDOWN)
        self._radios.clear()
        for tunnel in self._demux.tunnels:
            tunnel.close(now, CloseReason.SHUTDOWN)
        self._egress.flush(inf)
        self._output.drop(Drop.SHUTDOWN, self._packets.queued())
        if self._settings.has_store:
            logbook = self.mobile_agent.save(now) if self.mobile_agent else b""
            self._parcels.store_client.send_last_request(logbook)
        return self._output.take()

    # What the driver asks

    def poll(self, now: float) -> Output:
        tunnels = self._demux.tunnels
        for tunnel in tunnels:
            tunnel.prepare(now)
        self._flooding.advertise_metrics(self._packets.metrics)
        self._flooding.flush(now)
        visits_at = self._visit_agent.flush(now) if self._visit_agent else inf
        deadlines = [visits_at, self._egress.flush(now), self._packets.forward(now)]
        if self._settings.has_store:
            if self._directory.changed:
                self._save_directory(now)
            deadlines.append(self._parcels.forward(now))
        # Last, so that ACKs report the queues as they stand after forwarding.
        for radio in self._radios.values():
            deadlines.append(radio.flush(now))
        for tunnel in tunnels:
            deadlines.append(tunnel.flush(now))
        self.deadline = min(deadlines)
        return self._output.take()

    def deliver_by(self, packet: Packet) -> float:
        """Until when a packet that has arrived is worth keeping for a program that is slow."""
        if self._packets.reachability(packet.origin) == "connected":
            return packet.queued_at + LOCAL_HANDOVER_SECONDS
        return packet.expires

    def trouble(self, now: float, interface: str) -> NoLinkReason | None:
        """Why an interface that is up has no link."""
        radio = self._radios.get(interface)
        return radio.diagnosis.trouble(now) if radio and not radio.links else None

    def obstacle(self, destination: NodeId) -> str | None:
        """Why files for a node cannot leave just now."""
        return self._parcels.obstacle(destination)

    def tunnel_ends(self) -> set[str]:
        """The hosts to which paths lead."""
        return {host for tunnel in self._demux.tunnels for host in tunnel.remote_hosts()}

    @property
    def keys(self) -> Keys:
        return self._identity.keys

    def knows(self, node: NodeId) -> bool:
        return self._directory.get(node) is not None

    def waiting(self, header: bytes) -> int:
        """How many of this host's packets wait here, of the flow that a packet's headers name."""
        return self._packets.waiting(header)

    def queued(self) -> int:
        """All packets and chunks."""
        return self._packets.queued() + self._parcels.queued()

    @property
    def drops(self) -> dict[Drop, int]:
        return self._output.drops

    def status(self, now: float) -> dict[str, Any]:
        chunks = self._parcels.lengths()
        lengths = Counter(self._packets.lengths()) + Counter(chunks)
        store = self._parcels.store_client.status() | {"chunks": chunks}
        return {
            "version": 1,
            "name": self._settings.name,
            "role": str(self._settings.role),
            "cluster": self._settings.cluster or None,
            "mode": str(self._settings.mode),
            "keys": [key_fingerprint(key).hex() for key in self.keys],
            "neighbours": self._neighbours.status(now),
            "queues": [
                {"destination": name, "packets": packets}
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
        """So that a mobile which is switched off on every trip still carries word of the others."""
        for node, entry in self._directory.take_changed():
            self._parcels.store_client.save_entry(node, entry.encode(now) if entry else None)
