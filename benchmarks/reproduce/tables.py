"""Each function makes the tables of one study, from runs that have finished."""

from collections.abc import Iterable, Sequence
from math import inf

from ferryd.protocol.common.settings import Role
from ferryd.testbed.scenario.read import load

from . import published, trials
from .trial import Outcome, Trial
from .trials import FLOWS

LONG_QUEUE_NODES = ("west-gw", "bus", "east-gw")
"""The nodes of `ferry-line` whose queues hold packets from one contact to the next."""
NEAR_OPTIMUM = 0.85
"""The share of its new optimum at which a flow counts as having taken up the freed capacity."""


def line() -> list[str]:
    rows = []
    for weight, trial in trials.LINE.items():
        ours, classic = Outcome(trial), trials.LINE_CLASSIC.get(weight)
        rows.append(
            [
                f"{weight} / 200",
                _pair(published.LINE.get(weight, ())),
                _pair(map(ours.optimum, FLOWS)),
                _rates(Outcome(classic)) if classic else "",
                _rates(ours),
            ]
        )
    return [table(["weights", "published", "optimum", "`classic`", "`carry`"], rows)]


def real_line() -> list[str]:
    rows = [[f"{w} / 200", _rates(Outcome(trial))] for w, trial in trials.LINE_REAL.items()]
    return [table(["weights", "`carry`, real daemons"], rows)]


def ferry_line() -> list[str]:
    runs = [
        ("`classic`", 200, trials.FERRY_CLASSIC, ""),
        ("`two-scale`", 200, trials.FERRY_TWO_SCALE, published.FERRY_TWO_SCALE),
        ("with shadows", 200, trials.FERRY_SHADOWS, published.FERRY_SHADOWS),
        *(("`carry`", weight, trial, "") for weight, trial in trials.FERRY.items()),
    ]
    rows = []
    for mode, weight, trial, theirs in runs:
        run = Outcome(trial)
        rows.append(
            [
                mode,
                f"{weight} / 200",
                theirs,
                _pair(map(run.optimum, FLOWS)),
                _rates(run),
                _time(run.delay("long")),
                _longest_queue(run),
                f"{max(run.nodes[name]['queue_max'] for name in ('src', 'mid')):,}",
            ]
        )
    head = ["mode", "weights", "published", "optimum", "ours", "delay of `long`"]
    return [table([*head, "longest gateway queue, mean", "internal queues, peak"], rows)]


def changes() -> list[str]:
    run, trip = Outcome(trials.SHORT_STOPS), trials.ROUND_TRIP_SECONDS
    alone = run.optimum("long")
    slow = [end for end, rate in run.rates("long", trip).items() if rate < NEAR_OPTIMUM * alone]
    finite = [Outcome(trial).seconds - start for start, trial in trials.FINITE.items()]
    counts = {Outcome(trial).flows["long"]["delivered"] for trial in trials.FINITE.values()}
    slower = Outcome(trials.FINITE_TWO_SCALE)
    rows = [
        [
            f"`short` stops: round trips with `long` under {NEAR_OPTIMUM:.0%} of its new optimum",
            f"the first {(max(slow) - trials.SHORT_STOPS_AT) / trip:.0f}; "
            f"later it has {run.rate('long'):.0f} of {alone:.0f} kB/s",
        ],
        [
            f"10,000 packets across the idle line, from {len(finite)} points of the round trip",
            f"{min(counts):,} arrive, in {min(finite):.0f} to {max(finite):.0f} s",
        ],
        [
            "the same in `two-scale`, from the first of those",
            f"{slower.flows['long']['delivered']:,} arrive, "
            f"in {slower.seconds - min(trials.FINITE):.0f} s",
        ],
    ]
    return [table(["trial", "result"], rows)]


def remedies() -> list[str]:
    far = {"ferry-line": ("long",), "three-clusters": ("a-to-b", "c-to-a")}
    rows = [
        [remedy, *(_time(Outcome(trials.REMEDIES[on][remedy]).delay(*far[on])) for on in far)]
        for remedy in trials.REMEDIES["ferry-line"]
    ]
    return [table(["delay between clusters, with", *(f"`{name}`" for name in far)], rows)]


def misjudged() -> list[str]:
    rows = []
    for name, trial in trials.MISJUDGED.items():
        run = Outcome(trial)
        rows.append([name, _rates(run), _time(run.delay("long")), _longest_queue(run)])
    return [table(["`time_scale`", "rates", "delay of `long`", "longest queue, mean"], rows)]


def long_lines() -> list[str]:
    rows = []
    for mode, pair in trials.LONG_LINES.items():
        small, large = (Outcome(trial).delay() for trial in pair)
        rows.append([f"`{mode}`", _time(small), _time(large), f"{large / small:.2f}"])
    return [table(["mode", "delay, 10 nodes", "40 nodes", "ratio"], rows)]


def grids() -> list[str]:
    """Tabulate the grids' delays in units of T, so that they compare with the published ones."""
    period, rows = load("grid-3x4").nodes[0].settings.tuning.period_seconds, []
    for mode, pair in trials.GRIDS.items():
        small, large = (Outcome(trial).delay() / period for trial in pair)
        theirs = [slots / published.GRID_T_SLOTS for slots in published.GRID_SLOTS.get(mode, ())]
        inside = _pair(map(_held_inside, pair))
        rows.append(
            [f"`{mode}`", _pair(theirs), _pair((small, large)), f"{large / small:.2f}", inside]
        )
    head = ["mode", "published delay in T, 3 by 4 / 6 by 4", "ours", "ratio"]
    return [table([*head, "packets held inside the clusters"], rows)]


def _held_inside(trial: Trial) -> float:
    run, nodes = Outcome(trial), load(trial.scenario).nodes
    return sum(run.nodes[node.name]["queue_mean"] for node in nodes if node.role is Role.NODE)


def three_clusters() -> list[str]:
    runs = Outcome(trials.CLUSTERS_TWO_SCALE), Outcome(trials.CLUSTERS)
    rows = [
        [
            f"`{flow}`",
            str(theirs),
            f"{runs[0].optimum(flow):.0f}",
            *(_rates(run, [flow]) for run in runs),
        ]
        for flow, theirs in published.CLUSTERS.items()
    ]
    delays = (_time(run.delay("a-to-b", "c-to-a")) for run in runs)
    rows.append(["delay between clusters", published.CLUSTERS_DELAY, "", *delays])
    return [table(["flow", "published", "optimum", "`two-scale`, at a tenth", "`carry`"], rows)]


def random_networks() -> list[str]:
    sending, rows = trials.RANDOM_SENDING_SECONDS, []
    for seed, trial in trials.random_trials().items():
        run = Outcome(trial)
        sent, got = (sum(f[key] for f in run.flows.values()) for key in ("sent", "delivered"))
        backlog = run.backlog(sending / 4)
        growth = (backlog[sending] - backlog[sending * 3 / 4]) / (sent / 4)
        last = max(end for flow in run.flows for end in run.delays(flow, 1))
        rows.append(
            [
                str(seed),
                str(len(run.nodes)),
                _time(run.delay()),
                f"{backlog[sending]:,.0f}",
                f"{growth:+.1%}",
                f"{got:,} of {sent:,}",
                _time(last - sending if got == sent else inf),
            ]
        )
    head = ["seed", "nodes", "mean delay", "backlog", "its growth", "delivered", "drained in"]
    return [table(head, rows)]


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def _pair(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.0f}" for value in values)


def _rates(run: Outcome, flows: Sequence[str] = FLOWS) -> str:
    shares = " / ".join(f"{run.rate(flow) / run.optimum(flow):.0%}" for flow in flows)
    return f"{_pair(map(run.rate, flows))} ({shares})"


def _longest_queue(run: Outcome) -> str:
    return f"{max(run.nodes[name]['queue_mean'] for name in LONG_QUEUE_NODES):,.0f}"


def _time(seconds: float) -> str:
    if seconds == inf:
        return "not by the end"
    if seconds >= 200:
        return f"{seconds / 60:.1f} min"
    return f"{seconds:.0f} s" if seconds >= 20 else f"{seconds:.1f} s"
