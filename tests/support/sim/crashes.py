"""Crashes nodes on a seeded schedule while they carry files, and audits the result."""

from collections import Counter

from ferryd.protocol.wire.parcel import CHUNK_BYTES
from support import contents

from .network import World, inbox, leftovers, transfers

STORM_SECONDS = 60
SIZES = (0, 1, 700, CHUNK_BYTES, CHUNK_BYTES + 1, 100_000, 400_000)


class CrashStorm:
    """Two clusters, joined by one or two mobiles. In the west, two routes reach the gateway."""

    def __init__(self, seed):
        self.world = world = World(seed)
        world.compresses = True
        self.rng = rng = world.random
        self.counts = Counter()
        self.offered = {}  # each file's content, by sender, recipient and name
        self.accepted = set()  # the keys of the files that their senders accepted

        def profile():
            return {
                "bytes_per_second": rng.choice([300e3, 1e6, 6e6]),
                "loss": rng.uniform(0, 0.2),
                "duplication": rng.uniform(0, 0.1),
                "jitter": rng.uniform(0, 0.01),
            }

        def quota():
            return {"quota_bytes": rng.choice([150_000, 500_000, 10**9])}

        west, east = world.node("west", "west"), world.node("east", "east")
        gateways = [world.gateway(f"{side}-gw", side, **quota()) for side in ("west", "east")]
        for name in ("upper", "lower"):
            world.chain(west, world.node(name, "west", **quota()), gateways[0], **profile())
        world.chain(gateways[1], east, **profile())
        self.mobiles = [world.mobile(f"bus{n}", **quota()) for n in range(rng.randint(1, 2))]
        for mobile in self.mobiles:
            times = {key: rng.uniform(0.5, 3) for key in ("stay", "travel", "start")}
            world.tour(mobile, gateways, 500, link_events=rng.random() < 0.5, **times, **profile())
        for host in world.hosts:
            host.commit_seconds = rng.choice([0.002, 0.02, 0.15])
        self.ends = [west, east, gateways[0]]

    def inject_faults(self):
        """Send files, crash nodes and wipe a mobile at random times, then bring every node up."""
        world, rng = self.world, self.rng
        for count, action in ((12, self._send), (40, self._crash), (1, self._wipe)):
            for _ in range(count):
                world.at(rng.uniform(0, STORM_SECONDS), action)
        for _ in range(STORM_SECONDS * 4):
            world.run(0.25)
            self._restart_crashed(probability=0.3)
            self._audit_receipts()
        self.counts["crashes"] -= sum(host.disk.steps_left < 1e9 for host in world.hosts)
        for host in world.hosts:
            host.disk.steps_left = float("inf")
        self._restart_crashed(probability=1)

    def settle(self):
        """Wait until every store is empty, audit the deliveries, and return the counts."""
        self.world.run_until(lambda: not any(map(leftovers, self.world.hosts)), 900, step=2)
        for host in self.world.hosts:
            host.crash()  # whatever was confirmed must have been synced to the disk
            host.start()
        self.world.run_until(lambda: not any(map(leftovers, self.world.hosts)), 100, step=2)
        self._audit_receipts()
        listed = {
            (host.settings.name, each["to"], each["name"]): each["state"]
            for host in self.ends
            for each in transfers(host)
        }
        assert self.accepted <= listed.keys(), "an accepted file is forgotten"
        assert set(listed.values()) <= {"delivered"}
        for host in self.world.hosts:
            due = {
                f"{s}/{n}": self.offered[s, r, n] for s, r, n in listed if r == host.settings.name
            }
            assert inbox(host) == due, f"{host.settings.name} has a file twice, or not at all"
        return self.counts + Counter(files=len(listed))

    def _audit_receipts(self):
        """Check that each file whose sender holds a receipt is whole in the recipient's inbox."""
        hosts = {host.settings.name: host for host in self.ends}
        for name, host in hosts.items():
            sql = host.disk.connect()
            if host.store:
                delivered = "SELECT recipient, path FROM outgoing WHERE state = 'delivered'"
                delivered += " AND stream ISNULL"  # files, and not mail
                for recipient, path in sql.execute(delivered).fetchall():
                    content = self.offered[name, recipient, path.decode()]
                    inboxed = f"inbox/{name}/{path.decode()}"
                    assert hosts[recipient].disk.read(inboxed, 0, len(content) + 1) == content

    def _send(self):
        sender, receiver = self.rng.sample(self.ends, 2)
        names = [f"file{len(self.offered) + n}" for n in range(self.rng.randint(1, 4))]
        files = {name: self._content() for name in names}
        keys = [(sender.settings.name, receiver.settings.name, name) for name in names]
        self.offered |= zip(keys, files.values(), strict=True)
        if sender.send_files(receiver.settings.name, files):
            self.accepted.update(keys)

    def _content(self):
        make = self.rng.choice((contents.noise, contents.noise, contents.noisy_csv))
        return make(self.rng.choice(SIZES), seed=self.rng.random())

    def _crash(self):
        """Crash a host now or, more often, between two steps of its store's work or recovery."""
        host = self.rng.choice(self.world.hosts + self.ends * 2)
        if host.disk.steps_left < 1e9:
            return
        self.counts["crashes"] += 1
        if self.rng.random() < 0.7:
            host.disk.steps_left = self.rng.randrange(30)
        else:
            host.crash(loses_power=self.rng.random() < 0.8)

    def _wipe(self):
        self.rng.choice(self.mobiles).wipe()
        self.counts["wipes"] += 1

    def _restart_crashed(self, probability):
        for host in self.world.hosts:
            if not host.node and self.rng.random() < probability:
                host.start()


def run_crash_storm(seed):
    """Run and audit one crash storm. Returns its counts of files, crashes and wipes."""
    storm = CrashStorm(seed)
    storm.inject_faults()
    return storm.settle()
