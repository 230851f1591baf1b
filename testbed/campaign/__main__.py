"""The command behind `make campaign`."""

import argparse
import json
import os
import secrets
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TextIO

from . import families, summary
from .case import Family
from .generator import generate
from .trial import Trial, try_seeds

FERRIES = "ferries"
"""The name, for --family, of the deployments with vehicles."""
DEFAULT_COUNT = 200
"""Deployments in a campaign. With that many, a share near 95% is known to about 3 points."""
DEFAULT_CPU_SECONDS = 120
"""The CPU time after which one run counts as failed: some thirty times a typical run's."""
_FRESH_SEEDS = 10**9
"""A fresh seed is below this, so that it is short to type and two campaigns hardly ever overlap."""
_MAX_NUMBER = 10**18
"""The largest value of an option. A seed plus a count then stays within a scenario's `seed`."""


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= _MAX_NUMBER):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} to 10^18")
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="make campaign", description="Simulates random deployments; see docs/campaign.md."
    )
    add, cores = parser.add_argument, len(os.sched_getaffinity(0))
    add("--seed", metavar="N", type=_whole(0), help="the first deployment's (default: a fresh one)")
    add("--count", metavar="N", type=_whole(1), help=f"deployments (default: {DEFAULT_COUNT})")
    add("--only", metavar="SEED", type=_whole(0), nargs="+", action="extend", help="just these")
    add(
        "--family",
        choices=[FERRIES, *families.FAMILIES],
        nargs="+",
        action="extend",
        help=f"what to draw (default: all; with --only, {FERRIES})",
    )
    add("--jobs", metavar="N", type=_whole(1), default=cores, help="at a time (default: each core)")
    add("--cpu-limit", metavar="SECONDS", type=_whole(1), default=DEFAULT_CPU_SECONDS)
    add("--write", metavar="DIR", type=Path, help="save failures, or all of --only, as scenarios")
    add("--json", action="store_true", help="print the results as JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.only and (options.seed is not None or options.count):
        parser.error("--only names its own seeds; leave out --seed and --count")
    if options.write:
        try:
            options.write.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make {options.write} ({error.strerror}); give --write another")
    first = secrets.randbelow(_FRESH_SEEDS) if options.seed is None else options.seed
    names = options.family or ([FERRIES] if options.only else [FERRIES, *families.FAMILIES])
    out = sys.stderr if options.json else sys.stdout
    document: dict[str, Any] = {"version": 1, "seed": (options.only or [first])[0], "families": {}}
    closing: list[str] = []
    for name in dict.fromkeys(names):
        seeds = options.only or range(first, first + _count(name, options))
        if not options.only:
            family = "" if name == FERRIES else f" --family {name}"
            print(f"Campaign --seed {first} --count {len(seeds)}{family}", file=out, flush=True)
        if name == FERRIES:
            trials = _try_ferries(seeds, options, out)
            closing += summary.text(trials)
            document |= summary.document(seeds[0], trials)
        else:
            outcomes = _try_family(families.FAMILIES[name], seeds, options, out)
            closing += families.text(families.FAMILIES[name], outcomes)
            document["families"][name] = families.document(families.FAMILIES[name], outcomes)
    parts = (document, *document["families"].values())
    document["passed"] = all(part.get("passed", True) for part in parts)
    print("\n".join(closing), file=out)
    if options.json:
        print(json.dumps(document, indent=2))
    return 0 if document["passed"] else 1


def _count(name: str, options: argparse.Namespace) -> int:
    """How many of a family to draw. Without --family, --count is that of the deployments, and the
    other families keep their proportion to it."""
    usual = DEFAULT_COUNT if name == FERRIES else families.FAMILIES[name].count
    count: int | None = options.count
    if not count:
        return usual
    return count if options.family else -(-count * usual // DEFAULT_COUNT)


def _try_ferries(seeds: Sequence[int], options: argparse.Namespace, out: TextIO) -> list[Trial]:
    print("Figures are the time taken over the time allowed, and CPU time.", file=out, flush=True)
    trials = []
    for trial in try_seeds(seeds, options.jobs, options.cpu_limit):
        trials.append(trial)
        print(summary.line(trial), file=out, flush=True)
        if options.write and (options.only or not all(trial.verdict.passes.values())):
            file = options.write / f"deployment-{trial.seed}.toml"
            file.write_text(generate(trial.seed)[1], encoding="utf-8")
    return trials


def _try_family(
    family: Family, seeds: Sequence[int], options: argparse.Namespace, out: TextIO
) -> list[families.Outcome]:
    outcomes = []
    for outcome in families.try_cases(family, seeds, options.jobs, options.cpu_limit):
        outcomes.append(outcome)
        print(families.line(outcome), file=out, flush=True)
        if options.write and (options.only or not outcome.has_passed):
            text = family.draw(outcome.seed).scenario_text(family.name, outcome.seed)
            (options.write / f"{family.name}-{outcome.seed}.toml").write_text(text, "utf-8")
    return outcomes


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
