"""A simulated host, which drives one node and its store (on-disk file storage) in virtual time.

The node and the store are the daemon's own code. Only the clock, the channel, the disk and the
random bytes are simulated, so a run replays exactly from its seed.
"""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import inf
from random import Random

from ferryd.daemon.control import route_command
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event, LinkEnded
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.node import Node
from ferryd.protocol.output import Datagram, SerialWrite
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.serial.duty_cycle import HOUR, MARGIN_SECONDS
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES
from ferryd.protocol.wire.parcel import transfer_id, transfer_text
from ferryd.protocol.wire.send_id import new_send_id
from ferryd.scheduler.queueing.access_class import TOS_BYTES
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.sending.spool import Draft
from ferryd.store.store import Store
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.medium import Endpoint, Medium
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, LinkProfile
from ferryd.testbed.channel.serial_medium import SerialMedium

from .disk import PowerCut, SimDisk

_POWER_LOSS_PROBABILITY = 0.75
"""Probability that an injected crash is a power cut and not just a killed process. Power cuts are
favoured because only they lose unsynced data."""
_TIMER_SLACK_SECONDS = 1e-6
"""Timers fire this long after their deadline, as on a real clock. That way rounding never wakes a
node just before its deadline."""
MIN_REVIEW_SECONDS = 0.5
"""The shortest interval between the polls that stand in for paused keep-alives, on which the node's
reviews of routes and tolls count to wake it. Those reviews are no more frequent than this."""
MAX_REVIEW_SECONDS = 12 * 3600.0
"""The longest interval between those polls. It is short beside the week after which a node reissues
its link-state advertisement."""
REVIEW_SHARE_OF_QUIET = 1 / 4
"""The interval between those polls on a gateway or a mobile, as a share of the time since it booted
or a link ended. A review that finds a contact overdue is late by at most this share of the
absence."""
REVIEW_BACKOFF = 8
"""After a pause begins, each interval between those polls is at most this many times the pause so
far, so that the reviews that follow a burst of traffic come soon."""


@dataclass(slots=True)
class Segment:
    """A network segment: the model of a link or channel, and the address of each host on it."""

    medium: Medium
    mtu: int
    is_path: bool = False  # true for a tunnel's path, which has no neighbour-discovery beacons
    addresses: list[Address] = field(default_factory=list)  # indexed by `Endpoint.index`
    stations: dict[Address, Endpoint] = field(default_factory=dict)
    before_send: Callable[[], None] | None = None  # while keep-alives are paused, resumes them

    def add(self, address: Address, station: Endpoint) -> None:
        """Record the address of the endpoint that has just joined the medium."""
        self.addresses.append(address)
        self.stations[address] = station


class Host(ABC):
    """Does for a node what the daemon does: feeds it input, polls it, and acts on its output.

    A subclass decides what becomes of delivered packets and of events.
    """

    reaction_seconds = 0.0
    """Delay from an input to the node's next poll. Inputs that come meanwhile share that poll."""
    commit_seconds = 0.003
    """Simulated time that the store takes to serve one request. It models a disk sync."""

    def __init__(
        self,
        event_queue: EventQueue,
        settings: Settings,
        key: bytes,
        rng: Random,
        credential: Credential | None = None,
    ) -> None:
        self.settings = settings
        self.node: Node | None = None  # None while the host is down
        self.store: Store | None = None
        self.disk = SimDisk(rng)
        self.interfaces: dict[str, tuple[Segment, Endpoint]] = {}  # by interface name
        self.up_interfaces: dict[str, None] = {}  # the interfaces that are up, as an ordered set
        self._event_queue = event_queue
        self.keys: Keys = (key,)
        self.credential = credential
        self._rng = rng
        self._clock_offset = 0.0
        self._timer_at = inf
        self._is_poll_scheduled = False
        self._paused: set[str] = set()  # the interfaces whose keep-alives are paused
        self._paused_at = -inf  # when the latest pause began
        self._parted_at = -inf  # when the node last booted, or lost a link
        self._review_at = inf  # when to poll the node in place of its paused keep-alives
        # For each serial port, when each write of the last hour ended, and its airtime. It stands
        # for the daemon's ledger, so it outlasts a crash but not a wipe.
        self._airtime: defaultdict[str, deque[tuple[float, float]]] = defaultdict(deque)

    @abstractmethod
    def deliver(self, packet: bytes) -> None:
        """Hand an IP packet to this host's applications."""

    @abstractmethod
    def handle_event(self, event: Event) -> None:
        """Handle an event that the node has reported."""

    @property
    def clock(self) -> float:
        """This host's monotonic clock, in seconds."""
        return self._event_queue.now + self._clock_offset

    def start(self) -> None:
        """Boot with fresh memory and a random clock offset, so that no two hosts' clocks agree."""
        self._clock_offset = self._rng.uniform(0, 1e6)
        self._parted_at = self._event_queue.now
        self.node = Node(self.clock, self.settings, self.keys, self._rng.randbytes, self.credential)
        for device, spent in self._airtime.items():
            ages = [(max(self._event_queue.now - end, 0.0), airtime) for end, airtime in spent]
            self.node.recall_airtime(self.clock, device, ages)
        if self.settings.has_store:
            with self._crash_on_power_cut():
                self.store = Store(self.clock, self.settings, self.disk)
                self._finish_store_request(self.node, self.store.work(self.clock, StoreRequest()))
        for interface in self.up_interfaces:
            self.set_up(interface)

    def reload(self) -> None:
        """Apply a change to `settings`, `keys` or `credential`, as the daemon does on SIGHUP."""
        if node := self._wake_node():
            node.reconfigure(self.clock, self.settings, self.keys, self.credential)

    def crash(self, *, loses_power: bool = True) -> None:
        """Stop the node at once. For a crash during the store's work, set `disk.steps_left`."""
        self.node = self.store = None
        if loses_power:
            self.disk.cut_power()
        else:
            self.disk.kill()

    def wipe(self) -> None:
        """Crash, and replace the disk with an empty one."""
        self.crash()
        self.disk = SimDisk(self._rng)
        self._airtime.clear()

    # What applications and `ferry` commands do

    def send(self, packet: bytes) -> None:
        """Hand the node an IP packet, as the TUN device would."""
        if node := self._wake_node():
            node.packet_received(self.clock, packet)

    def send_files(
        self,
        recipient: str,
        files: Mapping[str, bytes],
        weight: float | None = None,
        cargo_class: CargoClass = CargoClass.NORMAL,
    ) -> list[str]:
        """Submit files as `ferry send` does. Returns their transfer ids, or [] if not accepted."""
        store, size = self.store, sum(map(len, files.values()))
        weight = weight or self.settings.weight_of_files(recipient)
        send_id, labels = new_send_id(self._rng.randbytes, weight), []
        with self._crash_on_power_cut():
            if store and not store.why_no_space(
                self.clock, recipient, len(files), size, cargo_class
            ):
                for number, (name, content) in enumerate(files.items(), start=1):
                    draft = Draft(self.disk, transfer_id(send_id, number))
                    draft.add(content)
                    names = (self.settings.name, recipient, name.encode())
                    labels.append(draft.finish(*names, 0, cargo_class=cargo_class))
                    draft.sync()
                store.accept(self.clock, labels)
                self._store_changed()
                return [transfer_text(label.transfer) for label in labels]
        return []

    def cancel(self, transfer: str) -> None:
        with self._crash_on_power_cut():
            if self.store:
                self.store.cancel(self.clock, transfer)
                self._store_changed()

    def ask_route(self, request: Document) -> Document | None:
        """Answer a request as `ferry route` does. Returns None if the node is down."""
        node = self._wake_node()
        return route_command.answer(node.mobile_agent, self.clock, request) if node else None

    # Network interfaces and serial ports

    def add_interface(
        self, interface: str, segment: Segment, address: Address, profile: LinkProfile
    ) -> None:
        """Add an interface on a segment. It stays down until `set_up`."""

        def receive(sender: Endpoint, data: bytes) -> None:
            self.receive_datagram(interface, segment.addresses[sender.index], data)

        def read(_sender: Endpoint, data: bytes) -> None:
            self.receive_bytes(interface, data)

        is_serial = isinstance(segment.medium, SerialMedium)
        station = segment.medium.join(profile, read if is_serial else receive)
        segment.add(address, station)
        self.interfaces[interface] = segment, station

    def set_up(self, interface: str) -> None:
        self.up_interfaces[interface] = None
        segment, _ = self.interfaces[interface]
        if not (node := self._wake_node()) or segment.is_path:
            return
        if isinstance(segment.medium, SerialMedium):
            node.serial_up(self.clock, interface)
        else:
            node.interface_up(self.clock, interface, segment.mtu)

    def set_down(self, interface: str) -> None:
        self.up_interfaces.pop(interface, None)
        if node := self._wake_node():
            node.interface_down(self.clock, interface)

    def receive_datagram(self, interface: str, sender: Address, data: bytes) -> None:
        """Pass a datagram from the medium to the node, if the node and the interface are up."""
        if interface in self.up_interfaces and (node := self._wake_node()):
            node.datagram_received(
                self._event_queue.now + self._clock_offset, interface, sender, data
            )

    def transmit(self, datagram: Datagram) -> None:
        segment, station = self.interfaces[datagram.interface]
        if segment.before_send:
            segment.before_send()
        to, size = datagram.to, len(datagram.data) + IP_AND_UDP_BYTES
        if segment.is_path and to and self.node:
            size = len(datagram.data) + to.header_bytes
            if size > segment.mtu or datagram.interface not in self.up_interfaces:
                self.node.dropped(Drop.SEND_FAILED)
                return
        elif size > segment.mtu:
            raise ValueError(f"{self.settings.name} sent {size} bytes on {datagram.interface}")
        receiver = segment.stations[to] if to else None
        tos = TOS_BYTES[datagram.priority]
        segment.medium.send(station, receiver, size + ETHERNET_BYTES, tos, datagram.data)

    def receive_bytes(self, device: str, data: bytes) -> None:
        """Pass bytes from a serial port to the node, if the node is up and the modem plugged in."""
        if device in self.up_interfaces and (node := self._wake_node()):
            node.bytes_received(self.clock, device, data)

    def write(self, write: SerialWrite) -> None:
        segment, station = self.interfaces[write.device]
        if segment.before_send:
            segment.before_send()
        now, spent = self._event_queue.now, self._airtime[write.device]
        spent.append((now + write.airtime, write.airtime))
        while spent[0][0] < now - HOUR - MARGIN_SECONDS:
            spent.popleft()
        if write.device in self.up_interfaces and isinstance(segment.medium, SerialMedium):
            segment.medium.write(station, write.data)
        elif self.node:
            self.node.dropped(Drop.SEND_FAILED)

    # Skipping keep-alives

    def pause_keepalives(self, interface: str) -> None:
        """Pause an interface. The node's pending timer then starts the polls for its reviews."""
        if self.node:
            self._paused.add(interface)
            self._paused_at = self._event_queue.now
            self.node.pause_keepalives(self.clock, interface)

    def resume_keepalives(self, interface: str) -> None:
        if interface in self._paused:
            self._paused.remove(interface)
            if node := self._wake_node():
                node.resume_keepalives(self.clock, interface)

    def _review_seconds(self, now: float) -> float:
        seconds = min(REVIEW_BACKOFF * (now - self._paused_at), MAX_REVIEW_SECONDS)
        if self.settings.role is not Role.NODE:
            seconds = min(seconds, REVIEW_SHARE_OF_QUIET * (now - self._parted_at))
        return max(seconds, MIN_REVIEW_SECONDS)

    # The store

    @contextmanager
    def _crash_on_power_cut(self) -> Iterator[None]:
        """Crash the host if the disk raises `PowerCut` inside the block."""
        try:
            yield
        except PowerCut:
            self.crash(loses_power=self._rng.random() < _POWER_LOSS_PROBABILITY)

    def _store_changed(self) -> None:
        if node := self._wake_node():
            node.store_changed()

    def _run_store_request(self, node: Node, request: StoreRequest) -> None:
        """Commit a store request, and schedule the delivery of its result. The commit comes half
        way through `commit_seconds`, so a simulated crash can lose either the request or only its
        result."""
        with self._crash_on_power_cut():
            if node is self.node and self.store:
                result = self.store.work(self.clock, request)
                done_at = self._event_queue.now + self.commit_seconds / 2
                self._event_queue.at(done_at, self._finish_store_request, node, result)

    def _finish_store_request(self, node: Node, result: StoreResult) -> None:
        if node is self.node and self._wake_node():
            node.store_finished(self.clock, result)

    # Polling the node

    def before_change(self) -> None:  # noqa: B027
        """A hook for subclasses, called just before the first input or timer that follows a poll.
        The node's state is then still as that poll left it."""

    def _wake_node(self) -> Node | None:
        """Schedule a poll, and return the node so that the caller can give it an input. Returns
        None while the host is down."""
        if not self._is_poll_scheduled:
            self.before_change()
            self._is_poll_scheduled = True
            self._event_queue.at(self._event_queue.now + self.reaction_seconds, self._poll_node)
        return self.node

    def _on_timer(self) -> None:
        """Poll the node if its deadline has passed, or else set the timer again.

        The timer may fire before the deadline, because a pending timer is never postponed. That is
        cheaper than moving it after every poll.
        """
        now = self._event_queue.now
        if now != self._timer_at:  # this event is stale: the timer was reset after it was queued
            return
        self._timer_at = inf
        if self.node and not self._is_poll_scheduled:
            if self.node.deadline - self._clock_offset < now or self._review_at < now:
                self.before_change()
                self._poll_node()
            else:
                self._set_timer(self.node)

    def _poll_node(self) -> None:
        self._is_poll_scheduled = False
        if not (node := self.node):
            return
        now = self._event_queue.now
        output = node.poll(now + self._clock_offset)
        for datagram in output.datagrams:
            self.transmit(datagram)
        for write in output.writes:
            self.write(write)
        for packet in output.packets:
            self.deliver(packet.payload)
        for event in output.events:
            if isinstance(event, LinkEnded):
                self._parted_at = now
            self.handle_event(event)
        if output.store_request:
            self._event_queue.at(
                now + self.commit_seconds / 2, self._run_store_request, node, output.store_request
            )
        self._review_at = now + self._review_seconds(now) if self._paused else inf
        self._set_timer(node)

    def _set_timer(self, node: Node) -> None:
        due = min(node.deadline - self._clock_offset, self._review_at) + _TIMER_SLACK_SECONDS
        if due < self._timer_at:
            self._timer_at = max(due, self._event_queue.now + _TIMER_SLACK_SECONDS)
            self._event_queue.at(self._timer_at, self._on_timer)
