"""How hard a file is compressed, by its content and its route."""

import pytest

from ferryd.protocol.store_api import UNCOMPRESSED, RouteSpeed
from ferryd.store.compression import effort
from ferryd.store.compression.effort import Effort
from support import contents

KB, MB = 1000, 1_000_000  # bytes


def sampled(content):
    """Return a file's estimated ratio, and the bytes that were read for it."""
    counts = []

    def read(start, count):
        counts.append(count)
        return content[start : start + count]

    return effort.sample_ratio(read, len(content)), sum(counts)


def test_a_small_sample_tells_a_large_photo_from_a_large_log():
    (photo, read), (log, _) = sampled(contents.noise(20 * MB)), sampled(contents.logger_csv(MB))
    assert (photo > effort.MAX_RATIO, log < 0.3, read) == (True, True, 128 * 1024)


def test_a_sample_sees_past_a_header_that_does_not_compress():
    assert sampled(contents.noise(200 * KB) + bytes(800 * KB))[0] < 0.3


def test_a_tiny_file_is_not_even_read():
    assert sampled(bytes(100)) == (1.0, 0)


@pytest.mark.parametrize(
    ("rate", "size", "ratio", "expected"),
    [
        (900, 100 * KB, 0.16, Effort.THOROUGH),
        (900, 100 * KB, 0.005, Effort.THOROUGH),
        (900, 400, 0.6, Effort.THOROUGH),
        (MB, 100 * KB, 0.16, Effort.FAST),
        (MB, 400, 0.6, Effort.NONE),
        (MB, 1000 * MB, 0.95, Effort.NONE),
        (5 * MB, 1000 * MB, 0.16, Effort.FAST),
        (50 * MB, 1000 * MB, 0.16, Effort.NONE),
    ],
)
def test_compression_must_take_less_time_than_it_saves(rate, size, ratio, expected):
    assert effort.choose(RouteSpeed(rate, rate), size, ratio) is expected
    assert effort.choose(UNCOMPRESSED, size, ratio) is Effort.NONE


def test_beside_a_thin_radio_a_large_file_is_judged_by_the_bus_too():
    both = RouteSpeed(quickest_rate=900, total_rate=MB)
    assert effort.choose(both, 100 * KB, 0.2) is Effort.THOROUGH
    assert effort.choose(both, 100 * MB, 0.2) is Effort.FAST


def test_a_huge_file_keeps_a_link_waiting_only_so_long_but_may_use_the_wait_for_a_mobile():
    link, bus = RouteSpeed(900, 900), RouteSpeed(900, 900, wait=86400)
    assert effort.choose(link, 1000 * MB, 0.2, thorough_bytes=20 * MB) is Effort.FAST
    assert effort.choose(bus, 1000 * MB, 0.2, thorough_bytes=20 * MB) is Effort.THOROUGH
    assert effort.choose(bus, 1000 * MB, 0.2, thorough_bytes=900 * MB) is Effort.FAST
