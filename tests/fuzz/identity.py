"""Fuzz targets for credentials, the authority's records, sealed cargo and sticks."""

import json
from contextlib import suppress
from dataclasses import replace

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import credential_file, keyfile
from ferryd.daemon.telemetry.event_text import describe
from ferryd.protocol.common.names import node_id
from ferryd.protocol.security import introduction
from ferryd.protocol.security.cargo import CargoSeals, _signed_part
from ferryd.protocol.security.keys import PrivateKeys, Purpose
from ferryd.protocol.wire.codec import SIGNATURE_BYTES, DatagramKind, RejectedError, preamble
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.parcel import Parcel
from ferryd.protocol.wire.records import Holdings, encode_records
from ferryd.stick import files
from support.sim.captures import decode
from support.sim.identity import CertifiedWorld, inject, link_to
from support.sim.network import World, has_receipts, inbox, problems, status
from support.sim.sticks import Stick

from . import forgeries, mutate
from .harness import DISK_BYTES, noted


def _limit_disks(world):
    for host in world.hosts:
        host.disk.capacity_bytes = DISK_BYTES


def _read_all_state(world):
    for host in world.hosts:
        json.dumps([status(host), host.store.transfers(host.clock)], allow_nan=False, default=repr)
        for event in [*problems(host), *(event for _, event in host.events)]:
            describe(event)


def credentials(rng, folder):
    """A credential is read as it was written, or is refused."""
    world, file = CertifiedWorld(rng.random()), folder / "west.cred"
    world.node("east")
    secret, authority = rng.randbytes(32), world.authority
    authority.sign("west", PrivateKeys(secret).public)
    roster = authority.issue(world.node("north").settings).roster
    contents = credential_file.Contents(secret, authority.keys.public.signing, secret[::-1], roster)
    text = contents.encode("comment").decode()
    for _ in range(150):
        damaged = mutate.of_bytes(rng, text.encode(rng.choice(("ascii", "utf-16"))))
        file.write_bytes(
            data := rng.choice((damaged, mutate.as_file(rng, mutate.of_text(rng, text))))
        )
        with noted(data), suppress(BadInputError):
            read = credential_file.read_credential(file)
            assert (read.certificate.name, read.authority) == ("west", contents.authority)
            assert all(each.encoded in roster for each in read.roster)
    return 150


def _record(rng, authority):
    """A genuine record of a node that takes no part, or a damaged one, which may be signed anew."""
    ghost = authority.sign(
        rng.choice(("ghost", "shade")), rng.choice((None, authority.keys.public))
    )
    if rng.random() < 0.3:
        return ghost.encoded
    body = mutate.of_bytes(rng, ghost.encoded[:-SIGNATURE_BYTES])
    signature = authority.keys.sign(Purpose.RECORD, body)
    return body + (signature if rng.random() < 0.7 else ghost.encoded[-SIGNATURE_BYTES:])


def members(rng, _folder):
    """Whatever a member sends, sealed and signed as its own, the files of others still arrive,
    and its own only under its name."""
    world, forger = CertifiedWorld(rng.random()), forgeries.Forger(rng)
    west, rogue, east = world.chain(*map(world.node, ("west", "bus", "east")))
    world.wire(west, east, up=False)
    _limit_disks(world)
    world.run(3)
    forger.transfers = [rng.randbytes(12) for _ in range(3)]
    seals = CargoSeals(rogue.node.trust)
    for _ in range(150):
        target = rng.choice((west, east))
        link, topic = link_to(rogue, target), rng.choice(("parcel", "entry", "records", "hello"))
        rogue._wake_node()
        if topic == "parcel":
            with suppress(RejectedError):
                parcel = Parcel.decode(forger._parcel())
                parcel = parcel._replace(
                    destination=link.neighbour, origin=rng.choice((parcel.origin, node_id("bus")))
                )
                parcel = parcel.with_body(parcel.body)
                if parcel.is_control:
                    signature = seals.trust.sign(Purpose.PARCEL, _signed_part(parcel))
                    parcel = parcel.with_signature(signature) if parcel.kind < 7 else parcel
                else:
                    parcel = seals.seal(parcel.with_body(b""), parcel.body)
                if rng.random() < 0.3:
                    parcel = parcel.with_body(mutate.of_bytes(rng, parcel.body, 40))
                inject(rogue, target, parcel)
        elif topic == "entry":
            entry = rng.choice(list(rogue.node._directory)).encode(rogue.clock)
            link.send_message(MessageType.ENTRY, mutate.of_bytes(rng, entry))
        elif topic == "records":
            holdings = Holdings(0, seals.trust.roster.serials).encode()
            link.send_message(MessageType.HOLDINGS, mutate.of_bytes(rng, holdings))
            link.send_message(MessageType.RECORDS, encode_records([_record(rng, world.authority)]))
        else:
            start, limit = preamble(DatagramKind.INTRODUCTION), rng.choice((60, 1400))
            record = _record(rng, world.authority)
            for data in introduction.seal(rogue.keys[0], start, rng.randbytes(12), record, limit):
                data = mutate.of_bytes(rng, data) if rng.random() < 0.2 else data
                target.receive_datagram(link.interface, rogue.address, data)
        world.run(0.02)
    _read_all_state(world)
    rogue.crash()
    for host in (west, east):
        host.set_up(world.wires[west, east].name)
    west.send_files("east", {"proof": b"proof"})
    world.run_until(lambda: has_receipts(west), timeout=30)
    assert {path for path in inbox(east) if not path.startswith("bus/")} == {"west/proof"}
    return 150


def _forged(rng, host, data):
    """A stick's file that opens and is signed, but whose label or body is damaged."""
    key = host.keys[0]
    label = files.open_label(key, data)
    body = files.open_body(key, label, data)
    if rng.random() < 0.5:
        body = mutate.of_bytes(rng, body, rng.choice((60, None)))
    else:
        with suppress(RejectedError):
            label = files.Label.decode(mutate.of_bytes(rng, label.signed_part() + b"\0"))
    return files.seal(key, host.node.trust, replace(label, author=host.settings.name), body)[1]


def sticks(rng, folder):
    """Whatever is on a stick, no wrong file arrives, and every true one does once it is left
    alone. `ferry decode` reads it too."""
    world = rng.choice((World, CertifiedWorld))(rng.random())
    west, east, rogue = (world.node(name, name) for name in ("west", "east", "rogue"))
    _limit_disks(world)
    stick, sent = Stick(world, size=rng.choice((10**9, 200_000))), {}
    stick.walk(east, west, rogue)
    for number in range(12):
        sent[f"west/{number}"] = content = rng.randbytes(rng.choice((0, 100, 40_000)))
        west.send_files("east", {str(number): content})
        stick.walk(rng.choice((west, east)))
        for name in rng.sample(sorted(stick.files), min(len(stick.files), 2)):
            data = mutate.of_bytes(rng, stick.files[name], rng.choice((31, None)))
            with suppress(RejectedError):
                data = _forged(rng, rogue, stick.files[name]) if rng.random() < 0.7 else data
            stick.files[rng.choice((name, f"{rng.randrange(2**32):08X}.FRY"))] = data
        with noted(number):
            json.dumps(stick.walk(rng.choice((west, east))))
    (folder / "ferryd").mkdir()
    for name, data in stick.files.items():
        (folder / "ferryd" / name).write_bytes(data)
    (folder / "key").write_bytes(keyfile.encode(west.keys[0]))
    assert decode(folder, "--key", folder / "key", rng.choice(("-v", "--json"))).status == 0
    _read_all_state(world)
    stick.size = 10**9
    stick.walk(*[west, east] * 5, west)
    if west.credential:  # with a shared key, any holder can forge a file or its receipt
        assert (inbox(east), has_receipts(west)) == (sent, True)
    return 24
