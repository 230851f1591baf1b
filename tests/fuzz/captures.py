"""The target for `ferry decode`: damaged files, and datagrams that open but hold lies."""

from support.captures import Tapped, decode, in_udp, write_pcap
from support.tunnels import air, tunnel
from support.wiretap import HEADER_BYTES, PATH, seal, whole

from . import lies, mutate
from .harness import noted


def captures(chance, folder):
    world, liar = Tapped(folder), lies.Liar(chance)
    west, east = world.chain(world.node("west"), world.node("east"))
    tunnel(world, air(10, 10), ends=(west, east), settle=0.3)
    keys = {}
    west.node.log_keys(lambda secrets: keys.update(secrets.by_index()))
    sessions = [data[:HEADER_BYTES] for data in world.datagrams if data[1:5] in keys]
    datagrams = [data for data in world.datagrams if data[1:5] not in keys][:10]
    datagrams += [mutate.of_bytes(chance, chance.choice(datagrams), 30) for _ in range(10)]
    for number in range(60):
        header, topic = chance.choice(sessions)[:5] + number.to_bytes(4), chance.choice(lies.TOPICS)
        data = liar.frame(chance.choice(lies.FRAMES))
        if header[0] != PATH:
            data += whole(number, topic, liar.message(topic))
        elif chance.random() < 0.5:
            data += b"\x80" + number.to_bytes(4) + liar.piece(topic, liar.message(topic))
        else:
            data += liar.payload(chance.choice(lies.PAYLOADS))
        data = mutate.of_bytes(chance, data, 60) if chance.random() < 0.3 else data
        datagrams.append(seal(keys[header[1:5]], header, data))
    frames = [in_udp(data) for data in datagrams]
    frames += [mutate.of_bytes(chance, chance.choice(frames), 28) for _ in range(10)]
    file, form = write_pcap(folder / "pcap", frames), chance.choice(([], ["-v"], ["--json"]))
    assert decode(file, *world.with_keys, *form).status == 0
    for damaged in (world.key_log, file):
        original = write_pcap(file, frames[:3]) and damaged.read_bytes()
        for _ in range(5):
            damaged.write_bytes(data := mutate.of_bytes(chance, original, 120))
            with noted(data):
                assert decode(file, *world.with_keys, *form).status in (0, 2)
        damaged.write_bytes(original)
    return len(frames) + 10
