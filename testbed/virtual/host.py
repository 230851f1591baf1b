"""A machine in virtual time.

Its node and store are the daemon's own. Only the clock, the air, the disk and the random bytes are
made up, so a run replays exactly from its seed.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from random import Random

from ferryd.daemon.control import route_command
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.node import Node
from ferryd.protocol.output import Datagram
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES
from ferryd.protocol.wire.parcel import transfer_id, transfer_text
from ferryd.protocol.wire.send_id import new_send_id
from ferryd.scheduler.queueing.access_class import TOS_BYTES
from ferryd.store.sending.spool import Draft
from ferryd.store.store import Store
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.medium import Medium, Station
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, Air

from .disk import PowerCut, SimDisk

_TICK = 1e-6
"""Timers fire no sooner than this, as on a real clock, and so in spite of rounding."""


@dataclass(slots=True)
class Segment:
    """A medium, and who is where on it."""

    medium: Medium
    mtu: int
    is_path: bool = False  # of a tunnel, so no beacons go there
    addresses: list[Address] = field(default_factory=list)  # by place
    stations: dict[Address, Station] = field(default_factory=dict)


class Host(ABC):
    reaction_seconds = 0.0
    """From any news to the node's next turn. What comes meanwhile joins the same batch."""
    commit_seconds = 0.003

    def __init__(
        self, event_queue: EventQueue, settings: Settings, key: bytes, chance: Random
    ) -> None:
        self.settings = settings
        self.node: Node | None = None
        self.store: Store | None = None
        self.disk = SimDisk(chance)
        self.ports: dict[str, tuple[Segment, Station]] = {}
        self.up: dict[str, None] = {}  # of those
        self._event_queue = event_queue
        self.keys: Keys = (key,)
        self._chance = chance
        self._clock_offset = 0.0
        self._timer_at = inf
        self._is_waking = False

    @abstractmethod
    def deliver(self, packet: bytes) -> None:
        """Hand an IP packet to this machine's programs."""

    @abstractmethod
    def tell(self, event: Event) -> None: ...

    @property
    def clock(self) -> float:
        return self._event_queue.now + self._clock_offset

    def start(self) -> None:
        """Boot with no memory, and a clock that agrees with no other."""
        self._clock_offset = self._chance.uniform(0, 1e6)
        self.node = Node(self.clock, self.settings, self.keys, self._chance.randbytes)
        if self.settings.has_store:
            with self._power():
                self.store = Store(self.clock, self.settings, self.disk)
                self._tell_outcome(self.node, self.store.work(self.clock, StoreRequest()))
        for interface in self.up:
            self.set_up(interface)

    def reload(self) -> None:
        """As on SIGHUP, after a change to `settings` or `keys`."""
        if node := self._woken():
            node.reconfigure(self.clock, self.settings, self.keys)

    def crash(self, *, loses_power: bool = True) -> None:
        """`disk.steps_left` arranges for one in the midst of the store's work."""
        self.node = self.store = None
        if loses_power:
            self.disk.cut_power()
        else:
            self.disk.kill()

    def wipe(self) -> None:
        """Crash, and get a new disk."""
        self.crash()
        self.disk = SimDisk(self._chance)

    # What its programs do

    def send(self, packet: bytes) -> None:
        if node := self._woken():
            node.packet_received(self.clock, packet)

    def send_files(
        self, recipient: str, files: Mapping[str, bytes], weight: float | None = None
    ) -> list[str]:
        """As `ferry send` would. Returns their ids, or none if they were not accepted."""
        store, size = self.store, sum(map(len, files.values()))
        weight = weight or self.settings.weight_of_files(recipient)
        send_id, labels = new_send_id(self._chance.randbytes, weight), []
        with self._power():
            if store and not store.lack_of_room(self.clock, recipient, len(files), size):
                for number, (name, content) in enumerate(files.items(), start=1):
                    draft = Draft(self.disk, transfer_id(send_id, number))
                    draft.add(content)
                    labels.append(draft.finish(self.settings.name, recipient, name.encode(), 0))
                    draft.sync()
                store.accept(self.clock, labels)
                self._store_changed()
                return [transfer_text(label.transfer) for label in labels]
        return []

    def cancel(self, transfer: str) -> None:
        with self._power():
            if self.store:
                self.store.cancel(self.clock, transfer)
                self._store_changed()

    def ask_route(self, request: Document) -> Document | None:
        """As `ferry route` would. None if the node is down."""
        node = self._woken()
        return route_command.answer(node.mobile_agent, self.clock, request) if node else None

    # Its interfaces

    def plug(self, interface: str, segment: Segment, address: Address, air: Air) -> None:
        def receive(sender: Station, data: bytes) -> None:
            self.hear(interface, segment.addresses[sender.place], data)

        station = segment.medium.join(air, receive)
        segment.addresses.append(address)
        segment.stations[address] = station
        self.ports[interface] = segment, station

    def set_up(self, interface: str) -> None:
        self.up[interface] = None
        segment, _ = self.ports[interface]
        if (node := self._woken()) and not segment.is_path:
            node.interface_up(self.clock, interface, segment.mtu)

    def set_down(self, interface: str) -> None:
        self.up.pop(interface, None)
        if node := self._woken():
            node.interface_down(self.clock, interface)

    def hear(self, interface: str, sender: Address, data: bytes) -> None:
        if interface in self.up and (node := self._woken()):
            node.datagram_received(
                self._event_queue.now + self._clock_offset, interface, sender, data
            )

    def transmit(self, datagram: Datagram) -> None:
        segment, station = self.ports[datagram.interface]
        to, size = datagram.to, len(datagram.data) + IP_AND_UDP_BYTES
        if segment.is_path and to and self.node:
            size = len(datagram.data) + to.header_bytes
            if size > segment.mtu or datagram.interface not in self.up:
                self.node.dropped(Drop.SEND_FAILED)
                return
        elif size > segment.mtu:
            raise ValueError(f"{self.settings.name} sent {size} bytes on {datagram.interface}")
        receiver = segment.stations[to] if to else None
        tos = TOS_BYTES[datagram.priority]
        segment.medium.send(station, receiver, size + ETHERNET_BYTES, tos, datagram.data)

    # Its store

    @contextmanager
    def _power(self) -> Iterator[None]:
        try:
            yield
        except PowerCut:
            self.crash(loses_power=self._chance.random() < 0.75)

    def _store_changed(self) -> None:
        if node := self._woken():
            node.store_changed()

    def _work(self, node: Node, batch: StoreRequest) -> None:
        """The store acts half way through its time, so a crash may come before or after."""
        with self._power():
            if node is self.node and self.store:
                outcome = self.store.work(self.clock, batch)
                done_at = self._event_queue.now + self.commit_seconds / 2
                self._event_queue.at(done_at, self._tell_outcome, node, outcome)

    def _tell_outcome(self, node: Node, outcome: StoreResult) -> None:
        if node is self.node and self._woken():
            node.store_finished(self.clock, outcome)

    # Its turns

    def before_waking(self) -> None:  # noqa: B027
        """The node is as its last turn left it, and is about to change."""

    def _woken(self) -> Node | None:
        """The node, which is about to be told something, and will then have a turn."""
        if not self._is_waking:
            self.before_waking()
            self._is_waking = True
            self._event_queue.at(self._event_queue.now + self.reaction_seconds, self._take_turn)
        return self.node

    def _ring(self) -> None:
        """A timer is only ever brought forward, which is cheaper than moving it at every turn."""
        now = self._event_queue.now
        if now != self._timer_at:
            return
        self._timer_at = inf
        if self.node and not self._is_waking:
            if self.node.deadline - self._clock_offset < now:
                self.before_waking()
                self._take_turn()
            else:
                self._set_timer(self.node)

    def _take_turn(self) -> None:
        self._is_waking = False
        if not (node := self.node):
            return
        now = self._event_queue.now
        output = node.poll(now + self._clock_offset)
        for datagram in output.datagrams:
            self.transmit(datagram)
        for packet in output.packets:
            self.deliver(packet.payload)
        for event in output.events:
            self.tell(event)
        if output.store_request:
            self._event_queue.at(
                now + self.commit_seconds / 2, self._work, node, output.store_request
            )
        self._set_timer(node)

    def _set_timer(self, node: Node) -> None:
        due = node.deadline - self._clock_offset + _TICK
        if due < self._timer_at:
            self._timer_at = max(due, self._event_queue.now + _TICK)
            self._event_queue.at(self._timer_at, self._ring)
