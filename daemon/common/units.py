"""Parses and formats durations, sizes, rates and shares, with their units."""

import re

_QUANTITY = re.compile(r"\s*(\d{1,15}(?:\.\d{0,15})?|\.\d{1,15})\s*([a-zµ/ ]*?)\s*", re.IGNORECASE)
"""Matches an unsigned decimal number (group 1) and its unit, which may be empty (group 2)."""

_SECONDS_PER_UNIT = {
    spelling: seconds
    for spellings, seconds in {
        "us µs": 1e-6,
        "ms msec millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
        "w week weeks": 7 * 86400,
    }.items()
    for spelling in spellings.split()
}
"""Each accepted spelling of a unit of time, in lower case, with its length in seconds."""
_PREFIX_FACTORS = {
    prefix + binary: (1024 if binary else 1000) ** power
    for power, prefix in enumerate("kmgt", start=1)
    for binary in ("", "i")
} | {"": 1}
"""The factor of each SI or binary prefix, in lower case: "k" is 1,000 and "ki" is 1,024."""
_BYTES_PER_UNIT = {
    prefix + unit: factor
    for prefix, factor in _PREFIX_FACTORS.items()
    for unit in ("", "b", "byte", "bytes")
}
"""Each accepted spelling of a unit of size, in lower case, with its size in bytes."""


def _split(value: object, example: str) -> tuple[float, str]:
    """Split a quantity into its number and its unit. `example` goes into the error's text."""
    written = f"{value:.15f}" if type(value) is float else str(value)
    match = _QUANTITY.fullmatch(written) if type(value) in (str, int, float) else None
    if not match:
        raise ValueError(f"must be {example}")
    return float(match[1]), match[2].replace(" ", "")


def parse_duration(value: object) -> float:
    """Return a duration in seconds. A number with no unit means seconds."""
    example = 'a duration, such as "250ms", "5 min" or "1h"'
    number, unit = _split(value, example)
    if unit and unit.lower() not in _SECONDS_PER_UNIT:
        raise ValueError(f"must be {example}")
    return number * _SECONDS_PER_UNIT.get(unit.lower(), 1)


def parse_size(value: object) -> int:
    """Return a size in bytes. A number with no unit means bytes; a kB is 1,000 and a KiB 1,024."""
    example = 'a size, such as "64MB" or "1.5 GiB"'
    number, unit = _split(value, example)
    if unit.lower() not in _BYTES_PER_UNIT:
        raise ValueError(f"must be {example}")
    return round(number * _BYTES_PER_UNIT[unit.lower()])


def parse_rate(value: object) -> float:
    """Return a rate in bytes a second. Letter case matters only in b (bit) and B (byte)."""
    example = 'a rate, such as "10Mbit" or "465kB/s"'
    number, unit = _split(value, example)
    match = re.fullmatch(r"(?i:([kmgt]i?)?)(?:((?i:bits?)|b)|(B|(?i:bytes?)))(?i:/(.+)|ps)?", unit)
    if not (match and (seconds := _SECONDS_PER_UNIT.get((match[4] or "s").lower()))):
        raise ValueError(f"must be {example}")
    return number * _PREFIX_FACTORS[(match[1] or "").lower()] / (8 if match[2] else 1) / seconds


def parse_share(value: object) -> float:
    """Return a share from 0 to 1, given "5%" or 0.05. A plain 5 is ambiguous, and is refused."""
    example = 'a share, such as "5%" or 0.05'
    if isinstance(value, str) and value.strip().endswith("%"):
        number, unit = _split(value.strip()[:-1], example)
        number /= 100
    else:
        number, unit = _split(value, example)
    if unit or number > 1:
        raise ValueError(f"must be {example}")
    return number


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.1f} TB"


def format_rate(bytes_per_second: float) -> str:
    return f"{format_size(bytes_per_second)}/s"


def format_duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1000:.1f} ms" if seconds < 0.1 else f"{seconds * 1000:.0f} ms"
    for limit, length, unit in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds / 86400:.1f} days"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
