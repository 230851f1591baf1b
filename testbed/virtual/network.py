"""Whole nodes against each other in virtual time.

The nodes and their stores are the daemon's own. Only the clock, the channels, the disks and the
random bytes are made up, so a run replays exactly from its seed.
"""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from heapq import heappop, heappush
from itertools import count
from math import inf

from ferryd.protocol.events import Event
from ferryd.protocol.node import Node
from ferryd.protocol.outbox import Address, Datagram
from ferryd.protocol.parcel import CONSIGNMENT_BYTES, transfer_id, transfer_text
from ferryd.protocol.settings import KEY_BYTES, Settings
from ferryd.protocol.storage import Batch, Outcome
from ferryd.protocol.wire import IP_AND_UDP_BYTES
from ferryd.store.copies import Draft
from ferryd.store.store import Store

from .disk import PowerCut, SimDisk

_PORT = 7477
_TICK = 1e-6
"""Timers fire no sooner than this, as on a real clock, and so in spite of rounding."""


@dataclass(slots=True)
class Channel:
    """Joins interfaces of its name. Each sends at the full rate. Any field may change in a run."""

    name: str
    bytes_per_second: float = inf
    delay: float = 0.0005
    jitter: float = 0.0  # extra delay, uniform; it reorders
    loss: float = 0.0
    duplication: float = 0.0
    queue_bytes: int = 150_000
    mtu: int = 1500  # what the interfaces say
    carries_bytes: int = 65535  # larger frames vanish unannounced
    in_range: bool = True  # False silences it with no link event
    hosts: list["Host"] = field(default_factory=list)
    tap: Callable[["Host", Datagram], object] | None = None  # sees every frame that is sent
    _busy_until: dict[str, float] = field(default_factory=dict)

    def occupy(self, now: float, sender: str, size: int) -> float | None:
        """Queue a frame. Returns when it will have left, or None if the queue is full."""
        start = max(self._busy_until.get(sender, now), now)
        if start > now and (start - now) * self.bytes_per_second + size > self.queue_bytes:
            return None
        self._busy_until[sender] = start + size / self.bytes_per_second
        return self._busy_until[sender]


class Host:
    """A machine that runs a node. It records what the node delivers and logs."""

    def __init__(self, network: "Network", settings: Settings, key: bytes) -> None:
        self.settings = settings
        self.address = Address(f"{settings.name}#{len(network.hosts)}", _PORT)
        self.delivered: list[tuple[float, bytes]] = []
        self.events: list[tuple[float, Event]] = []
        self.node: Node | None = None
        self.store: Store | None = None
        self.disk = SimDisk(network.random)
        self.commit_seconds = 0.003
        self._network = network
        self._key = key
        self.up: dict[str, Channel] = {}
        self._clock_offset = 0.0
        self._poll_at = inf
        self.start()

    @property
    def clock(self) -> float:
        return self._network.now + self._clock_offset

    def start(self) -> None:
        """Boot with no memory, and a clock that agrees with no other."""
        self._clock_offset = self._network.random.uniform(0, 1e6)
        self.node = Node(self.clock, self.settings, self._key, self._network.random.randbytes)
        if self.settings.has_store:
            with self._power():
                self.store = Store(self.clock, self.settings, self.disk)
                self._tell_outcome(self.node, self.store.work(self.clock, Batch()))
        for channel in self.up.values():
            self.set_up(channel)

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
        self.disk = SimDisk(self._network.random)

    def send_files(self, recipient: str, files: Mapping[str, bytes]) -> list[str]:
        """As `ferry send` would. Returns their ids, or none if they were not accepted."""
        store, size = self.store, sum(map(len, files.values()))
        consignment, labels = self._network.random.randbytes(CONSIGNMENT_BYTES), []
        with self._power():
            if store and not store.lack_of_room(self.clock, recipient, len(files), size):
                for number, (name, content) in enumerate(files.items(), start=1):
                    draft = Draft(self.disk, transfer_id(consignment, number))
                    draft.add(content)
                    labels.append(draft.finish(self.settings.name, recipient, name.encode(), 0))
                    draft.sync()
                store.accept(self.clock, labels)
                self._tell(Node.store_changed)
                return [transfer_text(label.transfer) for label in labels]
        return []

    def cancel(self, transfer: str) -> None:
        with self._power():
            if self.store:
                self.store.cancel(self.clock, transfer)
                self._tell(Node.store_changed)

    def set_up(self, channel: Channel) -> None:
        self.up[channel.name] = channel
        self._tell(lambda node: node.interface_up(self.clock, channel.name, channel.mtu))

    def set_down(self, channel: Channel) -> None:
        self.up.pop(channel.name, None)
        self._tell(lambda node: node.interface_down(self.clock, channel.name))

    def send(self, packet: bytes) -> None:
        """As a program on this machine would."""
        self._tell(lambda node: node.packet_received(self.clock, packet))

    def hear(self, channel: Channel, sender: Address, data: bytes) -> None:
        if channel.in_range and channel.name in self.up:
            self._tell(lambda node: node.datagram_received(self.clock, channel.name, sender, data))

    def _tell(self, news: Callable[[Node], None]) -> None:
        if self.node:
            news(self.node)
            self._poll_by(self._network.now)

    @contextmanager
    def _power(self) -> Iterator[None]:
        try:
            yield
        except PowerCut:
            self.crash(loses_power=self._network.random.random() < 0.75)

    def _work(self, node: Node, batch: Batch) -> None:
        """The store acts half way through its time, so a crash may come before or after."""
        with self._power():
            if node is self.node and self.store:
                outcome = self.store.work(self.clock, batch)
                self._after_half_a_commit(lambda: self._tell_outcome(node, outcome))

    def _tell_outcome(self, node: Node, outcome: Outcome) -> None:
        if node is self.node:
            self._tell(lambda _: node.store_answered(self.clock, outcome))

    def _after_half_a_commit(self, action: Callable[[], object]) -> None:
        self._network.at(self._network.now + self.commit_seconds / 2, action)

    def _poll_by(self, when: float) -> None:
        if when < self._poll_at:
            self._poll_at = when
            self._network.at(when, self._poll)

    def _poll(self) -> None:
        now = self._network.now
        if now < self._poll_at:
            return  # overtaken by an earlier poll
        self._poll_at = inf
        if self.node:
            output = self.node.poll(self.clock)
            self.delivered += [(now, packet.payload) for packet in output.packets]
            self.events += [(now, event) for event in output.events]
            for datagram in output.datagrams:
                self._network.transmit(self, self.up[datagram.interface], datagram)
            if output.batch:
                self._after_half_a_commit(partial(self._work, self.node, output.batch))
            self._poll_by(max(self.node.deadline - self._clock_offset, now) + _TICK)


class Network:
    def __init__(self, seed: int = 0) -> None:
        self.now = 0.0
        self.random = random.Random(seed)
        self.key = self.random.randbytes(KEY_BYTES)
        self.hosts: list[Host] = []
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def add_host(self, settings: Settings, key: bytes | None = None) -> Host:
        self.hosts.append(Host(self, settings, key or self.key))
        return self.hosts[-1]

    def join(self, channel: Channel, *hosts: Host, up: bool = True) -> Channel:
        channel.hosts += hosts
        for host in hosts if up else ():
            host.set_up(channel)
        return channel

    def at(self, when: float, action: Callable[[], object]) -> None:
        heappush(self._agenda, (when, next(self._order), action))

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self._agenda and self._agenda[0][0] <= end:
            self.now, _, action = heappop(self._agenda)
            action()
        self.now = end

    def transmit(self, sender: Host, channel: Channel, datagram: Datagram) -> None:
        if channel.tap:
            channel.tap(sender, datagram)
        size = len(datagram.data) + IP_AND_UDP_BYTES
        if size > channel.mtu:
            raise ValueError(f"{sender.settings.name} sent {size} bytes on {channel.name}")
        left_at = channel.occupy(self.now, sender.address.host, size)
        if left_at is None or size > channel.carries_bytes:
            return
        for host in channel.hosts:
            if host is not sender and datagram.to in (None, host.address):
                for _ in range(1 + (self.random.random() < channel.duplication)):
                    self._propagate(left_at, channel, sender.address, host, datagram.data)

    def _propagate(
        self, left_at: float, channel: Channel, sender: Address, host: Host, data: bytes
    ) -> None:
        if self.random.random() >= channel.loss:
            arrival = left_at + channel.delay + channel.jitter * self.random.random()
            self.at(arrival, lambda: host.hear(channel, sender, data))
