"""The studies of coding on fading paths: their runs, tables and plots. Rates are in kbit/s."""

from collections.abc import Callable, Iterable, Iterator
from math import ceil, floor, sqrt
from random import Random

from matplotlib.figure import Figure

from . import published
from .drawings import finished, panels_of, trace
from .tables import table
from .trial import Outcome, Trial

PATHS = (1, 2, 3, 4, 6, 8)
"""The numbers of paths for which `aimd` is run."""
BUILT_IN = (1, 2, 4, 8)
"""The numbers of paths that have a built-in scenario, `fading-N`."""
WORST_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5)
"""The dissertation's values of p_min: the share of its packets that a faded path delivers."""
DEFAULT_SHARE = 0.3
"""The p_min of the built-in scenarios."""
FADED_CHANCE = 0.1
"""The probability that a path is faded, as in the built-in scenarios."""
TOTAL_KBIT = 1000
"""The rate of all paths together, in kbit/s, as in the dissertation."""
PACKET_KBIT = 2.048
"""The size of the scenarios' 256-byte packets, in kbit."""
MEAN_RTT_SECONDS = 0.15
"""The paths' mean round-trip time in seconds. Their RTTs are spread evenly from 100 to 200 ms."""
SEEDS = (2, 3, 4)
"""Further random seeds, to show how much the result on eight paths varies. Other runs use seed
1."""


def _changed(trial: Trial, **keys: object) -> Trial:
    return trial.but(*(f"tunnel.downlink.{key}={value}" for key, value in keys.items()))


def _delays(count: int) -> list[str]:
    return [f'{{delay="{50 + 50 * (index + 0.5) / count:g}ms"}}' for index in range(count)]


def _over(paths: list[str], of: int) -> Trial:
    rate = f"{TOTAL_KBIT / of:g}kbit"
    return _changed(Trial("fading-1"), paths=f"[{','.join(paths)}]", payload_rate=rate)


def aimd(count: int, share: float = DEFAULT_SHARE) -> Trial:
    trial = Trial(f"fading-{count}") if count in BUILT_IN else _over(_delays(count), count)
    if share == DEFAULT_SHARE:
        return trial
    redundancy = floor(round(2 * (1 - share) / share, 6)) + 1
    return _changed(trial, redundancy=redundancy, **{"fading.loss": f"[0,{1 - share:g}]"})


def _in_mode(mode: str) -> Callable[[int], list[Trial]]:
    return lambda count: [_changed(aimd(count), mode=mode)]


def _separate_renos(count: int) -> list[Trial]:
    alone = (_changed(_over([path], count), mode="reno") for path in _delays(count))
    return [trial.but(f"seed={seed}") for seed, trial in enumerate(alone, start=1)]


SENDERS = {
    "aimd": lambda count: [aimd(count)],
    "reno": _in_mode("reno"),
    "fixed-fec": _in_mode("fixed-fec"),
    "a reno on each path": _separate_renos,
    "adaptive": _in_mode("adaptive"),
}
"""The senders to compare. Each maps a number of paths to the runs whose rates add up to its own."""

RESEEDED = [aimd(8).but(f"seed={seed}") for seed in SEEDS]
"""The runs of `aimd` on eight paths with the further seeds."""
REAL = {count: Trial(f"fading-{count}", is_real=True) for count in (1, 8)}
"""The runs with real daemons, by their number of paths."""


def trials() -> Iterator[Trial]:
    yield from (aimd(count, share) for share in WORST_SHARES for count in reversed(PATHS))
    yield from RESEEDED
    yield from (each for runs in SENDERS.values() for count in BUILT_IN for each in runs(count))


def _kbit(*runs: Trial) -> float:
    return sum(8 * Outcome(trial).rate("bulk") for trial in runs)


def rule_alone(count: int, share: float = DEFAULT_SHARE, rounds: int = 20_000) -> float:
    """Return the kbit/s of the dissertation's window rule alone, with no protocol overhead.

    Time passes in slots of one RTT. The window W grows by one if W packets' worth arrives over all
    paths together, and otherwise it halves.
    """
    rng, capacity = Random(1), TOTAL_KBIT / PACKET_KBIT * MEAN_RTT_SECONDS
    window, delivered = 1, 0.0
    for _ in range(rounds):
        faded = sum(rng.random() < FADED_CHANCE for _ in range(count))
        arriving = capacity * (1 - (1 - share) * faded / count)
        delivered += min(window, arriving)
        window = window + 1 if arriving >= window else ceil(window / 2)
    return delivered / rounds / capacity * TOTAL_KBIT


def tables() -> list[str]:
    senders = [
        [name if " " in name else f"`{name}`", *(f"{_kbit(*runs(n)):.0f}" for n in BUILT_IN)]
        for name, runs in SENDERS.items()
    ]
    senders.append(["the rule alone", *(f"{rule_alone(n):.0f}" for n in BUILT_IN)])
    curves = [
        [
            str(share),
            *(f"{_kbit(aimd(count, share)):.0f}" for count in PATHS),
            f"{rule_alone(256, share):.0f}",
            f"{8 * Outcome(aimd(8, share)).optimum('bulk'):.0f}",
        ]
        for share in WORST_SHARES
    ]
    reseeded = ", ".join(f"{_kbit(trial):.0f}" for trial in RESEEDED)
    return [
        table(["paths", *map(str, BUILT_IN)], senders),
        f"With seeds {SEEDS[0]} to {SEEDS[-1]}, `aimd` on eight paths gives {reseeded}.",
        table(["`aimd`, by p_min", *map(str, PATHS), "the rule alone, on 256", "ceiling"], curves),
    ]


def real_tables() -> list[str]:
    rows = [[f"`{trial.scenario}`", f"{_kbit(trial):.0f}"] for trial in REAL.values()]
    return [table(["scenario", "`aimd`, real daemons"], rows)]


def curves() -> Figure:
    """Rates against the number of paths: of `aimd` for each p_min, and of the other senders"""
    figure, panels = panels_of(["aimd, by p_min", f"p_min = {DEFAULT_SHARE}"], "paths", "kbit/s")
    by_share, by_sender = panels.values()
    for share in WORST_SHARES:
        trace(by_share, {count: _kbit(aimd(count, share)) for count in PATHS}, str(share), "o-")
    by_share.axhspan(*published.FADING_KBIT, color="0.85", label="published limit")
    for name, runs in SENDERS.items():
        trace(by_sender, {count: _kbit(*runs(count)) for count in BUILT_IN}, name, "o-")
    by_sender.legend(loc="center right", bbox_to_anchor=(1, 0.32), ncols=2, fontsize="small")
    by_share.legend(loc="lower right", ncols=2)
    by_share.set_ylim(0, TOTAL_KBIT)
    return figure


# Why TCP and fixed-rate FEC both fail under loss: runs on one path of unlimited rate

RTT_SECONDS = 0.1
"""The round-trip time of the unlimited path, in seconds."""
LOSSES = (1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1)
"""The loss probabilities at which Reno is run. They span four decades, for a logarithmic plot."""
GOOD_CHANCES = (0, 0.2, 0.4, 0.6, 0.8, 0.9, 1)
"""The probabilities that a round trip has 5% loss and not 15%, for the runs of `fixed-fec`."""


def _unlimited(mode: str, loss_keys: str) -> Trial:
    path = f'[{{delay="{RTT_SECONDS / 2}s",{loss_keys}}}]'
    trial = _changed(Trial("fading-1"), mode=mode, router="fifo", payload_rate="1Gbit", paths=path)
    return trial.but("duration=300", "warmup=60")


RENO = {loss: _unlimited("reno", f"loss={loss}") for loss in LOSSES}
"""The runs of `reno`, by loss probability."""
FIXED = {
    good: _unlimited(
        "fixed-fec", f"fading={{loss=[0.05,0.15],chances=[{good},{1 - good:g}],hold={RTT_SECONDS}}}"
    )
    for good in GOOD_CHANCES
}
"""The runs of `fixed-fec`, by the probability of the lower loss."""


def _windows(runs: dict[float, Trial]) -> dict[float, float]:
    """Return each run's mean window, taken as the packets that arrive in a round trip."""
    return {key: _kbit(trial) * RTT_SECONDS / PACKET_KBIT for key, trial in runs.items()}


def _square_root_law(loss: float) -> float:
    return sqrt(1.5 / loss)


def window_tables() -> list[str]:
    def row(name: str, windows: Iterable[float]) -> list[str]:
        return [name, *(f"{window:.1f}" for window in windows)]

    reno = [
        row("`reno`", _windows(RENO).values()),
        row("√(1.5 / loss)", map(_square_root_law, LOSSES)),
    ]
    fixed = [row("`fixed-fec`", _windows(FIXED).values())]
    return [
        table(["loss", *(f"{100 * loss:g}%" for loss in LOSSES)], reno),
        table(["chance of 5% loss", *map(str, GOOD_CHANCES)], fixed),
    ]


def windows() -> Figure:
    """The mean window: of Reno against loss, and of 10% FEC against the chance of the lower loss"""
    figure = Figure((9.6, 3.2), layout="constrained")
    reno, fixed = figure.subplots(1, 2)
    reno.set(title="reno", xlabel="loss", ylabel="packets", xscale="log", yscale="log")
    fixed.set(title="fixed-fec", xlabel="chance that the loss is 5%, and not 15%")
    trace(reno, _windows(RENO), "measured", "o-")
    trace(reno, {loss: _square_root_law(loss) for loss in LOSSES}, "√(1.5 / loss)", "k--")
    trace(fixed, _windows(FIXED), None, "o-")
    fixed.set_ylim(bottom=0)
    return finished(figure, from_zero=False)
