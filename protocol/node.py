"""One whole node, as its drivers see it.

A driver tells the node what has happened, as many things as it likes, and then calls `poll` and
acts on the output. It polls again by `deadline`. `now` is seconds on any clock that never jumps.
A batch in the output is for the store, and the node sends no other until `store_answered`.
"""

from collections import Counter
from collections.abc import Callable
from math import inf
from typing import Any

from ferryd.protocol.common.randomness import RandomBytes

from .common.address import Address
from .common.drops import Drop
from .common.events import Parting, Trouble
from .common.names import NodeId
from .common.settings import Role, Settings
from .custody.forwarder import Freight
from .dispatch import Dispatch
from .forwarding.egress import Arrivals
from .forwarding.forwarder import Router
from .health import Checkup
from .link.neighbours import Neighbours
from .mobility.backlogs import Stowage
from .mobility.mobile import Helm
from .mobility.station import Station
from .output import Outbox, Output
from .radio.interface import Radio
from .routing.directory import Directory
from .routing.flooding import Gossip
from .security.identity import Identity, Keys, key_mark
from .security.rate_limit import COSTLY_KINDS, Turnstile
from .security.session import Secrets, is_one_session
from .store_api import Batch, Outcome
from .tunnel.demux import Switchboard
from .wire.codec import PATH_KIND, TUNNEL_KINDS, RejectedError
from .wire.packet import Packet
from .wire.train import Shape

LOCAL_HANDOVER_SECONDS = 0.5
"""How long a packet from our own cluster waits for a slow program. Longer would be a queue."""


class Node:
    def __init__(self, now: float, settings: Settings, keys: Keys, random: RandomBytes) -> None:
        self.deadline = inf
        self._settings = settings
        self._identity = Identity(settings, keys, random)
        self._outbox = Outbox()
        self._directory = Directory()
        self._gossip = Gossip(now, settings, self._identity, self._directory, self._outbox)
        self._router = Router(settings, self._identity, self._directory, self._outbox)
        self._freight = Freight(
            now, self._identity.peer.id, settings.quota_bytes, self._directory, self._outbox
        )
        self._arrivals = Arrivals(self._outbox)
        self._neighbours = Neighbours()
        self.checkup = Checkup(
            settings, self._directory, self._neighbours, self._router, self._freight, self._outbox
        )
        parts = (self._neighbours, self._gossip, self._router, self._freight, self._arrivals)
        self._dispatch = host = Dispatch(settings, *parts, self._outbox)
        self._turnstile = Turnstile(keys[0])
        self._radios: dict[str, Radio] = {}
        self._switchboard = Switchboard(now, settings.tunnels, self._identity, self._outbox, host)
        self.helm: Helm | None = None  # what a driver asks through it calls for a poll as well
        stowage = Stowage(self._router, self._freight, self._directory)
        timetable, depot = self._gossip.timetable, self._freight.depot
        if itinerary := settings.itinerary:
            host.calls = self.helm = Helm(now, itinerary, stowage, timetable, depot, self._outbox)
        elif settings.role is Role.GATEWAY:
            host.calls = Station(now, stowage, self._directory, timetable, self._outbox)

    # What the driver tells

    def interface_up(self, now: float, interface: str, mtu: int) -> None:
        """Also to be told when an interface that is up changes its MTU or addresses."""
        radio = self._radios.get(interface)
        if radio and radio.mtu == mtu:
            radio.hurry(now)
            return
        if radio:
            radio.close(now, Parting.MTU_CHANGED)
        self._radios[interface] = Radio(
            now, interface, mtu, self._identity, self._outbox, self._dispatch, self._radios.values()
        )

    def interface_down(
        self, now: float, interface: str, why: Parting = Parting.INTERFACE_DOWN
    ) -> None:
        if radio := self._radios.pop(interface, None):
            radio.close(now, why)

    def reconfigure(self, now: float, settings: Settings, keys: Keys) -> None:
        """Only tunnels, weights, subnets and keys may differ. What a link that ends for it has not
        yet handed over returns to the queues, as always."""
        self._settings = settings
        if keys != self._identity.keys:
            self._identity.keys = keys
            for radio in self._radios.values():
                radio.keys_changed(now)
        self._switchboard.configure(now, settings.tunnels)
        self._router.reconfigure(settings)
        self._gossip.reconfigure(now, settings)

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Have it told the keys of the sessions that there are, and of all to come."""
        self._identity.key_log = key_log
        if key_log:
            for link in (link for radio in self._radios.values() for link in radio.links.values()):
                key_log(link.secrets)
            for secrets in (s for tunnel in self._switchboard.tunnels for s in tunnel.secrets()):
                key_log(secrets)

    def datagram_received(self, now: float, interface: str, sender: Address, data: bytes) -> None:
        """`interface` is empty for one that is none of this node's links, nor a path's."""
        try:
            if (kind := data[:1]) in COSTLY_KINDS:
                self._turnstile.admit(now, sender)
            if kind in TUNNEL_KINDS:
                self._switchboard.receive(now, interface, sender, data)
            elif radio := self._radios.get(interface):
                radio.receive(now, sender, data)
            else:
                raise RejectedError(Drop.INTERFACE_DOWN if interface else Drop.WRONG_INTERFACE)
        except RejectedError as rejected:
            self._outbox.drop(rejected.reason)

    def run_received(self, now: float, interface: str, sender: Address, run: list[bytes]) -> None:
        """Datagrams that came together. Those of one session cost less so than one by one."""
        if len(run) > 1 and is_one_session(run):
            end = self._switchboard if run[0][0] == PATH_KIND else self._radios.get(interface)
            if end and end.take_run(now, sender, run):
                return
        for data in run:
            self.datagram_received(now, interface, sender, data)

    def packet_received(self, now: float, packet: bytes, shape: Shape | None = None) -> None:
        """An IP packet from this host, or a train of that shape."""
        self._router.originate(now, packet, shape)

    def store_answered(self, now: float, outcome: Outcome) -> None:
        for entry in outcome.entries:
            try:
                self._gossip.restore(now, entry)
            except RejectedError:
                self._outbox.drop(Drop.DAMAGED)
        if outcome.logbook and self.helm:
            self.helm.restore(now, outcome.logbook)
        self._gossip.is_cramped = outcome.is_cramped
        self._freight.store_answered(now, outcome)

    def store_changed(self) -> None:
        """The driver has put a file into the store, or cancelled one."""
        self._freight.depot.is_called_for = True

    def dropped(self, reason: Drop, count: int = 1) -> None:
        """A drop of the driver's own, to be counted with the rest."""
        self._outbox.drop(reason, count)

    def shut_down(self, now: float) -> Output:
        """Say goodbye. Packets live in memory, so those still here are lost."""
        for radio in self._radios.values():
            radio.close(now, Parting.SHUTDOWN)
        self._radios.clear()
        for tunnel in self._switchboard.tunnels:
            tunnel.close(now, Parting.SHUTDOWN)
        self._arrivals.flush(inf)
        self._outbox.drop(Drop.SHUTDOWN, self._router.queued())
        if self._settings.has_store:
            logbook = self.helm.save(now) if self.helm else b""
            handed_on = self._freight.depot.batch.handed_on
            self._outbox.store(Batch(handed_on=handed_on, logbook=logbook))
        return self._outbox.take()

    # What the driver asks

    def poll(self, now: float) -> Output:
        tunnels = self._switchboard.tunnels
        for tunnel in tunnels:
            tunnel.prepare(now)
        self._gossip.figures = self._router.figures
        self._gossip.flush(now)
        calls_at = calls.flush(now) if (calls := self._dispatch.calls) else inf
        deadlines = [calls_at, self._arrivals.flush(now), self._router.forward(now)]
        if self._settings.has_store:
            if self._directory.changed:
                self._save_directory(now)
            deadlines.append(self._freight.forward(now))
        # Last, so that ACKs report the queues as they stand after forwarding.
        for radio in self._radios.values():
            deadlines.append(radio.flush(now))
        for tunnel in tunnels:
            deadlines.append(tunnel.flush(now))
        self.deadline = min(deadlines)
        return self._outbox.take()

    def deliver_by(self, packet: Packet) -> float:
        """Until when a packet that has arrived is worth keeping for a program that is slow."""
        if self._router.way_to(packet.origin) == "connected":
            return packet.queued_at + LOCAL_HANDOVER_SECONDS
        return packet.expires

    def trouble(self, now: float, interface: str) -> Trouble | None:
        """Why an interface that is up has no link."""
        radio = self._radios.get(interface)
        return radio.diagnosis.trouble(now) if radio and not radio.links else None

    def obstacle(self, destination: NodeId) -> str | None:
        """Why files for a node cannot leave just now."""
        return self._freight.obstacle(destination)

    def tunnel_ends(self) -> set[str]:
        """The hosts to which paths lead."""
        return {host for tunnel in self._switchboard.tunnels for host in tunnel.ends()}

    @property
    def keys(self) -> Keys:
        return self._identity.keys

    def knows(self, node: NodeId) -> bool:
        return self._directory.get(node) is not None

    def waiting(self, header: bytes) -> int:
        """How many of this host's packets wait here, of the flow that a packet's headers name."""
        return self._router.waiting(header)

    def queued(self) -> int:
        """All packets and chunks."""
        return self._router.queued() + self._freight.queued()

    @property
    def drops(self) -> dict[Drop, int]:
        return self._outbox.drops

    def status(self, now: float) -> dict[str, Any]:
        chunks = self._freight.lengths()
        lengths = Counter(self._router.lengths()) + Counter(chunks)
        store = self._freight.depot.status() | {"chunks": chunks}
        return {
            "version": 1,
            "name": self._settings.name,
            "role": str(self._settings.role),
            "cluster": self._settings.cluster or None,
            "mode": str(self._settings.mode),
            "keys": [key_mark(key).hex() for key in self.keys],
            "neighbours": self._neighbours.status(now),
            "queues": [
                {"destination": name, "packets": packets}
                for name, packets in sorted(lengths.items())
            ],
            "tolls": self._router.tolls(),
            "store": store if self._settings.has_store else None,
            "drops": {str(reason): count for reason, count in sorted(self.drops.items())},
            "tunnels": [tunnel.status(now) for tunnel in self._switchboard.tunnels],
            "mobility": calls.status() or None if (calls := self._dispatch.calls) else None,
            "directory": self.checkup.known_nodes(),
        }

    def _save_directory(self, now: float) -> None:
        """So that a mobile which is switched off on every trip still carries word of the others."""
        while self._directory.changed:
            node = self._directory.changed.pop()
            entry = self._directory.get(node)
            self._freight.depot.batch.entries[node] = entry.encode(now) if entry else None
