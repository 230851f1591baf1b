"""Targets in which a member lies inside its sessions, and one for local packets."""

from ferryd.protocol.wire.parcel import transfer_id
from ferryd.protocol.wire.train import TrainShape
from support.sim.wiretap import PATH, Wiretap, frame, split, whole

from . import lies, mutate
from .lies import Liar
from .network import Network

MAX_LIES = 2000
"""In one case. Each draws answers, which would carry more lies without end."""

_SEEN_IN_FRAMES = {
    3: ("acked", 0, 4),
    32: ("floor", 0, 4),
    33: ("block", 0, 2),
    35: ("receipt", 0, 2),
}
_SEEN_IN_MESSAGES = {3: ("version", 4, 8), 5: ("ticket", 0, 4), 10: ("offer", 0, 4)}


class _Forger:
    """Each case keeps to a few kinds of lie, so that they reach deep before the link ends."""

    def __init__(self, chance):
        self.count, self.share = 0, 0.0
        self.liar = Liar(chance)
        self._chance = chance
        self._topics, self._frames, self._payloads = (
            chance.sample(kinds, chance.choice((0, 1, 2, len(kinds))))
            for kinds in (lies.TOPICS, lies.FRAMES, lies.PAYLOADS)
        )
        self._damage = chance.choice((0, 0.05, 0.5))

    def overhear(self, header, data):
        near, (frames, payload) = self.liar.near, split(data)
        self.liar.indexes = [*self.liar.indexes[-8:], header[1:5]]
        messages = [(body[4], body[5:]) for kind, body in frames if kind == 1]
        if payload[:1] == b"\x80":
            near["segment"], near["message"] = map(int.from_bytes, (payload[1:5], payload[6:8]))
            messages.append((payload[5], payload[12:]))
        for seen, found in ((_SEEN_IN_FRAMES, frames), (_SEEN_IN_MESSAGES, messages)):
            for kind, body in found:
                if kind in seen:
                    name, start, end = seen[kind]
                    near[name] = int.from_bytes(body[start:end])
        return data

    def change(self, header, data):
        chance, liar = self._chance, self.liar
        frames, payload = split(self.overhear(header, data))
        if chance.random() >= self.share or self.count > MAX_LIES:
            return data
        told = [frame(kind, self._damaged(body)) for kind, body in frames]
        told += map(liar.frame, self._some(self._frames))
        for topic in self._some(self._topics):
            body = self._damaged(liar.message(topic))
            if header[0] != PATH:
                told.append(whole((1 << 30) + self.count + len(told), topic, body))
            elif payload[:1] == b"\x80" and len(payload) < 8000:
                payload += liar.piece(topic, body)
                self.count += 1
        if header[0] == PATH and self._payloads and chance.random() < 0.3:
            payload = liar.payload(chance.choice(self._payloads))
        self.count += len(told) + bool(payload)
        data = b"".join(told) + (payload and self._damaged(payload))
        return self._damaged(data) if chance.random() < 0.1 else data

    def _some(self, kinds):
        return self._chance.choices(kinds, k=self._chance.randint(0, 4)) if kinds else []

    def _damaged(self, data):
        is_hit = self._chance.random() < self._damage
        return mutate.of_bytes(self._chance, data, 48) if is_hit else data


def _lie(chance, tunnel_share):
    network, forger = Network(chance, tunnel_share), _Forger(chance)
    liars = chance.sample(network.hosts, chance.choice((1, 2, 5)))
    for host in network.hosts:
        Wiretap(network, host, forger.change if host in liars else forger.overhear)
    network.run(chance.choice((0, 0.8, 0.8)))
    for text in network.load(1.5)[1]:
        send, number = text.split("-")
        forger.liar.transfers.append(transfer_id(bytes.fromhex(send), int(number)))
    forger.share = chance.choice((0.1, 0.4))
    for _ in range(3):
        network.run(0.5)
        network.look()
    forger.share = 0
    network.run(1)
    if chance.random() < 0.5:
        network.age()
    network.check_that_it_works(chance.choice(network.hosts))
    return forger.count


def links(chance, _folder):
    """Every frame and message, by radio."""
    return _lie(chance, tunnel_share=0)


def tunnels(chance, _folder):
    """The same in tunnels of every mode, with their segments, repairs, parts and feedback."""
    return _lie(chance, tunnel_share=0.7)


def packets(chance, _folder):
    """What a program can write to the TUN device, and any train that the kernel might make."""
    network, liar = Network(chance, tunnel_share=0.4), Liar(chance)
    network.run(chance.choice((0, 1, 1)))
    for _ in range(10):
        for host in chance.choices(network.hosts, k=50):
            packet = liar.ip_packet()
            host.node.waiting(packet)
            host.send(packet if chance.random() < 0.997 else packet.ljust(65535))
            if chance.random() < 0.04:
                train, *shape = liar.train()
                host.node.packet_received(host.clock, train, TrainShape(*shape))
        network.run(0.1)
    network.age()
    network.check_that_it_works(chance.choice(network.hosts))
    return 500
