"""One tunnel path's statistics for `ferry status`, which are kept across the path's sessions."""

from dataclasses import dataclass
from math import exp
from typing import Any

from ferryd.scheduler.congestion.rounds import AckSample

RATE_SECONDS = 1.0
"""The time constant of the reported rate: short, so that the rate shows current use."""
LOSS_DATAGRAMS = 1000
"""The reported loss covers about this many datagrams, enough to resolve a tenth of a percent."""
LOSS_SECONDS = 30.0
"""The reported loss covers at most about this long, so a quiet path does not show old losses."""


@dataclass(slots=True)
class SentBytes:
    """Counts of the bytes sent. `Path` adds to them directly, to save a call for each datagram."""

    total: int = 0
    repair: int = 0  # FEC repair packets and redundant copies of segments
    resent: int = 0  # retransmitted segments, without their headers


class _Rate:
    """A byte rate, as an exponentially weighted moving average."""

    def __init__(self) -> None:
        self._bytes = 0.0
        self._at = 0.0

    def add(self, now: float, size: int) -> None:
        self._bytes, self._at = self._decayed(now) + size, now

    def per_second(self, now: float) -> int:
        return round(self._decayed(now) / RATE_SECONDS)

    def _decayed(self, now: float) -> float:
        return self._bytes and self._bytes * exp((self._at - now) / RATE_SECONDS)


class PathStats:
    """A path's RTT, loss, rate and byte counts. Sizes exclude the IP and UDP headers."""

    def __init__(self) -> None:
        self.sent_bytes = SentBytes()
        self._received_bytes = 0
        self._rtt: float | None = None
        self._out, self._in = _Rate(), _Rate()
        # Decaying counts of the datagrams that were acknowledged or lost, and of the lost ones
        # alone.
        self._resolved = self._lost = 0.0
        self._resolved_at = 0.0

    def received(self, now: float, size: int) -> None:
        self._received_bytes += size
        self._in.add(now, size)

    def note_ack(self, now: float, sample: AckSample, rtt: float) -> None:
        self._rtt = rtt
        self._out.add(now, sample.arrived_bytes)
        count = sample.arrived + sample.lost
        decay = self._resolved and exp(
            (self._resolved_at - now) / LOSS_SECONDS - count / LOSS_DATAGRAMS
        )
        self._resolved, self._lost = (
            self._resolved * decay + count,
            self._lost * decay + sample.lost,
        )
        self._resolved_at = now

    def status(self, now: float) -> dict[str, Any]:
        return {
            "rtt": self._rtt and round(self._rtt, 6),
            "loss": round(self._lost / (self._resolved or 1), 4),
            "bytes_per_second": max(self._out.per_second(now), self._in.per_second(now)),
            "sent_bytes": self.sent_bytes.total,
            "repair_bytes": self.sent_bytes.repair,
            "resent_bytes": self.sent_bytes.resent,
            "received_bytes": self._received_bytes,
        }
