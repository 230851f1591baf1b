"""Forges frames and messages that are laid out as docs/protocol.md says, but hold any values."""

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
"""Every message type, and one that does not exist."""
FRAMES = (2, 3, 4, 5, 7, 8, 9, 32, 33, 34, 35, 36)
"""The frame types to forge: a link's (2 to 8), an unknown one (9), and a tunnel's (32 to 36)."""
PAYLOADS = range(128, 133)
"""A tunnel's payload types: source, repair, part, padding, and one that does not exist."""
_CHUNK = 16384
_PATHS = (b"f", b"f/g", b"", b"..", b"../f", b"/", b"a\0b", b"\xff", b"a/" * 1400, b"a" * 3000)


def counted(data):
    """Prefix `data` with its length in one byte."""
    return bytes([len(data)]) + data


class Forger:
    """Makes up fields, messages and frames.

    `near` holds numbers lately seen on the wire, by field name. Forged values are often close to
    them, so that they pass the receiver's range checks.
    """

    def __init__(self, rng, hosts=range(1, 7)):
        self.rng = rng
        self._hosts = hosts  # the values for the last byte of an IP address
        self.near = {}
        self.transfers = [bytes(12), bytes(5) + b"\x14\xb9\xff" + bytes(4)]
        self.indexes = [bytes(4)]
        self._ids = [node_id(name) for name in NAMES]

    # Fields

    def n(self, size, near=""):
        """Return a number of `size` bytes, often close to the last one seen in the field `near`."""
        return mutate.number(self.rng, size, self.near.get(near, 0)).to_bytes(size)

    def of(self, *values):
        """Return one byte, which is nearly always one of `values`."""
        return bytes([self.rng.choice(values)]) if self.rng.random() < 0.97 else self.n(1)

    def floats(self, count=1):
        return b"".join(mutate.float_bytes(self.rng) for _ in range(count))

    def id(self):
        is_known = self.rng.random() < 0.9
        return self.rng.choice(self._ids) if is_known else self.rng.randbytes(6)

    def text(self, words=NAMES):
        word = self.rng.choice(words if self.rng.random() < 0.97 else mutate.WORDS)
        return counted(word.encode()[:255])

    def rows(self, row):
        count = self.rng.choices((0, 1, 2, 5, 255), (10, 30, 30, 29, 1))[0]
        return [row() for _ in range(count)]

    def list(self, row):
        rows = self.rows(row)
        return bytes([len(rows)]) + b"".join(rows)

    def address(self):
        host = self.rng.choice(self._hosts)
        return ip_address(self.rng.choice((f"10.77.0.{host}", f"fd77::{host}"))).packed

    def ip_packet(self):
        rng, ends = self.rng, (self.address(), self.address())
        protocol, size = rng.choice((UDP, TCP, TCP, 1, 44)), rng.choice((28, 40, 52, 1400))
        packet = bytearray(ip_packet(ends[0][-4:], ends[1][-4:], 0, size, 1, protocol))
        packet[1], packet[28:34] = rng.randrange(4), self.n(4) + self.of(0x50, 0x80) + b"\x10"
        if len(ends[1]) == 16:
            packet[:20] = b"\x60\x10\0\0\0\0%c\x40%b%b" % (protocol, bytes(16), ends[1])
        return mutate.of_bytes(rng, packet, 60) if rng.random() < 0.5 else bytes(packet)

    def train(self):
        """Return a TSO super-packet, the offset of its TCP header, and its segment size."""
        rng, to = self.rng, self.address()
        header = ip_packet(self.address()[-4:], to[-4:], 0, 20, 1, TCP)[:20]
        if len(to) == 16:
            header = b"\x60\x10\0\0\0\0\6\x40" + bytes(16) + to
        each, count = rng.choice((1, 7, 536, 1328)), rng.choice((1, 2, 3, 44, 64, 65))
        tcp = self.n(4) + self.n(4) + self.n(4) + self.of(0x50, 0x80) + self.n(1) + self.n(4)
        packet = header + tcp + bytes(2 + each * count - rng.randrange(each))
        if rng.random() < 0.2:
            packet = mutate.of_bytes(rng, packet, 60)
        return packet, self._mostly(len(header), 2), self._mostly(each, 2)

    def _mostly(self, normal, size):
        is_normal = self.rng.random() < 0.8
        return normal if is_normal else self.rng.choice((0, mutate.number(self.rng, size, normal)))

    def _packet_header(self):
        follows, hops, millis = self._mostly(1, 2), self._mostly(1, 2), self._mostly(60_000, 4)
        numbers = self.n(4) + struct.pack("!HHI", follows, hops, millis)
        return self.id() + self.id() + self.of(0, 1) * 4 + numbers

    def _reports(self):
        return b"".join(self.rows(lambda: self.id() + self.n(2) + self.n(2) + self.n(2)))

    def _levels(self):
        return b"".join(self.rows(lambda: self.id() + self.floats()))

    def _commodity(self):
        return self.id() + self.of(0, 1)

    def _ranges(self):
        return b"".join(self.rows(lambda: self.n(4) + self.n(4)))

    def _class(self):
        return self.of(0, 1, 2, 2, 3)

    def _waypoint(self):
        return self.rng.choices((b"", self.id(), b"short"), (20, 10, 1))[0]

    def _envelope(self):
        lifetime = self.rng.choice((bytes(4), self.n(4)))
        fields = self._class() + self.of(0, 0, 0, 1) + self.of(1, 1, 2, 6, 255) + lifetime
        return counted(fields + counted(self._waypoint()) + self.rng.choice((b"", b"later")))

    def _lane(self):
        fields = self._class() + self.of(0, 0, 0, 1) + self.of(0, 1) + self._waypoint()
        return counted(self.id() + self.rng.choice((b"", b"", fields, fields, fields[:2])))

    def _lane_reports(self):
        return b"".join(self.rows(lambda: self._lane() + self.n(2) + self.n(2) + self.floats()))

    def _step(self):
        """Return a place on the logarithmic scale of measures."""
        return self.of(0, 1, 2, 20, 40, 80, 130, 255)

    def _measures(self):
        links = self.list(lambda: self._step() + self._class())
        return self._step() + links + self.list(lambda: self._step() + self._step() + self.n(1))

    def _fragment(self, chunk):
        """Return a part of a chunk's body. The parts overlap, and two or three make it whole."""
        cuts = (0, 0, 1, len(chunk) // 2, len(chunk) // 2 + 1, len(chunk), len(chunk))
        start, stop = sorted(self.rng.sample(cuts, 2))
        fields = self._mostly(crc32(chunk), 4), self._mostly(len(chunk), 2), self._mostly(start, 2)
        return struct.pack("!IHH", *fields) + chunk[start:stop]

    def history(self):
        """Return a saved contact history, as docs/store.md lays it out."""

        def peer():
            return self.id() + self.floats(2) + self._class() + self.list(lambda: self.floats(2))

        return self.list(lambda: self.id() + self.n(4)) + b"".join(self.rows(peer))

    def handovers(self):
        """Return a saved record of what a peer has taken, as docs/store.md lays it out."""

        def file():
            head = self.rng.randbytes(12) + self.id() + self.id() + self.n(8) + self._class()
            return (
                head
                + self.floats(1)
                + counted(self.id())
                + self.list(lambda: self.n(4) + self.n(4))
            )

        return b"".join(self.rows(file))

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
            case 6 | 14:
                kept, refused = (self.rows(lambda: n(4, "ticket")) for _ in range(2))
                counts = struct.pack("!HH", len(kept), len(refused))
                reports = self._reports() if topic == 6 else self._lane_reports()
                return n(4) + counts + b"".join(kept + refused) + reports
            case 9:
                return self._levels()
            case 10:
                routes = self.rng.sample(ROUTES, self.rng.randint(0, 2))
                head = n(4, "offer") + n(1) + self.of(len(routes)) + self.of(0) + self.floats(3)
                fares = b"".join(self.text([route]) + self.floats() for route in routes)
                return head + fares + self.list(lambda: self._commodity() + self.floats())
            case 11:
                routes, offer = self.rng.randint(1, 2), self.near.get("offer", 0).to_bytes(4)
                head = offer + n(4) + self.floats() + n(1) + self.of(routes)
                return head + self.list(lambda: self._commodity() + self.floats(2 + routes))
            case 12 if self.rng.random() < 0.9:
                packet, *shape = self.train()
                return struct.pack("!HH", *shape) + self._packet_header() + packet[:8000]
            case 13:
                return n(4) + self._envelope() + self._parcel()
            case 15:
                kind = self.of(1, 2, 2, 3, 3, 4, 5, 6)
                bodies = {3: self.floats(), 4: self._class(), 5: self.floats() + self.list(self.id)}
                return kind + bodies.get(kind[0], bytes(739))
        return self.rng.randbytes(self.rng.randrange(20))

    def _entry(self):
        n, rng = self.n, self.rng

        def subnet():
            address = self.address()
            network = address[:2].ljust(len(address), b"\0")
            return self.of(0, 16, 8 * len(address)) + counted(network)

        return b"".join(
            [
                n(4) + n(4, "version") + rng.randbytes(4) + self.of(0, 1, 2),
                self.text() + self.text(("west", "east", "")),
                self.list(lambda: counted(self.address())),
                self.list(self.id),
                self.list(lambda: self.id() + n(1)),
                self.of(0, 1, 1, 3, 5),
                self.list(lambda: self.of(*range(1, 11)) + self.id() + self.floats()),
                self.list(subnet) + self.list(lambda: n(4)),
                self._measures() if rng.random() < 0.8 else b"",
            ]
        )

    def _parcel(self):
        n, rng = self.n, self.rng
        size = rng.choice((0, 1, 1, _CHUNK, _CHUNK + 1, 40_000, 10**12, int.from_bytes(n(8))))
        kind, number = self.of(1, 1, 1, 2, 3, 3, 4, 5, 6, 7, 7, 8), rng.choice((bytes(4), n(4)))
        transfer = rng.choice([*self.transfers, rng.randbytes(12)])
        data = bytes(max(min(size - int.from_bytes(number) * _CHUNK, _CHUNK), 0))
        digest, path = hashlib.sha256(data).digest(), rng.choice(_PATHS)
        manifest = digest + n(8) + len(path).to_bytes(2) + path + self.text()
        if rng.random() < 0.5:  # a file mode, and the earlier version's id, perhaps its own
            follows = rng.choice([b"", transfer, rng.randbytes(12), b"short"])
            manifest += n(2) + bytes([len(follows)]) + follows
            manifest += (self.of(0, 1, 1, 2) + n(8)) * rng.randrange(2)  # compression, and the size
        chunk = data if any(number) else len(manifest).to_bytes(2) + manifest + data
        body = {
            1: chunk,
            2: self._ranges(),
            3: self.of(0, 0, 1, 2, 3, 4, 5, 6)
            + n(4)
            + (n(4) + bytes(4)) * rng.randrange(2)
            + self._ranges(),
            4: digest,
            7: self._fragment(chunk),
        }.get(kind[0], b"")
        rest = kind + self.id() + self.id() + transfer + number + size.to_bytes(8) + body
        if rng.random() < 0.2:
            rest = mutate.of_bytes(rng, rest, 90)
        return crc32(rest).to_bytes(4) + rest

    # Frames

    def frame(self, kind):
        n, some = self.n, self.rng.randbytes(self.rng.choice((0, 1, 32, 40)))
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
                body = self.floats(2)
            case 32:
                body = n(4, "floor") + b"".join(self.rows(lambda: n(2)))
            case 33:
                body = n(2, "block") + n(2) + n(4, "segment") + n(2)
            case 34:
                body = self.of(0, 1, 2, 2) + n(4, "floor") + n(2)
            case 35:
                body = n(2, "receipt") + n(2)
            case 36:
                body = self.rng.choice(self.indexes) + self.frame(3)
            case _:
                body = some
        return frame(kind, body)

    def piece(self, topic, body):
        """Return a message fragment, as a tunnel's segment holds it."""
        head = self.n(2, "message") + self.rng.choice((bytes(2), self.n(2)))
        if self.rng.random() < 0.1:
            places = self.n(2) + self.n(2)
            return bytes([topic + 128]) + head + len(body).to_bytes(2) + places + body
        return bytes([topic]) + head + len(body).to_bytes(2) + body

    def payload(self, kind):
        n, rng = self.n, self.rng
        some = rng.choice((bytes, rng.randbytes))(rng.choice((0, 1, 2, 13, 26, 1300, 8900)))
        match kind:
            case 128:
                return b"\x80" + n(4, "segment") + some
            case 129:
                run = rng.choice((0, 1, 2, 5, 127, 128, 1023)) << 14 | int.from_bytes(n(2)) >> 2
                return b"\x81" + n(4, "segment") + run.to_bytes(3) + some
            case 130:
                inner = self.frame(33) + self.payload(rng.choice(PAYLOADS))
                return b"\x82" + self.of(0, 0, 1) + self.of(1, 2) + inner
        return bytes([kind]) + some
