"""Reads a [[plan]]: turns the one-way contacts of a file into links and their windows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import inf
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_count, parse_duration
from ferryd.daemon.config.toml_table import Table, between, text
from ferryd.protocol.common.settings import can_link
from ferryd.testbed.channel.parameters import Air
from ferryd.testbed.plans.plan import Contact
from ferryd.testbed.plans.read import read_plan

from .conditions import AIR_KEYS
from .links import CONTACT_KEYS, Wiring
from .model import Link, Node, Window
from .schedules import Listed
from .values import Roster

PLAN_KEYS = ("name", "file", "names", "skip", *AIR_KEYS, *CONTACT_KEYS)
MAX_PLANS = 16

_NAMED_STRANGERS = 8


def read(table: Table, folder: Path, roster: Roster, wiring: Wiring) -> list[str]:
    """Returns warnings."""
    file = folder / table.require("file", text, '"contacts.ionrc"')
    try:
        plan = read_plan(file)
    except BadInputError as error:
        raise table.error("file", f"is no use: {error}") from None
    warnings = [plan.warning] if plan.warning else []
    pairs = _by_pair(table, plan.contacts, roster, warnings)
    if not pairs:
        raise table.error("file", "; ".join(["has no contact between these nodes", *warnings]))
    one_way = 0
    for (one, other), ways in pairs.items():
        if wiring.between(one, other):
            raise table.error("file", f"joins {one.name} and {other.name}, who have a link already")
        link = wiring.join(table, one, other)
        wiring.schedule(table, link)
        windows = []
        for start, end, there, back in _stretches(*ways):
            one_way += not (there and back)
            airs = _air(table, link, there or back), _air(table, link, back or there)
            windows.append(Window(start, end, link.number, airs))
            if not wiring.links[link.number].is_emulated and not all(air.is_plain for air in airs):
                wiring.emulate(link)
        wiring.schedules.append(Listed(tuple(windows)))
    if one_way:
        ways_back = format_count(one_way, "one-way contact")
        warnings.append(f"gave {ways_back} a like way back, since every hop needs its ACKs")
    return [f"{file}: {warning}" for warning in warnings]


def _by_pair(
    table: Table, contacts: list[Contact], roster: Roster, warnings: list[str]
) -> dict[tuple[Node, Node], tuple[list[Contact], list[Contact]]]:
    """For each pair of nodes, its contacts there and back, in the scenario's time."""

    def aliases(value: object) -> dict[str, Node]:
        if not isinstance(value, dict):
            raise ValueError('must give the plan\'s nodes their names here, as in { 1 = "base" }')
        return {key.strip(): roster.node(name) for key, name in value.items()}

    known = {name for contact in contacts for name in (contact.source, contact.destination)}
    nodes = {name: roster.get(name) for name in sorted(known)} | table.get("names", aliases, {})
    skip = table.get("skip", between(parse_duration, "0s", "36500 days"), 0.0)
    pairs: defaultdict[tuple[Node, Node], tuple[list[Contact], list[Contact]]]
    pairs, left_out = defaultdict(lambda: ([], [])), Counter[bool]()
    for contact in contacts:
        one, other = nodes[contact.source], nodes[contact.destination]
        if not (one and other) or one == other or not can_link(one.role, other.role):
            left_out[bool(one and other)] += 1
        elif contact.end > skip:
            is_back = one.number > other.number
            moved = contact._replace(start=max(contact.start - skip, 0), end=contact.end - skip)
            pairs[(other, one) if is_back else (one, other)][is_back].append(moved)
    if strangers := [name for name, node in nodes.items() if node is None]:
        shown = ", ".join(strangers[:_NAMED_STRANGERS]) + ", ..." * bool(
            strangers[_NAMED_STRANGERS:]
        )
        warnings.append(
            f"left out {format_count(left_out[False], 'contact')} of nodes that are not in the "
            f"scenario ({shown}); add each as a [[node]], or to 'names'"
        )
    if left_out[True]:
        unlinked = format_count(left_out[True], "contact")
        warnings.append(f"left out {unlinked} of a mobile with something other than a gateway")
    return pairs


def _stretches(
    there: list[Contact], back: list[Contact]
) -> Iterator[tuple[float, float, Contact | None, Contact | None]]:
    """Cut time wherever either direction changes. Where contacts overlap, the later one holds."""
    times = sorted({time for contact in there + back for time in contact[:2]})
    to_come = (there[::-1], back[::-1])
    begun: tuple[list[Contact], list[Contact]] = ([], [])
    for start, end in pairwise(times):
        for coming, current in zip(to_come, begun, strict=True):
            while coming and coming[-1].start <= start:
                current.append(coming.pop())
            while current and current[-1].end <= start:
                current.pop()
        if any(begun):
            one, other = (current[-1] if current else None for current in begun)
            yield start, end, one, other


def _air(table: Table, link: Link, contact: Contact | None) -> Air:
    """The scenario's own rate and delay come before the file's."""
    air = link.airs[0]
    if contact and contact.bytes_per_second and air.bytes_per_second == inf:
        air = replace(air, bytes_per_second=contact.bytes_per_second)
    if contact and contact.delay and "delay" not in table:
        air = replace(air, delay=contact.delay)
    return air
