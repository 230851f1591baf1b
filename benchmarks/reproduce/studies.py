"""A study is a part of docs/results.md: its runs, its tables and its plots."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain

from matplotlib.figure import Figure

from . import drawings, fading, mobility, tables, trials
from .trial import Trial


@dataclass(frozen=True)
class Study:
    name: str
    trials: Callable[[], Iterable[Trial]]
    tables: Callable[[], list[str]]
    plots: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    is_real: bool = False  # it runs real daemons in namespaces, not the simulator


EVERY = [
    Study(
        "three-clusters",
        lambda: [trials.CLUSTERS_TWO_SCALE, trials.CLUSTERS],
        tables.three_clusters,
        {"three-clusters": drawings.three_clusters},
    ),
    Study(
        "ferry-line",
        lambda: [*drawings.FERRY_RUNS.values(), *trials.FERRY.values()],
        tables.ferry_line,
        {
            "ferry-rates": drawings.ferry_rates,
            "ferry-queues": drawings.ferry_queues,
            "ferry-delays": drawings.ferry_delays,
        },
    ),
    Study(
        "windows",
        lambda: [*fading.RENO.values(), *fading.FIXED.values()],
        fading.window_tables,
        {"windows": fading.windows},
    ),
    Study("costs", lambda: mobility.COSTS, mobility.cost_tables, {"costs": mobility.costs}),
    Study("fading", fading.trials, fading.tables, {"fading": fading.curves}),
    Study(
        "grids",
        lambda: chain(*trials.GRIDS.values()),
        tables.grids,
        {"grid-delays": drawings.grids, "grid-queues": drawings.grid_queues},
    ),
    Study(
        "long-lines",
        lambda: chain(*trials.LONG_LINES.values()),
        tables.long_lines,
        {"long-line-delays": drawings.long_lines},
    ),
    Study(
        "remedies",
        lambda: chain(*(runs.values() for runs in trials.REMEDIES.values())),
        tables.remedies,
        {"remedies": drawings.remedies},
    ),
    Study(
        "misjudged", trials.MISJUDGED.values, tables.misjudged, {"misjudged": drawings.misjudged}
    ),
    Study(
        "changes",
        lambda: [trials.SHORT_STOPS, *trials.FINITE.values(), trials.FINITE_TWO_SCALE],
        tables.changes,
        {"short-stops": drawings.short_stops},
    ),
    Study(
        "random",
        lambda: trials.random_trials().values(),
        tables.random_networks,
        {"random": drawings.random_networks},
    ),
    Study(
        "line",
        lambda: [*trials.LINE.values(), *trials.LINE_CLASSIC.values()],
        tables.line,
        {"line": drawings.line},
    ),
    Study(
        "duties",
        mobility.FIRST_HOURS.values,
        mobility.duty_tables,
        {"first-hours": mobility.first_hours},
    ),
    Study("patrol", mobility.PATROL.values, mobility.patrol_tables, {"patrol": mobility.patrol}),
    Study("demand", mobility.change_trials, mobility.change_tables, {"shift": mobility.shift}),
    Study("real-stations", lambda: [mobility.REAL], mobility.real_tables, is_real=True),
    Study("real-line", trials.LINE_REAL.values, tables.real_line, is_real=True),
    Study("real-fading", fading.REAL.values, fading.real_tables, is_real=True),
]
"""All the studies. The longest runs come first, so that all cores stay busy to the end."""
