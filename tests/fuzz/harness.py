"""Runs one case of a target, and fails it for a hang or for its use of memory.

A target is a function of a seeded generator and an empty folder. It makes up its inputs, raises if
the product mishandles one, and returns how many there were.
"""

import random
import signal
import tempfile
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

HANG_SECONDS = 30.0
"""Of this process's own processor time, so a busy machine fails nothing. A case takes under one."""
MAX_BYTES = 30_000_000
TRACED_EVERY = 4
"""Tracing each allocation makes a case three times as slow."""


class HangError(BaseException):
    """No handler of the product's gets to see it."""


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
def allocates_under(most_bytes):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most_bytes, f"it took {peak:,} bytes at once"


@contextmanager
def noted(what):
    """Have a failure say what the input was."""
    try:
        yield
    except BaseException as error:
        error.add_note(f"input: {what!r:.3000}")
        raise


def run_case(target, seed):
    chance = random.Random(f"{target.__name__} {seed}")
    with tempfile.TemporaryDirectory() as folder, ends_within(HANG_SECONDS):
        try:
            if seed % TRACED_EVERY:
                return target(chance, Path(folder))
            with allocates_under(MAX_BYTES):
                return target(chance, Path(folder))
        except BaseException as error:
            error.add_note(f"again: make fuzz ARGS='{target.__name__} --seed {seed} --cases 1'")
            raise
