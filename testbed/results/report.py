"""Builds report.html, one page on a whole run. The page has no script, and fetches nothing."""

from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

from matplotlib.figure import Figure

from ferryd.daemon import VERSION
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count, format_duration
from ferryd.testbed import forecast

from . import plots, tables
from .record import Record
from .tables import Table

MAX_FAULT_ROWS = 200
"""The most rows in the table of faults. A nightly outage has hundreds a year for each node."""

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2937; background: white;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 } h2 { margin: 2rem 0 .25rem; font-size: 1.15rem }
p { margin: .25rem 0 } .note { color: #596273 }
.warning { background: #fef3c7; border-left: 4px solid #d97706; padding: .4rem .8rem }
figure { margin: .5rem 0 } svg { width: 100%; min-width: 40rem; height: auto }
figure, .rows, pre { overflow-x: auto } pre { background: #f6f7f9; padding: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .2rem 1.1rem .2rem 0; border-bottom: 1px solid #e5e7eb; text-align: left }
</style>"""
"""The start of the page: its style sheet, and a policy that forbids scripts and fetches."""
_BACKENDS = {"sim": "in virtual time", "netns": "as real daemons in namespaces"}
"""How the page's opening sentence describes a simulated run and a run of real daemons."""


def page(record: Record) -> str:
    return "\n".join([_HEAD, *_opening(record), *_body(record), "</html>\n"])


def _opening(record: Record) -> Iterator[str]:
    scenario = record.scenario
    yield _element("title", f"{scenario.name}: a ferryd lab report")
    yield _element("h1", scenario.name)
    yield _element("p", scenario.description)
    how = f"{format_count(len(scenario.nodes), 'node')} {_BACKENDS[record.backend]}"
    how += f" for {format_duration(record.seconds)}, with seed {scenario.seed}"
    how += "".join(f", {change}" for change in scenario.changes)
    if scenario.warmup:
        how += f". Rates, delays and queues count from {format_duration(scenario.warmup)}"
    yield _note(f"{how}. ferryd {VERSION}.")
    for warning in record.warnings:
        yield _element("p", f"Warning: {warning}", ' class="warning"')


def _body(record: Record) -> Iterator[str]:
    summary, plotter = record.summary(), plots.Plots(record)
    yield from _figure("Topology", plotter.topology)
    if record.flows:
        yield from _table("Flows", tables.flows(record.scenario, summary, record.optimum))
        for caveat in tables.caveats(record.optimum):
            yield _element("p", caveat, ' class="warning"')
        if record.bounds.flows:
            yield from _table("Files", tables.files_of_run(record))
            yield _note("The bound is the least time that this run's contacts and quotas allowed.")
        yield from _figure("Rates", plotter.rates, _limit_note(len(record.flows), plots.MAX_LINES))
    if record.trip_logs:
        yield from _mobility(record, summary["mobility"], plotter)
    if any(flow.delivered for flow in record.flows.values()):
        yield from _figure("Delays", plotter.delays)
    if any(flow.delays.count for flow in record.flows.values()):
        yield from _figure("Distribution of delays", plotter.delay_shares)
    yield from _figure("Queues", plotter.queues, _limit_note(len(record.nodes), plots.MAX_LINES))
    if met := {contact.link.number for contact in record.contacts}:
        yield from _figure("Contacts", plotter.contacts, _limit_note(len(met), plots.MAX_LINKS))
    if record.faults:
        rows = [[f"{seconds:,.1f} s", subject, what] for seconds, subject, what in record.faults]
        yield from _table("Faults", Table(["At", "Subject", "Fault"], rows[:MAX_FAULT_ROWS]))
        if len(rows) > MAX_FAULT_ROWS:
            yield _note(f"{MAX_FAULT_ROWS} of {len(rows):,} are listed; faults.csv has all.")
    yield from _table("Nodes", tables.nodes(summary))
    yield from _table("Links", tables.links(summary))
    if (air := tables.air(record.scenario, summary)).rows:
        yield from _table("Air", air)
    if stats := record.emulator:
        yield _note(
            f"The emulator handed over {stats['frames']:,} frames, {stats['late_frames']:,} of "
            f"them late (at worst by {format_duration(stats['worst_lateness'])}), and missed "
            f"{stats['missed_frames']:,}."
        )
    yield _element("h2", "Scenario")
    yield f"<pre>{escape(record.scenario.source)}</pre>"


def _mobility(record: Record, measured: dict[str, Any], plotter: plots.Plots) -> Iterator[str]:
    best = record.optimum.mobility
    yield from _table("Routes", tables.routes(record.scenario, measured, best))
    yield _element("p", tables.cost(measured, best))
    limit = _limit_note(len(record.trip_logs), plots.MAX_MOBILES)
    yield from _figure("Routes over time", plotter.routes, limit)
    if points := forecast.sweep(record.scenario):
        note = "The lines are a forecast: the same rules, played on counts and not on packets."
        yield from _figure("Cost against K", partial(plotter.costs, points), note, name="costs")


def _limit_note(count: int, limit: int) -> str:
    """A note that a plot leaves some items out, or "" if it shows all."""
    return f"{limit} of {count:,} are drawn; the CSV files have all." if count > limit else ""


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(printable(text))}</{tag}>"


def _note(text: str) -> str:
    return _element("p", text, ' class="note"')


def _figure(
    title: str, draw: Callable[[], Figure], note: str = "", name: str = ""
) -> Iterator[str]:
    yield _element("h2", title)
    if note:
        yield _note(note)
    drawing = plots.svg(draw, name or draw.__name__)
    yield f'<figure role="img" aria-label="{title}">{drawing}</figure>'


def _table(title: str, table: Table) -> Iterator[str]:
    yield _element("h2", title)
    yield '<div class="rows"><table>'
    for tag, row in [("th", table.headings), *(("td", row) for row in table.rows)]:
        yield f"<tr>{''.join(_element(tag, cell) for cell in row)}</tr>"
    yield "</table></div>"
