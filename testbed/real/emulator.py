"""The link emulator: a process that passes real frames through the simulator's channel model.

It runs in a namespace that holds the far end of each emulated interface's veth pair. A frame enters
the model at its kernel timestamp, so a pause of this process delays frames but distorts no rate.
The emulator measures that delay, and reports it to the lab. It also holds the pseudo-terminals of
serial lines, whose bytes enter the model when it reads them.
"""

import os
import select
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ferryd.protocol.wire import ip
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.medium import Endpoint, Medium
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, LinkCondition
from ferryd.testbed.channel.serial_medium import SerialMedium
from ferryd.testbed.scenario.model import Link, Node

from . import labdir
from .processes import connect_to_lab
from .pty_modem import PtyModem
from .sniffer import Sniffer

LATE_SECONDS = 0.005
"""A frame is late if it is delivered over this long after the model's time for it. A lower limit
would count ordinary scheduling jitter, and a higher one would hide distorted delays."""
READ_BATCH_FRAMES = 64
"""Most frames read in one pass, so that heavy traffic cannot hold up the lab's commands."""
_MAX_SLEEP_SECONDS = 60.0
"""Timeout when no event is due sooner. Any long time would do, but select() refuses infinity."""


def emulator_interface(link: Link, node: Node) -> str:
    """The name of the veth peer, in the emulator's namespace, of a node's interface on a link."""
    return f"air{link.number}.{node.number}"


class SetCondition(NamedTuple):
    """A command from the lab: set the state (up or down, rate, loss...) of link number `link`."""

    link: int
    condition: LinkCondition


class ContactLimitReached(NamedTuple):
    """A message to the lab: a link has carried all the packets that the scenario allows in one
    contact (period in which the link is up)."""

    link: int
    contact: int  # the contact's serial number on the link


@dataclass(slots=True)
class EmulatorStats:
    """How well the emulator has kept up since the run began. The field names are JSON keys."""

    frames: int = 0  # frames delivered to nodes
    late_frames: int = 0  # frames delivered more than LATE_SECONDS late
    worst_lateness: float = 0.0  # in seconds
    missed_frames: int = 0  # dropped by the kernel before the emulator read them


class StatsReply(NamedTuple):
    """The emulator's reply to the lab's `Command.GET_STATS`."""

    stats: EmulatorStats
    link_counters: dict[int, dict[str, Any]]  # frames, bytes and drops, by link number


class Command(Enum):
    """The lab's commands to the emulator that take no arguments."""

    RESET_STATS = auto()
    GET_STATS = auto()


class _Attachment(NamedTuple):
    """Where the frames from one interface enter the channel model."""

    medium: Medium
    sender: Endpoint
    by_address: dict[bytes, Endpoint]  # every end of the link, by MAC address


class _Emulator:
    def __init__(
        self, links: list[Link], seed: int, folder: Path, send_to_lab: Callable[[object], None]
    ) -> None:
        """The ports of serial lines appear in `folder`."""
        self._links = links
        self._send_to_lab = send_to_lab
        self._sniffer = Sniffer()
        self._event_queue = EventQueue(time.monotonic())
        self._media: dict[int, Medium] = {}
        self._attachments: dict[str, _Attachment] = {}  # by interface name
        self._modems: dict[int, list[PtyModem]] = {}  # by link number
        self._stats = EmulatorStats()
        self._missed_before = 0  # the sniffer's drop count at the last reset
        for link in links:
            medium = self._media[link.number] = link.medium(self._event_queue, seed)
            medium.call_when_spent(partial(self._on_contact_limit, link.number))
            medium.classify_flows(_flow_of)
            if isinstance(medium, SerialMedium):
                ports = (labdir.serial_port(folder, n.number, link.interface(n)) for n in link.ends)
                ends = zip(ports, link.profiles, strict=True)
                self._modems[link.number] = [PtyModem(port, medium, each) for port, each in ends]
            else:
                self._attach_interfaces(link, medium)
            self.handle(SetCondition(link.number, link.first_condition()))

    def _attach_interfaces(self, link: Link, medium: Medium) -> None:
        by_address: dict[bytes, Endpoint] = {}
        for node, profile in zip(link.ends, link.profiles, strict=True):
            interface = emulator_interface(link, node)
            station = medium.join(profile, partial(self._deliver, medium, interface))
            by_address[link.hardware_address(node)] = station
            self._attachments[interface] = _Attachment(medium, station, by_address)

    def plugged_in_modems(self) -> list[PtyModem]:
        return [each for modems in self._modems.values() for each in modems if each.is_plugged_in]

    def fileno(self) -> int:
        return self._sniffer.socket.fileno()

    def pump_frames(self) -> float:
        """Feed the waiting frames to the model, and deliver those that are due. Returns how many
        seconds the caller may sleep."""
        offset = time.time() - (now := time.monotonic())
        event_queue, count = self._event_queue, 0
        for interface, stamp, frame in self._sniffer.read(READ_BATCH_FRAMES):
            count += 1
            if attachment := self._attachments.get(interface):
                event_queue.advance(min(stamp - offset, time.monotonic()))
                _transmit(*attachment, frame)
        if count == READ_BATCH_FRAMES:
            return 0.0  # unread frames may be older than `now`, so do not advance the model yet
        event_queue.advance(now)
        return min(max(event_queue.next_at - time.monotonic(), 0.0), _MAX_SLEEP_SECONDS)

    def handle(self, command: object) -> None:
        if isinstance(command, SetCondition):
            self._media[command.link].apply(command.condition)
            for modem in self._modems.get(command.link, ()):
                (modem.plug_in if command.condition.has_carrier else modem.unplug)()
        elif command is Command.RESET_STATS:
            self._stats, self._missed_before = EmulatorStats(), self._sniffer.missed()
        elif command is Command.GET_STATS:
            self._stats.missed_frames = self._sniffer.missed() - self._missed_before
            counters = {k.number: self._media[k.number].counters(k.names) for k in self._links}
            self._send_to_lab(StatsReply(self._stats, counters))

    def _on_contact_limit(self, link: int, contact: int) -> None:
        self._send_to_lab(ContactLimitReached(link, contact))

    def _deliver(self, medium: Medium, interface: str, _sender: Endpoint, frame: bytes) -> None:
        try:
            self._sniffer.socket.sendto(frame, (interface, 0))
        except OSError:  # the interface is down
            medium.count_out_of_range()
        stats, lateness = self._stats, time.monotonic() - self._event_queue.now
        stats.frames += 1
        stats.late_frames += lateness > LATE_SECONDS
        stats.worst_lateness = max(stats.worst_lateness, lateness)


def _flow_of(frame: bytes) -> int:
    """The flow hash of the IP packet in a frame, or 0 if it holds none."""
    packet = frame[ETHERNET_BYTES:]
    return ip.flow_hash(packet) if ip.destination(packet) else 0


def _transmit(
    medium: Medium, sender: Endpoint, by_address: dict[bytes, Endpoint], frame: bytes
) -> None:
    """Send an Ethernet frame on the medium, with the TOS byte of its IP header."""
    ethertype, tos = frame[12:14], 0
    if ethertype == b"\x86\xdd":  # IPv6
        tos = int.from_bytes(frame[14:16]) >> 4 & 0xFF
    elif ethertype == b"\x08\x00":  # IPv4
        tos = int.from_bytes(frame[15:16])
    to = by_address.get(frame[:6])
    if to or frame[0] & 1:  # a known unicast address, or multicast
        medium.send(sender, to, len(frame), tos, frame)
    else:
        medium.count_out_of_range()


def main() -> None:
    # Real-time priority keeps busy daemons from delaying frames. A nice value is not enough.
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    connection = connect_to_lab()
    links, seed, folder = connection.recv()
    emulator = _Emulator(links, seed, folder, connection.send)
    connection.send(None)  # tell the lab that the emulator is ready
    while True:
        # Unlike poll() and epoll, select() can time out in less than a millisecond.
        modems = {modem.fileno(): modem for modem in emulator.plugged_in_modems()}
        ready, _, _ = select.select(
            [emulator.fileno(), connection.fileno(), *modems], [], [], emulator.pump_frames()
        )
        for descriptor in modems.keys() & ready:
            emulator.pump_frames()  # which brings the model's clock up to the present
            modems[descriptor].take_written()
        if connection.fileno() in ready:
            emulator.pump_frames()
            emulator.handle(connection.recv())
