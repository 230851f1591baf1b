"""Gives back the memory that neither Python nor the C library would soon by themselves.

A link that has ended is a cycle, with its buffers. Python looks for old cycles by the count of
objects made, so a daemon that has little to do would pile up megabytes of them. And each read takes
a large buffer and keeps a sliver of it, which leaves the heap full of holes.
"""

import asyncio
import ctypes
import gc
import time

SWEEP_SECONDS = 10.0
PROCESSOR_SHARE = 0.001
"""Long queues make a sweep slow, and so make it rare."""


def start_collector() -> None:
    """By default it would take a tenth of a busy node's time, in pauses of 40 ms, to look at the
    modules that are here for good, and at a window of datagrams that are about to go anyway."""
    gc.freeze()
    gc.set_threshold(10_000, 1, 1)
    gc.enable()


async def sweep() -> None:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it, or needs it
    took = 0.0
    while True:
        await asyncio.sleep(max(SWEEP_SECONDS, took / PROCESSOR_SHARE))
        began = time.thread_time()
        gc.collect()
        if trim:
            trim(ctypes.c_size_t(0))
        took = time.thread_time() - began
