"""Simulates and judges deployments, each in a process of its own with a limit on its CPU time."""

import gc
import multiprocessing
import signal
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import TypeVar

from ferryd.daemon.common.units import format_duration
from ferryd.testbed.results.record import Record
from ferryd.testbed.run import run
from ferryd.testbed.scenario.model import FlowKind
from ferryd.testbed.scenario.read import load

from .generator import generate
from .verdict import Verdict, judge

T = TypeVar("T")

_GRACE_SECONDS = 60.0
"""CPU seconds beyond a run's limit after which the kernel ends its process. They cover the bound,
and a run that is stuck where Python cannot interrupt it."""


@dataclass(frozen=True, slots=True)
class Trial:
    seed: int
    description: str
    round_seconds: float
    verdict: Verdict
    run_cpu_seconds: float = 0.0
    bound_cpu_seconds: float = 0.0


class _FilesConfirmedError(Exception):
    """Ends a run whose files all have their receipts. A lost packet would keep it going."""


class _OutOfTime(BaseException):
    """Ends a run at its CPU limit. It is no `Exception`, so that no node's handler catches it."""


def record_for(text: str) -> Record:
    """Load a scenario's text just as `ferry lab run FILE --sim` does."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "deployment.toml")).write_text(text, encoding="utf-8")
        return Record(load(str(file)), "sim", lambda *_: None)


def _play(record: Record) -> None:
    """Run until all files are confirmed, or to the end if there are none. `record.seconds` has the
    time reached, however it ends."""
    logs = [each.files for each in record.flows.values() if each.flow.kind is FlowKind.FILE]

    def progress(seconds: float) -> None:
        record.seconds = seconds
        while logs and logs[-1].receipts >= len(logs[-1].records):
            logs.pop()
            if not logs:
                raise _FilesConfirmedError

    with suppress(_FilesConfirmedError):
        run(record, progress)


def play_within(record: Record, cpu_limit: float) -> str:
    """Simulate a scenario in this process, which must be free to use its timers. Returns why the
    run did not finish, or ""."""

    def interrupt(*_: object) -> None:
        raise _OutOfTime

    signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, cpu_limit)
    try:
        _play(record)
    except _OutOfTime:
        files = [file for flow in record.flows.values() for file in flow.files.records]
        arrived = f", with {sum(file.copies > 0 for file in files)} of {len(files)} files in"
        when = format_duration(record.seconds)
        return f"over {cpu_limit:g} s of CPU at {when}{arrived * bool(files)}"
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return f"crashed at {Path(frame.filename).name}:{frame.lineno}: {error!r}"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return ""


def try_seed(seed: int, cpu_limit: float) -> Trial:
    """Simulate and judge one deployment in this process, which must be free to use its timers."""
    deployment, text = generate(seed)
    began, record = time.process_time(), record_for(text)
    failure = play_within(record, cpu_limit)
    ran, verdict = time.process_time(), Verdict(failure)
    if not failure:
        gc.freeze()  # so that the collector does not scan the run's garbage during the bound
        verdict = judge(record, deployment.round_seconds)
    seconds = ran - began, time.process_time() - ran
    return Trial(seed, deployment.description, deployment.round_seconds, verdict, *seconds)


def try_seeds(seeds: Iterable[int], jobs: int, cpu_limit: float) -> Iterator[Trial]:
    """Yield each deployment's trial as it ends, with `jobs` of them under way at a time."""
    import scipy.optimize  # noqa: F401  (loaded once here, and not in each worker)

    def died(seed: int, failure: str) -> Trial:
        deployment, _ = generate(seed)
        return Trial(seed, deployment.description, deployment.round_seconds, Verdict(failure))

    return in_workers(try_seed, died, seeds, jobs, cpu_limit)


def in_workers(
    attempt: Callable[[int, float], T],
    died: Callable[[int, str], T],
    seeds: Iterable[int],
    jobs: int,
    cpu_limit: float,
) -> Iterator[T]:
    """Call `attempt` with each seed and the limit, in a process of its own, and yield the results
    as they come. If a process dies, yield what `died` makes of its seed and the reason."""
    context, waiting = multiprocessing.get_context("fork"), iter(seeds)
    workers: dict[Connection, tuple[int, BaseProcess]] = {}
    try:
        while True:
            for seed in islice(waiting, jobs - len(workers)):
                reader, writer = context.Pipe(duplex=False)
                worker = context.Process(target=_work, args=(attempt, seed, cpu_limit, writer))
                worker.start()
                writer.close()
                workers[reader] = seed, worker
            if not workers:
                return
            ready = wait(list(workers))
            reader = next(each for each in workers if each in ready)
            yield _collect(died, reader, *workers.pop(reader))
    finally:
        for _, unfinished in workers.values():
            unfinished.kill()
            unfinished.join()


def _work(
    attempt: Callable[[int, float], object], seed: int, cpu_limit: float, results: Connection
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    signal.setitimer(signal.ITIMER_PROF, cpu_limit + _GRACE_SECONDS)  # by default, SIGPROF kills
    results.send(attempt(seed, cpu_limit))


def _collect(
    died: Callable[[int, str], T], reader: Connection, seed: int, worker: BaseProcess
) -> T:
    result: T | None = None
    with reader, suppress(EOFError):
        result = reader.recv()
    worker.join()
    return result or died(seed, f"its process ended with status {worker.exitcode}")
