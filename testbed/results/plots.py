"""The report's plots, each rendered as SVG to embed in the page.

A mobile is a data mule, which may choose among several vehicle routes. A contact is a period in
which an intermittent link is up. The optimum is the best that any algorithm could do in the
scenario.
"""

import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from math import floor, inf, log10, nan

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, NullFormatter

from ferryd.protocol.common.settings import Role
from ferryd.testbed.forecast import ForecastPoint, scenario_k

from . import layout
from .record import FlowRecord, Record

MAX_LINES = 10
"""Most flows, queues or route labels in one plot: matplotlib has ten default colours. The largest
flows and queues are drawn, and the tables have the rest."""
MAX_LINKS = 40
"""Most links in the plot of contacts. Each link adds a row to the plot, and 40 fill about a
page."""
MAX_MOBILES = 6
"""Most mobiles in the plot of vehicle routes. Each adds a horizontal band, and 6 fill about a
page."""
MAX_NAMED_NODES = 60
"""The topology has no node labels if it has more nodes than this, since they would overlap."""
MAX_FAULTS = 50
"""Most faults marked on a time axis. Many more lines would hide the data."""

_WIDTH_INCHES = 9.6
"""Width of every plot, in inches. It about fills the report's column of 60 rem."""
_TIME_UNITS = ((3600, "hours"), (60, "minutes"))
"""Larger units for the time axis, as seconds and name. The axis is in hours if the run lasts over
five hours, and in minutes if it lasts over five minutes."""
_MAX_LINEAR_RATIO = 50
"""The rate axis turns logarithmic if its top is over this many times the slowest flow's mean rate.
On a linear axis, that flow would lie in the bottom 2%."""
_BAND_SPACING = 1.06
"""Spacing of the mobiles' bands in the plot of vehicle routes: a height of 1, and a small gap."""
_GREY = "#6b7280"
"""The colour of links and of reference lines, which belong to no particular flow or site."""
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}
"""Overrides of matplotlib's defaults. Text stays text in the SVG, for the browser to render."""
_MARKERS = {Role.NODE: "o", Role.GATEWAY: "s", Role.MOBILE: "D"}
"""The symbol for each node role in the topology plot: circle, square and diamond."""


def svg(draw: Callable[[], Figure], name: str) -> str:
    """Render a figure as an <svg> element. The same figure always gives the same text.

    `name` makes the element's ids unique within the page.
    """
    text = io.StringIO()
    with style.context(["default", _STYLE | {"svg.hashsalt": name}]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # missing glyphs do not matter: the browser draws the text
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        draw().savefig(text, format="svg", metadata=blank)
    drawing = text.getvalue()
    return drawing[drawing.index("<svg") :].replace('<g id="', f'<g id="{name}-')


class Plots:
    """Draws the figures of one run. Each public method returns one figure."""

    def __init__(self, record: Record) -> None:
        self._record = record
        fitting = (unit for unit in _TIME_UNITS if record.seconds > 5 * unit[0])
        self._unit, self._unit_name = next(fitting, (1, "seconds"))
        busiest = sorted(record.flows.values(), key=lambda f: -f.delivered * f.flow.size)[
            :MAX_LINES
        ]
        self._flows: list[FlowRecord] = sorted(busiest, key=lambda each: each.flow.number)

    def topology(self) -> Figure:
        scenario = self._record.scenario
        places = layout.positions(scenario)
        width, height = places.max(axis=0) - places.min(axis=0) + 1
        figure = Figure((_WIDTH_INCHES, min(max(8 * height / width, 1.6), 7)), layout="constrained")
        axes = figure.add_subplot(aspect="equal", adjustable="datalim")
        axes.set_axis_off()
        axes.margins(0.08, 0.15)
        legend: dict[str, Line2D] = {}
        for link in scenario.links:
            kind, dashes = ("contact", ":") if link.is_scheduled else ("link", "-")
            line_style = {"color": _GREY, "linestyle": dashes, "linewidth": 1.4}
            if link.is_channel:
                kind, line_style = "shared channel", {"color": "#c7d2e3", "linewidth": 6}
            pairs = [(link.ends[a].number, link.ends[b].number) for a, b in link.hops() if a < b]
            points = [p for a, b in pairs for p in (places[a - 1], places[b - 1], (nan, nan))]
            if points:
                (legend[kind],) = axes.plot(*zip(*points, strict=True), zorder=1, **line_style)  # type: ignore[arg-type]
        clusters = list(dict.fromkeys(node.cluster for node in scenario.nodes if node.cluster))
        is_named = len(scenario.nodes) <= MAX_NAMED_NODES
        for node, (x, y) in zip(scenario.nodes, places, strict=True):
            colour = f"C{clusters.index(node.cluster)}" if node.cluster else "black"
            marker = _MARKERS[node.role]
            axes.plot(x, y, marker, color=colour, markersize=10 if is_named else 4)
            legend.setdefault(str(node.role), Line2D([], [], marker=marker, ls="", color=_GREY))
            if is_named:
                axes.annotate(node.name, (x, y), (0, 9), textcoords="offset points", ha="center")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
        return figure

    def rates(self) -> Figure:
        """Each flow's delivered rate over time, with its optimum as a dashed line."""
        figure, axes = self._over_time("payload delivered")
        for colour, each in enumerate(self._flows):
            rows = list(each.series.rows(self._record.seconds))
            rates = [count * each.flow.size / length for _, length, count, _, _ in rows]
            axes.stairs(
                rates, self._edges(rows), baseline=None, color=f"C{colour}", label=each.flow.name
            )
            phases = self._record.optimum.phases
            best = [phase.rates.get(each.flow.name, 0.0) for phase in phases]
            edges = [time / self._unit for time in (0, *(phase.end for phase in phases))]
            best = [rate if rate < inf else nan for rate in best]
            axes.stairs(best, edges, baseline=None, color=f"C{colour}", ls="--", lw=1.6, zorder=3)
        axes.plot([], [], "--", color=_GREY, label="optimum")
        seconds = self._record.seconds
        means = [each.delivered * each.flow.size / seconds for each in self._flows]
        means = [mean for mean in means if mean]
        # Use a logarithmic axis if the peaks would dwarf the slowest flow's mean rate.
        if means and axes.get_ylim()[1] > _MAX_LINEAR_RATIO * min(means):
            axes.set_yscale("symlog", linthresh=(least := 10 ** floor(log10(min(means)))))
            axes.set_yticks(
                [0, *(tick for tick in axes.get_yticks() if least <= tick <= axes.get_ylim()[1])]
            )
            axes.set_ylim(top=1.5 * axes.get_ylim()[1])
        axes.yaxis.set_major_formatter(EngFormatter("B/s"))
        axes.set_ylim(bottom=0)
        return _with_legend(figure, axes)

    def delays(self) -> Figure:
        figure, axes = self._over_time("mean delay, on arrival")
        for colour, each in enumerate(self._flows):
            rows = [row for row in each.series.rows(self._record.seconds) if row.weight]
            times = [(start + length / 2) / self._unit for start, length, *_ in rows]
            means = [total / count for _, _, count, total, _ in rows]
            axes.plot(times, means, ".", markersize=3, color=f"C{colour}", label=each.flow.name)
        _format_delay_axis(axes, "y")
        return _with_legend(figure, axes)

    def delay_shares(self) -> Figure:
        """Each flow's cumulative distribution of delays."""
        figure, axes = _blank(2.6)
        for colour, each in enumerate(self._flows):
            if curve := list(each.delays.curve()):
                points = [(curve[0][0], 0.0), *curve[:: len(curve) // 500 + 1], curve[-1]]
                delays, shares = zip(*points, strict=True)
                axes.step(delays, shares, where="post", color=f"C{colour}", label=each.flow.name)
        axes.set(xlabel="delay", ylabel="share within that delay", ylim=(0, 1.02))
        _format_delay_axis(axes, "x")
        return _with_legend(figure, axes)

    def queues(self) -> Figure:
        figure, axes = self._over_time("packets and chunks queued")
        nodes = self._record.nodes
        longest = sorted(nodes, key=lambda name: -sum(nodes[name].series.sums))[:MAX_LINES]
        for name in (name for name in nodes if name in longest):
            rows = list(nodes[name].series.rows(self._record.seconds))
            means = [total / length for _, length, _, total, _ in rows]
            axes.stairs(means, self._edges(rows), baseline=None, label=name)
        if axes.get_ylim()[1] > 200:
            axes.set_yscale("symlog", linthresh=10)
            axes.yaxis.set_major_formatter("{x:,.0f}")
            axes.set_ylim(top=1.5 * axes.get_ylim()[1])
        axes.set_ylim(bottom=0)
        return _with_legend(figure, axes)

    def contacts(self) -> Figure:
        """When each link was up. Contacts too short or too close to see are widened or merged."""
        least = self._record.seconds / 1500
        bars: defaultdict[int, list[list[float]]] = defaultdict(list)
        for link, start, end in self._record.contacts:
            earlier = bars[link.number]
            if not earlier or start > earlier[-1][1]:
                earlier.append([start, end])
            earlier[-1][1] = max(end, start + least)
        shown = sorted(bars)[:MAX_LINKS]
        figure, axes = self._over_time("", 0.9 + 0.22 * len(shown))
        for row, number in enumerate(shown):
            spans = [(a / self._unit, (b - a) / self._unit) for a, b in bars[number]]
            axes.broken_barh(spans, (row - 0.35, 0.7), color="C0", linewidth=0)
        links = self._record.scenario.links
        axes.set_yticks(range(len(shown)), [links[number].name for number in shown])
        axes.set_ylim(len(shown) - 0.4, -0.6)
        axes.grid(False, axis="y")
        return _with_legend(figure, axes)

    def routes(self) -> Figure:
        """Plot how each mobile divides its time among vehicle routes, as one stacked area chart per
        mobile."""
        trip_logs, seconds = self._record.trip_logs[:MAX_MOBILES], self._record.seconds
        figure, axes = self._over_time("share of time", 1.6 + 1.2 * len(trip_logs))
        colours: dict[str, str] = {}
        for band, trip_log in enumerate(trip_logs):
            edges, shares = trip_log.shares_over_time(seconds)
            below = [_BAND_SPACING * band] * (len(edges) - 1)
            for route, route_shares in shares.items():
                label = None if route in colours or len(colours) >= MAX_LINES else route
                colour = colours.setdefault(route, f"C{len(colours)}")
                above = [base + share for base, share in zip(below, route_shares, strict=True)]
                times = [edge / self._unit for edge in edges]
                axes.stairs(above, times, baseline=below, fill=True, color=colour, label=label)
                below = above
        if len(trip_logs) > 1:
            names = [trip_log.chooser.mobile.name for trip_log in trip_logs]
            axes.set_yticks([_BAND_SPACING * band + 0.5 for band in range(len(names))], names)
        axes.set_ylim(0, _BAND_SPACING * len(trip_logs))
        return _with_legend(figure, axes)

    def costs(self, points: Sequence[ForecastPoint]) -> Figure:
        """Plot the mobiles' forecast cost against K (the weight that they give to cost over delay)
        and against mean delay. This run's cost and the optimum are marked."""
        record, figure = self._record, Figure((_WIDTH_INCHES, 3.0), layout="constrained")
        by_k, by_delay = figure.subplots(1, 2, sharey=True)
        ks, costs, delays = zip(*points, strict=True)
        cost = record.summary()["mobility"]["cost_per_minute"]
        by_k.plot(ks, costs, "o-", markersize=3, label="forecast")
        by_k.plot(scenario_k(record.scenario), cost, "D", label="this run")
        by_k.set(xlabel="K", ylabel="cost a minute", xscale="log")
        by_k.set_xticks(ks, [f"{k:,.0f}" if k >= 10 else f"{k:.2g}" for k in ks])
        by_k.xaxis.set_minor_formatter(NullFormatter())
        by_delay.plot([delay / 60 for delay in delays], costs, "o-", markersize=3)
        if arrived := [each.delays for each in record.flows.values() if each.delays.count]:
            total = sum((each.mean or 0.0) * each.count for each in arrived)
            by_delay.plot(total / sum(each.count for each in arrived) / 60, cost, "D")
        by_delay.set(xlabel="mean delay, minutes")
        by_delay.set_xlim(left=0)
        for axes in (by_k, by_delay):
            least = record.optimum.mobility["cost_per_minute"]
            axes.axhline(least, color=_GREY, ls="--", label="optimum")
        by_k.set_ylim(bottom=0)
        by_k.legend()
        return figure

    def _over_time(self, what: str, height: float = 3.0) -> tuple[Figure, Axes]:
        """An empty plot with a time axis, on which the warm-up and the faults are marked."""
        figure, axes = _blank(height)
        axes.set(xlabel=self._unit_name, ylabel=what, xlim=(0, self._record.seconds / self._unit))
        if warmup := self._record.scenario.warmup:
            axes.axvspan(0, warmup / self._unit, color="#f1f2f4", zorder=0, label="warm-up")
        for count, fault in enumerate(self._record.faults[:MAX_FAULTS]):
            label = None if count else "fault"
            axes.axvline(fault.seconds / self._unit, color="black", lw=0.8, ls=":", label=label)
        return figure, axes

    def _edges(self, rows: Sequence[Sequence[float]]) -> list[float]:
        return [time / self._unit for time in (*(row[0] for row in rows), self._record.seconds)]


def _blank(height: float) -> tuple[Figure, Axes]:
    """An empty plot with fixed margins, so that the time axes line up down the page."""
    figure = Figure((_WIDTH_INCHES, height))
    return figure, figure.add_axes(
        (1.15 / _WIDTH_INCHES, 0.5 / height, 7.1 / _WIDTH_INCHES, 1 - 0.6 / height)
    )


def _format_delay_axis(axes: Axes, which: str) -> None:
    """Format axis "x" or "y" for delays: logarithmic, unless they span less than a decade."""
    axes.set(**{f"{which}scale": "log"})
    axis, (least, highest) = (
        (axes.xaxis, axes.get_xlim()) if which == "x" else (axes.yaxis, axes.get_ylim())
    )
    if highest < 10 * least:
        axes.set(**{f"{which}scale": "linear", f"{which}lim": (0, 1.1 * highest)})
    axis.set_major_formatter(
        lambda value, _: f"{value:,g} s" if value >= 1 else f"{value * 1000:g} ms"
    )
    axis.set_minor_formatter(NullFormatter())


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.005, 1), markerscale=3)
    return figure
