"""Fuzz targets for what only a shared channel carries: serial frames, and a crowd's gossip."""

import json
from dataclasses import replace

from ferryd.protocol.common.settings import Framing
from ferryd.protocol.wire import serial
from ferryd.protocol.wire.gossip import Digest, Gossip
from support.sim.crowds import crowd
from support.sim.network import MBIT, World, inbox, status

from . import forgeries, mutate
from .forgeries import Forger


class _Watched(World):
    """A world that fails if a node spins on a timer that is always due."""

    steps = 0

    def at(self, when, action, *arguments):
        self.steps += 1
        assert self.steps < 50_000 + 5000 * self.now, "a node spins"
        super().at(when, action, *arguments)


def _check_that_it_works(world, sender, receiver, timeout):
    """Check that `receiver` still takes a file, once `sender` has become a new, honest node."""
    for host in world.hosts:
        json.dumps(status(host), allow_nan=False)
        if host is not receiver:
            host.wipe()
    sender.settings = replace(sender.settings, name="newcomer", addresses=())
    sender.start()
    sender.send_files(receiver.settings.name, {"proof": b"proof"})
    world.run_until(lambda: "newcomer/proof" in inbox(receiver), timeout, step=1)


def _forged_payload(rng, forger, real):
    """A payload with any ACK, updates and pieces. A piece may go on where a real one begins."""
    payload = serial.Payload.decode(real)
    body = forger.message(topic := rng.choice(forgeries.TOPICS))[:150]
    message = (topic % 256).to_bytes(1) + len(body).to_bytes(3) + body
    pieces = [piece._replace(data=message) for piece in payload.pieces[:1]]
    pieces += [serial.Piece(rng.randrange(4), rng.randrange(65536), message)] * rng.randint(0, 1)
    forged = serial.Payload(
        rng.choice((payload.ack, serial.SerialAck(rng.randrange(256), rng.getrandbits(64)))),
        forger.frame(rng.choice(forgeries.FRAMES))[:60] if rng.random() < 0.5 else b"",
        rng.choice((payload.pieces, tuple(pieces))),
        is_poll=rng.random() < 0.5,
    ).encode()
    return mutate.of_bytes(rng, forged)[:1000] if rng.random() < 0.3 else forged


def serial_lines(rng, _folder):
    """Feed a serial port noise, damaged and replayed frames, and forgeries inside its session."""
    world, forger = _Watched(rng.random()), Forger(rng)
    hosts = [world.node(name) for name in ("west", "east", "bus")[: rng.randint(2, 3)]]
    victim, liar, framing = hosts[0], hosts[1], rng.choice(list(Framing))
    line = world.serial(*hosts, baud=115_200, framing=framing, turnaround=rng.choice((None, 0.01)))
    recorded, count = [], 0
    line.tap = lambda _, write: recorded.append(write.data)
    liar.send_files("west", {"a": rng.randbytes(40_000)})
    victim.send_files("east", {"b": rng.randbytes(40_000)})
    world.flow(liar, victim, size=200).send_steadily(2, seconds=20)
    for _ in range(40):
        world.run(0.5)
        for link in liar.node._neighbours.links():
            if not isinstance(link.session, _Lying):
                link.session = _Lying(link.session, rng, forger)
        for data in rng.choices(recorded or [b""], k=5):
            frames = [each for each in serial.Deframer(framing).feed(data) if each]
            if frames and rng.random() < 0.5:  # damaged, but with a good CRC
                datagram = mutate.of_bytes(rng, frames[0].datagram) or b"\x04"
                data = frames[0]._replace(datagram=datagram).encode(framing)
            elif rng.random() < 0.7:
                data = mutate.of_bytes(rng, data)
            victim._wake_node().bytes_received(victim.clock, line.name, data)
            count += 1
        json.dumps(victim.node.interface_status(victim.clock, line.name), allow_nan=False)
    _check_that_it_works(world, liar, victim, timeout=900)
    return count


class _Lying:
    """A session that seals forgeries in place of some payloads."""

    def __init__(self, session, rng, forger):
        self._session, self._rng, self._forger = session, rng, forger

    def __getattr__(self, name):
        return getattr(self._session, name)

    def seal(self, real):
        is_forged = self._rng.random() < 0.2
        return self._session.seal(
            _forged_payload(self._rng, self._forger, real) if is_forged else real
        )


def gossip(rng, _folder):
    """Have a member of a crowd broadcast any digest and entries, and gossip that is cut short."""
    world, forger = _Watched(rng.random()), Forger(rng)
    (victim, liar, *_), _ = crowd(world, 6, MBIT)
    count = 0

    class Forged(Gossip):
        def encode(self):
            data = super().encode()
            return mutate.of_bytes(rng, data)[:1000] if rng.random() < 0.3 else data

    def forge(*_):
        nonlocal count
        count += 1
        digest = Digest(*(int.from_bytes(forger.n(4)) for _ in range(2)))
        return Forged(digest, tuple(forger.message(3)[:300] for _ in range(rng.randint(0, 3))))

    liar.node._dispatch.take_gossip = forge
    liar.node._dispatch.gossip_at = lambda _: liar.clock if count < 20 * world.now else float("inf")
    for step in range(100):
        world.at(step / 10, liar._wake_node)
    world.run(10)
    _check_that_it_works(world, liar, victim, timeout=120)
    return count
