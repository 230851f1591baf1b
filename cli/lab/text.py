"""The text output of `ferry lab`: live events, the progress bar and the summary tables."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from math import inf
from pathlib import Path
from typing import IO

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text

from ferryd.cli.common.render import plain_console, print_table
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count, format_duration, format_rate
from ferryd.protocol.common.settings import Role
from ferryd.testbed.bound.files import FileBounds
from ferryd.testbed.optimum.solve import Optimum
from ferryd.testbed.plans.plan import Plan
from ferryd.testbed.results import tables
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import FlowKind, Scenario

MAX_ROUTINE_LINES = 100
"""The most lines printed for each `_EventKind`, so that a long run does not flood the terminal.
The lab's own warnings are always printed."""
MAX_FLOWS_FOR_OPTIMUM = 16
"""The most flows for which a run's summary includes the optimum (the best achievable rates). With
more flows, computing it can take minutes, so that is done only with `--out` or by `ferry lab
optimum`."""
_REDRAW_SECONDS = 0.1
"""The shortest time between two redraws of the progress bar, so that drawing does not slow a
run."""
_BACKENDS = {
    "sim": ("node", " in virtual time"),
    "netns": ("daemon", " in network namespaces"),
}
"""The wording of a run's title line, by backend: the noun for a node, and a phrase for where the
run happens."""


class _EventKind(Enum):
    """The kinds of routine event. Each has its own limit of printed lines."""

    CONTACT = auto()
    FAULT = auto()
    OTHER = auto()


class RunDisplay:
    """Prints a run's events and its progress bar while the run goes on."""

    def __init__(self, scenario: Scenario, console: Console, bar: Progress) -> None:
        self._console = console
        self._duration = scenario.duration
        cut = [scenario.links[cut.link].name for cut in scenario.cuts]
        self._width = max(map(len, [*(node.name for node in scenario.nodes), *cut]))
        # Contact events are printed only if every flow sends a fixed number of packets or files.
        self._lines_left = {
            _EventKind.CONTACT: MAX_ROUTINE_LINES * scenario.is_finite,
            _EventKind.FAULT: MAX_ROUTINE_LINES,
            _EventKind.OTHER: MAX_ROUTINE_LINES,
        }
        self._bar = bar
        self._task = bar.add_task("starting", total=scenario.duration)
        self._shown_at = -inf

    def narrate(self, seconds: float, subject: str, text: str) -> None:
        kind = _EventKind.CONTACT if text.startswith("contact ") else _EventKind.OTHER
        kind = _EventKind.FAULT if text.startswith("fault: ") else kind
        if not subject:
            style = "yellow"
        elif self._lines_left[kind]:
            self._lines_left[kind] -= 1
            style = {_EventKind.CONTACT: "cyan", _EventKind.FAULT: "yellow"}.get(kind, "")
            text += "" if self._lines_left[kind] else " (further lines like it are left out)"
        else:
            return
        when, who = f"{seconds:5.1f} s  ", f"{subject:{self._width}}  "
        self._console.print(Text.assemble((when, "dim"), (who, "bold"), (printable(text), style)))

    def progress(self, seconds: float) -> None:
        if (now := time.monotonic()) >= self._shown_at + _REDRAW_SECONDS:
            self._shown_at = now
            text = f"{format_duration(seconds)} of {format_duration(self._duration)}"
            self._bar.update(self._task, completed=seconds, description=text, refresh=True)


@contextmanager
def run_display(scenario: Scenario, backend: str, file: IO[str]) -> Iterator[RunDisplay]:
    """Print the run's title, and yield the display for its events and progress."""
    console, (noun, where) = plain_console(file), _BACKENDS[backend]
    if backend == "netns" and scenario.speed > 1:
        real = format_duration(scenario.duration / scenario.speed)
        where += f", {format_duration(scenario.duration)} in {real}"
    about = f" ({scenario.description})" if scenario.description else ""
    title = f"{scenario.name}{about}: {format_count(len(scenario.nodes), noun)}{where}"
    console.print(printable(title), style="bold")
    terminal = console if console.is_terminal else plain_console(sys.stderr)
    columns = BarColumn(30), TextColumn("{task.description}"), TimeRemainingColumn()
    # auto_refresh would start a thread, which is unsafe because the lab forks.
    with Progress(
        *columns,
        console=terminal,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        disable=not terminal.is_terminal,
    ) as bar:
        yield RunDisplay(scenario, console, bar)


def print_summary(record: Record, out: Path | None, *, has_optimum: bool) -> None:
    console, summary = plain_console(), record.summary()
    should_solve = out or len(record.flows) <= MAX_FLOWS_FOR_OPTIMUM
    optimum = record.optimum if has_optimum and should_solve else None
    print_table(console, *tables.flows(record.scenario, summary, optimum))
    if has_optimum and record.bounds.flows:
        print_table(console, *tables.files_of_run(record))
    if measured := summary.get("mobility"):
        best = optimum.mobility if optimum else None
        print_table(console, *tables.routes(record.scenario, measured, best))
        console.print(tables.cost(measured, best))
    print_table(console, *tables.nodes(summary))
    if any(link["drops"] for link in summary["links"].values()):
        print_table(console, *tables.links(summary))
    if (air := tables.air(record.scenario, summary)).rows:
        print_table(console, *air)
    console.print()
    for caveat in tables.caveats(optimum) if optimum else ():
        console.print(printable(caveat), style="yellow")
    for warning in record.warnings:
        console.print(printable(f"Warning: {warning}"), style="yellow")
    sent, delivered = Counter[str](), Counter[str]()
    for each in record.flows.values():
        noun = "file" if each.flow.kind is FlowKind.FILE else "packet"
        sent[noun] += each.sent
        delivered[noun] += each.delivered
    what = " and ".join(
        f"{delivered[n]:,} of {format_count(sent[n], n)}" for n in sent or ["packet"]
    )
    ending = " The lab is down." if record.backend == "netns" else ""
    colour = "green" if delivered == sent else "red" if record.scenario.is_finite else ""
    console.print(
        f"{what} arrived in {format_duration(record.seconds)}.{ending}", style=f"bold {colour}"
    )
    if out:
        console.print(printable(f"The report is {out / 'report.html'}"))


def print_optimum(optimum: Optimum, bounds: FileBounds | None) -> None:
    rows = (
        (
            flow.name,
            flow.source.name,
            flow.destination.name,
            flow.kind,
            f"{flow.weight:g}" if flow.kind is FlowKind.ELASTIC else "",
            format_rate(flow.size / flow.interval) if flow.interval else "",
            tables.best_rate(optimum, flow.name),
        )
        for flow in optimum.scenario.flows
    )
    headings = ["Flow", "From", "To", "Kind", "Weight", "Offered", "Optimum"]
    console, scenario = plain_console(), optimum.scenario
    print_table(console, headings, rows)
    if bounds:
        print_table(console, *tables.files(bounds))
    if scenario.route_choosers:
        print_table(console, *tables.routes(scenario, None, optimum.mobility))
        cost = optimum.mobility["cost_per_minute"]
        console.print(f"\nThe least cost of those rates is {cost:g} a minute.", style="bold")
    for caveat in tables.caveats(optimum):
        console.print("\n" + printable(caveat), style="yellow")


def print_plan(plan: Plan) -> None:
    """Print a contact plan line by line, not as a rich table: a trace can have a million rows."""
    names = {name for each in plan.contacts for name in (each.source, each.destination)}
    contacts, nodes = format_count(len(plan.contacts), "one-way contact"), len(names)
    print(f"{plan.format}: {contacts} among {format_count(nodes, 'node')}; times in seconds\n")
    width = min(max(map(len, [*names, "From"])), 24)
    line = f"{{:{width}}}  {{:{width}}}  {{:>12}}  {{:>12}}  {{:>10}}  {{:>8}}".format
    print(line("From", "To", "Start", "End", "Rate", "Delay"))
    for start, end, source, destination, rate, delay in plan.contacts:
        times = f"{start:.12g}", "open" if end == inf else f"{end:.12g}"
        rate_and_delay = format_rate(rate) if rate else "-", "-" if delay is None else f"{delay:g}"
        print(line(printable(source), printable(destination), *times, *rate_and_delay))


def print_lab(scenario: Scenario, option: str) -> None:
    """Print a started lab's nodes and some commands to try. `option` is " --lab NAME" or ""."""
    console = plain_console()
    console.print(printable(f"The lab {scenario.name} is up."), style="bold")
    nodes = [(node.name, node.role, node.cluster, node.address()) for node in scenario.nodes]
    print_table(console, ["Node", "Role", "Cluster", "Address"], nodes)
    if scenario.speed > 1:
        console.print(f"\nIts time runs {scenario.speed:g} times as fast as the clock.")
    sites = [node for node in scenario.nodes if node.role is not Role.MOBILE] or scenario.nodes
    first, last = sites[0], sites[-1]
    route_hints = (
        f"\n  ferry lab exec{option} {c.mobile.name} -- ferry route"
        for c in scenario.route_choosers
    )
    console.print(
        f"\n  ferry lab exec{option} {first.name} -- ping {last.address()}"
        f"\n  ferry lab exec{option} {first.name} -- ferry status"
        f"\n  ferry lab exec{option} {first.name} -- ferry send FILE --to {last.name} --wait"
        f"{next(route_hints, '')}"
        f"\n  ferry lab logs{option} -f"
        f"\n  ferry lab down{option}"
    )
