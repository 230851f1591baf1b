"""Fuzz targets for `ferry decode`: damaged files, and datagrams that decrypt but hold nonsense."""

import gzip
import json
import struct

from support.sim.captures import CapturingWorld, decode, in_udp, write_pcap
from support.sim.tunnels import path_profile, tunnel
from support.sim.wiretap import HEADER_BYTES, PATH, seal, whole

from . import forgeries, mutate
from .harness import noted

_LINK_HEADERS = {
    1: lambda ethertype: bytes(12) + b"\x81\0\0\0" + ethertype,  # Ethernet, with a VLAN
    101: lambda _: b"",  # raw IP
    113: lambda ethertype: bytes(14) + ethertype,  # Linux's cooked captures
    276: lambda ethertype: ethertype + bytes(18),
    127: lambda ethertype: b"\0\0\x08\0\0\0\0\0\x08" + bytes(23) + b"\xaa\xaa\3\0\0\0" + ethertype,
}
"""By pcap link type, a function that makes the link-layer header for an EtherType."""


def captures(rng, folder):
    """Decode forged and damaged datagrams, and then decode with damaged key logs."""
    world, forger = CapturingWorld(folder), forgeries.Forger(rng)
    west, east = world.chain(world.node("west"), world.node("east"))
    tunnel(world, path_profile(10, 10), ends=(west, east), settle=0.3)
    keys = {}
    west.node.log_keys(lambda secrets: keys.update(secrets.by_index()))
    sessions = [data[:HEADER_BYTES] for data in world.datagrams if data[1:5] in keys]
    datagrams = [data for data in world.datagrams if data[1:5] not in keys][:10]
    datagrams += [mutate.of_bytes(rng, rng.choice(datagrams), 30) for _ in range(10)]
    for number in range(60):
        header, topic = rng.choice(sessions)[:5] + number.to_bytes(4), rng.choice(forgeries.TOPICS)
        data = forger.frame(rng.choice(forgeries.FRAMES))
        if header[0] != PATH:
            data += whole(number, topic, forger.message(topic))
        elif rng.random() < 0.5:
            data += b"\x80" + number.to_bytes(4) + forger.piece(topic, forger.message(topic))
        else:
            data += forger.payload(rng.choice(forgeries.PAYLOADS))
        data = mutate.of_bytes(rng, data, 60) if rng.random() < 0.3 else data
        datagrams.append(seal(keys[header[1:5]], header, data))
    frames = [in_udp(data) for data in datagrams]
    frames += [mutate.of_bytes(rng, rng.choice(frames), 28) for _ in range(10)]
    file, form = write_pcap(folder / "pcap", frames), rng.choice(([], ["-v"], ["--json"]))
    assert decode(file, *world.with_keys, *form).status == 0
    original = world.key_log.read_bytes()
    write_pcap(file, [frames[0], frames[-20]])
    for _ in range(5):
        changed = mutate.as_file(rng, mutate.of_text(rng, original.decode()))
        world.key_log.write_bytes(data := rng.choice((changed, mutate.of_bytes(rng, original))))
        with noted(data):
            assert decode(file, *world.with_keys, *form).status in (0, 2)
    return len(frames) + 5


def _frame(rng, link_type):
    packet, ethertype = in_udp(b"\1fy\1" + rng.randbytes(40)), b"\x08\0"
    if rng.random() < 0.5:
        packet = struct.pack("!IHBB32x", 6 << 28, len(packet) - 20, 17, 64) + packet[20:]
        ethertype = b"\x86\xdd"
    frame = _LINK_HEADERS[link_type](ethertype) + packet
    return mutate.of_bytes(rng, frame, len(frame) - 40) if rng.random() < 0.5 else frame


def _pcapng(rng, link_type, frames):
    order = rng.choice("<>")

    def block(kind, layout, *fields, data=b""):
        body = struct.pack(order + layout, *fields) + data + bytes(-len(data) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    resolution, offset = mutate.number(rng, 1, 6), mutate.number(rng, 8)
    blocks = [
        block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1),
        block(1, "H2xIHHB3xHHQ4x", link_type, 0, 9, 1, resolution, 14, 8, offset),
    ]
    for frame in frames:
        time, size = (mutate.number(rng, 4), mutate.number(rng, 4)), len(frame)
        enhanced = block(6, "5I", 0, *time, size, size, data=frame)
        obsolete = block(2, "H2x4I", 0, *time, size, size, data=frame)
        blocks.append(rng.choice((enhanced, obsolete, block(3, "I", size, data=frame))))
    return b"".join(blocks)


def capture_files(rng, folder):
    """Decode damaged pcap and pcapng files, compressed or not, of each link type."""
    file = folder / "capture"
    for _ in range(30):
        link_type = rng.choice(list(_LINK_HEADERS))
        frames = [_frame(rng, link_type) for _ in range(3)]
        data = write_pcap(file, frames, link_type).read_bytes()
        data = _pcapng(rng, link_type, frames) if rng.random() < 0.6 else data
        data = mutate.of_bytes(rng, data, 120) if rng.random() < 0.7 else data
        if rng.random() < 0.2:
            data = gzip.compress(data, mtime=0)
            data = mutate.of_bytes(rng, data) if rng.random() < 0.5 else data
        file.write_bytes(data)
        with noted(data):
            result = decode(file, form := rng.choice(("-v", "--json")))
            assert result.status in (0, 2)
            if form == "--json" and result.out:
                json.dumps(json.loads(result.out), allow_nan=False)
    return 30
