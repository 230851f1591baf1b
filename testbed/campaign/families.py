"""Runs the families of link cases, and reports on them as lines of text and as JSON."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from ferryd.daemon.common.units import format_count, format_duration
from ferryd.testbed.results.record import Checkpoint

from .case import Check, Family
from .crowds import CROWDS
from .long_delays import LONG_DELAYS
from .slow_lines import SLOW_LINES
from .trial import in_workers, play_within, record_for

FAMILIES = {family.name: family for family in (CROWDS, SLOW_LINES, LONG_DELAYS)}
"""The families of link cases, by name."""


@dataclass(frozen=True, slots=True)
class Outcome:
    seed: int
    description: str
    failure: str  # why the run did not finish, or ""
    checks: tuple[Check, ...] = ()
    cpu_seconds: float = 0.0

    @property
    def has_passed(self) -> bool:
        return not self.failure and all(check.has_passed for check in self.checks)


def try_case(family: Family, seed: int, cpu_limit: float) -> Outcome:
    """Simulate and judge one case in this process, which must be free to use its timers."""
    case, began = family.draw(seed), time.process_time()
    record = record_for(case.scenario_text(family.name, seed))
    record.checkpoints = {seconds: Checkpoint() for seconds in case.checkpoints}
    failure = play_within(record, cpu_limit)
    checks = () if failure else tuple(family.judge(record))
    return Outcome(seed, case.description, failure, checks, time.process_time() - began)


def try_cases(
    family: Family, seeds: Iterable[int], jobs: int, cpu_limit: float
) -> Iterator[Outcome]:
    def died(seed: int, failure: str) -> Outcome:
        return Outcome(seed, family.draw(seed).description, failure)

    return in_workers(partial(try_case, family), died, seeds, jobs, cpu_limit)


def line(outcome: Outcome) -> str:
    failed = "+".join(check.test for check in outcome.checks if not check.has_passed)
    verdict = "ok" if outcome.has_passed else f"FAILED {failed or 'run'}"
    figures = outcome.failure or "; ".join(f"{c.test}: {c.figure}" for c in outcome.checks)
    cpu = f"{outcome.cpu_seconds:5.1f} s"
    return f"{outcome.seed:>10}  {verdict:27}  {cpu}  {outcome.description} ({figures})"


def _tallies(family: Family, outcomes: Sequence[Outcome]) -> dict[str, tuple[int, int]]:
    """For each test, the cases that passed it and those to which it applied. A run that did not
    finish fails every test."""
    unfinished = sum(bool(each.failure) for each in outcomes)
    tallies = {}
    for test in family.tests:
        passes = [c.has_passed for each in outcomes for c in each.checks if c.test == test]
        tallies[test] = sum(passes), len(passes) + unfinished
    return tallies


def text(family: Family, outcomes: Sequence[Outcome]) -> Iterator[str]:
    """Yield the lines of a family's closing summary."""
    cpu = format_duration(sum(each.cpu_seconds for each in outcomes))
    yield f"\n{family.name}: {format_count(len(outcomes), 'case')}, in {cpu} of CPU time."
    for test, (passed, tried) in _tallies(family, outcomes).items():
        if tried:
            mark = "met" if passed == tried else "MISSED"
            yield f"{passed:3} of {tried:<3} {family.tests[test]} (target all: {mark})"
    if failed := sorted(each.seed for each in outcomes if not each.has_passed):
        yield f"To repeat the failures: --family {family.name} --only {' '.join(map(str, failed))}"


def document(family: Family, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    tallies = _tallies(family, outcomes).items()
    return {
        "passed": all(each.has_passed for each in outcomes),
        "shares": {test: passed / tried for test, (passed, tried) in tallies if tried},
        "cpu_seconds": sum(each.cpu_seconds for each in outcomes),
        "cases": [asdict(each) for each in sorted(outcomes, key=lambda each: each.seed)],
    }
