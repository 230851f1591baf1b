"""Reads the keys of slow lines, which [[link]] and [[channel]] take: half duplex, and serial ports.

A link or channel that has `baud` is serial. Its nodes reach it through a port, and not by IP.
"""

from dataclasses import replace
from math import inf

from ferryd.daemon.common.units import parse_duration, parse_share
from ferryd.daemon.config import links
from ferryd.daemon.config.toml_table import Table, between
from ferryd.testbed.channel.parameters import SerialLine

from .link_keys import CONTENTION_KEYS, ONE_WAY_KEYS
from .model import Link

_SERIAL_ONLY_KEYS = ("framing", "preamble", "duty_cycle", "garbled_bytes", "lost_bytes")
"""The keys that mean nothing without `baud`."""
_IP_ONLY_KEYS = ("payload_rate", "jitter", "duplication")
"""The link keys that a serial line lacks, since it carries bytes, and those in order."""
LINE_KEYS = ("duplex", "turnaround", "rate_hint", "baud", *_SERIAL_ONLY_KEYS)
"""All the keys that this module reads."""

_turnaround = between(parse_duration, "0s", "1 min")


def with_line_keys(table: Table, link: Link) -> Link:
    """Return `link`, whose link keys have been read, with the keys of slow lines applied."""
    if "baud" in table:
        link = _as_serial(table, link)
    else:
        table.forbid(_SERIAL_ONLY_KEYS, "means nothing without 'baud'")
    if link.contention:
        table.forbid(["duplex", "turnaround"], "means nothing on a channel without 'baud'")
    elif table.get("duplex", links.is_full_duplex, not link.serial):
        table.forbid(["turnaround"], 'means nothing without duplex = "half"')
        if len(link.ends) > 2:
            raise table.error("duplex", 'must be "half" on a channel of over two nodes')
    else:
        link = replace(link, turnaround=table.get("turnaround", _turnaround, 0.0), is_emulated=True)
    return replace(link, rate_hint=_rate_hint(table, link))


def _as_serial(table: Table, link: Link) -> Link:
    for each in (table, table.table("back", ONE_WAY_KEYS)):
        each.forbid((*_IP_ONLY_KEYS, *CONTENTION_KEYS, "packets"), "means nothing beside 'baud'")
    port = links.read_serial(table, link.name)
    line = SerialLine(
        port.baud,
        port.framing,
        port.frame_bytes,
        port.preamble_seconds,
        port.duty_cycle,
        garbled=table.get("garbled_bytes", parse_share, 0.0),
        lost=table.get("lost_bytes", parse_share, 0.0),
    )
    profiles = tuple(
        replace(each, bytes_per_second=min(each.bytes_per_second, line.port_bytes_per_second))
        for each in link.profiles
    )
    return replace(link, serial=line, profiles=profiles, contention=None, is_emulated=True)


def _rate_hint(table: Table, link: Link) -> float | None:
    """Read the `rate` that the nodes' own files give for the link. A serial line has one by default
    if its air is slower than its port."""
    slowest = min(profile.bytes_per_second for profile in link.profiles)

    def parse(value: object) -> float | None:
        if value is True and slowest == inf:
            raise ValueError("the link has no 'rate'; give one here or there")
        return (slowest if value else None) if isinstance(value, bool) else links.rate(value)

    is_slower = link.serial and slowest < link.serial.port_bytes_per_second
    return table.get("rate_hint", parse, slowest if is_slower else None)
