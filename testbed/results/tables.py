"""A run's results as tables of text, for both the terminal and the report.

The optimum is the best that any algorithm could do in the scenario. A mobile is a data mule.
"""

from collections.abc import Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

from ferryd.daemon.common.units import format_duration, format_rate, format_size
from ferryd.protocol.common.drops import ROUTINE_DROPS
from ferryd.testbed.bound.files import MAX_LISTED_FILES, FileBounds
from ferryd.testbed.optimum.solve import Optimum
from ferryd.testbed.scenario.model import Flow, Scenario

from .files import FileLog
from .record import Record


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


def flows(scenario: Scenario, summary: Mapping[str, Any], optimum: Optimum | None) -> Table:
    headings = ["Flow", "From", "To", "Sent", "Delivered", "Duplicates", "Rate"]
    headings += ["Optimum"] * bool(optimum) + ["Mean delay", "99% within"]
    rows = [
        [flow.name, flow.source.name, flow.destination.name]
        + [f"{result[key]:,}" for key in ("sent", "delivered", "duplicates")]
        + [format_rate(result["bytes_per_second"])]
        + ([best_rate(optimum, flow.name)] if optimum else [])
        + [format_duration(result[k]) if result[k] else "" for k in ("delay_mean", "delay_p99")]
        for flow in scenario.flows
        if (result := summary["flows"].get(flow.name))
    ]
    return Table(headings, rows)


def files(bounds: FileBounds, logs: Mapping[str, FileLog] | None = None) -> Table:
    """The table of flows of files, and of the bulk if that is several. `logs` has what became of
    each flow's files in a run.

    A flow that sends at intervals is shown by its slowest file, since the time from its first file
    to its last says little about the network. Other times count from when the first file was sent.
    """

    def row(name: str, priority: str, size: float, sent: float, times: list[float]) -> list[str]:
        over = f"over {format_duration(max(bounds.network.horizon - sent, 0))}"
        spans = [format_duration(each - sent) if each < inf else over for each in times]
        return [name, priority, format_size(size), format_duration(sent) if sent else "0 s", *spans]

    def together(name: str, priority: str, flows: list[Flow], bound: float) -> list[str]:
        size = sum(flow.size * flow.count for flow in flows)
        times = [max(logs[flow.name].last_arrival for flow in flows), bound] if logs else [bound]
        return row(name, priority, size, min(flow.start for flow in flows), times)

    def flow_row(flow: Flow) -> list[str]:
        if not flow.interval or len(sends := flow.file_times()) < 2:
            return together(flow.name, str(flow.priority), [flow], bounds.of_flow(flow))
        if logs:
            records = logs[flow.name].records
            ends = [(each.sent, inf if each.arrived is None else each.arrived) for each in records]
        else:
            ends = [(sent, bounds.of_file(flow, sent)) for sent in sends[:MAX_LISTED_FILES]]
        sent, end = max(ends, key=lambda pair: pair[1] - pair[0])
        times = [end, bounds.of_file(flow, sent)] if logs else [end]
        name = f"{flow.name}, slowest of {len(ends):,}"
        return row(name, str(flow.priority), flow.size, sent, times)

    rows = [flow_row(flow) for flow in bounds.flows]
    if len(bulk := bounds.bulk_flows) > 1:
        name = "all but urgent" + ", first to last" * any(flow.interval for flow in bulk)
        rows.append(together(name, "", bulk, bounds.of_bulk()))
    return Table(["Files", "Class", "Size", "Sent at", *["Took"] * bool(logs), "Bound"], rows)


def files_of_run(record: Record) -> Table:
    return files(record.bounds, {name: flow.files for name, flow in record.flows.items()})


def best_rate(optimum: Optimum, flow: str) -> str:
    rate = optimum.rate(flow)
    return "unlimited" if rate is None else format_rate(rate)


def routes(
    scenario: Scenario, measured: Mapping[str, Any] | None, best: Mapping[str, Any] | None
) -> Table:
    """The table of vehicle routes. `measured` is the `mobility` field of the run's summary, and
    `best` is that of the optimum. Each, if given, adds a column of the routes' shares of time."""
    columns = {k: v for k, v in {"Share of time": measured, "Optimum": best}.items() if v}
    rows = [
        [label, " ".join(route.stops), format_duration(route.seconds), f"{route.cost:g}"]
        + [f"{route.duty:.1%}" if route.duty else ""]
        + [f"{each['route_share'][label]:.1%}" for each in columns.values()]
        for chooser in scenario.route_choosers
        for route in chooser.itinerary.routes
        if (label := chooser.label(route, len(scenario.route_choosers)))
    ]
    return Table(["Route", "Stops", "Duration", "Cost", "Duty", *columns], rows)


def cost(measured: Mapping[str, Any], best: Mapping[str, Any] | None) -> str:
    """A sentence that gives the mobiles' measured cost, and the optimum's if there is one."""
    least = f"; the optimum is {best['cost_per_minute']:.4g}" if best else ""
    return f"Trips and pick-ups cost {measured['cost_per_minute']:.4g} a minute{least}."


def caveats(optimum: Optimum) -> Iterator[str]:
    """Yield a warning if even the optimum cannot carry the load, and another if the optimum is
    unreachable because nothing limits the data that a mobile moves in one visit."""
    if optimum.overload:
        start, share, limits = optimum.overload
        when = f"From {format_duration(start)} the" if start else "The"
        most = f": at most {share:.1%} of every flow's rate can" if share else ""
        yield f"{when} load cannot be carried{most}. It is limited by {'; '.join(limits)}."
    if any(hop.route_option and inf in hop.capacities.values() for hop in optimum.hops):
        yield (
            "Nothing limits what a call moves, so the optimum needs next to no trips, and no run "
            "can reach it. Give the routes `packets`, or the contacts a `rate`."
        )


def nodes(summary: Mapping[str, Any]) -> Table:
    rows = [
        [name, f"{node['queue_mean']:,.1f}", f"{node['queue_max']:,}", _drops(node["drops"])]
        for name, node in summary["nodes"].items()
    ]
    return Table(["Node", "Mean queue", "Longest queue", "Drops"], rows)


def links(summary: Mapping[str, Any]) -> Table:
    rows = [
        [name, f"{link['frames']:,}", format_size(link["bytes"]), _drops(link["drops"])]
        for name, link in summary["links"].items()
    ]
    return Table(["Link", "Frames", "Bytes", "Frames lost"], rows)


def air(scenario: Scenario, summary: Mapping[str, Any]) -> Table:
    """How busy each shared channel, half-duplex link and serial line was after the warm-up."""
    rows = []
    for link in scenario.links:
        if link.is_shared or link.serial:
            counters = summary["links"][link.name]
            busy = counters["after_warmup"]["airtime"] / summary["measured_seconds"]
            sender, size = max(counters["sent_bytes"].items(), key=lambda each: each[1])
            hours = counters.get("busiest_hour_airtime", {}).values()
            hour = format_duration(max(hours)) if hours else ""
            rows.append([link.name, f"{busy:.2%}", f"{format_size(size)} by {sender}", hour])
    return Table(["Air", "Busy", "Most sent", "Busiest hour of a modem"], rows)


def _drops(drops: Mapping[str, int]) -> str:
    return (
        ", ".join(f"{n:,} {why}" for why, n in drops.items() if why not in ROUTINE_DROPS) or "none"
    )
