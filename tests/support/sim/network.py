"""Builds simulated networks, sends traffic over them, and reads their nodes' state."""

import random
import struct
from dataclasses import dataclass, replace
from ipaddress import ip_address, ip_interface
from itertools import pairwise

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.settings import KEY_BYTES, Framing, Role, SerialSettings, Settings
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.half_duplex import HalfDuplexMedium
from ferryd.testbed.channel.medium import Medium
from ferryd.testbed.channel.parameters import Contention, LinkProfile, SerialLine
from ferryd.testbed.channel.serial_medium import SerialMedium
from ferryd.testbed.channel.shared_medium import SharedMedium
from ferryd.testbed.virtual.host import Host, Segment

MBIT = 1e6 / 8
"""One Mbit/s, in bytes per second."""
UDP, TCP = 17, 6
HEADER_BYTES = 24
"""The IPv4 header and the two ports. A test packet's number follows them."""


def ip_packet(source, destination, number=0, size=1000, port=1, protocol=UDP, ecn=0):
    """Return a numbered IPv4 packet. Its checksums are not filled in, since no node checks them."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    header = struct.pack("!BBH4xBBH8sHH", 0x45, ecn, size, 64, protocol, 0, addresses, port, port)
    return (header + number.to_bytes(4)).ljust(size, b"\0")


def number_of(packet):
    return int.from_bytes(packet[HEADER_BYTES : HEADER_BYTES + 4])


def ip(host):
    return host.settings.addresses[0].ip


def events(host, kind):
    return [event for _, event in host.events if isinstance(event, kind)]


def status(host):
    return host.node.status(host.clock)


def neighbours(host):
    return {each["name"] for each in status(host)["neighbours"] if each["up"]}


def link_of(host):
    """Return the host's first link, on which a test can send what no node would."""
    return next(host.node._neighbours.links())


def queued(host):
    return sum(queue["packets"] for queue in status(host)["queues"])


def packets_received(host):
    """Count the packets that the host has received on all its links, including ended ones."""
    links = [link for each in status(host)["neighbours"] for link in each["links"]]
    ended = [event.moved for _, event in host.events if hasattr(event, "moved")]
    return sum(link["received_packets"] for link in links) + sum(t.received_packets for t in ended)


def reload(host, keys=None, **settings):
    host.settings, host.keys = replace(host.settings, **settings), keys or host.keys
    host.reload()


def problems(host):
    return list(host.node.health.problems(host.clock))


def inbox(host):
    return host.disk.files("inbox")


def transfers(host):
    return host.store.transfers(host.clock)["transfers"]


def states(host):
    return [transfer["state"] for transfer in transfers(host)]


def has_receipts(host):
    return set(states(host)) == {"delivered"}


def leftovers(host):
    """Count what the host's store still holds of any file: rows, spooled copies and parts."""
    sql = host.disk.connect()
    rows = {
        "parcels": sql.execute("SELECT count(*) FROM parcels").fetchone()[0],
        "incoming": sql.execute("SELECT count(*) FROM incoming").fetchone()[0],
        "asking": sql.execute("SELECT count(ask_at) FROM outgoing").fetchone()[0],
        "files": len(host.disk.files("store/outgoing") | host.disk.files("store/incoming")),
        "counted": status(host)["store"]["bytes"],
    }
    return {what: count for what, count in rows.items() if count}


def file_bytes_sent(host):
    """Count the file bytes that the host has sent on all its links, including ended ones."""
    links = [link for each in status(host)["neighbours"] for link in each["links"]]
    ended = [event.moved for _, event in host.events if hasattr(event, "moved")]
    return sum(link["sent_file_bytes"] for link in links) + sum(t.sent_file_bytes for t in ended)


class Flow:
    """Numbered packets from one host to another, on a port of their own."""

    def __init__(self, world, source, destination, **packet):
        self.sent_at = []
        self._world, self._source, self._destination = world, source, destination
        self._port = world.next_port()
        self._packet = packet

    def send(self, count=1):
        for _ in range(count):
            ends = ip(self._source), ip(self._destination)
            self._source.send(ip_packet(*ends, len(self.sent_at), port=self._port, **self._packet))
            self.sent_at.append(self._world.now)
        return self

    def send_steadily(self, per_second, seconds):
        for number in range(int(per_second * seconds)):
            self._world.at(self._world.now + number / per_second, self.send)
        return self

    @property
    def arrivals(self):
        port = self._port.to_bytes(2)
        return [(at, packet) for at, packet in self._destination.delivered if packet[20:22] == port]

    @property
    def numbers(self):
        return [number_of(packet) for _, packet in self.arrivals]

    @property
    def delays(self):
        return [at - self.sent_at[number_of(packet)] for at, packet in self.arrivals]

    def each_arrived_once(self):
        return bool(self.sent_at) and sorted(self.numbers) == list(range(len(self.sent_at)))

    def mbit(self, start, end):
        return sum(len(p) for at, p in self.arrivals if start <= at < end) / (end - start) / MBIT


@dataclass(eq=False, kw_only=True)
class Channel(LinkProfile):
    """An emulated channel between interfaces called `name`, each of which sends at the full rate.

    A test may change any field while the world runs.
    """

    name: str
    delay: float = 0.0005
    queue_bytes: int = 150_000
    mtu: int = 1500  # the MTU that the interfaces report
    carries_bytes: int = 65535  # the true MTU: larger frames are dropped silently
    in_range: bool = True  # False drops every frame, with no link event
    tap: object = None  # called with the host and the datagram for every frame sent
    medium: Medium | None = None  # set by `World`; it has the counters


class Recorder(Host):
    """A host that records the packets that its node delivers and the events that it logs."""

    def __init__(self, world, settings, key, credential=None):
        super().__init__(world, settings, key, world.random, credential)
        self.address = Address(f"{settings.name}#{len(world.hosts)}", 7477)
        self.delivered, self.events = [], []
        self._world = world
        self.start()

    def deliver(self, packet):
        self.delivered.append((self._world.now, packet))

    def handle_event(self, event):
        self.events.append((self._world.now, event))

    def receive_datagram(self, interface, sender, data):
        if self.interfaces[interface][1].profile.in_range:
            super().receive_datagram(interface, sender, data)

    def transmit(self, datagram):
        segment, endpoint = self.interfaces[datagram.interface]
        if endpoint.profile.tap:
            endpoint.profile.tap(self, datagram)
        headers = datagram.to.header_bytes if segment.is_path else IP_AND_UDP_BYTES
        fits = len(datagram.data) + headers <= endpoint.profile.carries_bytes
        if fits and datagram.to in (None, *segment.addresses):
            super().transmit(datagram)

    def receive_bytes(self, device, data):
        if self.interfaces[device][1].profile.in_range:
            super().receive_bytes(device, data)

    def write(self, write):
        if tap := self.interfaces[write.device][1].profile.tap:
            tap(self, write)
        super().write(write)


class World(EventQueue):
    """A simulated network: its hosts, its channels and its virtual clock."""

    compresses = False
    """Whether new nodes compress files. It is off so that a test can fill a link with zeros."""

    def __init__(self, seed=0):
        super().__init__()
        self.random = random.Random(seed)
        self.key = self.random.randbytes(KEY_BYTES)
        self.hosts = []
        self.wires = {}
        self._ports = 0

    def run(self, seconds):
        self.advance(self.now + seconds)

    def join(self, channel, *hosts, up=True, is_path=False, is_shared=False, turnaround=None):
        """Attach hosts to a channel. A shared one carries one frame at a time, by priority. One
        with a `turnaround` is half duplex."""
        seed = str(self.random.random())
        if turnaround is not None:
            medium = HalfDuplexMedium(self, seed, turnaround)
        else:
            medium = SharedMedium(self, seed, Contention()) if is_shared else Medium(self, seed)
        return self._attach(channel, medium, hosts, up, is_path)

    def serial(self, *hosts, baud=9600, rate=None, turnaround=0.0, up=True, told=None, **line):
        """Give each host a port on one serial line, and tell it the port's settings.

        `rate` is the air's, in bytes a second. `turnaround` is None for full duplex. `line` sets
        fields of the `SerialLine` or of the `Channel`. `told` replaces fields of the hosts'
        `SerialSettings`, or their `rate`, where those are to differ from the truth.
        """
        modem = {key: line.pop(key) for key in SerialLine.__slots__ if key in line}
        modem = SerialLine(baud, **modem | {"framing": Framing(modem.get("framing", "stream"))})
        line.setdefault("name", f"tty{self.next_port()}")
        channel = Channel(bytes_per_second=rate or modem.port_bytes_per_second, **line)
        told = {"rate": rate} | (told or {})
        rates = ((channel.name, hint),) if (hint := told.pop("rate")) else ()
        port = SerialSettings(
            channel.name,
            baud,
            modem.framing,
            modem.frame_bytes,
            modem.duty_cycle,
            modem.preamble,
            is_full_duplex=turnaround is None,
        )
        for host in hosts:
            ports = (*host.settings.serial_links, replace(port, **told))
            reload(host, serial_links=ports, rates=host.settings.rates + rates)
        medium = SerialMedium(self, str(self.random.random()), modem, turnaround)
        return self._attach(channel, medium, hosts, up)

    def _attach(self, channel, medium, hosts, up, is_path=False):
        channel.medium = medium
        segment = Segment(medium, channel.mtu, is_path)
        for host in hosts:
            host.add_interface(channel.name, segment, host.address, channel)
            if up:
                host.set_up(channel.name)
        return channel

    def next_port(self):
        self._ports += 1
        return self._ports

    def node(self, name, cluster="default", role=Role.NODE, key=None, **settings):
        address = ip_interface((ip_address("10.77.0.1") + len(self.hosts), 16))
        settings.setdefault("addresses", (address,))
        settings.setdefault("compresses", self.compresses)
        self.hosts.append(self.make_host(Settings(name, role, cluster, **settings), key))
        return self.hosts[-1]

    def make_host(self, settings, key):
        return Recorder(self, settings, key or self.key)

    def gateway(self, name, cluster, **settings):
        return self.node(name, cluster, Role.GATEWAY, **settings)

    def mobile(self, name, **settings):
        return self.node(name, "", Role.MOBILE, **settings)

    def wire(self, one, other, up=True, turnaround=None, **profile):
        """Join two hosts by a channel of their own. `profile` sets fields of the `Channel`."""
        channel = Channel(name=f"wire{len(self.wires)}", **profile)
        self.wires[one, other] = self.wires[other, one] = channel
        return self.join(channel, one, other, up=up, turnaround=turnaround)

    def chain(self, *hosts, **profile):
        for one, other in pairwise(hosts):
            self.wire(one, other, **profile)
        return hosts

    def line(self, names, **profile):
        """Add nodes of one cluster in a row, and run until they have had time to find routes."""
        hosts = self.chain(*map(self.node, names), **profile)
        self.run(5)
        return hosts

    def diamond(self, **profile):
        source, upper, sink = self.line(["source", "upper", "sink"], **profile)
        _, lower, _ = self.chain(source, self.node("lower"), sink, **profile)
        self.run(2)
        return source, upper, lower, sink

    def cluster(self, name):
        """Add a cluster of one node and its gateway, and return both."""
        return self.chain(self.node(name, name), self.gateway(f"{name}-gw", name))

    def meet(self, mobile, gateway, together, link_events=True, **profile):
        """Begin or end a contact. Without `link_events`, it ends with the interfaces still up."""
        channel = self.wires.get((mobile, gateway)) or self.wire(
            mobile, gateway, up=False, **profile
        )
        channel.in_range = together
        for host in (mobile, gateway):
            if together and channel.name not in host.up_interfaces:
                host.set_up(channel.name)
            elif link_events and not together:
                host.set_down(channel.name)

    def visit(self, mobile, gateway, stay=2.0, travel=2.0, **options):
        self.meet(mobile, gateway, True, **options)
        self.run(stay)
        self.meet(mobile, gateway, False, **options)
        self.run(travel)

    def tour(self, mobile, stops, rounds, stay=2.0, travel=2.0, start=0.0, **options):
        """Schedule `rounds` rounds of visits to `stops`. They happen as the world runs."""
        for leg, gateway in enumerate(list(stops) * rounds):
            arrival = self.now + start + leg * (stay + travel)
            self.at(arrival, lambda g=gateway: self.meet(mobile, g, True, **options))
            self.at(arrival + stay, lambda g=gateway: self.meet(mobile, g, False, **options))

    def flow(self, source, destination, **packet):
        return Flow(self, source, destination, **packet)

    def ferry(self, **bus):
        """Add two clusters and a mobile, which tours them until every node knows every other.

        Returns west, its gateway, the mobile, east's gateway, and east.
        """
        (west, west_gw), (east, east_gw) = self.cluster("west"), self.cluster("east")
        bus = self.mobile("bus", **bus)
        for gateway in (west_gw, east_gw) * 3:
            self.visit(bus, gateway)
        return west, west_gw, bus, east_gw, east

    def run_until(self, condition, timeout=600.0, step=0.25):
        """Run until `condition` holds, and return the seconds taken. Fails after `timeout`."""
        began = self.now
        while not condition():
            assert self.now - began < timeout, f"gave up after {timeout} s"
            self.run(step)
        return self.now - began

    def leftovers(self):
        return {host.settings.name: left for host in self.hosts if (left := leftovers(host))}

    def drops(self):
        return {str(reason) for host in self.hosts if host.node for reason in host.node.drops}
