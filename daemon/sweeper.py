"""Frees what only cycles keep alive: above all a link that has ended, with its buffers.

Python looks for old cycles by the count of objects made, not by their size or age. A daemon that
has little to do would pile up megabytes of them between two such looks.
"""

import asyncio
import gc
import time

SWEEP_SECONDS = 10.0
PROCESSOR_SHARE = 0.001
"""Long queues make a sweep slow, and so make it rare."""


async def sweep() -> None:
    gc.freeze()  # no sweep need visit the modules, or whatever else has lasted since the start
    took = 0.0
    while True:
        await asyncio.sleep(max(SWEEP_SECONDS, took / PROCESSOR_SHARE))
        began = time.thread_time()
        gc.collect()
        took = time.thread_time() - began
