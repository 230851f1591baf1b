"""Two clusters of real daemons and a mobile (the bus), which a test moves one visit at a time."""

import json
import re

from support.netns.daemons import Shuttle, wait_for

ROLES = ("sender", "gateway", "mobile", "receiver")

SPREAD_BYTES = 1_200_000
"""The size of a file that `spread_out` leaves in part at every role.

It exceeds two loads of the bus and one of the gateway, so that some stays at the sender.
"""
SMALL_QUOTA = "300kB"
"""The store quota of the bus and of the sender's gateway, when a file is to be spread out."""
_LOAD_BYTES = 200_000
"""A store with `SMALL_QUOTA` is sure to accept this many bytes."""


def ferry_json(box, command, *arguments):
    """Run the box's own version of `ferry` with `--json`, and return its parsed output."""
    result = box.ferry(command, *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def states(box):
    return {each["name"]: each["state"] for each in box.transfers()}


def arriving(box):
    return ferry_json(box, "transfers")["incoming"]


def damage(box):
    """Return every sign that the box's daemon has found a fault in its store."""
    warnings = re.findall(r"(?:WARNING|ERROR) .*(?:store:|damage|salvage|logbook).*", box.log)
    status = box.status()
    drops = status["drops"].keys() & {"damaged", "store_failed"}
    troubles = filter(None, [status["store"]["trouble"]])
    kept = [*box.state.rglob("*.damaged")]
    return [*(line for line in warnings if "dropped" not in line), *drops, *troubles, *kept]


class Sites:
    def __init__(self, net, quota=None, mbit=None):
        self.west, self.west_gw, self.bus, self.east_gw, self.east = net.ferry(mbit)
        if quota:
            self.bus.settings["store.quota"] = self.west_gw.settings["store.quota"] = quota
        self._gateways = [self.east_gw, self.west_gw]

    def playing(self, role):
        """Return the boxes that play one of `ROLES`."""
        return {
            "sender": [self.west],
            "gateway": [self.west_gw, self.east_gw],
            "mobile": [self.bus],
            "receiver": [self.east],
        }[role]

    def visit(self, gateway, until, what):
        """Keep the bus at `gateway` until the condition holds, and then end the contact."""
        self.bus.set_link(gateway, "up")
        wait_for(until, what)
        self.bus.set_link(gateway, "down")
        wait_for(lambda: not self.bus.neighbours(), "the contact to end")

    def introduce(self):
        """Visit both gateways, so that west learns of east."""
        self.visit(self.east_gw, lambda: self.bus.reaches(self.east), "the bus to learn of east")
        self.visit(self.west_gw, lambda: self.west.reaches(self.east), "west to learn of east")

    def spread_out(self, file):
        """Send a file, and cut the links once each role holds a part. Returns its transfer."""
        west, gateway, bus = self.west, self.west_gw, self.bus
        west.send(self.east, file)
        self.visit(gateway, lambda: bus.stored_bytes() >= _LOAD_BYTES, "a load")
        self.visit(self.east_gw, lambda: not bus.status()["store"]["chunks"], "the unloading")
        self.visit(gateway, lambda: bus.stored_bytes() >= _LOAD_BYTES, "a second load")
        wait_for(lambda: gateway.stored_bytes() >= _LOAD_BYTES, "a load at the gateway")
        west.set_link(gateway, "down")
        wait_for(lambda: not west.neighbours(), "the sender's link to end")
        (part,) = wait_for(lambda: arriving(self.east), "a part at the receiver")
        transfer = west.transfers()[-1]
        assert 0 < part["bytes_arrived"] < SPREAD_BYTES
        assert 0 < transfer["bytes_here"] < SPREAD_BYTES
        return transfer

    def join(self):
        """Put the bus in contact with both gateways at once."""
        for gateway in self._gateways:
            self.bus.set_link(gateway, "up")

    def shuttle(self, until, what):
        """Shuttle the bus, east first, until the condition holds, and then end its contacts."""
        Shuttle(self.bus, self._gateways, stay=0.6, travel=0.1).until(until, what)
        self.part()

    def part(self):
        """End the bus's contacts with both gateways."""
        for gateway in self._gateways:
            self.bus.set_link(gateway, "down")
        wait_for(lambda: not self.bus.neighbours(), "the contact to end")
