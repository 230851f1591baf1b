"""CUBIC's congestion window (RFC 9438), for sharing a bottleneck fairly with TCP."""

from math import cbrt

DATAGRAM_BYTES = 1450
"""The size of a typical full datagram at an MTU of 1,500. It takes the place of TCP's MSS."""
BETA = 0.7
"""The factor by which a congestion event multiplies the cwnd: the RFC's beta."""
_CUBIC_C = 0.4 * DATAGRAM_BYTES
"""The scale of the cubic curve, in bytes per second cubed: the RFC's C, which is 0.4 segments."""
_RENO_ALPHA = 3 * (1 - BETA) / (1 + BETA) * DATAGRAM_BYTES
"""Bytes by which the Reno-friendly estimate grows each RTT: the RFC's alpha."""


class Cubic:
    """CUBIC's congestion avoidance, with no slow start. Windows are in bytes."""

    def __init__(self, now: float, cwnd: float) -> None:
        self.cwnd = cwnd
        self._reno_cwnd = cwnd  # the cwnd that Reno would have: the RFC's W_est
        self._plateau = cwnd  # the plateau of the curve: the RFC's W_max
        self._plateau_at = now  # when the curve reaches its plateau

    def grow(self, now: float, acknowledged: int) -> None:
        share = acknowledged / self.cwnd
        self._reno_cwnd += _RENO_ALPHA * share
        target = max(self._plateau + _CUBIC_C * (now - self._plateau_at) ** 3, self._reno_cwnd)
        self.cwnd += min(max(target - self.cwnd, 0), self.cwnd / 2) * share

    def back_off(self, now: float) -> None:
        """Reduce the cwnd after a congestion event, with the RFC's fast convergence."""
        is_below_plateau = self.cwnd < self._plateau
        self._plateau = self.cwnd * ((1 + BETA) / 2 if is_below_plateau else 1)
        self.cwnd = self._reno_cwnd = max(self.cwnd * BETA, 2 * DATAGRAM_BYTES)
        self._plateau_at = now + cbrt((self._plateau - self.cwnd) / _CUBIC_C)
