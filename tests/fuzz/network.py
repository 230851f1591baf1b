"""A busy network of any modes for the fuzzers to disturb, and the checks that it must then pass."""

import json
from dataclasses import replace
from ipaddress import ip_interface
from itertools import pairwise

from ferryd.daemon.telemetry.event_text import describe
from ferryd.protocol.common.settings import FlowWeight, Mode, Role, Tuning, TunnelMode
from ferryd.scheduler.mobility.itinerary import Itinerary, Rule
from support.sim import tunnels
from support.sim.batches import hear_in_runs
from support.sim.flights import route
from support.sim.network import MBIT, TCP, World, inbox, problems, status

from .lies import ROUTES

MAX_STEPS_A_SECOND = 100_000
"""Entries of the agenda. A timer that is always due makes a million, and traffic thousands."""
_REDUNDANCY = {TunnelMode.AIMD: 2, TunnelMode.FIXED_FEC: 0.5}


class Network(World):
    """west, west-gw, bus, east-gw and east in a row, each hop by radio or by tunnel."""

    def __init__(self, chance, tunnel_share, *, is_plain=False):
        """A plain one is in `carry`, with no routes to choose, and so passes all packets on."""
        super().__init__(chance.random())
        self.chance, self.steps = chance, 0
        self.mode = Mode.CARRY if is_plain else chance.choice([Mode.CARRY, Mode.CARRY, *Mode])
        self._is_mixed = not is_plain and chance.random() < 0.15
        self._add("west", "west", Role.NODE, weights=(FlowWeight("east", 3),))
        self._add("west-gw", "west", Role.GATEWAY)
        bus = self._add("bus", "", Role.MOBILE)
        self._add("east-gw", "east", Role.GATEWAY)
        self._add("east", "east", Role.NODE, has_store=chance.random() < 0.9)
        if bus.settings.mode is Mode.CARRY and not is_plain and chance.random() < 0.5:
            packets = chance.choice((None, 50))
            routes = tuple(route(name, "west-gw east-gw", packets=packets) for name in ROUTES)
            itinerary = Itinerary(routes, chance.choice(list(Rule)))
            bus.settings = replace(bus.settings, itinerary=itinerary)
            bus.start()
        for ends in pairwise(self.hosts):
            loss = chance.choice((0, 0, 0.1))
            if chance.random() < tunnel_share:
                mode = chance.choice(list(TunnelMode))
                airs = [
                    tunnels.air(chance.choice((10, 500)), 10, loss=loss),
                    tunnels.air(5, 30, carries_bytes=700),
                ]
                terms = {"mode": mode, "redundancy": _REDUNDANCY.get(mode, 0)}
                tunnels.tunnel(self, *airs[: chance.randint(1, 2)], ends=ends, settle=0, **terms)
            else:
                mtu = chance.choice((1500, 1500, 296))
                self.wire(*ends, loss=loss, mtu=mtu, bytes_per_second=10 * MBIT)

    def _add(self, name, cluster, role, **settings):
        mode = self.chance.choice(list(Mode)) if self._is_mixed else self.mode
        tuning = Tuning(time_scale=10, period_seconds=0.5, shadows=self.chance.choice((0, 3)))
        host = self.node(name, cluster, role, mode=mode, tuning=tuning, **settings)
        host.disk.capacity_bytes = 3_000_000
        if self.chance.random() < 0.5:
            hear_in_runs(self, host)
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
        """Returns the flows, and the ids of the files."""
        west, _, _, east_gw, east = self.hosts
        ends = ((west, east), (east, west), self.chance.sample(self.hosts, 2))
        flows = [self.flow(*pair, protocol=TCP, ecn=1).send_steadily(15, seconds) for pair in ends]
        self.at(self.now + seconds / 2, flows[0].send, 30)
        sent = west.send_files("east-gw", {"a": bytes(40_000)})
        return flows, sent + east_gw.send_files("west", {"b": b"b"})

    def look(self):
        """At everything, as an operator or an autopilot may."""
        for host in self.hosts:
            json.dumps(status(host), allow_nan=False)
            for event in [*problems(host), *(event for _, event in host.events)]:
                describe(event)
            host.events.clear()
            if host.node.mobile_agent:
                report = {self.chance.choice(("start", "done")): self.chance.choice(ROUTES)}
                json.dumps(host.ask_route(report), allow_nan=False)

    def age(self):
        """So that what a lie has left behind meets every timer, and a restart."""
        for seconds in (40, 4000, self.chance.choice((1e5, 1e7))):
            for host in self.hosts:
                host._clock_offset += seconds
                host.reload()
            self.run(0.2)
            self.look()
        host = self.chance.choice(self.hosts)
        host.crash()
        host.start()
        self.run(0.3)
        self.look()

    def check_that_it_works(self, host):
        """With a newcomer alone, since any member may draw the others' traffic to itself."""
        for other in self.hosts:
            if other is not host:
                other.crash()
        role = Role.GATEWAY if host.settings.role is Role.MOBILE else Role.NODE
        own = {"mode": host.settings.mode, "tuning": host.settings.tuning}
        address = (ip_interface("10.77.9.9/16"),)
        new = self.node("newcomer", host.settings.cluster or "new", role, addresses=address, **own)
        self.wire(host, new)
        self.run_until(lambda: new.node.knows(host.node._identity.peer.id), most=5)
        flow = self.flow(host, new).send(20)
        new.send_files(host.settings.name, {"proof": b"proof"})
        has_file = lambda: not host.store or inbox(host).get("newcomer/proof") == b"proof"  # noqa: E731
        may_starve = host.settings.mode is not Mode.CARRY  # behind the longer queues that lies left
        self.run_until(lambda: (flow.numbers or may_starve) and has_file(), most=20)
