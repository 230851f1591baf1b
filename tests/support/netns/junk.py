"""What someone without the key can send to a node: noise, forgeries and recordings."""

import random
import socket
import threading
import time
from contextlib import closing, contextmanager
from itertools import cycle, islice

from ferryd.protocol.wire.codec import DEFAULT_PORT, DatagramKind, preamble
from ferryd.testbed.real.sniffer import Sniffer

from .daemons import cable

BY_RADIO = DatagramKind.GREETING, DatagramKind.WELCOME, DatagramKind.SESSION
BY_TUNNEL = DatagramKind.CALL, DatagramKind.ANSWER, DatagramKind.PATH
_UDP_AT = {b"\x08\x00": (23, 34), b"\x86\xdd": (20, 54)}  # a frame's protocol, and its header


def junk(earlier, live, count):
    """So many datagrams of each kind. The recordings are from before a restart, and since."""
    dice = random.Random(1)
    greeting, welcome, session = BY_TUNNEL if live[-1][0] in BY_TUNNEL else BY_RADIO
    sessions = [data for data in live if data[0] == session]
    openers = [data for data in earlier + live if data[0] != session]

    def cut(data):
        return data[: dice.randrange(len(data))]

    makers = {
        "random bytes": lambda: dice.randbytes(dice.randrange(1400)),
        "beacons": lambda: preamble(DatagramKind.BEACON) + dice.randbytes(60),
        "greetings": lambda: preamble(greeting) + dice.randbytes(110),
        "welcomes": lambda: preamble(welcome) + dice.randbytes(114),
        "other versions": lambda: preamble(greeting)[:3] + b"\x02" + dice.randbytes(110),
        "a live index": lambda: dice.choice(sessions)[:5] + dice.randbytes(dice.randrange(1400)),
        "truncated": lambda: cut(dice.choice(dice.choice([openers, sessions]))),
        "replayed sessions": lambda: dice.choice(sessions),
        "replayed handshakes": lambda: dice.choice(openers),
        "from before a restart": lambda: dice.choice(earlier),
    }
    kinds = {name: [make() for _ in range(count)] for name, make in makers.items()}
    return kinds | {"all at once": [dice.choice([*makers.values()])() for _ in range(count)]}


class Siege:
    """Two real neighbours, and a socket beside each from which to send junk to the other."""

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
        """Yields a function that tells the rate achieved."""
        supply, over, began, sent = cycle(datagrams), threading.Event(), time.monotonic(), 0

        def flood():
            nonlocal sent
            while not over.is_set():
                due = int((time.monotonic() - began) * per_second) - sent
                self.send(victim, islice(supply, due), port)
                sent += due
                time.sleep(0.001)

        thread = threading.Thread(target=flood)
        thread.start()
        try:
            yield lambda: sent / (time.monotonic() - began)
        finally:
            over.set()
            thread.join()

    def answers(self):
        """Those that have come to the junk's sockets since the last call."""
        found = []
        for udp in self._sockets.values():
            try:
                while True:
                    found.append(udp.recv(65535, socket.MSG_DONTWAIT))
            except BlockingIOError:
                continue
        return found

    def log_lines(self):
        """Of both, since they were restarted."""
        return [line for box, at in self._logged.items() for line in box.log[at:].splitlines()]

    def linked_for(self):
        """Seconds since a link last began or ended."""
        return min(box.status()["neighbours"][0]["for_seconds"] for box in self.ends)

    def _record(self, net):
        """Starts the daemons. Returns all that they say to each other, up to a few pings."""
        one, other = self.ends
        with one.namespace.entered():
            sniffer = Sniffer()
        with closing(sniffer):
            net.start()
            one.ping(other.ip, "-s", 1000)
            frames = [frame for interface, _, frame in sniffer.read(10_000) if interface == "eth0"]
        return [data for frame in frames if (data := _udp_payload(frame))]


def _udp_payload(frame):
    protocol, header = _UDP_AT.get(frame[12:14], (None, None))
    return frame[header + 8 :] if protocol and frame[protocol] == socket.IPPROTO_UDP else None
