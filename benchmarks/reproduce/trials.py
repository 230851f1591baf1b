"""The runs behind docs/results.md."""

from support.sim.topologies import write_random_scenario

from .trial import KEPT, Trial

MODES = ("classic", "source-routed", "carry")
FLOWS = ("long", "short")
PAIRS = (200, 400, 800)
"""The published weights of `long`, against 200 for `short`."""


def _in_mode(scenario: str, mode: str) -> Trial:
    return Trial(scenario, () if mode == "carry" else (f"routing.mode={mode}",))


def _weighted(trial: Trial, weight: int) -> Trial:
    return trial if weight == 200 else trial.but(f"flow.long.weight={weight}")


LINE = {weight: _weighted(Trial("line"), weight) for weight in (200, 283, 400, 566, 800)}
LINE_CLASSIC = {weight: _weighted(_in_mode("line", "classic"), weight) for weight in PAIRS}
LINE_REAL = {weight: _weighted(Trial("line", is_real=True), weight) for weight in PAIRS}

_AN_HOUR = ("duration=60min", "warmup=45min")
FERRY = {weight: _weighted(Trial("ferry-line"), weight) for weight in PAIRS}
FERRY_CLASSIC = _in_mode("ferry-line", "classic")
FERRY_TWO_SCALE = _in_mode("ferry-line", "two-scale").but(*_AN_HOUR)
FERRY_SHADOWS = FERRY_TWO_SCALE.but("routing.shadows=3")

ROUND_TRIP_SECONDS = 20
SHORT_STOPS_AT = 400
SHORT_STOPS = Trial(
    "ferry-line", (f"flow.short.stop={SHORT_STOPS_AT}", "duration=700", "warmup=600")
)

_FINITE = ("flow.long.count=10000", "flow.short.count=1", "duration=5min", "warmup=0")
FINITE = {
    start: Trial("ferry-line", (*_FINITE, f"flow.long.start={start}")) for start in range(40, 60, 4)
}
FINITE_TWO_SCALE = FINITE[40].but("routing.mode=two-scale")


def _at_a_tenth(scenario: str, travel: float, *mobiles: str) -> Trial:
    """In `two-scale`, with T, R and the hour all cut to a tenth."""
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
REMEDIES = {
    "ferry-line": _remedies(TENTH),
    "three-clusters": _remedies(_at_a_tenth("three-clusters", 14, "bus1", "bus2")),
}
MISJUDGED = {
    "a quarter of T": TENTH.but("routing.time_scale=150"),
    "T": TENTH,
    "four times T": TENTH.but("routing.time_scale=2400"),
}

LONG_LINES = {mode: [_in_mode(f"long-line-{n}", mode) for n in (10, 40)] for mode in MODES}
GRIDS = {mode: [_in_mode(f"grid-{n}x4", mode) for n in (3, 6)] for mode in MODES}

CLUSTERS = Trial("three-clusters")
CLUSTERS_TWO_SCALE = REMEDIES["three-clusters"]["loop prevention"]

RANDOM_LOAD = 0.85
RANDOM_SENDING_SECONDS = 480
RANDOM_DRAINING_SECONDS = 240


def random_trials() -> dict[int, Trial]:
    """Writes their scenarios."""
    KEPT.mkdir(parents=True, exist_ok=True)
    files = {seed: KEPT / f"random-{seed}.toml" for seed in range(1, 21)}
    for seed, file in files.items():
        write_random_scenario(
            file, seed, RANDOM_LOAD, RANDOM_SENDING_SECONDS, RANDOM_DRAINING_SECONDS
        )
    return {seed: Trial(str(file)) for seed, file in files.items()}
