"""`make fuzz`: runs each target in turn on fresh seeds, and goes on after a failure."""

import argparse
import random
import sys
import time
import traceback
from itertools import count, islice

from .harness import HangError, run_case
from .targets import TARGETS


def _arguments():
    parser = argparse.ArgumentParser(prog="make fuzz ARGS=", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--seconds", type=float, default=30, help="for each target")
    parser.add_argument("--cases", type=int, help="the most for each target")
    parser.add_argument(
        "--seed", type=int, default=random.randrange(10**9), help="of the first case"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"no target {unknown.pop()}; there are {', '.join(TARGETS)}")
    return arguments


def _fuzz(name, seeds, seconds):
    """Run one target, and return how many cases failed. Prints one traceback per failing line."""
    until, cases, inputs, failures = time.monotonic() + seconds, 0, 0, []
    for seed in seeds:
        cases += 1
        try:
            inputs += run_case(TARGETS[name], seed)
        except (Exception, HangError) as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if (place := (last.filename, last.lineno)) not in failures:
                traceback.print_exception(error, limit=-6, file=sys.stdout)
            failures.append(place)
        if time.monotonic() > until:
            break
    print(f"{name}: {cases:,} cases, {inputs:,} inputs, {len(failures)} failed", flush=True)
    return len(failures)


def main():
    arguments = _arguments()
    print(f"seeds from {arguments.seed}")
    failures = [
        _fuzz(name, islice(count(arguments.seed), arguments.cases), arguments.seconds)
        for name in arguments.targets or TARGETS
    ]
    return int(any(failures))


sys.exit(main())
