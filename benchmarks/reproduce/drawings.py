"""The plots of the routing studies. A plot function's docstring is its caption in
docs/results.md."""

from collections.abc import Iterable, Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import published, trials
from .trial import Outcome
from .trials import FLOWS

FERRY_RUNS = {
    "classic": trials.FERRY_CLASSIC,
    "two-scale": trials.FERRY_TWO_SCALE,
    "two-scale with shadows": trials.FERRY_SHADOWS,
    "carry": trials.FERRY[200],
}
"""The runs of `ferry-line` that its plots compare, by their labels in the legend."""


def line() -> Figure:
    """Rates on `line` against the weight of `long`: published, optimum and ours"""
    figure, panels = panels_of(FLOWS, "weight of long", "kB/s")
    for place, (flow, axes) in enumerate(panels.items()):
        runs = {weight: Outcome(trial) for weight, trial in trials.LINE.items()}
        trace(axes, {w: run.optimum(flow) for w, run in runs.items()}, "optimum", "k--")
        trace(axes, {w: rates[place] for w, rates in published.LINE.items()}, "published", "s")
        classic = {w: Outcome(trial).rate(flow) for w, trial in trials.LINE_CLASSIC.items()}
        trace(axes, classic, "classic", "^")
        trace(axes, {w: run.rate(flow) for w, run in runs.items()}, "carry", "o")
    return finished(figure)


def ferry_rates() -> Figure:
    """Rates on `ferry-line` over time, in each mode"""
    figure, panels = panels_of(FLOWS, "minutes", "kB/s")
    for flow, axes in panels.items():
        axes.axhline(Outcome(trials.FERRY[200]).optimum(flow), c="k", ls="--", label="optimum")
        for name, trial in FERRY_RUNS.items():
            trace(axes, _by_minute(Outcome(trial).rates(flow, 60)), name)
    return finished(figure)


def ferry_queues() -> Figure:
    """Queues on `ferry-line` over time, in each mode"""
    figure, panels = panels_of(("src", "west-gw", "east-gw", "mid"), "minutes", "packets")
    for node, axes in panels.items():
        for name, trial in FERRY_RUNS.items():
            trace(axes, _by_minute(Outcome(trial).queue(node, 60)), name)
        axes.set_yscale("symlog", linthresh=10)
    return finished(figure)


def ferry_delays() -> Figure:
    """The delay of `long` on `ferry-line`: over time, and its distribution after the warm-up"""
    figure = Figure((9.6, 3.2), layout="constrained")
    over_time, shares = figure.subplots(1, 2)
    over_time.set(xlabel="minutes", ylabel="mean delay on arrival, s", yscale="log")
    shares.set(xlabel="delay, s", ylabel="share within that delay", xscale="log")
    for name, trial in FERRY_RUNS.items():
        run = Outcome(trial)
        trace(over_time, _by_minute(run.delays("long", 60)), name)
        trace(shares, run.delay_shares("long"), name)
    return finished(figure, from_zero=False)


def short_stops() -> Figure:
    """The rates in each round trip, when `short` stops"""
    figure, panels = panels_of([""], "minutes", "kB/s")
    for flow in FLOWS:
        rates = Outcome(trials.SHORT_STOPS).rates(flow, trials.ROUND_TRIP_SECONDS)
        trace(panels[""], _by_minute(rates), flow, ".-")
    return finished(figure)


def remedies() -> Figure:
    """Delay over time, with and without loop prevention and shadow packets"""
    figure, panels = panels_of(trials.REMEDIES, "minutes", "mean delay on arrival, s")
    for (scenario, axes), flow in zip(panels.items(), ("long", "c-to-a"), strict=True):
        for name, trial in trials.REMEDIES[scenario].items():
            trace(axes, _by_minute(Outcome(trial).delays(flow, 15)), name)
    return finished(figure)


def misjudged() -> Figure:
    """Rates in each half second, with T misjudged either way"""
    figure, panels = panels_of(trials.MISJUDGED, "minutes", "kB/s")
    for name, axes in panels.items():
        for flow in FLOWS:
            rates = Outcome(trials.MISJUDGED[name]).rates(flow, 0.5)
            trace(axes, _by_minute(rates), flow, linewidth=0.5)
    return finished(figure)


def long_lines() -> Figure:
    """Distributions of delay on the long lines"""
    return _distributions(trials.LONG_LINES)


def grids() -> Figure:
    """Distributions of delay on the grids"""
    return _distributions(trials.GRIDS)


def grid_queues() -> Figure:
    """The queue at a node inside the larger grid, and at one of its gateways"""
    figure, panels = panels_of(("a3-2", "a6-1"), "minutes", "packets")
    for node, axes in panels.items():
        for mode, (_, trial) in trials.GRIDS.items():
            trace(axes, _by_minute(Outcome(trial).queue(node, 10)), mode)
    return finished(figure)


def three_clusters() -> Figure:
    """Rates on `three-clusters`: published, optimum and ours"""
    figure, panels = panels_of([""], "", "kB/s")
    carry, flows = Outcome(trials.CLUSTERS), published.CLUSTERS
    bars = {
        "published": flows.get,
        "optimum": carry.optimum,
        "two-scale": Outcome(trials.CLUSTERS_TWO_SCALE).rate,
        "carry": carry.rate,
    }
    for place, (name, rate) in enumerate(bars.items()):
        places = [n + (place - 1.5) / 5 for n in range(len(flows))]
        panels[""].bar(places, list(map(rate, flows)), 0.19, label=name)
    panels[""].set_xticks(range(len(flows)), list(flows))
    return finished(figure)


def random_networks() -> Figure:
    """The backlog of each random network over time"""
    figure, panels = panels_of([""], "minutes", "packets queued, at all nodes")
    panels[""].axvline(trials.RANDOM_SENDING_SECONDS / 60, c="k", ls=":", label="the sources stop")
    for trial in trials.random_trials().values():
        trace(panels[""], _by_minute(Outcome(trial).backlog(30)), None, linewidth=0.8)
    return finished(figure)


def _distributions(runs: Mapping[str, list[trials.Trial]]) -> Figure:
    figure, panels = panels_of(runs, "delay, s", "share within that delay")
    for mode, axes in panels.items():
        for trial in runs[mode]:
            trace(axes, Outcome(trial).delay_shares(), trial.scenario)
        axes.set_xlim(left=0)
    return finished(figure)


def panels_of(titles: Iterable[str], across: str, up: str) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure with a row of panels that share a y axis, and the panels by title."""
    figure, titles = Figure((9.6, 3.2), layout="constrained"), list(titles)
    (row,) = figure.subplots(1, len(titles), sharey=True, squeeze=False)
    for title, axes in zip(titles, row, strict=True):
        axes.set(title=title, xlabel=across)
    row[0].set_ylabel(up)
    return figure, dict(zip(titles, row, strict=True))


def trace(
    axes: Axes, points: Mapping[float, float], label: str | None, look: str = "-", **style: float
) -> None:
    axes.plot(list(points), list(points.values()), look, label=label, **style)


def _by_minute(points: Mapping[float, float]) -> dict[float, float]:
    return {seconds / 60: value for seconds, value in points.items()}


def finished(figure: Figure, *, from_zero: bool = True) -> Figure:
    """Add the legend, and by default start the y axis at zero."""
    first = figure.axes[0]
    if from_zero:
        first.set_ylim(0, 1.08 * max(axes.dataLim.y1 for axes in figure.axes))
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure
