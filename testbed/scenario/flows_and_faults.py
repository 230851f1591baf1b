"""Reads a scenario's traffic and failures: [[flow]] and [[fault]]."""

from dataclasses import replace
from math import ceil, inf
from typing import NamedTuple

from ferryd.daemon.common.units import parse_duration, parse_rate, parse_size
from ferryd.daemon.config import node_file, routing
from ferryd.daemon.config.toml_table import (
    Table,
    between,
    boolean,
    one_of,
    suggestion,
    text,
    whole_number,
)
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.store import largest_file_bytes

from .links import TopologyBuilder
from .model import Cut, Flow, FlowKind, Link, Outage
from .values import MAX_TIME, NodeIndex, cargo_class, parse_time, time_span

MAX_FLOWS = 500
"""The most flows in a scenario: a sanity limit, since each has its own port and statistics."""
MAX_FAULTS = 1000
"""The most faults in a scenario: a sanity limit on the file."""
MAX_OCCURRENCES = 200_000
"""The most outages and cuts in a run, counting each repeat on each node, since all are held in
memory. That lets ten nodes restart every hour for two years."""
MAX_BURST = 65535
"""The largest `count` of pings, of files, or of datagrams sent at once. ICMP echo sequence numbers
have 16 bits."""
MIN_INTERVAL_SECONDS = 1e-6
"""A flow with a shorter interval than this counts as a burst, and so needs a `count`."""


class _KindRules(NamedTuple):
    """The keys and sizes that a [[flow]] of one kind accepts."""

    keys: set[str]  # the subset of `_KIND_SPECIFIC_KEYS` that this kind accepts
    label: str  # what error messages call this kind
    min_size: str
    max_size: str


_KINDS = {
    FlowKind.UDP: _KindRules(
        {"ip", "stop", "interval", "rate", "poisson"}, "a udp flow", "16B", "65000B"
    ),
    FlowKind.ELASTIC: _KindRules({"ip", "stop"}, "an elastic flow", "16B", "1332B"),
    FlowKind.PING: _KindRules({"ip", "interval"}, "pings", "16B", "65000B"),
    FlowKind.FILE: _KindRules({"stop", "interval"}, "files", "0B", "1GB"),
}
"""The keys and the range of `size` that each kind of flow allows."""
_KIND_SPECIFIC_KEYS = ("ip", "stop", "interval", "rate", "poisson")
"""The keys of a [[flow]] that only some kinds take."""
_FLOW_KEYS = (
    "name", "kind", "from", "to", "start", "count", "size", "weight", "priority",
    *_KIND_SPECIFIC_KEYS,
)  # fmt: skip
"""All the keys of a [[flow]]."""
_ACTIONS = ("kill", "restart", "cut")
"""The keys that say what a [[fault]] does. Each fault has exactly one."""
_FAULT_KEYS = ("name", "at", "for", "every", "until", "wipe", "silent", *_ACTIONS)
"""All the keys of a [[fault]]."""


def read_flows(
    top: Table, node_index: NodeIndex, duration: float, *, is_cut_short: bool
) -> tuple[Flow, ...]:
    """With `is_cut_short`, the duration comes from `--set`, and may end before a flow begins."""
    flows: dict[str, Flow] = {}
    for number, table in enumerate(top.tables("flow", _FLOW_KEYS, MAX_FLOWS)):
        flow = _with_pacing(table, _flow(table, number, node_index))
        if flow.name in flows:
            raise table.error("name", f"is {flow.name}, like an earlier flow's; choose another")
        if flow.source == flow.destination:
            raise table.error("to", "must differ from 'from'")
        may_be_late = is_cut_short and flow.kind in (FlowKind.FILE, FlowKind.UDP)
        if flow.start >= duration and not may_be_late:
            raise table.error("start", f"must be before the end of the run, at {duration:g} s")
        if flow.kind is FlowKind.FILE and flow.size > largest_file_bytes(
            flow.source.settings.quota_bytes
        ):
            raise table.error("size", f"is too large for the 'store.quota' of {flow.source.name}")
        if flow.stop <= flow.start:
            raise table.error("stop", "must be after 'start'")
        flow = replace(flow, stop=min(flow.stop, duration))
        flows[flow.name] = _with_file_count(table, flow) if flow.kind is FlowKind.FILE else flow
    return tuple(flows.values())


def _with_file_count(table: Table, flow: Flow) -> Flow:
    """Return a flow of files with the count of those that are due before it stops."""
    if flow.interval < MIN_INTERVAL_SECONDS:
        table.forbid(["stop"], "means nothing for files without an 'interval'")
        return replace(flow, interval=0.0)
    count = min(flow.count, max(ceil((flow.stop - flow.start) / flow.interval), 1))
    if count > MAX_BURST:
        raise table.error("interval", f"makes more than {MAX_BURST:,} files; raise it")
    return replace(flow, count=count)


def _flow(table: Table, number: int, node_index: NodeIndex) -> Flow:
    is_paced = "rate" in table or "interval" in table
    default = FlowKind.ELASTIC if "weight" in table and not is_paced else FlowKind.UDP
    kind = table.get("kind", one_of({str(kind): kind for kind in FlowKind}), default)
    rules = _KINDS[kind]
    inapplicable = [key for key in _KIND_SPECIFIC_KEYS if key not in rules.keys]
    table.forbid(inapplicable, f"means nothing for {rules.label}")
    return Flow(
        number,
        name=table.require("name", node_file.name, '"survey"'),
        kind=kind,
        source=table.require("from", node_index.parse_node, '"west"'),
        destination=table.require("to", node_index.parse_node, '"east"'),
        size=table.get("size", between(parse_size, rules.min_size, rules.max_size), 1000),
        start=table.get("start", time_span, 0.0),
        stop=table.get("stop", time_span, inf),
        is_poisson=table.get("poisson", boolean, False),
        weight=table.get("weight", routing.weight, DEFAULT_WEIGHT),
        is_weighted=kind is FlowKind.ELASTIC or "weight" in table,
        ipv6=table.get("ip", _is_ipv6, False),
        priority=table.get("priority", cargo_class, CargoClass.NORMAL),
    )


def _with_pacing(table: Table, flow: Flow) -> Flow:
    """Return the flow with its interval and count filled in."""
    is_ping = flow.kind is FlowKind.PING
    spacing = between(parse_duration, "10ms", "10 min") if is_ping else time_span
    interval = table.get("interval", spacing, 1.0 if is_ping else 0.0)
    if rate := table.get("rate", between(parse_rate, "0.001B/s", "1Gbit"), None):
        table.forbid(["interval"], "is given beside 'rate'")
        interval = flow.size / rate
    is_paced = interval >= MIN_INTERVAL_SECONDS
    if flow.is_poisson and not is_paced:
        raise table.error("poisson", "needs a 'rate' or an 'interval'")
    count: float
    if flow.kind is FlowKind.ELASTIC or (is_paced and not is_ping):
        count = table.get("count", whole_number(1, 10**9), inf)
    elif flow.kind is FlowKind.FILE:
        count = table.get("count", whole_number(1, MAX_BURST), 1)
    else:
        example = "1000" if is_ping else '1000, or rate = "10kB/s"'
        count = table.require("count", whole_number(1, MAX_BURST), example)
    return replace(flow, interval=interval, count=count)


def _is_ipv6(value: object) -> bool:
    if value not in (4, 6):
        raise ValueError("must be 4 or 6")
    return value == 6


def read_faults(
    top: Table, node_index: NodeIndex, topology: TopologyBuilder, duration: float
) -> list[Outage | Cut]:
    """Return an outage for each node, or a cut, for each time that a fault strikes."""
    faults: list[Outage | Cut] = []
    for table in top.tables("fault", _FAULT_KEYS, MAX_FAULTS):
        action = next((key for key in _ACTIONS if key in table), "")
        if not action:
            raise table.error("kill", "is missing; a fault has one of 'kill', 'restart' and 'cut'")
        table.forbid([key for key in _ACTIONS if key != action], f"is given beside '{action}'")
        table.forbid(["wipe" if action == "cut" else "silent"], f"means nothing for '{action}'")
        seconds = table.get("for", time_span, 0.0 if action == "restart" else inf)
        room = MAX_OCCURRENCES - len(faults)
        if action == "cut":
            link, pair = table.require("cut", lambda v: _cut(v, node_index, topology), "")
            is_silent = table.get("silent", boolean, False) or bool(pair)
            if is_silent:
                topology.emulate(link)
            starts = _starts(table, seconds, duration, room)
            faults += [Cut(at, at + seconds, link.number, is_silent, pair) for at in starts]
        else:
            if not (nodes := dict.fromkeys(table.require(action, node_index.parse_nodes, ""))):
                raise table.error(action, "must name one node or more")
            wipes = table.get("wipe", boolean, False)
            starts = _starts(table, seconds, duration, room // len(nodes))
            faults += [Outage(at, at + seconds, node, wipes) for at in starts for node in nodes]
    return faults


def _starts(table: Table, seconds: float, duration: float, most: int) -> list[float]:
    """Return the times at which a fault that lasts for `seconds` strikes."""
    first = table.require("at", time_span, '"30s"')
    if not (every := table.get("every", between(parse_time, "1s", MAX_TIME), None)):
        table.forbid(["until"], "means nothing without 'every'")
        return [first]
    if seconds >= every:
        raise table.error("for", "must be given, and be shorter than 'every'")
    if (until := table.get("until", time_span, inf)) <= first:
        raise table.error("until", "must be after 'at'")
    if (count := max(ceil((min(until, duration) - first) / every), 1)) > most:
        raise table.error(
            "every", f"makes faults strike more than {MAX_OCCURRENCES:,} times; raise it"
        )
    return [first + index * every for index in range(count)]


def _cut(
    value: object, node_index: NodeIndex, topology: TopologyBuilder
) -> tuple[Link, tuple[int, int] | None]:
    """Parse a fault's `cut` key, and return the link to cut. If the cut only separates two nodes of
    a shared channel, also return their indices in `Link.ends`."""
    if isinstance(value, str):
        if link := topology.named(text(value)):
            return link, None
        hint = suggestion(value, [link.name for link in topology.links], "those are")
        raise ValueError(f"must name a link or channel, or list two nodes; {hint}")
    ends = node_index.parse_nodes(value)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError("must list two different nodes, or name a link or channel")
    if link := topology.between(*ends):
        return link, None
    for link in topology.links:
        if set(ends) <= set(link.ends):
            if link.path:
                raise ValueError(f'must name one path of their tunnel, such as "{link.name}"')
            return link, (link.ends.index(ends[0]), link.ends.index(ends[1]))
    raise ValueError("must list two nodes that share a link or channel")
