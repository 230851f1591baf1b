"""Targets for what a node reads outside its sessions: beacons and handshakes, forged or not."""

import hmac

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.names import node_id
from ferryd.protocol.security.noise import Initiator, Responder
from ferryd.protocol.wire.codec import DatagramKind, RejectedError, preamble
from support.sim.wiretap import frame, nonce, seal

from . import mutate
from .lies import Liar
from .network import Network

_ELSEWHERE = (Address("192.0.2.9", 7477), Address("2001:db8::9", 1))


def outsiders(chance, _folder):
    """Recordings, damaged and sent to any node, with no key. No packet is lost for them."""
    network, recorded = Network(chance, tunnel_share=0.4, is_plain=True), {}

    def record(_, datagram):
        recorded.setdefault(datagram.data[0], []).append(datagram.data)

    for host in network.hosts:
        for _, station in host.interfaces.values():
            station.profile.tap = record
    network.run(2)
    (flows, _), count = network.load(1), 0
    for _ in range(10):
        for host in chance.choices(network.hosts, k=100):
            original = chance.choice(chance.choice(list(recorded.values())))
            run = [mutate.of_bytes(chance, original, 30) for _ in range(chance.choice((1, 1, 4)))]
            run = [data for data in run if data != original]
            interface = chance.choice([*host.interfaces, "", "other"])
            host.node.batch_received(host.clock, interface, chance.choice(_ELSEWHERE), run)
            host.reload()
            count += len(run)
        network.run(0.1)
    network.look()
    network.run_until(lambda: all(flow.each_arrived_once() for flow in flows), most=20)
    return count


class _Impostor(Liar):
    """It holds the key, and so gets its beacons and hellos read. It finishes what it can."""

    def __init__(self, chance, network, victim):
        super().__init__(chance)
        self.count = 0
        self._network, self._victim, self._transmit = network, victim, victim.transmit
        self._key, self._its_boot = network.key, bytes(12)
        self._boots = [chance.randbytes(12) for _ in range(3)]
        self._greetings = {}
        victim.transmit = self._hear

    def speak(self):
        chance, interface = self.chance, self.chance.choice(list(self._victim.interfaces))
        is_path = self._victim.interfaces[interface][0].is_path
        self.near["serial"] = self.count
        if not is_path and chance.random() < 0.5:
            self._say(interface, self._beacon())
            return
        prologue = preamble(DatagramKind.CALL if is_path else DatagramKind.GREETING)
        index, hello = self._hello(is_path=is_path)
        noise = self._greetings[index] = Initiator(self._key, prologue, chance.randbytes(32), hello)
        self._say(interface, prologue + noise.message)

    def _beacon(self):
        boot, serial = self.chance.choice(self._boots), self.n(8, "serial")
        body = self.of(0, 1, 2) + self.text() + self.n(2) + self.list(lambda: self.n(2))
        body += self.list(lambda: self.id() + self.n(2))
        header = preamble(DatagramKind.BEACON) + boot + serial
        cipher = ChaCha20Poly1305(hmac.digest(self._key, b"ferryd beacon" + boot, "sha256"))
        return header + cipher.encrypt(nonce(int.from_bytes(serial)), self._damaged(body), header)

    def _hello(self, *, is_path):
        index, boot = self.chance.randbytes(4), self.chance.choice(self._boots)
        size = self.chance.choice((248, 249, 1452, 65535)).to_bytes(2)
        hello = index + boot + self._its_boot + self.n(8, "serial") + size + self.of(0, 1, 2)
        hello += self.text() + self.of(0, 1, 2, 3, 4)
        if is_path:
            hello += node_id(self._victim.settings.name) + self.of(0, 1) * 4 + self.of(0, 1, 2, 3)
            hello += self.of(0, 0, 1, 15, 16) + self.n(1)
        return index, self._damaged(hello)

    def _damaged(self, data):
        return mutate.of_bytes(self.chance, data) if self.chance.random() < 0.3 else data

    def _hear(self, datagram):
        data, interface = datagram.data, datagram.interface
        self._transmit(datagram)
        if data[0] == DatagramKind.BEACON:
            self._its_boot = data[4:16]
        elif data[0] in (DatagramKind.GREETING, DatagramKind.CALL) and self.chance.random() < 0.7:
            noise = Responder(self._key, data[:4], data[4:])
            self._its_boot = noise.payload[4:16]
            _, hello = self._hello(is_path=data[0] == DatagramKind.CALL)
            message, _ = noise.finish(self.chance.randbytes(32), hello)
            self._say(interface, preamble(data[0] + 1) + noise.payload[:4] + message)
        elif (
            data[0] in (DatagramKind.WELCOME, DatagramKind.ANSWER) and data[4:8] in self._greetings
        ):
            try:
                hello, keys = self._greetings.pop(data[4:8]).finish(data[8:])
            except RejectedError:
                return
            header = bytes([data[0] + 1]) + hello[:4] + self.n(4)
            self._say(interface, seal(keys.from_initiator, header, self._damaged(frame(5))))

    def _say(self, interface, data):
        self.count += 1
        heard = interface, self.chance.choice(_ELSEWHERE), data
        self._network.at(self._network.now + 0.001, self._victim.receive_datagram, *heard)

    def leave(self):
        self._victim.transmit = self._transmit


def handshakes(chance, _folder):
    """Beacons, greetings, welcomes, calls and answers that are sealed well, but say anything."""
    network = Network(chance, tunnel_share=0.5)
    victim = chance.choice(network.hosts)
    impostor = _Impostor(chance, network, victim)
    network.load(1.5)
    for _ in range(200):
        network.at(chance.uniform(0, 2), impostor.speak)
    network.run(2)
    network.look()
    impostor.leave()
    network.run(2)
    network.check_that_it_works(victim)
    return impostor.count
