import pytest

from ferryd.daemon.common.units import (
    format_duration,
    format_size,
    parse_duration,
    parse_rate,
    parse_size,
)


@pytest.mark.parametrize(
    ("parse", "written", "meant"),
    [
        (parse_duration, "250ms", 0.25),
        (parse_duration, "5 min", 300),
        (parse_duration, " 1.5 Hours ", 5400),
        (parse_duration, 30, 30),
        (parse_duration, 1 / 3, 1 / 3),
        (parse_size, "2GB", 2e9),
        (parse_size, "1.5 MiB", 1_572_864),
        (parse_size, "64m", 64e6),
        (parse_size, 1000, 1000),
        (parse_rate, "10Mbit", 1_250_000),
        (parse_rate, "465kB/s", 465_000),
        (parse_rate, "8 Mb/s", 1e6),
        (parse_rate, "8 MB/s", 8e6),
        (parse_rate, "9600 bps", 1200),
        (parse_rate, "60kB/min", 1000),
        (parse_rate, "3.6 MB/h", 1000),
    ],
)
def test_units_are_read_as_people_type_them(parse, written, meant):
    assert parse(written) == pytest.approx(meant)


@pytest.mark.parametrize("parse", [parse_duration, parse_size, parse_rate])
@pytest.mark.parametrize(
    "written", ["", "-1", "1,5 s", "1 furlong", "nan", True, float("inf"), [1]]
)
def test_anything_else_is_answered_with_an_example(parse, written):
    with pytest.raises(ValueError, match="such as"):
        parse(written)


@pytest.mark.parametrize("written", [10, "10M"])
def test_a_rate_must_say_bits_or_bytes(written):
    with pytest.raises(ValueError, match="10Mbit"):
        parse_rate(written)


def test_sizes_and_durations_are_formatted_in_a_suitable_unit():
    sizes = map(format_size, (0, 999, 999_999, 1_234_567))
    assert list(sizes) == ["0 B", "999 B", "1 MB", "1.23 MB"]
    durations = map(format_duration, (0.0012, 0.25, 0.9999, 600, 1e6))
    assert list(durations) == ["1.2 ms", "250 ms", "1.0 s", "10.0 min", "11.6 days"]
