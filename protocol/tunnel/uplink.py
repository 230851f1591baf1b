"""A path as the operator knows it: one that we call on, or that the peer has called on."""

from math import inf
from typing import Any

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import CallsUnanswered, PathChanged, PathIsNarrow
from ferryd.protocol.common.settings import PathSettings
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.security.session import Secrets

from .path import DEFAULT_MTU, Path
from .stats import PathStats

FIRST_CALL_SECONDS = 0.2
SLOWEST_CALL_SECONDS = 1.0
SLOWEST_METERED_CALL_SECONDS = 10.0
"""Unanswered calls back off to one of these."""
LIKELY_CALLS = 4
"""Enough for a slow answer to come, before a call under the other key alarms the peer."""
UNANSWERED_SECONDS = 10.0
GUEST_SECONDS = 60.0
"""How long we go on probing a silent path that only the peer can call on."""


class Uplink:
    """It outlasts its sessions, each of which is a `Path`."""

    def __init__(
        self,
        now: float,
        peer: str,
        output: OutputBuffer,
        settings: PathSettings | None = None,
        number: int | None = None,
    ) -> None:
        self.settings = settings
        self.path: Path | None = None
        self.secrets: Secrets | None = None  # of its latest session
        self.number = number  # by which we call on it; it stays while other paths come and go
        self.their_number: int | None = None  # if the peer has called on it
        self.stats = PathStats()
        self.is_up = False
        self.changed_at = now
        self.call_at = now if settings else inf
        self.is_metered = bool(settings and settings.is_metered)
        self.interface = settings.interface if settings else ""
        self.address = Address(settings.host, settings.port) if settings else Address("", 0)
        self._peer = peer
        self._output = output
        self._pause = FIRST_CALL_SECONDS
        self._complain_at = now + UNANSWERED_SECONDS
        self._told_mtu = DEFAULT_MTU
        self._likely_key = 0
        self._calls = 0  # since the last session

    def __str__(self) -> str:
        return f"{self._remote()} by {self.interface}" if self.interface else self._remote()

    def is_at(self, interface: str, sender: Address) -> bool:
        """Is this where we call? Then the two ends list the same path."""
        ours = self.settings
        return bool(
            ours and (ours.host, ours.port) == sender[:2] and ours.interface in ("", interface)
        )

    def is_abandoned(self, now: float) -> bool:
        return not (self.settings or self.is_up) and now > self.changed_at + GUEST_SECONDS

    def key_to_call_with(self, keys: Keys) -> bytes:
        """The one that worked last; and then each in turn, since the peer may hold either."""
        return keys[(self._likely_key + max(self._calls + 1 - LIKELY_CALLS, 0)) % len(keys)]

    def called(self, now: float, jitter: float) -> None:
        self._calls += 1
        self.call_at = now + self._pause * (1 - jitter)
        slowest = SLOWEST_METERED_CALL_SECONDS if self.is_metered else SLOWEST_CALL_SECONDS
        self._pause = min(1.5 * self._pause, slowest)
        if now >= self._complain_at:
            self._complain_at = inf
            self._output.emit(CallsUnanswered(self._peer, str(self)))

    def connect(self, path: Path, secrets: Secrets, keys: Keys) -> None:
        self.path, self.secrets, self.call_at = path, secrets, inf
        self._likely_key, self._calls = keys.index(secrets.keys.psk), 0
        self._pause, self._complain_at = FIRST_CALL_SECONDS, inf

    def review(self, now: float, *, is_quiet: bool = False) -> None:
        """Tell of any change, and see that a path which needs a new session is called."""
        path = self.path
        is_up = bool(path and not path.liveness.is_down)
        if path and not self.settings:
            self.address = path.address
        if is_up != self.is_up:
            self.is_up, self.changed_at = is_up, now
            if not is_quiet:
                self._output.emit(PathChanged(self._peer, str(self), is_up))
        if path and is_up and not path.session.needs_rekey(now):
            self.call_at, self._pause = inf, FIRST_CALL_SECONDS
        elif self.settings and self.call_at == inf:
            self.call_at = now
        if path and not path.mtu_discovery.is_searching and self._mtu() != self._told_mtu:
            self._told_mtu = path.mtu_discovery.size + path.address.header_bytes
            self._output.emit(PathIsNarrow(self._peer, str(self), self._told_mtu))

    def status(self, now: float) -> dict[str, Any]:
        return {
            "up": self.is_up,
            "for_seconds": round(now - self.changed_at, 3),
            "remote": self._remote(),
            "interface": self.interface or None,
            "metered": self.is_metered,
            "mtu": self._mtu(),
            "trouble": None if self.is_up else "no answer",
            **self.stats.status(now),
        }

    def _mtu(self) -> int | None:
        return self.path.mtu_discovery.size + self.path.address.header_bytes if self.path else None

    def _remote(self) -> str:
        return self.address.endpoint()
