"""A busy simulated network for the fuzzers to disturb, and the checks that it must then pass."""

import json
from dataclasses import replace
from ipaddress import ip_interface
from itertools import pairwise

from ferryd.daemon.telemetry.event_text import describe
from ferryd.protocol.common.settings import FlowWeight, Mode, Role, Tuning, TunnelMode
from ferryd.scheduler.mobility.itinerary import Itinerary, Rule
from ferryd.scheduler.queueing.cargo_class import CargoClass
from support.sim import tunnels
from support.sim.batches import receive_in_batches
from support.sim.flights import route
from support.sim.network import MBIT, TCP, World, inbox, problems, status

from .forgeries import ROUTES
from .harness import DISK_BYTES

MAX_STEPS_A_SECOND = 100_000
"""The limit on events scheduled per simulated second, above which a node is taken to spin.

A timer that is always due schedules a million, and traffic some thousands.
"""
_REDUNDANCY = {TunnelMode.AIMD: 2, TunnelMode.FIXED_FEC: 0.5}


class Network(World):
    """west, west-gw, bus, east-gw and east in a row, each hop by radio or by tunnel."""

    def __init__(self, rng, tunnel_share, *, is_plain=False):
        """With `is_plain`, the mode is `carry` with no route choice, so every packet arrives."""
        super().__init__(rng.random())
        self.rng, self.steps = rng, 0
        self.mode = Mode.CARRY if is_plain else rng.choice([Mode.CARRY, Mode.CARRY, *Mode])
        self._is_mixed = not is_plain and rng.random() < 0.15
        self._add("west", "west", Role.NODE, weights=(FlowWeight("east", 3),))
        self._add("west-gw", "west", Role.GATEWAY)
        bus = self._add("bus", "", Role.MOBILE)
        self._add("east-gw", "east", Role.GATEWAY)
        self._add("east", "east", Role.NODE, has_store=rng.random() < 0.9)
        if bus.settings.mode is Mode.CARRY and not is_plain and rng.random() < 0.5:
            packets = rng.choice((None, 50))
            routes = tuple(route(name, "west-gw east-gw", packets=packets) for name in ROUTES)
            itinerary = Itinerary(routes, rng.choice(list(Rule)))
            bus.settings = replace(bus.settings, itinerary=itinerary)
            bus.start()
        for ends in pairwise(self.hosts):
            loss = rng.choice((0, 0, 0.1))
            if rng.random() < tunnel_share:
                mode = rng.choice(list(TunnelMode))
                profiles = [
                    tunnels.path_profile(rng.choice((10, 500)), 10, loss=loss),
                    tunnels.path_profile(5, 30, carries_bytes=700),
                ]
                options = {"mode": mode, "redundancy": _REDUNDANCY.get(mode, 0)}
                tunnels.tunnel(self, *profiles[: rng.randint(1, 2)], ends=ends, settle=0, **options)
            else:
                mtu = rng.choice((1500, 1500, 296))
                self.wire(*ends, loss=loss, mtu=mtu, bytes_per_second=10 * MBIT)

    def _add(self, name, cluster, role, **settings):
        mode = self.rng.choice(list(Mode)) if self._is_mixed else self.mode
        tuning = Tuning(time_scale=10, period_seconds=0.5, shadows=self.rng.choice((0, 3)))
        host = self.node(name, cluster, role, mode=mode, tuning=tuning, **settings)
        host.disk.capacity_bytes = DISK_BYTES
        if self.rng.random() < 0.5:
            receive_in_batches(self, host)
        return host

    def at(self, when, action, *arguments):
        self.steps += 1
        super().at(when, action, *arguments)

    def run(self, seconds):
        for _ in range(round(seconds * 10)):
            self.steps = 0
            super().run(0.1)
            assert self.steps < MAX_STEPS_A_SECOND / 10, "a node spins"

    def load(self, seconds):
        """Start packet flows and send three files. Returns the flows, and the files' ids."""
        west, _, _, east_gw, east = self.hosts
        ends = ((west, east), (east, west), self.rng.sample(self.hosts, 2))
        flows = [self.flow(*pair, protocol=TCP, ecn=1).send_steadily(15, seconds) for pair in ends]
        self.at(self.now + seconds / 2, flows[0].send, 30)
        cargo_class = self.rng.choice(list(CargoClass))
        sent = west.send_files("east-gw", {"a": bytes(40_000)})
        sent += west.send_files("east", {"c": bytes(20_000)}, cargo_class=cargo_class)
        return flows, sent + east_gw.send_files("west", {"b": b"b"})

    def read_all_state(self):
        """Read every status, problem, event and advice, as an operator or an autopilot may."""
        for host in self.hosts:
            json.dumps(status(host), allow_nan=False)
            for event in [*problems(host), *(event for _, event in host.events)]:
                describe(event)
            host.events.clear()
            if host.node.mobile_agent:
                report = {self.rng.choice(("start", "done")): self.rng.choice(ROUTES)}
                json.dumps(host.ask_route(report), allow_nan=False)

    def age(self):
        """Jump the clocks and restart a node, to expose forged state to timers and recovery."""
        for seconds in (40, 4000, self.rng.choice((1e5, 1e7))):
            for host in self.hosts:
                host._clock_offset += seconds
                host.reload()
            self.run(0.2)
            self.read_all_state()
        host = self.rng.choice(self.hosts)
        host.crash()
        host.start()
        self.run(0.3)
        self.read_all_state()

    def check_that_it_works(self, host):
        """Check that `host` can still exchange packets and a file with a new node.

        All other nodes are stopped, since any holder of the key can divert traffic to itself.
        """
        for other in self.hosts:
            if other is not host:
                other.crash()
        role = Role.GATEWAY if host.settings.role is Role.MOBILE else Role.NODE
        own = {"mode": host.settings.mode, "tuning": host.settings.tuning}
        address = (ip_interface("10.77.9.9/16"),)
        new = self.node("newcomer", host.settings.cluster or "new", role, addresses=address, **own)
        self.wire(host, new)
        self.run_until(lambda: new.node.knows(host.node._identity.peer.id), timeout=5)
        flow = self.flow(host, new).send(20)
        new.send_files(host.settings.name, {"proof": b"proof"})
        has_file = lambda: not host.store or inbox(host).get("newcomer/proof") == b"proof"  # noqa: E731
        # In the other modes, packets may wait behind the longer queues that forgeries have left.
        may_starve = host.settings.mode is not Mode.CARRY
        self.run_until(lambda: (flow.numbers or may_starve) and has_file(), timeout=20)
