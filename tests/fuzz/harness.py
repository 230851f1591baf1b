"""Runs one case of a fuzz target, and fails it if it hangs or allocates too much.

A target is a function of a seeded random generator and an empty folder. It makes up its inputs,
raises if the product mishandles one, and returns how many there were.
"""

import random
import signal
import tempfile
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

HANG_SECONDS = 30.0
"""The CPU time after which a case counts as hung. A normal case takes under a second.

Only this process's CPU time counts, so a busy machine fails nothing.
"""
MAX_BYTES = 30_000_000
"""The most memory that a traced case may have allocated at once."""
DISK_BYTES = 3_000_000
"""The capacity of a simulated disk, which is kept in memory. A forged file may claim any size."""
TRACED_EVERY = 4
"""Allocations are traced in one case of this many, since tracing triples a case's time."""


class HangError(BaseException):
    """A case has hung. This is no `Exception`, so that the product's handlers do not catch it."""


@contextmanager
def ends_within(seconds):
    def give_up(*_):
        raise HangError(f"still running after {seconds} s of processor time")

    before = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


@contextmanager
def allocates_under(max_bytes):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < max_bytes, f"it took {peak:,} bytes at once"


@contextmanager
def noted(what):
    """Add the input `what` as a note to any exception that the block raises."""
    try:
        yield
    except BaseException as error:
        error.add_note(f"input: {what!r:.3000}")
        raise


def run_case(target, seed):
    rng = random.Random(f"{target.__name__} {seed}")
    with tempfile.TemporaryDirectory() as folder, ends_within(HANG_SECONDS):
        try:
            if seed % TRACED_EVERY:
                return target(rng, Path(folder))
            with allocates_under(MAX_BYTES):
                return target(rng, Path(folder))
        except BaseException as error:
            error.add_note(f"again: make fuzz ARGS='{target.__name__} --seed {seed} --cases 1'")
            raise
