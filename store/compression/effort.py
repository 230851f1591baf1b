"""Decides how hard to compress a file: by whether that takes less time than it saves on the route.

A file's *ratio* is its compressed size over its original size, as estimated from a sample. Times
are those of a small board, so a faster machine only gains more.
"""

import zlib
from collections.abc import Callable
from enum import IntEnum

from ferryd.protocol.store_api import RouteSpeed

from .blocks import BLOCK_BYTES

MIN_FILE_BYTES = 256
"""A smaller file is not even sampled. It travels in one datagram anyway."""
MAX_RATIO = 0.97
"""A file is sent as it is unless compression brings it below this share of its size."""
OVERHEAD_BYTES = 12
"""The most that compression adds to a file's manifest."""
FILE_SECONDS = 0.02
"""What any compressed file costs, however small: two more syncs at each end."""
FAST_SPEED = 12e6
"""The bytes a second at which small boards compress a file with zstd, decompress it, and write it
once more at each end."""
THOROUGH_SPEED = 200e3
"""The same for the thorough methods, of which LZMA is the slowest."""
THOROUGH_GAIN = 0.5
"""The share of a sampled file's compressed size that the thorough methods are expected to save. It
is about 0.3 for prose and 0.8 for a logger's table."""
MIN_THOROUGH_GAIN = 0.05
"""They are expected to save at least this share of the original, since a sample cannot see distant
repeats. So they are used on any route below 10 kB/s."""
THOROUGH_BYTES = 16_000_000
"""The most of one file that is compressed thoroughly while a link may be idle: 80 s on a small
board. A link's first estimate of its rate can be far too low, and only traffic corrects it."""
MAX_WAIT_SECONDS = 3600.0
"""While a file waits for a mobile anyway, it may be compressed thoroughly for up to this long. A
restart begins the file anew, so it must not take days."""

_SLICE_BYTES = 4096
"""The length of each piece of a sample: one disk block."""
_BYTES_PER_SLICE = 32_768
"""A sample has one piece for this many bytes of the file, and so costs an eighth of reading it."""
_MAX_SLICES = 32
"""The most pieces in a sample, which then takes about 3 ms on a server."""


class Effort(IntEnum):
    NONE = 0
    FAST = 1
    THOROUGH = 2


def sample_ratio(read: Callable[[int, int], bytes], size: int) -> float:
    """Estimate a file's ratio from pieces spread over it. `read` takes an offset and a count.

    It uses zlib, which is loaded anyway, so a node that sends only photos never loads a codec.
    """
    if size < MIN_FILE_BYTES:
        return 1.0
    count = min(size // _BYTES_PER_SLICE + 1, _MAX_SLICES)
    span = max(size - _SLICE_BYTES, 0)
    starts = (span * (2 * n + 1) // (2 * count) for n in range(count))
    sample = b"".join(read(start, min(size, _SLICE_BYTES)) for start in starts)
    return len(zlib.compress(sample, 1, -zlib.MAX_WBITS)) / len(sample) if sample else 1.0


def is_worth_sending(compressed_bytes: float, size: int) -> bool:
    return compressed_bytes + OVERHEAD_BYTES < MAX_RATIO * size


def choose(route: RouteSpeed, size: int, ratio: float, thorough_bytes: int = 0) -> Effort:
    """The effort for a file's next block, after `thorough_bytes` were compressed thoroughly."""
    rate = route.quickest_rate if size <= BLOCK_BYTES else route.total_rate
    if (1 - ratio) * size / rate <= FILE_SECONDS + size / FAST_SPEED:
        return Effort.NONE
    gain = max(THOROUGH_GAIN * min(ratio, 1 - ratio), MIN_THOROUGH_GAIN)
    limit = max(THOROUGH_BYTES, THOROUGH_SPEED * min(route.wait, MAX_WAIT_SECONDS))
    is_slow = gain / rate > 1 / THOROUGH_SPEED
    return Effort.THOROUGH if is_slow and thorough_bytes < limit else Effort.FAST
