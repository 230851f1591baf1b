"""Fuzz targets for mail, synced folders, the MQTT bridge and a serial link's header compression."""

import json
import zlib
from contextlib import closing, suppress
from hashlib import sha256

from ferryd.cli.mqtt import batch
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire import packing
from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.envelope import MAIL_PAYLOAD, Envelope
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.mail import check_topic
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Parcel, ParcelKind
from ferryd.protocol.wire.vitals import Vitals
from ferryd.store import mail_commands
from ferryd.sync.formats import update
from ferryd.sync.source import excludes
from support.folders import Editor, Pair, snapshot, write
from support.stores import StoreNode

from . import mutate
from .harness import noted


def mail(rng, folder):
    """Whatever reaches the mailbox has a valid topic and its true content."""
    bodies, transfers = set(), [rng.randbytes(12) for _ in range(100)]
    with closing(StoreNode(folder, "east")) as east:
        for transfer in transfers:
            bodies.add(body := rng.randbytes(rng.choice((0, 5, 200))))
            topic, follows = (
                rng.choice((b"t", b"a/b", b"$sync/x")),
                rng.choice([None] * 200 + transfers),
            )
            times = {"lifetime": mutate.number(rng, 4), "lead": mutate.number(rng, 4)}
            fields = {"follows": follows, "is_mail": True} | (times if rng.random() < 0.5 else {})
            manifest = Manifest("west", topic, sha256(body).digest()[:8], 0, **fields).encode()
            manifest = mutate.of_bytes(rng, manifest) if rng.random() < 0.5 else manifest
            header = (node_id("east"), node_id("west"), transfer, 0, len(body))
            envelope = Envelope(payload_type=MAIL_PAYLOAD, lifetime=rng.choice((0, 1, 2**32 - 1)))
            with noted(manifest):
                parcel = Parcel.make(ParcelKind.CHUNK, *header, manifest + body, envelope)
                assert not east.receive(parcel).has_failed
                json.dumps(east.store.transfers(east.now), allow_nan=False)
        done = []
        while found := mail_commands.take(east.store, east.now, done, "#").mail:
            assert (found[0].body in bodies, check_topic(found[0].topic)) == (True, found[0].topic)
            done = [found[0].transfer]
        assert done
    return len(transfers)


def _with_damaged_index(rng, data):
    """An update whose index still inflates, so that the damage reaches its parser."""
    *first, length, is_block, version = update._FOOTER.unpack(data[-update._FOOTER.size :])
    body = data[: -update._FOOTER.size]
    index = mutate.of_bytes(rng, zlib.decompress(body[-length:], -zlib.MAX_WBITS))
    for name in (b"d.csv", b"a/b"):
        odd = rng.choice((b"../..", b"/", b"a/../", b".\0", b"//", b"./")).ljust(len(name), b".")
        index = index.replace(name, odd[: len(name)]) if rng.random() < 0.1 else index
    packed = zlib.compress(index, wbits=-zlib.MAX_WBITS)
    return body[:-length] + packed + update._FOOTER.pack(*first, len(packed), is_block, version)


def updates(rng, folder):
    """No update writes outside its sender's folders, and the source can mend what any has done."""
    pair = Pair(folder)
    editor, pair.options = Editor(rng, pair.source), {"mirrors": True}
    for _ in range(25):
        for _ in range(3):
            editor.edit()
        pair.run()
        good, before = pair.updates.pop(), snapshot(pair.source)
        damaged = (
            mutate.of_bytes(rng, good) if rng.random() < 0.2 else _with_damaged_index(rng, good)
        )
        pair.updates.append(damaged)
        with noted(damaged), suppress(RejectedError):
            pair.deliver()
        pair.updates.clear()
        pair.answer()
        assert snapshot(pair.source) == before
        assert {each.name for each in pair.base.iterdir()} <= {"synced", "kept", "replicas"}
        assert {each.name for each in pair.base.glob("synced/*")} <= {"hut"}
    for _ in range(4):
        pair.sync()
    assert pair.is_equal()
    return 25


def reports(rng, folder):
    """No report stops a source."""
    pair = Pair(folder)
    for number in range(5):
        write(pair.source / str(number), b"%d" % number)
    for _ in range(30):
        pair.run()
        if rng.random() < 0.3:
            pair.wipe_base()
        pair.deliver()
        topic, body = pair.reports.pop()
        with noted(body := mutate.of_bytes(rng, body, 20)):
            pair.mailbox.append((topic, body))
            pair.run(checks=False)
    for _ in range(4):
        pair.sync()
    assert pair.is_equal()
    return 30


def patterns(rng, _folder):
    for _ in range(300):
        parts = (
            "*",
            "**",
            "***",
            "/",
            "?",
            "[",
            "]",
            "!",
            "^",
            "-",
            "\\",
            "a",
            "[:digit:]",
            "+ ",
            "\n",
        )
        text = "".join(rng.choices(parts, k=rng.randint(1, 12)))
        with noted(text), suppress(ValueError):
            rules = excludes.parse_rules(mutate.of_text(rng, text) if rng.random() < 0.2 else text)
            excludes.is_excluded(rules, b"a/" * 8 + b"a" * 40, is_folder=rng.random() < 0.5)
    return 300


def publications(rng, _folder):
    good = [batch.Publication("a/é", b"4.2", True, b"\3\1\1"), batch.Publication("b", b"")]
    body = batch.VERSION + b"".join(each.encode() for each in good)
    assert batch.decode(body) == good
    for _ in range(500):
        with noted(damaged := mutate.of_bytes(rng, body)), suppress(RejectedError):
            assert all(
                each.topic and not set(each.topic) & set("+#\0") for each in batch.decode(damaged)
            )
    return 500


def packed_messages(rng, _folder):
    """Also feeds the parser of vitals, which has no target of its own."""
    ends, vitals = (b"sender", b"hearer"), Vitals((0, 2, 0), 10**9, 5, 6, ("store_full",)).encode()
    for _ in range(500):
        topic = rng.choice((MessageType.CARGO, MessageType.CARGO_CUSTODY))
        with noted(data := rng.randbytes(rng.choice((0, 1, 5, 20, 90)))):
            _, body = packing.unpack(topic + packing.PACKED, data, *ends)
            assert len(body) <= len(data) + 49
            assert packing.unpack(*packing.pack(topic, body, *ends), *ends) == (topic, body)
        with noted(data := mutate.of_bytes(rng, vitals)), suppress(RejectedError):
            assert all(map(str.isprintable, Vitals.read(Reader(data)).problems))
    return 1000
