"""Real stores on a real disk, with no node and no network: parcels are carried by hand."""

import hashlib
import random

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.store_api import Arrival, ReadAhead, StoreRequest
from ferryd.protocol.wire.parcel import Manifest, Parcel, ParcelKind, transfer_id, transfer_text
from ferryd.store.linux.disk import LinuxDisk
from ferryd.store.sending.spool import Draft
from ferryd.store.store import Store
from support.netns.daemons import contents

_chance = random.Random(0)


def whole_file(path, content=b"data", sender="west", to="east", modified_ns=0):
    """The one chunk of a small file, as any sender might write it."""
    manifest = Manifest(sender, path, hashlib.sha256(content).digest(), modified_ns)
    header = (node_id(to), node_id(sender), _chance.randbytes(12), 0, len(content))
    return Parcel.make(ParcelKind.CHUNK, *header, manifest.encode() + content)


class Site:
    def __init__(self, folder, name):
        self.folder, self.name = folder, name
        self.database = folder / "store/store.db"
        self.now = 0.0
        self.news = []
        self.drops = {}
        self.disk = self.store = None
        self.open()

    def open(self):
        self.disk = LinuxDisk(self.folder)
        self.store = Store(self.now, Settings(self.name), self.disk)

    def close(self):
        if self.store:
            self.store.close()
        if self.disk:
            self.disk.close()
        self.disk = self.store = None

    def work(self, **batch):
        self.now += 0.06
        outcome = self.store.work(self.now, StoreRequest(**batch))
        self.news += [event.text for event in outcome.events if isinstance(event, StoreNews)]
        for reason, count in outcome.drops.items():
            self.drops[reason] = self.drops.get(reason, 0) + count
        return outcome

    def rest(self):
        """Until it has no more work of its own."""
        while (outcome := self.work()).due_at < self.now + 0.5:
            assert self.now < 1000
        return outcome

    def accept(self, recipient, files, fingerprint=b""):
        send_id, labels = _chance.randbytes(8), []
        for number, (name, content) in enumerate(files.items(), start=1):
            draft = Draft(self.disk, transfer_id(send_id, number))
            draft.add(content)
            labels.append(draft.finish(self.name, recipient, name.encode(), 10**18, fingerprint))
        self.store.accept(self.now, labels)
        return [transfer_text(label.transfer) for label in labels]

    def take(self, *parcels):
        outcome = self.work(arrivals=[Arrival(b"anyone", parcel) for parcel in parcels])
        self.rest()
        return outcome

    def hand(self, other, destination, most=10_000):
        """Give another store what waits here for a node. Returns how many parcels that was."""
        to = node_id(destination)
        leases = self.work(
            returned=[to], wanted={to: ReadAhead(most, most)}, query_intervals={to: 1.0}
        ).leases
        outcome = other.take(*(lease.parcel for lease in leases))
        if not outcome.has_failed:
            kept = [lease.row for n, lease in enumerate(leases) if n not in outcome.refused]
            self.work(handed_on=kept, query_intervals={to: 1.0})
        return len(leases)

    def chunks(self):
        return sum(queue_stats.chunks.total() for queue_stats in self.rest().queue_stats.values())

    def states(self):
        return {t["name"]: t["state"] for t in self.store.transfers(self.now)["transfers"]}

    def inbox(self):
        return contents(self.folder / "inbox")


def exchange(west, gateway, east, rounds=1):
    """There and back, with time between for queries to fall due."""
    for _ in range(rounds):
        west.hand(gateway, "east")
        gateway.hand(east, "east")
        east.hand(gateway, "west")
        gateway.hand(west, "west")
        for site in (west, gateway, east):
            site.now += 2
