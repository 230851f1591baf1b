"""Whole nodes against each other in virtual time.

The nodes are the daemon's own. Only the clock, the channels and the random bytes are made up, so
a run replays exactly from its seed.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from math import inf

from ferryd.protocol.events import Event
from ferryd.protocol.node import Node
from ferryd.protocol.outbox import Address, Datagram
from ferryd.protocol.settings import KEY_BYTES, Settings
from ferryd.protocol.wire import IP_AND_UDP_BYTES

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
        for channel in self.up.values():
            self.set_up(channel)

    def crash(self) -> None:
        self.node = None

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
