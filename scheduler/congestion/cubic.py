"""The window that TCP would have (RFC 9438), for sharing a bottleneck with it on its own terms."""

from math import cbrt

DATAGRAM_BYTES = 1450
DECREASE = 0.7
_CURVE = 0.4 * DATAGRAM_BYTES
_RENO_GROWTH = 3 * (1 - DECREASE) / (1 + DECREASE) * DATAGRAM_BYTES


class Cubic:
    def __init__(self, now: float, window: float) -> None:
        self.window = self._reno = self._peak = window
        self._peak_at = now

    def grow(self, now: float, acknowledged: int) -> None:
        share = acknowledged / self.window
        self._reno += _RENO_GROWTH * share
        target = max(self._peak + _CURVE * (now - self._peak_at) ** 3, self._reno)
        self.window += min(max(target - self.window, 0), self.window / 2) * share

    def back_off(self, now: float) -> None:
        is_losing_ground = self.window < self._peak
        self._peak = self.window * ((1 + DECREASE) / 2 if is_losing_ground else 1)
        self.window = self._reno = max(self.window * DECREASE, 2 * DATAGRAM_BYTES)
        self._peak_at = now + cbrt((self._peak - self.window) / _CURVE)
