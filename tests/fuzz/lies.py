"""Frames and messages that are laid out as docs/protocol.md says, but hold any values at all."""

import hashlib
import struct
from ipaddress import ip_address
from zlib import crc32

from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.frames import MessageType
from support.sim.network import TCP, UDP, ip_packet
from support.sim.wiretap import frame

from . import mutate

NAMES = ("west", "west-gw", "bus", "east-gw", "east", "ghost", "shade")
ROUTES = ("coast", "inland")
TOPICS = range(1, max(MessageType) + 2)
FRAMES = (2, 3, 4, 5, 7, 8, 9, 32, 33, 34, 35, 36)
PAYLOADS = range(128, 133)
_CHUNK = 16384
_PATHS = (b"f", b"f/g", b"", b"..", b"../f", b"/", b"a\0b", b"\xff", b"a/" * 1400, b"a" * 3000)


def counted(data):
    return bytes([len(data)]) + data


class Liar:
    """`near` holds, by name, numbers that it has lately seen, and tells lies that are close to."""

    def __init__(self, chance, hosts=range(1, 7)):
        self.chance = chance
        self._hosts = hosts  # the last bytes of addresses
        self.near = {}
        self.transfers = [bytes(12), bytes(5) + b"\x14\xb9\xff" + bytes(4)]
        self.indexes = [bytes(4)]
        self._ids = [node_id(name) for name in NAMES]

    # Fields

    def n(self, size, near=""):
        return mutate.number(self.chance, size, self.near.get(near, 0)).to_bytes(size)

    def of(self, *values):
        """One byte: seldom any but those."""
        return bytes([self.chance.choice(values)]) if self.chance.random() < 0.97 else self.n(1)

    def figures(self, count=1):
        return b"".join(mutate.figure(self.chance) for _ in range(count))

    def id(self):
        is_known = self.chance.random() < 0.9
        return self.chance.choice(self._ids) if is_known else self.chance.randbytes(6)

    def text(self, words=NAMES):
        word = self.chance.choice(words if self.chance.random() < 0.97 else mutate.WORDS)
        return counted(word.encode()[:255])

    def rows(self, row):
        count = self.chance.choices((0, 1, 2, 5, 255), (10, 30, 30, 29, 1))[0]
        return [row() for _ in range(count)]

    def list(self, row):
        rows = self.rows(row)
        return bytes([len(rows)]) + b"".join(rows)

    def address(self):
        host = self.chance.choice(self._hosts)
        return ip_address(self.chance.choice((f"10.77.0.{host}", f"fd77::{host}"))).packed

    def ip_packet(self):
        chance, ends = self.chance, (self.address(), self.address())
        protocol, size = chance.choice((UDP, TCP, TCP, 1, 44)), chance.choice((28, 40, 52, 1400))
        packet = bytearray(ip_packet(ends[0][-4:], ends[1][-4:], 0, size, 1, protocol))
        packet[1], packet[28:34] = chance.randrange(4), self.n(4) + self.of(0x50, 0x80) + b"\x10"
        if len(ends[1]) == 16:
            packet[:20] = b"\x60\x10\0\0\0\0%c\x40%b%b" % (protocol, bytes(16), ends[1])
        return mutate.of_bytes(chance, packet, 60) if chance.random() < 0.5 else bytes(packet)

    def train(self):
        """A long TCP packet, where its TCP header is, and the size of its segments."""
        chance, to = self.chance, self.address()
        header = ip_packet(self.address()[-4:], to[-4:], 0, 20, 1, TCP)[:20]
        if len(to) == 16:
            header = b"\x60\x10\0\0\0\0\6\x40" + bytes(16) + to
        each, count = chance.choice((1, 7, 536, 1328)), chance.choice((1, 2, 3, 44, 64, 65))
        tcp = self.n(4) + self.n(4) + self.n(4) + self.of(0x50, 0x80) + self.n(1) + self.n(4)
        packet = header + tcp + bytes(2 + each * count - chance.randrange(each))
        if chance.random() < 0.2:
            packet = mutate.of_bytes(chance, packet, 60)
        return packet, self._mostly(len(header), 2), self._mostly(each, 2)

    def _mostly(self, usual, size):
        is_usual = self.chance.random() < 0.8
        return (
            usual if is_usual else self.chance.choice((0, mutate.number(self.chance, size, usual)))
        )

    def _packet_header(self):
        follows, hops, millis = self._mostly(1, 2), self._mostly(1, 2), self._mostly(60_000, 4)
        numbers = self.n(4) + struct.pack("!HHI", follows, hops, millis)
        return self.id() + self.id() + self.of(0, 1) * 4 + numbers

    def _reports(self):
        return b"".join(self.rows(lambda: self.id() + self.n(2) + self.n(2) + self.n(2)))

    def _levels(self):
        return b"".join(self.rows(lambda: self.id() + self.figures()))

    def _cargo(self):
        return self.id() + self.of(0, 1)

    def _runs(self):
        return b"".join(self.rows(lambda: self.n(4) + self.n(4)))

    # Messages

    def message(self, topic):
        n = self.n
        match topic:
            case 1 | 7 | 8:
                gateways = self.id() + self.id() if topic == 8 else b""
                return (
                    gateways
                    + self._packet_header()
                    + self.ip_packet()[: self._mostly(1500, 1) or 5]
                )
            case 2:
                return b"".join(self.rows(lambda: self.id() + n(4) + n(4)))
            case 3:
                return self._entry()
            case 4:
                return self._reports()
            case 5:
                return n(4) + self._parcel()
            case 6:
                kept, refused = (self.rows(lambda: n(4, "ticket")) for _ in range(2))
                counts = struct.pack("!HH", len(kept), len(refused))
                return n(4) + counts + b"".join(kept + refused) + self._reports()
            case 9:
                return self._levels()
            case 10:
                routes = self.chance.sample(ROUTES, self.chance.randint(0, 2))
                head = n(4, "offer") + n(1) + self.of(len(routes)) + self.of(0) + self.figures(3)
                fares = b"".join(self.text([route]) + self.figures() for route in routes)
                return head + fares + self.list(lambda: self._cargo() + self.figures())
            case 11:
                routes, offer = self.chance.randint(1, 2), self.near.get("offer", 0).to_bytes(4)
                head = offer + n(4) + self.figures() + n(1) + self.of(routes)
                return head + self.list(lambda: self._cargo() + self.figures(2 + routes))
            case 12 if self.chance.random() < 0.9:
                packet, *shape = self.train()
                return struct.pack("!HH", *shape) + self._packet_header() + packet[:8000]
        return self.chance.randbytes(self.chance.randrange(20))

    def _entry(self):
        n, chance = self.n, self.chance

        def subnet():
            address = self.address()
            network = address[:2].ljust(len(address), b"\0")
            return self.of(0, 16, 8 * len(address)) + counted(network)

        return b"".join(
            [
                n(4) + n(4, "version") + chance.randbytes(4) + self.of(0, 1, 2),
                self.text() + self.text(("west", "east", "")),
                self.list(lambda: counted(self.address())),
                self.list(self.id),
                self.list(lambda: self.id() + n(1)),
                self.of(0, 1, 1, 3, 5),
                self.list(lambda: self.of(1, 2, 3, 4) + self.id() + self.figures()),
                self.list(subnet) + self.list(lambda: n(4)),
            ]
        )

    def _parcel(self):
        n, chance = self.n, self.chance
        size = chance.choice((0, 1, 1, _CHUNK, _CHUNK + 1, 40_000, 10**12, int.from_bytes(n(8))))
        kind, number = self.of(1, 1, 1, 2, 3, 3, 4, 5, 6), chance.choice((bytes(4), n(4)))
        transfer = chance.choice([*self.transfers, chance.randbytes(12)])
        data = bytes(max(min(size - int.from_bytes(number) * _CHUNK, _CHUNK), 0))
        digest, path = hashlib.sha256(data).digest(), chance.choice(_PATHS)
        manifest = digest + n(8) + len(path).to_bytes(2) + path + self.text()
        if chance.random() < 0.5:  # a mode, and an earlier version that may be this one
            follows = chance.choice([b"", transfer, chance.randbytes(12), b"short"])
            manifest += n(2) + bytes([len(follows)]) + follows
        body = {
            1: data if any(number) else len(manifest).to_bytes(2) + manifest + data,
            2: self._runs(),
            3: self.of(0, 0, 1, 2, 3, 4)
            + n(4)
            + (n(4) + bytes(4)) * chance.randrange(2)
            + self._runs(),
            4: digest,
        }.get(kind[0], b"")
        rest = kind + self.id() + self.id() + transfer + number + size.to_bytes(8) + body
        if chance.random() < 0.2:
            rest = mutate.of_bytes(chance, rest, 90)
        return crc32(rest).to_bytes(4) + rest

    # Frames

    def frame(self, kind):
        n, some = self.n, self.chance.randbytes(self.chance.choice((0, 1, 32, 40)))
        match kind:
            case 2:
                body = n(4) + self.of(*TOPICS) + n(2) + n(2) + some
            case 3:
                body = n(4, "acked") + n(1) + n(4) + n(4) + some
            case 4:
                body = self._reports()
            case 7:
                body = self._levels()
            case 8:
                body = self.figures(2)
            case 32:
                body = n(4, "floor") + b"".join(self.rows(lambda: n(2)))
            case 33:
                body = n(2, "block") + n(2) + n(4, "segment") + n(2)
            case 34:
                body = self.of(0, 1, 2, 2) + n(4, "floor") + n(2)
            case 35:
                body = n(2, "receipt") + n(2)
            case 36:
                body = self.chance.choice(self.indexes) + self.frame(3)
            case _:
                body = some
        return frame(kind, body)

    def piece(self, topic, body):
        """Of a segment."""
        head = self.n(2, "message") + self.chance.choice((bytes(2), self.n(2)))
        if self.chance.random() < 0.1:
            places = self.n(2) + self.n(2)
            return bytes([topic + 128]) + head + len(body).to_bytes(2) + places + body
        return bytes([topic]) + head + len(body).to_bytes(2) + body

    def payload(self, kind):
        n, chance = self.n, self.chance
        some = chance.choice((bytes, chance.randbytes))(
            chance.choice((0, 1, 2, 13, 26, 1300, 8900))
        )
        match kind:
            case 128:
                return b"\x80" + n(4, "segment") + some
            case 129:
                run = chance.choice((0, 1, 2, 5, 127, 128, 1023)) << 14 | int.from_bytes(n(2)) >> 2
                return b"\x81" + n(4, "segment") + run.to_bytes(3) + some
            case 130:
                inner = self.frame(33) + self.payload(chance.choice(PAYLOADS))
                return b"\x82" + self.of(0, 0, 1) + self.of(1, 2) + inner
        return bytes([kind]) + some
