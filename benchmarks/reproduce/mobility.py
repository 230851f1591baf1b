"""The studies of a mobile that chooses its routes: their runs, tables and plots."""

from collections.abc import Iterable, Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from . import published
from .drawings import finished, panels_of, trace
from .tables import table
from .trial import Outcome, Trial

KS = {"four-stations": (20, 40, 75, 150, 300, 600), "twelve-stations": (50, 100, 150, 450, 900)}
"""The values of K, the backlog that is worth one unit of cost, at which each scenario is run."""
DEFAULT_KS = {"four-stations": 150, "twelve-stations": 450}
"""The K in each scenario's own file, which needs no `--set`."""
RULES = ("timely", "published")
"""The route-choice rules that are compared. The first is the default."""
HOUR = 3600
"""Seconds in an hour."""


def _flows(*flows: str) -> str:
    return f"flow=[{','.join(f'{{name={n!r},{f}}}' for n, f in zip('abc', flows, strict=False))}]"


def _flow(source: str, destination: str, per_minute: int, *more: str) -> str:
    return ",".join([f"from={source!r},to={destination!r},rate='{per_minute}kB/min'", *more])


def _by(trial: Trial, rule: str) -> Trial:
    return trial if rule == RULES[0] else trial.but(f"mobility.rule={rule}")


def with_k(scenario: str, k: int, rule: str = RULES[0]) -> Trial:
    trial = _by(Trial(scenario), rule)
    return trial if k == DEFAULT_KS[scenario] else trial.but(f"mobility.k={k}")


def curves(scenario: str) -> dict[str, dict[int, Trial]]:
    """Return each rule's trials, by K."""
    timely = {k: with_k(scenario, k) for k in KS[scenario]}
    theirs = {k: with_k(scenario, k, "published") for k in published.FAST_PICKUPS[scenario]}
    # κ = 6000 is the dissertation's κ of 100, if it counts deficits in seconds and not in minutes.
    stricter = {k: trial.but("mobility.kappa=6000") for k, trial in theirs.items()}
    return {"timely": timely, "published": theirs, "published, κ = 6000": stricter}


COSTS = [t for name in reversed(KS) for curve in curves(name).values() for t in curve.values()]
"""All the runs of the study of cost against delay, with the larger scenario first."""
FIRST_HOURS = {
    (scenario, rule): _by(Trial(scenario, ("duration=600min", "warmup=0")), rule)
    for scenario in ("patrol", *KS)
    for rule in RULES
}
"""Runs of the first ten hours, by scenario and rule, to show whether duties are met from the
start."""
PATROL = {rule: _by(Trial("patrol"), rule) for rule in (*RULES, "alternate")}
"""The runs of `patrol`, in which one route has most of the demand, by rule."""

_TWO_MOBILES = "node=[{name='S{1..4}',role='gateway'},{name=['drone','boat'],role='mobile'}]"
"""The `--set` value that gives `four-stations` two mobiles."""
_HEAVY = Trial("four-stations", ("duration=600min", "warmup=300min")).but(
    "flow.S1-S2.rate=80kB/min", "flow.S2-S3.rate=60kB/min"
)
"""A run of `four-stations` with twice its normal load."""
FLEETS = {
    "one": _HEAVY,
    "two": _HEAVY.but(_TWO_MOBILES, *(f"route.R{n}.mobile=['drone','boat']" for n in range(1, 5))),
}
"""The runs with twice the normal load, by the number of mobiles."""
SHIFT = Trial("patrol").but(
    "warmup=0",
    _flows(_flow("S1", "S2", 70, "stop='300min'"), _flow("S3", "S4", 70, "start='300min'")),
)
"""A run of `patrol` in which all demand moves to the other route at minute 300."""
STOPS = {
    rule: _by(Trial("four-stations", ("duration=600min", "warmup=0")), rule).but(
        "flow.S1-S2.stop=300min", "flow.S2-S3.stop=300min", "mobility.k=600"
    )
    for rule in RULES
}
"""Runs in which the sources stop at minute 300, by rule, to show whether the backlog is
delivered."""
REAL = Trial("four-stations", is_real=True)
"""The run with real daemons."""


def change_trials() -> Iterator[Trial]:
    yield from (*FLEETS.values(), SHIFT, *STOPS.values())


def _backlogs(run: Outcome, step: float) -> str:
    """Format the mean backlog in each of the run's last two periods of `step` seconds."""
    return " → ".join(f"{packets:,.0f}" for packets in list(run.backlog(step).values())[-2:])


def _cost(run: Outcome) -> str:
    cost = run.mobility["cost_per_minute"]
    return f"{cost:.2f} ({cost / run.least['cost_per_minute']:.0%})"


def _shares(shares: Iterable[float]) -> str:
    return " / ".join(f"{share:.3f}" for share in shares)


def _fast_pickups(run: Outcome, routes: Iterable[str]) -> str:
    pickups = [n for route in routes for n in run.mobility["pickups_per_minute"][route].values()]
    return f"{sum(pickups):.1f}"


def cost_tables() -> list[str]:
    parts = []
    for scenario, fast in (("four-stations", ["R1"]), ("twelve-stations", ["A-fast", "C-fast"])):
        theirs, rows = published.FAST_PICKUPS[scenario], []
        for rule, curve in curves(scenario).items():
            for k, trial in curve.items():
                run = Outcome(trial)
                rows.append(
                    [
                        *(rule, str(k), _cost(run), f"{run.delay() / 60:.0f}"),
                        _backlogs(run, run.seconds / 4),
                        _fast_pickups(run, fast),
                        "" if rule == "timely" else str(theirs[k]),
                    ]
                )
        head = ["K", "cost", "delay, min", "backlog", "fast pick-ups", "the dissertation's"]
        parts.append(table([f"`{scenario}`", *head], rows))
    return parts


def costs() -> Figure:
    """Cost against mean delay, each point marked with its K"""
    figure, panels = panels_of(KS, "mean delay, minutes", "cost a minute")
    for scenario, axes in panels.items():
        for rule, curve in curves(scenario).items():
            runs = {k: Outcome(trial) for k, trial in curve.items()}
            points = {k: (r.delay() / 60, r.mobility["cost_per_minute"]) for k, r in runs.items()}
            trace(axes, dict(points.values()), rule, "o-")
            offset = (-16, -12) if rule == "published" else (2, 5)
            for k, point in points.items():
                axes.annotate(str(k), point, offset, textcoords="offset points", fontsize="small")
        axes.axhline(runs[k].least["cost_per_minute"], c="k", ls="--", label="optimum")
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.1)
    return finished(figure)


def duty_tables() -> list[str]:
    rows = []
    for scenario, patrols in published.PATROLS.items():
        shares = (Outcome(FIRST_HOURS[scenario, rule]).mobility["route_share"] for rule in RULES)
        cells = (_shares(each[route] for route in patrols) for each in shares)
        rows.append([f"`{scenario}`", _shares(patrols.values()), *cells])
    return [table(["first 600 minutes", "duties", *(f"`{rule}`" for rule in RULES)], rows)]


def _draw_shares(axes: Axes, trial: Trial) -> None:
    edges, shares = Outcome(trial).shares
    below = [0.0] * (len(edges) - 1)
    for route, route_shares in shares.items():
        above = [base + share for base, share in zip(below, route_shares, strict=True)]
        axes.stairs(above, [edge / 60 for edge in edges], baseline=below, fill=True, label=route)
        below = above
    axes.margins(0)


def _beside(figure: Figure, axes: Axes) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    return figure


def first_hours() -> Figure:
    """The routes of `twelve-stations` over its first ten hours, by each rule"""
    figure, panels = panels_of(RULES, "minutes", "share of time")
    for rule, axes in panels.items():
        _draw_shares(axes, FIRST_HOURS["twelve-stations", rule])
    return _beside(figure, axes)


def patrol_tables() -> list[str]:
    rows = [
        [f"`{rule}`", _shares(run.mobility["route_share"].values()), _backlogs(run, 2.5 * HOUR)]
        for rule, run in zip(PATROL, map(Outcome, PATROL.values()), strict=True)
    ]
    return [table(["`patrol`", "shares, left / right", "backlog"], rows)]


def patrol() -> Figure:
    """The backlog of `patrol` over time, by each rule"""
    figure, panels = panels_of([""], "minutes", "packets")
    for rule, trial in PATROL.items():
        backlog = Outcome(trial).backlog(HOUR / 3)
        trace(panels[""], {end / 60: packets for end, packets in backlog.items()}, rule)
    return finished(figure)


def change_tables() -> list[str]:
    fleets = [
        [
            name,
            " / ".join(f"{60 * run.rate(flow):.0f}" for flow in run.flows),
            _backlogs(run, 2.5 * HOUR),
            _cost(run) if name == "two" else "",
        ]
        for name, run in zip(FLEETS, map(Outcome, FLEETS.values()), strict=True)
    ]
    stops = []
    for rule, run in zip(STOPS, map(Outcome, STOPS.values()), strict=True):
        sent, got = (sum(flow[key] for flow in run.flows.values()) for key in ("sent", "delivered"))
        last = max(end for flow in run.flows for end in run.delays(flow, 60))
        stops.append([f"`{rule}`", f"{got:,} of {sent:,}", f"{last / 60:.0f}"])
    return [
        table(["mobiles", "delivered a minute, of 80 / 60", "backlog", "cost"], fleets),
        table(["sources stop at minute 300", "delivered", "the last, at minute"], stops),
    ]


def shift() -> Figure:
    """The routes of `patrol`, when all demand moves from the left to the right at minute 300"""
    figure, panels = panels_of([""], "minutes", "share of time")
    _draw_shares(panels[""], SHIFT)
    return _beside(figure, panels[""])


def real_tables() -> list[str]:
    run = Outcome(REAL)
    shares = (_shares(each["route_share"].values()) for each in (run.mobility, run.least))
    return [
        table(
            ["real daemons", "cost", "shares", "the optimum's"],
            [["`four-stations`", _cost(run), *shares]],
        )
    ]
