"""Junk that a sender without the key can make: random bytes, forgeries and replays."""

import random
import socket
import threading
import time
from contextlib import closing, contextmanager
from itertools import cycle, islice

from ferryd.protocol.wire.codec import DEFAULT_PORT, DatagramKind, preamble
from ferryd.testbed.real.sniffer import Sniffer

from .daemons import cable

RADIO_KINDS = DatagramKind.GREETING, DatagramKind.WELCOME, DatagramKind.SESSION
TUNNEL_KINDS = DatagramKind.CALL, DatagramKind.ANSWER, DatagramKind.PATH
_OFFSETS = {b"\x08\x00": (23, 34), b"\x86\xdd": (20, 54)}
"""By EtherType, the offsets in a frame of the IP protocol number and of the UDP header."""


def junk(earlier, live, count):
    """Return `count` datagrams of each kind of junk, by the kind's name.

    `earlier` holds datagrams that were recorded before a restart, and `live` those since.
    """
    rng = random.Random(1)
    greeting, welcome, session = TUNNEL_KINDS if live[-1][0] in TUNNEL_KINDS else RADIO_KINDS
    sessions = [data for data in live if data[0] == session]
    handshakes = [data for data in earlier + live if data[0] != session]

    def cut(data):
        return data[: rng.randrange(len(data))]

    makers = {
        "random bytes": lambda: rng.randbytes(rng.randrange(1400)),
        "beacons": lambda: preamble(DatagramKind.BEACON) + rng.randbytes(60),
        "greetings": lambda: preamble(greeting) + rng.randbytes(110),
        "welcomes": lambda: preamble(welcome) + rng.randbytes(114),
        "other versions": lambda: preamble(greeting)[:3] + b"\x02" + rng.randbytes(110),
        "a live index": lambda: rng.choice(sessions)[:5] + rng.randbytes(rng.randrange(1400)),
        "truncated": lambda: cut(rng.choice(rng.choice([handshakes, sessions]))),
        "replayed sessions": lambda: rng.choice(sessions),
        "replayed handshakes": lambda: rng.choice(handshakes),
        "from before a restart": lambda: rng.choice(earlier),
    }
    kinds = {name: [make() for _ in range(count)] for name, make in makers.items()}
    return kinds | {"all at once": [rng.choice([*makers.values()])() for _ in range(count)]}


class JunkTargets:
    """Two neighbouring daemons, and a socket beside each from which to send junk to the other."""

    def __init__(self, net, *, is_tunnel):
        self.ends = one, other = net.box("a"), net.box("b")
        self._hosts = {one: "192.0.2.1", other: "192.0.2.2"}
        cable(one, "eth0", "192.0.2.1/24", other, "eth0", "192.0.2.2/24")
        if is_tunnel:
            one.tunnel(other, {"remote": self._hosts[other]})
            other.tunnel(one)
        else:
            one.interfaces = other.interfaces = ["eth0"]
        self._sockets = {one: other.udp("0.0.0.0"), other: one.udp("0.0.0.0")}
        self._earlier = self._record(net)
        for box in self.ends:
            box.kill()
        self._logged = {box: len(box.log) for box in self.ends}
        self._live = self._record(net)

    def junk(self, count):
        return junk(self._earlier, self._live, count)

    def send(self, victim, datagrams, port=DEFAULT_PORT):
        udp, address = self._sockets[victim], (self._hosts[victim], port)
        for data in datagrams:
            udp.sendto(data, address)

    @contextmanager
    def flooding(self, victim, datagrams, per_second, port=DEFAULT_PORT):
        """Flood `victim` from a thread. Yields a function that returns the rate achieved."""
        supply, stopped, began, sent = cycle(datagrams), threading.Event(), time.monotonic(), 0

        def flood():
            nonlocal sent
            while not stopped.is_set():
                due = int((time.monotonic() - began) * per_second) - sent
                self.send(victim, islice(supply, due), port)
                sent += due
                time.sleep(0.001)

        thread = threading.Thread(target=flood)
        thread.start()
        try:
            yield lambda: sent / (time.monotonic() - began)
        finally:
            stopped.set()
            thread.join()

    def answers(self):
        """Return the datagrams that the junk sockets have received since this was last called."""
        found = []
        for udp in self._sockets.values():
            try:
                while True:
                    found.append(udp.recv(65535, socket.MSG_DONTWAIT))
            except BlockingIOError:
                continue
        return found

    def log_lines(self):
        """Return the lines that both daemons have logged since their restart."""
        return [line for box, at in self._logged.items() for line in box.log[at:].splitlines()]

    def linked_for(self):
        """Return the seconds since the link last began or ended, at either daemon."""
        return min(box.status()["neighbours"][0]["for_seconds"] for box in self.ends)

    def _record(self, net):
        """Start the daemons, send a few pings, and return every datagram that they exchanged."""
        one, other = self.ends
        with one.namespace.entered():
            sniffer = Sniffer()
        with closing(sniffer):
            net.start()
            one.ping(other.ip, "-s", 1000)
            frames = [frame for interface, _, frame in sniffer.read(10_000) if interface == "eth0"]
        return [data for frame in frames if (data := _udp_payload(frame))]


def _udp_payload(frame):
    protocol, header = _OFFSETS.get(frame[12:14], (None, None))
    return frame[header + 8 :] if protocol and frame[protocol] == socket.IPPROTO_UDP else None
