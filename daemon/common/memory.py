"""Tunes the garbage collector, and periodically returns free memory to the kernel.

A closed link to a neighbour leaves a reference cycle that holds the link's buffers. Python collects
old cycles only after a certain number of allocations, so a nearly idle daemon would pile up
megabytes of them. Also, each packet read allocates a large buffer and keeps a small part of it,
which fragments the C heap. A periodic *sweep* collects the cycles and trims the heap.
"""

import asyncio
import ctypes
import gc
import time

MIN_SWEEP_INTERVAL_SECONDS = 10.0
"""The shortest time between sweeps. A longer one would hold garbage for longer, and a shorter one
would wake an idle daemon more often."""
MAX_CPU_SHARE = 0.001
"""The share of one core that sweeps may use. Long packet queues make a sweep slow, and this limit
then spaces the sweeps further apart."""


def start_collector() -> None:
    """Enable the garbage collector, with start-up objects exempt and a higher threshold.

    With the defaults it would take a tenth of a busy node's time, in pauses of 40 ms, examining
    modules that are never freed and datagrams in flight that are about to be freed anyway.
    """
    gc.freeze()
    gc.set_threshold(10_000, 1, 1)
    gc.enable()


async def sweep() -> None:
    """Run a full garbage collection and trim the C heap at intervals, until cancelled."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it, or needs it
    sweep_cpu_seconds = 0.0
    while True:
        await asyncio.sleep(max(MIN_SWEEP_INTERVAL_SECONDS, sweep_cpu_seconds / MAX_CPU_SHARE))
        began = time.thread_time()
        gc.collect()
        if trim:
            trim(ctypes.c_size_t(0))
        sweep_cpu_seconds = time.thread_time() - began
