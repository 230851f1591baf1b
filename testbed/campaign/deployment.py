"""A deployment under construction, and its text as a scenario file."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import exp, log
from random import Random
from typing import Any

from ferryd.testbed.scenario.values import MAX_TIME, parse_time

MINUTE, HOUR, DAY = 60, 3600, 86400  # in seconds
MAX_SECONDS = parse_time(MAX_TIME)
"""The longest run that a scenario may have, in seconds."""

Row = dict[str, Any]
"""One entry of a scenario's list of nodes, links, tours, flows or faults."""

_TABLES = ("node", "link", "channel", "tour", "fault", "flow")
"""The lists of a generated scenario, in the order in which they are written."""


def log_uniform(rng: Random, low: float, high: float) -> float:
    """Draw a number of which each order of magnitude is equally likely."""
    return exp(rng.uniform(log(low), log(high)))


def time_text(seconds: float) -> str:
    """Write a time, to five digits, in the largest unit of which it has at least two."""
    units = (("days", DAY), ("h", HOUR), ("min", MINUTE))
    unit, length = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{round(seconds / length, 3):.5g} {unit}"


def size_text(size: float) -> str:
    """Write a size to three digits."""
    unit, length = ("MB", 1e6) if size >= 1e6 else ("kB", 1e3) if size >= 1e3 else ("B", 1)
    return f"{float(f'{size / length:.3g}'):g}{unit}"


@dataclass(slots=True)
class Site:
    name: str
    gateways: list[str]
    nodes: list[str]  # all of them, the gateways too


@dataclass(slots=True)
class Vehicle:
    name: str
    stops: list[Site]  # on its last route
    round_seconds: float
    contact_bytes: float  # what one stop's airtime holds
    quota: float
    retires: bool = False

    @property
    def load_bytes(self) -> float:
        """Roughly what it takes from one stop to another in one round."""
        return min(self.contact_bytes, self.quota)


@dataclass
class Deployment:
    seed: int
    round_seconds: float  # the longest round of any vehicle, by its timetable
    traffic_start: float
    duration: float
    sites: list[Site] = field(default_factory=list)
    vehicles: list[Vehicle] = field(default_factory=list)
    features: list[str] = field(default_factory=list)  # phrases for the description
    rows: dict[str, list[Row]] = field(default_factory=lambda: {name: [] for name in _TABLES})

    @property
    def description(self) -> str:
        vehicles = f"{len(self.vehicles)} vehicle{'s' * (len(self.vehicles) > 1)}"
        opening = f"{len(self.sites)} sites, {vehicles}, round {time_text(self.round_seconds)}"
        return ", ".join([opening, *dict.fromkeys(self.features)])

    def scenario_text(self, lifetime: float) -> str:
        """Write the deployment as a scenario, whose packets live for `lifetime` seconds."""
        lines = [
            f'# To judge it again: make campaign ARGS="--only {self.seed}"',
            f"description = {toml_value(self.description)}",
            f"seed = {self.seed}",
            f"duration = {toml_value(time_text(self.duration))}",
            f"routing = {toml_value({'lifetime': time_text(lifetime)})}",
        ]
        return "\n".join([*lines, *list_lines(self.rows)]) + "\n"


def list_lines(lists: dict[str, list[Row]]) -> Iterator[str]:
    """Yield a scenario's lists as lines of TOML, with one entry to a line."""
    for name, rows in lists.items():
        if rows:
            yield from (f"{name} = [", *(f"    {toml_value(row)}," for row in rows), "]")


def toml_value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml_value(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)
