"""Keeps a radio's transmissions within a legal duty cycle, in every window of an hour."""

from collections import deque
from math import inf

HOUR = 3600.0
"""The seconds over which a duty cycle is reckoned, as in Europe's rules for short-range devices."""
SLOT_SECONDS = 10.0
"""Transmissions this close together share one row of the ledger, which so holds at most 370."""
MARGIN_SECONDS = 60.0
"""A transmission counts for this much longer than an hour after its slot, since a modem may hold a
frame while it waits for the channel."""
ACK_SHARE = 1.0
"""The share of the allowance that ACKs, polls, beacons and handshakes may use. The link thus stays
up while data waits."""
URGENT_SHARE = 0.95
"""The share of the allowance that may be spent when control messages or urgent cargo are sent."""
DATA_SHARE = 0.85
"""The share of the allowance that may be spent when other packets and files are sent."""


class AirtimeLedger:
    """The airtime that one radio has used in the last hour."""

    def __init__(self) -> None:
        self._rows: deque[tuple[float, float]] = deque()  # when each expires, and its airtime
        self._total = 0.0

    def spend(self, at: float, seconds: float) -> None:
        """Record a transmission that ends at `at`."""
        self._total += seconds
        expires = at + HOUR + MARGIN_SECONDS
        if self._rows and expires <= self._rows[-1][0]:
            expires, earlier = self._rows.pop()
            self._rows.append((expires, earlier + seconds))
        else:
            self._rows.append((expires + SLOT_SECONDS, seconds))

    def spent(self, now: float) -> float:
        while self._rows and self._rows[0][0] <= now:
            self._total -= self._rows.popleft()[1]
        if not self._rows:
            self._total = 0.0
        return self._total

    def falls_to_at(self, now: float, limit: float) -> float:
        """When no more than `limit` seconds will count as spent, or inf if it is negative."""
        left, at = self.spent(now), now
        for expires, seconds in self._rows:
            if left <= limit:
                break
            left, at = left - seconds, expires
        return at if limit >= 0 else inf
