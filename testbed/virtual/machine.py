"""A scenario's node in virtual time: a host with programs, a log and perhaps a capture."""

import logging
from collections.abc import Callable
from datetime import UTC, datetime
from ipaddress import IPv6Address
from random import Random

from ferryd.daemon.common.errors import printable
from ferryd.daemon.telemetry import keylog
from ferryd.daemon.telemetry.event_text import describe
from ferryd.daemon.telemetry.log import LINE_FORMAT, DropSummary
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import Event
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.testbed import packets
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.results.log_sink import Journal
from ferryd.testbed.results.record import SAMPLE_SECONDS, Record
from ferryd.testbed.scenario.model import Node

from .host import Host

TIME_ZERO = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
"""What logs and captures call the start of the run."""


class Machine(Host):
    reaction_seconds = 0.0005
    """What a real daemon adds to each hop of a ping; see docs/performance.md."""

    def __init__(
        self, event_queue: EventQueue, place: Node, key: bytes, record: Record, log: Journal
    ) -> None:
        chance = Random(f"{record.scenario.seed} node {place.name}")
        super().__init__(event_queue, record.scenario.settings_of(place), key, chance)
        self.sockets: dict[int, Callable[[bytes], object]] = {}  # by UDP port
        self.watchers: list[Callable[[Event], object]] = []
        self.address = Address(str(packets.link_local(place.number)), DEFAULT_PORT)
        self._place = place
        self._record = record.nodes[place.name]
        self._journal = log
        self._sample_at = SAMPLE_SECONDS
        self._drop_summary: DropSummary | None = None

    def start(self) -> None:
        self.before_waking()
        self._log(logging.INFO, f"ferryd started in virtual time: {self.settings.role}")
        super().start()
        self._drop_summary = DropSummary(self.node.drops, self._log) if self.node else None

    def stop(self, *, is_killed: bool) -> None:
        self.before_waking()
        if self.node and self._drop_summary:
            self._record.boot_ends(self.node.status(self.clock), is_killed=is_killed)
            self._drop_summary.tell(self._event_queue.now)
        self._drop_summary = None
        self.crash(loses_power=False)

    def set_carrier(self, interface: str, *, is_on: bool) -> None:
        if is_on != (interface in self.up):
            if self.node and not self.ports[interface][0].is_path:
                state = "is up" if is_on else "has no carrier; waiting for it"
                self._log(logging.INFO, f"interface {interface} {state}")
            (self.set_up if is_on else self.set_down)(interface)

    def before_waking(self) -> None:
        """Every sample since the last turn would have found the same, so one serves for all."""
        now = self._event_queue.now
        if now >= self._sample_at:
            self.sample(now - now % SAMPLE_SECONDS)
            if self._drop_summary:
                self._drop_summary.poll(now)

    def sample(self, seconds: float) -> None:
        self._sample_at = seconds + SAMPLE_SECONDS
        self._record.sample(seconds, self.node.queued() if self.node else 0)

    def deliver(self, packet: bytes) -> None:
        self.sockets[packets.port(packet)](packet)

    def tell(self, event: Event) -> None:
        self._log(*describe(event))
        for watcher in self.watchers:
            watcher(event)

    def _log(self, level: int, text: str) -> None:
        now = self._event_queue.now
        date = datetime.fromtimestamp(TIME_ZERO + now, UTC).isoformat(" ", "milliseconds")
        fields = {"asctime": date[:23], "levelname": logging.getLevelName(level), "message": text}
        self._journal.line(now, printable(LINE_FORMAT.format(node=self._place.name) % fields))


class CapturingMachine(Machine):
    def start(self) -> None:
        super().start()
        if self.node:
            self.node.log_keys(
                lambda s: self._journal.key_log(self._event_queue.now, keylog.lines(s))
            )

    def transmit(self, datagram: Datagram) -> None:
        self._capture(self._address_on(datagram.interface), datagram.to, datagram.data)
        super().transmit(datagram)

    def hear(self, interface: str, sender: Address, data: bytes) -> None:
        if interface in self.up:
            self._capture(
                sender, None if packets.is_beacon(data) else self._address_on(interface), data
            )
        super().hear(interface, sender, data)

    def _address_on(self, interface: str) -> Address:
        segment, station = self.ports[interface]
        return segment.addresses[station.place]

    def _capture(self, sender: Address, to: Address | None, data: bytes) -> None:
        frame = packets.frame(_as_ipv6(sender), to and _as_ipv6(to), data)
        now = self._event_queue.now
        self._journal.frame(now, self._place, TIME_ZERO + now, frame)


def _as_ipv6(address: Address) -> IPv6Address:
    return IPv6Address(address.host if ":" in address.host else f"::ffff:{address.host}")
