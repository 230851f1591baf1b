"""The runs of the routing studies in docs/results.md."""

from support.sim.topologies import write_random_scenario

from .trial import KEPT, Trial

MODES = ("classic", "source-routed", "carry")
"""The routing modes that are compared on the long lines and the grids."""
FLOWS = ("long", "short")
"""The two flows of `line` and `ferry-line`."""
PUBLISHED_WEIGHTS = (200, 400, 800)
"""The published weights of `long`, against 200 for `short`."""


def _in_mode(scenario: str, mode: str) -> Trial:
    return Trial(scenario, () if mode == "carry" else (f"routing.mode={mode}",))


def _weighted(trial: Trial, weight: int) -> Trial:
    return trial if weight == 200 else trial.but(f"flow.long.weight={weight}")


LINE = {weight: _weighted(Trial("line"), weight) for weight in (200, 283, 400, 566, 800)}
"""The runs of `line` in `carry`, by the weight of `long`: the published weights and two between."""
LINE_CLASSIC = {
    weight: _weighted(_in_mode("line", "classic"), weight) for weight in PUBLISHED_WEIGHTS
}
"""The runs of `line` in `classic`, by the weight of `long`."""
LINE_REAL = {weight: _weighted(Trial("line", is_real=True), weight) for weight in PUBLISHED_WEIGHTS}
"""The runs of `line` with real daemons, by the weight of `long`."""

_AN_HOUR = ("duration=60min", "warmup=45min")
"""The changes that make a run last an hour, since the queues of `two-scale` are slow to fill."""
FERRY = {weight: _weighted(Trial("ferry-line"), weight) for weight in PUBLISHED_WEIGHTS}
"""The runs of `ferry-line` in `carry`, by the weight of `long`."""
FERRY_CLASSIC = _in_mode("ferry-line", "classic")
"""The run of `ferry-line` in `classic`."""
FERRY_TWO_SCALE = _in_mode("ferry-line", "two-scale").but(*_AN_HOUR)
"""The run of `ferry-line` in `two-scale`."""
FERRY_SHADOWS = FERRY_TWO_SCALE.but("routing.shadows=3")
"""The run of `ferry-line` in `two-scale`, with one packet in three a shadow (a dummy)."""

ROUND_TRIP_SECONDS = 20
"""The mobile's round trip in `ferry-line`: two stays of 3 s, and two journeys of 7 s."""
SHORT_STOPS_AT = 400
"""The second at which the flow `short` stops, after 20 round trips in which the rates settle."""
SHORT_STOPS = Trial(
    "ferry-line", (f"flow.short.stop={SHORT_STOPS_AT}", "duration=700", "warmup=600")
)
"""The run that shows how soon `long` takes up the capacity that `short` frees."""

_FINITE = ("flow.long.count=10000", "flow.short.count=1", "duration=5min", "warmup=0")
"""The changes that send 10,000 packets across an otherwise idle `ferry-line`."""
FINITE = {
    start: Trial("ferry-line", (*_FINITE, f"flow.long.start={start}")) for start in range(40, 60, 4)
}
"""The runs of 10,000 packets, by their start in seconds: five points of one round trip."""
FINITE_TWO_SCALE = FINITE[40].but("routing.mode=two-scale")
"""The first run of `FINITE`, repeated in `two-scale`."""


def _at_a_tenth(scenario: str, travel: float, *mobiles: str) -> Trial:
    """Return a `two-scale` run with a tenth of the time scale T, of the packets per contact R, and
    of the hour's duration."""
    tour = ("stay=0.3", f"travel={travel / 10}", "packets=600")
    routing = (f"period={(travel + 3) / 10}", "contact_packets=600", "time_scale=600")
    return _in_mode(scenario, "two-scale").but(
        *(f"tour.{mobile}.{change}" for mobile in mobiles for change in tour),
        *(f"routing.{change}" for change in routing),
        *("duration=360", "warmup=270"),
    )


def _remedies(trial: Trial) -> dict[str, Trial]:
    return {
        "no loop prevention": trial.but("routing.loop_prevention=false"),
        "loop prevention": trial,
        "and one shadow in six": trial.but("routing.shadows=6"),
        "and one shadow in three": trial.but("routing.shadows=3"),
    }


TENTH = _at_a_tenth("ferry-line", 7, "bus")
"""The run of `ferry-line` in `two-scale` at a tenth of the scale: the base of the variants
below."""
REMEDIES = {
    "ferry-line": _remedies(TENTH),
    "three-clusters": _remedies(_at_a_tenth("three-clusters", 14, "bus1", "bus2")),
}
"""The runs with and without loop prevention and shadow packets, by scenario and label."""
MISJUDGED = {
    "a quarter of T": TENTH.but("routing.time_scale=150"),
    "T": TENTH,
    "four times T": TENTH.but("routing.time_scale=2400"),
}
"""The runs whose `time_scale` setting is too small, right and too large, by label."""

LONG_LINES = {mode: [_in_mode(f"long-line-{n}", mode) for n in (10, 40)] for mode in MODES}
"""The runs on lines of 10 and 40 nodes, by routing mode."""
GRIDS = {mode: [_in_mode(f"grid-{n}x4", mode) for n in (3, 6)] for mode in MODES}
"""The runs on grids of 3 by 4 and 6 by 4 nodes, by routing mode."""

CLUSTERS = Trial("three-clusters")
"""The run of `three-clusters` in `carry`."""
CLUSTERS_TWO_SCALE = REMEDIES["three-clusters"]["loop prevention"]
"""The run of `three-clusters` in `two-scale`, at a tenth of the scale."""

RANDOM_LOAD = 0.85
"""The share of its optimal rate at which each flow of a random network sends. The rest is left for
protocol overhead."""
RANDOM_SENDING_SECONDS = 480
"""How long a random network's flows send. Backlog growth compares its last two quarters."""
RANDOM_DRAINING_SECONDS = 240
"""How long a random network runs on after its flows stop, so that its queues can drain."""


def random_trials() -> dict[int, Trial]:
    """Write the scenarios of twenty random networks, and return their trials by seed."""
    KEPT.mkdir(parents=True, exist_ok=True)
    files = {seed: KEPT / f"random-{seed}.toml" for seed in range(1, 21)}
    for seed, file in files.items():
        write_random_scenario(
            file, seed, RANDOM_LOAD, RANDOM_SENDING_SECONDS, RANDOM_DRAINING_SECONDS
        )
    return {seed: Trial(str(file)) for seed, file in files.items()}
