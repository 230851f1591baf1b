"""What an operator is shown of one path. It outlasts the path's sessions."""

from math import exp
from typing import Any

from ferryd.scheduler.congestion.rounds import AckSample

RATE_SECONDS = 1.0
LOSS_DATAGRAMS = 1000
LOSS_SECONDS = 30.0
"""How far back the figures look; for the loss, the shorter of its two."""


class _Rate:
    def __init__(self) -> None:
        self._bytes = 0.0
        self._at = 0.0

    def add(self, now: float, size: int) -> None:
        self._bytes, self._at = self._faded(now) + size, now

    def per_second(self, now: float) -> int:
        return round(self._faded(now) / RATE_SECONDS)

    def _faded(self, now: float) -> float:
        return self._bytes and self._bytes * exp((self._at - now) / RATE_SECONDS)


class PathStats:
    """Bytes are those of whole datagrams, without their IP and UDP headers."""

    def __init__(self) -> None:
        self.sent_bytes = self.repair_bytes = self.resent_bytes = self.received_bytes = 0
        self._rtt: float | None = None
        self._out, self._in = _Rate(), _Rate()
        self._judged = self._lost = self._judged_at = 0.0

    def received(self, now: float, size: int) -> None:
        self.received_bytes += size
        self._in.add(now, size)

    def resolved(self, now: float, sample: AckSample, rtt: float) -> None:
        self._rtt = rtt
        self._out.add(now, sample.arrived_bytes)
        count = sample.arrived + sample.lost
        kept = self._judged and exp((self._judged_at - now) / LOSS_SECONDS - count / LOSS_DATAGRAMS)
        self._judged, self._lost = self._judged * kept + count, self._lost * kept + sample.lost
        self._judged_at = now

    def status(self, now: float) -> dict[str, Any]:
        return {
            "rtt": self._rtt and round(self._rtt, 6),
            "loss": round(self._lost / (self._judged or 1), 4),
            "bytes_per_second": max(self._out.per_second(now), self._in.per_second(now)),
            "sent_bytes": self.sent_bytes,
            "repair_bytes": self.repair_bytes,
            "resent_bytes": self.resent_bytes,
            "received_bytes": self.received_bytes,
        }
