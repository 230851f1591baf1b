"""A seeded storm of crashes over a network that is carrying files, and the audit afterwards."""

from collections import Counter

from ferryd.protocol.wire.parcel import CHUNK_BYTES

from .network import World, inbox, leftovers, transfers

STORM_SECONDS = 60
SIZES = (0, 1, 700, CHUNK_BYTES, CHUNK_BYTES + 1, 100_000, 400_000)


class Storm:
    """Two clusters, one with two ways inside it, joined by one mobile or two."""

    def __init__(self, seed):
        self.world = world = World(seed)
        self.chance = chance = world.random
        self.tally = Counter()
        self.offered = {}  # content, by sender, recipient and name
        self.accepted = set()

        def air():
            return {
                "bytes_per_second": chance.choice([300e3, 1e6, 6e6]),
                "loss": chance.uniform(0, 0.2),
                "duplication": chance.uniform(0, 0.1),
                "jitter": chance.uniform(0, 0.01),
            }

        def quota():
            return {"quota_bytes": chance.choice([150_000, 500_000, 10**9])}

        west, east = world.node("west", "west"), world.node("east", "east")
        gateways = [world.gateway(f"{side}-gw", side, **quota()) for side in ("west", "east")]
        for name in ("upper", "lower"):
            world.chain(west, world.node(name, "west", **quota()), gateways[0], **air())
        world.chain(gateways[1], east, **air())
        self.mobiles = [world.mobile(f"bus{n}", **quota()) for n in range(chance.randint(1, 2))]
        for mobile in self.mobiles:
            times = {key: chance.uniform(0.5, 3) for key in ("stay", "travel", "start")}
            world.tour(mobile, gateways, 500, link_events=chance.random() < 0.5, **times, **air())
        for host in world.hosts:
            host.commit_seconds = chance.choice([0.002, 0.02, 0.15])
        self.ends = [west, east, gateways[0]]

    def rage(self):
        world, chance = self.world, self.chance
        for count, action in ((12, self._send), (40, self._crash), (1, self._wipe)):
            for _ in range(count):
                world.at(chance.uniform(0, STORM_SECONDS), action)
        for _ in range(STORM_SECONDS * 4):
            world.run(0.25)
            self._revive(chance=0.3)
            self._audit_receipts()
        self.tally["crashes"] -= sum(host.disk.steps_left < 1e9 for host in world.hosts)
        for host in world.hosts:
            host.disk.steps_left = float("inf")
        self._revive(chance=1)

    def settle(self):
        """Returns the tally, once all is quiet and the audit has passed."""
        self.world.run_until(lambda: not any(map(leftovers, self.world.hosts)), 900, step=2)
        for host in self.world.hosts:
            host.crash()  # what is promised must be on the disk, and not merely on its way there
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
        return self.tally + Counter(files=len(listed))

    def _audit_receipts(self):
        hosts = {host.settings.name: host for host in self.ends}
        for name, host in hosts.items():
            sql = host.disk.connect()
            if host.store:
                delivered = "SELECT recipient, path FROM outgoing WHERE state = 'delivered'"
                for recipient, path in sql.execute(delivered).fetchall():
                    content = self.offered[name, recipient, path.decode()]
                    inboxed = f"inbox/{name}/{path.decode()}"
                    assert hosts[recipient].disk.read(inboxed, 0, len(content) + 1) == content

    def _send(self):
        sender, receiver = self.chance.sample(self.ends, 2)
        names = [f"file{len(self.offered) + n}" for n in range(self.chance.randint(1, 4))]
        files = {name: self.chance.randbytes(self.chance.choice(SIZES)) for name in names}
        keys = [(sender.settings.name, receiver.settings.name, name) for name in names]
        self.offered |= zip(keys, files.values(), strict=True)
        if sender.send_files(receiver.settings.name, files):
            self.accepted.update(keys)

    def _crash(self):
        """Mostly between two steps of the store's work, even those of its recovery."""
        host = self.chance.choice(self.world.hosts + self.ends * 2)
        if host.disk.steps_left < 1e9:
            return
        self.tally["crashes"] += 1
        if self.chance.random() < 0.7:
            host.disk.steps_left = self.chance.randrange(30)
        else:
            host.crash(loses_power=self.chance.random() < 0.8)

    def _wipe(self):
        self.chance.choice(self.mobiles).wipe()
        self.tally["wipes"] += 1

    def _revive(self, chance):
        for host in self.world.hosts:
            if not host.node and self.chance.random() < chance:
                host.start()


def weather(seed):
    storm = Storm(seed)
    storm.rage()
    return storm.settle()
