"""Fuzz targets for what a node reads outside its sessions: beacons and handshakes."""

import hmac

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.names import node_id
from ferryd.protocol.security.noise import Initiator, Responder
from ferryd.protocol.wire.codec import DatagramKind, RejectedError, preamble
from support.sim.wiretap import frame, nonce, seal

from . import mutate
from .forgeries import Forger
from .network import Network

_ELSEWHERE = (Address("192.0.2.9", 7477), Address("2001:db8::9", 1))


def outsiders(rng, _folder):
    """Replay damaged datagrams to any node, without the key. No real packet may be lost."""
    network, recorded = Network(rng, tunnel_share=0.4, is_plain=True), {}

    def record(_, datagram):
        recorded.setdefault(datagram.data[0], []).append(datagram.data)

    for host in network.hosts:
        for _, endpoint in host.interfaces.values():
            endpoint.profile.tap = record
    network.run(2)
    (flows, _), count = network.load(1), 0
    for _ in range(10):
        for host in rng.choices(network.hosts, k=100):
            original = rng.choice(rng.choice(list(recorded.values())))
            batch = [mutate.of_bytes(rng, original, 30) for _ in range(rng.choice((1, 1, 4)))]
            batch = [data for data in batch if data != original]
            interface = rng.choice([*host.interfaces, "", "other"])
            host.node.batch_received(host.clock, interface, rng.choice(_ELSEWHERE), batch)
            host.reload()
            count += len(batch)
        network.run(0.1)
    network.read_all_state()
    network.run_until(lambda: all(flow.each_arrived_once() for flow in flows), timeout=20)
    return count


class _Impostor(Forger):
    """A sender that holds the key, so the victim reads its forged beacons and handshakes.

    It completes every handshake that it can.
    """

    def __init__(self, rng, network, victim):
        super().__init__(rng)
        self.count = 0
        self._network, self._victim, self._transmit = network, victim, victim.transmit
        self._key, self._victim_boot = network.key, bytes(12)
        self._boots = [rng.randbytes(12) for _ in range(3)]
        self._initiators = {}
        victim.transmit = self._intercept

    def send_forgery(self):
        rng, interface = self.rng, self.rng.choice(list(self._victim.interfaces))
        is_path = self._victim.interfaces[interface][0].is_path
        self.near["serial"] = self.count
        if not is_path and rng.random() < 0.5:
            self._send(interface, self._beacon())
            return
        prologue = preamble(DatagramKind.CALL if is_path else DatagramKind.GREETING)
        index, hello = self._hello(is_path=is_path)
        noise = self._initiators[index] = Initiator(self._key, prologue, rng.randbytes(32), hello)
        self._send(interface, prologue + noise.message)

    def _beacon(self):
        boot, serial = self.rng.choice(self._boots), self.n(8, "serial")
        body = self.of(0, 1, 2) + self.text() + self.n(2) + self.list(lambda: self.n(2))
        body += self.list(lambda: self.id() + self.n(2))
        body += self.rng.choice((b"", self.of(4, 5, 6) + self._echo()))
        header = preamble(DatagramKind.BEACON) + boot + serial
        cipher = ChaCha20Poly1305(hmac.digest(self._key, b"ferryd beacon" + boot, "sha256"))
        return header + cipher.encrypt(nonce(int.from_bytes(serial)), self._damaged(body), header)

    def _hello(self, *, is_path):
        index, boot = self.rng.randbytes(4), self.rng.choice(self._boots)
        size = self.rng.choice((248, 249, 1452, 65535)).to_bytes(2)
        hello = index + boot + self._victim_boot + self.n(8, "serial") + size + self.of(0, 1, 2)
        hello += self.text() + self.of(0, 1, 2, 3, 4)
        if is_path:
            hello += node_id(self._victim.settings.name) + self.of(0, 1) * 4 + self.of(0, 1, 2, 3)
            hello += self.of(0, 0, 1, 15, 16) + self.n(1)
        else:
            hello += self.rng.choice((b"", self.of(1, 3, 5, 7) + self.n(1) + self._echo()))
        return index, self._damaged(hello)

    def _echo(self):
        return self._victim_boot[:2] + self.n(2, "echoed") + self.n(2)

    def _damaged(self, data):
        return mutate.of_bytes(self.rng, data) if self.rng.random() < 0.3 else data

    def _intercept(self, datagram):
        data, interface = datagram.data, datagram.interface
        self._transmit(datagram)
        if data[0] == DatagramKind.BEACON:
            self._victim_boot, self.near["echoed"] = data[4:16], int.from_bytes(data[22:24])
        elif data[0] in (DatagramKind.GREETING, DatagramKind.CALL) and self.rng.random() < 0.7:
            noise = Responder(self._key, data[:4], data[4:])
            self._victim_boot = noise.payload[4:16]
            _, hello = self._hello(is_path=data[0] == DatagramKind.CALL)
            message, _ = noise.finish(self.rng.randbytes(32), hello)
            self._send(interface, preamble(data[0] + 1) + noise.payload[:4] + message)
        elif (
            data[0] in (DatagramKind.WELCOME, DatagramKind.ANSWER) and data[4:8] in self._initiators
        ):
            try:
                hello, keys, _ = self._initiators.pop(data[4:8]).finish(data[8:])
            except RejectedError:
                return
            header = bytes([data[0] + 1]) + hello[:4] + self.n(4)
            self._send(interface, seal(keys.from_initiator, header, self._damaged(frame(5))))

    def _send(self, interface, data):
        self.count += 1
        received = interface, self.rng.choice(_ELSEWHERE), data
        self._network.at(self._network.now + 0.001, self._victim.receive_datagram, *received)

    def leave(self):
        self._victim.transmit = self._transmit


def handshakes(rng, _folder):
    """Send beacons and handshake messages that are correctly encrypted, but hold any values."""
    network = Network(rng, tunnel_share=0.5)
    victim = rng.choice(network.hosts)
    impostor = _Impostor(rng, network, victim)
    network.load(1.5)
    for _ in range(200):
        network.at(rng.uniform(0, 2), impostor.send_forgery)
    network.run(2)
    network.read_all_state()
    impostor.leave()
    network.run(2)
    network.check_that_it_works(victim)
    return impostor.count
