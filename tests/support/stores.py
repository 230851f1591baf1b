"""Real stores on a real disk, with no network: the tests move parcels between them."""

import hashlib
import random
import tarfile
from pathlib import Path

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.custody import handover_codec
from ferryd.protocol.custody.handover_codec import Handover
from ferryd.protocol.routing import history_codec
from ferryd.protocol.store_api import Arrival, Departure, QueryTiming, ReadAhead, StoreRequest
from ferryd.protocol.wire.envelope import Envelope
from ferryd.protocol.wire.manifest import MAIL_DIGEST_BYTES, Manifest
from ferryd.protocol.wire.parcel import Parcel, ParcelKind, transfer_id, transfer_text
from ferryd.protocol.wire.ranges import Ranges
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import PeerRecord
from ferryd.scheduler.routing.visits import Session
from ferryd.store.linux.disk import LinuxDisk
from ferryd.store.sending.spool import Draft
from ferryd.store.store import Store
from support.netns.daemons import contents

_rng = random.Random(0)


def whole_file(path, content=b"data", sender="west", to="east", modified_ns=0, *, is_mail=False):
    """Return the only chunk of a small file, with any path and sender name."""
    digest = hashlib.sha256(content).digest()[: MAIL_DIGEST_BYTES if is_mail else None]
    manifest = Manifest(sender, path, digest, modified_ns, is_mail=is_mail)
    header = (node_id(to), node_id(sender), _rng.randbytes(12), 0, len(content))
    return Parcel.make(ParcelKind.CHUNK, *header, manifest.encode() + content)


class StoreNode:
    """One node's store, with a manual clock and a record of its log messages and drops."""

    def __init__(self, folder, name):
        self.folder, self.name = folder, name
        self.database = folder / "store/store.db"
        self.now = 0.0
        self.messages = []
        self.drops = {}
        self.lanes = set()  # those that have ever held a parcel
        self.route = None  # a RouteSpeed for every recipient; with None, nothing is compressed
        self.quota_bytes = Settings(name).quota_bytes
        self._deferred_lanes = frozenset()
        self.disk = self.store = None
        self.open()

    def open(self):
        self.disk = LinuxDisk(self.folder)
        self.store = Store(self.now, Settings(self.name, quota_bytes=self.quota_bytes), self.disk)

    def close(self):
        if self.store:
            self.store.close()
        if self.disk:
            self.disk.close()
        self.disk = self.store = None

    def work(self, **request):
        self.now += 0.06
        if self.route:
            request["route_speeds"] = dict.fromkeys(self._deferred_lanes, self.route)
        result = self.store.work(self.now, StoreRequest(**request))
        self._deferred_lanes = result.deferred_lanes
        self.lanes.update(result.queue_stats)
        self.messages += [event.text for event in result.events if isinstance(event, StoreNews)]
        for reason, count in result.drops.items():
            self.drops[reason] = self.drops.get(reason, 0) + count
        return result

    def run_until_idle(self):
        """Send empty requests until the store has no work due within half a second."""
        began = self.now
        while (result := self.work()).due_at < self.now + 0.5:
            assert self.now < began + 1000
        return result

    def accept(self, recipient, files, fingerprint=b"", cargo_class=CargoClass.NORMAL):
        send_id, labels = _rng.randbytes(8), []
        for number, (name, content) in enumerate(files.items(), start=1):
            draft = Draft(self.disk, transfer_id(send_id, number))
            draft.add(content)
            names = self.name, recipient, name.encode()
            labels.append(draft.finish(*names, 10**18, fingerprint, cargo_class=cargo_class))
        self.store.accept(self.now, labels)
        self.lanes.update(Envelope(cargo_class, copies=n).lane(node_id(recipient)) for n in (1, 2))
        return [transfer_text(label.transfer) for label in labels]

    def receive(self, *parcels):
        result = self.work(arrivals=[Arrival(b"anyone", parcel) for parcel in parcels])
        self.run_until_idle()
        return result

    def forward(self, other, destination, limit=10_000):
        """Move the parcels queued for `destination` to the store `other`. Returns their number."""
        to = node_id(destination)
        timings = {to: QueryTiming(1.0)}
        lanes = sorted({to, *(lane for lane in self.lanes if lane.destination == to)})
        wanted = dict.fromkeys(lanes, ReadAhead(limit, limit))
        leases = self.work(returned=lanes, wanted=wanted, query_timings=timings).leases
        result = other.receive(*(lease.parcel for lease in leases))
        if not result.has_failed:
            kept = [lease.row for n, lease in enumerate(leases) if n not in result.refused]
            self.work(handed_on=kept, query_timings=timings)
        return len(leases)

    def chunks(self):
        return sum(stats.chunks.total() for stats in self.run_until_idle().queue_stats.values())

    def states(self):
        return {t["name"]: t["state"] for t in self.store.transfers(self.now)["transfers"]}

    def inbox(self):
        return contents(self.folder / "inbox")


def exchange(west, gateway, east, rounds=1):
    """Forward parcels from west to east and back. Between rounds, queries fall due."""
    for _ in range(rounds):
        west.forward(gateway, "east")
        gateway.forward(east, "east")
        east.forward(gateway, "west")
        gateway.forward(west, "west")
        for node in (west, gateway, east):
            node.now += 2


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


CORRUPTIONS = {
    "header": lambda path: overwrite(path, 0, b"\xde\xad" * 50),
    "first page": lambda path: overwrite(path, 0, bytes(4096)),
    "early pages": lambda path: overwrite(path, 4096 * 3, b"\x55" * 4096 * 20),
    "cut in half": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 8]),
    "noise": lambda path: path.write_bytes(random.Random(0).randbytes(100_000)),
    "emptied": lambda path: path.write_bytes(b""),
    "deleted": lambda path: path.unlink(),
}
"""Ways to damage a database file, by name."""


def unpack(name, folder):
    """Unpack an archive of stores from tests/store into a folder."""
    with tarfile.open(Path(__file__).parents[1] / f"store/{name}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)


def scatter(west, gateway, east):
    """Leave files of each class under way, with rows in every table that format 2 has added.

    Returns the files by name. tests/store/format-2.tar.xz was made from such stores.
    """
    files = {"alarm": b"flood", "readings": b"0123456789" * 5000, "photos": b"9876543210" * 4000}
    for (name, content), cargo_class in zip(files.items(), CargoClass, strict=True):
        west.accept("east", {name: content}, cargo_class=cargo_class)

    def lease(node, envelope, count):
        lane = envelope.lane(node_id("east"))
        return node.work(returned=[lane], wanted={lane: ReadAhead(count, 0)}).leases

    def handed(lease, **changes):
        return lease.parcel._replace(envelope=lease.parcel.envelope._replace(**changes))

    (alarm,) = lease(west, Envelope(CargoClass.URGENT, copies=2), 1)
    gateway.receive(handed(alarm, copies=3))
    west.work(copies={alarm.row: 3})

    first, second = lease(west, Envelope(), 2)
    parts = west.work(splits={first.row: 4000}).fragments
    east.receive(parts[0].parcel, parts[1].parcel)
    gateway.receive(parts[2].parcel, second.parcel)
    departure = Departure(second.parcel.transfer, second.parcel.number, 600, 3600, is_fork=True)
    west.work(handed_on=[second.row, *(each.row for each in parts[:3])], departures=[departure])

    (photo,) = lease(west, Envelope(CargoClass.BULK), 1)
    gateway.receive(handed(photo, waypoint=node_id("east-gw"), lifetime=86400))
    west.work(handed_on=[photo.row])

    sessions = (Session(0, 20), Session(600, 30))
    bus = PeerRecord(node_id("bus"), 100, 50_000, CargoClass.NORMAL, sessions)
    gateway.work(history=history_codec.encode({node_id("van"): 7}, [bus]))
    taken = Handover(node_id("west"), node_id("east"), 5, CargoClass.BULK, b"", 0, Ranges.of([0]))
    gateway.work(handovers={bus.peer: handover_codec.encode(0, {bytes(12): taken})})
    return files
