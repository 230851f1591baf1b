"""Times of day, as the store hands them to people."""

_LATEST = 1e12  # seconds since 1970; the time of posting on the wire ends before this


def time_of_day(stored: float | None) -> float | None:
    """Round a time to milliseconds. One that is missing, or that damage has made absurd, is
    None."""
    return round(stored, 3) if stored is not None and 0 <= stored < _LATEST else None
