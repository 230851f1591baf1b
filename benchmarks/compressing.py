"""Benchmarks of compression: what it saves, and what it costs where it saves nothing."""

import bz2
import lzma
import statistics
import time
from pathlib import Path

from ferryd.store.compression import blocks
from rig import NEW_LINE, network
from support import contents
from support.compression import compressed
from support.netns.daemons import Net, wait_for
from support.netns.ferried_files import peak_memory_bytes

KB, MB = 1000, 1_000_000  # bytes
LARGE_BYTES = 1000 * MB
"""The size of the files in `large`."""
RUNS = 3
"""How often `large` sends each file. It reports the median."""


def ratios() -> str:
    """Bytes that 100 kB become: fast, thorough, and by bzip2 -9 and xz -9"""
    lines = []
    for make in contents.COMPRESSIBLE:
        original, results = make(100 * KB), []
        for name, methods in (("fast", blocks.FAST), ("thorough", blocks.THOROUGH)):
            compressed(original, methods)  # loads the libraries
            began = time.process_time()
            size = len(compressed(original, methods))
            results.append(f"{name} {size:,} in {(time.process_time() - began) * 1000:.1f} ms")
        theirs = (
            f"bzip2 {len(bz2.compress(original)):,}; xz {len(lzma.compress(original, preset=9)):,}"
        )
        lines.append(f"{make.__name__}: {'; '.join(results)}; {theirs}")
    return NEW_LINE.join(lines)


def _log(net: Net, size: int) -> Path:
    """Write a CSV that repeats only over a distance that no block spans."""
    path, piece = net.folder / "log.csv", contents.noisy_csv(10 * MB)
    with path.open("wb") as file:
        for _ in range(size // len(piece)):
            file.write(piece)
    return path


def _send_once(*, is_log: bool) -> tuple[float, int, int]:
    """Returns the seconds until the receipt, the bytes that travelled, and the peak memory."""
    with network() as net:
        a, b = net.line("ab")
        file = _log(net, LARGE_BYTES) if is_log else net.file("photos", LARGE_BYTES)
        net.start()
        began = time.monotonic()
        a.send(b, file)
        wait_for(lambda: not a.stored_bytes(), timeout=600)
        seconds = time.monotonic() - began
        (sent,) = a.transfers()
        assert sent["state"] == "delivered"
        return seconds, sent["bytes_travelling"], max(map(peak_memory_bytes, (a, b)))


def large() -> str:
    """1 GB over a new veth pair, from `ferry send` to the receipt"""
    lines = []
    for name, is_log in (("random", False), ("CSV", True)):
        seconds, sizes, memory = zip(*(_send_once(is_log=is_log) for _ in range(RUNS)), strict=True)
        lines.append(
            f"{name}: {statistics.median(seconds):.1f} s "
            f"({min(seconds):.1f} to {max(seconds):.1f}); "
            f"{max(sizes) / MB:.0f} MB travelled; at most {max(memory) / MB:.0f} MB of memory"
        )
    return NEW_LINE.join(lines)


EVERY = (ratios, large)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
