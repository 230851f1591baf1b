"""Two sites and a bus, which a test moves from one state to the next."""

import json
import re

from support.netns.daemons import Shuttle, wait_for

ROLES = ("sender", "gateway", "mobile", "receiver")

SPREAD_BYTES = 1_200_000
"""Of a file. More than two loads of the bus and one of its gateway, so some stays at the sender."""
SMALL_QUOTA = "300kB"
"""Of the bus and of the sender's gateway, where a file is to be spread out."""
_LOAD_BYTES = 200_000
"""What a holder with that quota surely takes."""


def ferry_json(box, command, *arguments):
    """What the box's own `ferry` prints."""
    result = box.ferry(command, *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def states(box):
    return {each["name"]: each["state"] for each in box.transfers()}


def arriving(box):
    return ferry_json(box, "transfers")["incoming"]


def damage(box):
    """All signs that it has found a fault in its store."""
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
        return {
            "sender": [self.west],
            "gateway": [self.west_gw, self.east_gw],
            "mobile": [self.bus],
            "receiver": [self.east],
        }[role]

    def call(self, gateway, until, what):
        """The bus stays for as long as it takes, and then is away from both."""
        self.bus.set_link(gateway, "up")
        wait_for(until, what)
        self.bus.set_link(gateway, "down")
        wait_for(lambda: not self.bus.neighbours(), "the contact to end")

    def introduce(self):
        self.call(self.east_gw, lambda: self.bus.reaches(self.east), "word of east on the bus")
        self.call(self.west_gw, lambda: self.west.reaches(self.east), "word of east at west")

    def spread_out(self, file):
        """Send it, and cut the links once each role holds a part. Returns its transfer."""
        west, gateway, bus = self.west, self.west_gw, self.bus
        west.send(self.east, file)
        self.call(gateway, lambda: bus.stored_bytes() >= _LOAD_BYTES, "a load")
        self.call(self.east_gw, lambda: not bus.status()["store"]["chunks"], "the unloading")
        self.call(gateway, lambda: bus.stored_bytes() >= _LOAD_BYTES, "a second load")
        wait_for(lambda: gateway.stored_bytes() >= _LOAD_BYTES, "a load at the gateway")
        west.set_link(gateway, "down")
        wait_for(lambda: not west.neighbours(), "the sender's link to end")
        (part,) = wait_for(lambda: arriving(self.east), "a part at the receiver")
        transfer = west.transfers()[-1]
        assert 0 < part["bytes_arrived"] < SPREAD_BYTES
        assert 0 < transfer["bytes_here"] < SPREAD_BYTES
        return transfer

    def join(self):
        """The bus is at both gateways, and stays."""
        for gateway in self._gateways:
            self.bus.set_link(gateway, "up")

    def shuttle(self, until, what):
        """The bus goes to and fro, beginning in the east, and then is away from both."""
        Shuttle(self.bus, self._gateways, stay=0.6, travel=0.1).until(until, what)
        self.part()

    def part(self):
        for gateway in self._gateways:
            self.bus.set_link(gateway, "down")
        wait_for(lambda: not self.bus.neighbours(), "the contact to end")
