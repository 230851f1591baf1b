"""Measures a scenario's first link or channel with plain datagrams, simulated or in namespaces."""

import random
import socket
import struct
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from itertools import permutations
from typing import NamedTuple

from pyroute2 import NetlinkError

from ferryd.daemon.net.sockets import enlarge_buffers
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.real.links import LabLinks
from ferryd.testbed.real.netns import Namespace

from .daemons import wait_for

VOICE, VIDEO, BEST_EFFORT, BACKGROUND = TOS = 0xC0, 0xA0, 0x00, 0x20
"""A TOS byte for each Wi-Fi access class."""

_PORT = 5000
_SO_TIMESTAMPNS = 35
_IFA_F_NODAD = 0x02
_NUD_PERMANENT = 0x80
_RTN_LOCAL = 2
_STAMP = struct.Struct("dBB")  # the time of sending, the sender's index, the TOS byte


class Arrival(NamedTuple):
    at: float
    delay: float
    sender: int
    tos: int


class ModelProbe:
    """Sends frames through the channel model, in virtual time."""

    lateness = 0.0

    def __init__(self, scenario):
        link, self._event_queue = scenario.links[0], EventQueue()
        self.medium = link.medium(self._event_queue, scenario.seed)
        self._arrivals = [[] for _ in link.ends]
        for profile, arrivals in zip(link.profiles, self._arrivals, strict=True):
            self.medium.join(profile, self._receiver(arrivals))
        self.medium.apply(link.first_condition())

    def _receiver(self, arrivals):
        def receive(sender, data):
            sent_at, tos = data
            arrivals.append(Arrival(self.now, self.now - sent_at, sender.index, tos))

        return receive

    @property
    def now(self):
        return self._event_queue.now

    def send(self, sender, to, size=1000, tos=0):
        """Send one frame. `size` counts the whole Ethernet frame."""
        endpoints = self.medium.endpoints
        receiver = None if to is None else endpoints[to]
        self.medium.send(endpoints[sender], receiver, size, tos, (self.now, tos))

    def wait(self, seconds):
        self._event_queue.advance(self.now + seconds)

    def arrivals(self, end, _count=0):
        self.wait(1000)
        return self._arrivals[end]

    def drops(self):
        return self.medium.counters()["drops"]

    def close(self):
        pass


class RealProbe:
    """Sends UDP datagrams between network namespaces, over the lab's real links."""

    def __init__(self, scenario, ipv6=True):
        self._stack = stack = ExitStack()
        self._link = link = scenario.links[0]
        self.namespaces = {n: stack.enter_context(closing(Namespace())) for n in scenario.nodes}
        for namespace in () if ipv6 else self.namespaces.values():
            namespace.disable_ipv6()
        self.lab_links = LabLinks(scenario, self.namespaces, stack)
        self._hosts = [node.address(ipv6=ipv6) for node in link.ends]
        self._header_bytes = 62 if ipv6 else 42
        self._class = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if ipv6 else (0, socket.IP_TOS)
        self._sockets = [stack.enter_context(self._socket(node, ipv6)) for node in link.ends]
        self._arrivals = [[] for _ in link.ends]
        for one, other in permutations(link.ends, 2):
            with self.namespaces[other].netlink() as netlink:
                address = netlink.link("get", ifname=link.interface(other))[0].get("address")
            with self.namespaces[one].netlink() as netlink:  # static ARP, which loses nothing
                index, host = socket.if_nametoindex(link.interface(one)), other.address(ipv6=ipv6)
                netlink.neigh(
                    "replace", ifindex=index, dst=host, lladdr=address, state=_NUD_PERMANENT
                )
        self.lab_links.reset_emulator_stats()

    def _socket(self, node, ipv6):
        with self.namespaces[node].netlink() as netlink:
            name, host = self._link.interface(node), node.address(ipv6=ipv6)
            index, length = socket.if_nametoindex(name), 64 if ipv6 else 16
            netlink.addr(
                "add", index=index, address=host, prefixlen=length, flags=_IFA_F_NODAD * ipv6
            )

            def is_ready():
                with suppress(NetlinkError):
                    is_up = netlink.link("get", index=index)[0].get("IFLA_OPERSTATE") == "UP"
                    return is_up and netlink.route("get", dst=host)[0]["type"] == _RTN_LOCAL

            wait_for(is_ready, f"{name} to be ready")
            udp = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        enlarge_buffers(udp)
        udp.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        udp.bind(("", _PORT))
        return udp

    @property
    def now(self):
        return time.time()

    @property
    def lateness(self):
        """The longest that the emulator reports having run behind its schedule, in seconds."""
        stats = self.lab_links.emulator_stats()
        return stats.worst_lateness if stats else 0.0

    def send(self, sender, to, size=1000, tos=0):
        data = _STAMP.pack(self.now, sender, tos).ljust(size - self._header_bytes)
        its_class = [(*self._class, struct.pack("i", tos))]
        self._sockets[sender].sendmsg([data], its_class, 0, (self._hosts[to], _PORT))

    def wait(self, seconds):
        time.sleep(seconds)

    def arrivals(self, end, count=0):
        """Return one end's arrivals, once `count` datagrams have arrived or been dropped."""
        arrivals = self._arrivals[end]

        def is_settled():
            with suppress(BlockingIOError):
                while True:
                    data, ancillary, _, _ = self._sockets[end].recvmsg(99, 99, socket.MSG_DONTWAIT)
                    seconds, nanoseconds = struct.unpack("ll", ancillary[0][2])
                    at, (sent_at, *rest) = seconds + nanoseconds / 1e9, _STAMP.unpack_from(data)
                    arrivals.append(Arrival(at, at - sent_at, *rest))
            return len(arrivals) + sum(self.drops().values()) >= count

        wait_for(is_settled, f"{count} datagrams")
        return arrivals

    def drops(self):
        return self.lab_links.counters()[self._link.name]["drops"]

    def close(self):
        self._stack.close()


def rate_of(arrivals, size=1000):
    return (len(arrivals) - 1) * size / (arrivals[-1].at - arrivals[0].at)


def shares_of(probe, classes, count):
    """Measure each access class's share of the frames, while every class has a backlog.

    Each class sends from a station of its own to the last station.
    """
    for _ in range(count):
        for station, tos in enumerate(classes):
            probe.send(station, len(classes), 200, tos)
    loaded_at, arrivals = probe.now, probe.arrivals(len(classes), count * len(classes))
    ends = [max(a.at for a in arrivals if a.sender == s) for s in range(len(classes))]
    wins = Counter(each.sender for each in arrivals if loaded_at < each.at <= min(ends))
    return [wins[station] / wins.total() for station in range(len(classes))]


def reference_edca_shares(classes, frames=20_000):
    """Return each class's share of the frames under EDCA, simulated slot by slot.

    This is a reference that shares no code with the model. A class is (AIFSN, CWmin, CWmax).
    """
    rng, wins = random.Random(0), Counter()
    windows, tries = [cw_min for _, cw_min, _ in classes], [0] * len(classes)
    counters = [rng.randint(0, window) for window in windows]
    while wins.total() < frames:
        idle = 0
        while not (ready := [s for s, c in enumerate(classes) if idle >= c[0] and not counters[s]]):
            counters = [n - (idle >= c[0]) for n, c in zip(counters, classes, strict=True)]
            idle += 1
        for station in ready:
            _, cw_min, cw_max = classes[station]
            tries[station] = 0 if len(ready) == 1 else (tries[station] + 1) % 7
            windows[station] = min(2 * windows[station] + 1, cw_max) if tries[station] else cw_min
            counters[station] = rng.randint(0, windows[station])
            wins[station] += len(ready) == 1
    return [wins[station] / frames for station in range(len(classes))]
