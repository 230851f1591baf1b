"""A tunnel's path across its sessions: when to call on it, and its status and events.

A *call* is the handshake initiation that starts a session. An end *lists* a path if the path is in
its own settings, and calls only on such paths. A *metered* path costs money to use.
"""

from math import inf
from typing import Any

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import CallsUnanswered, PathChanged, PathIsNarrow
from ferryd.protocol.common.settings import PathSettings
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.security.session import Secrets

from .liveness import DOWN
from .path import DEFAULT_MTU, Path
from .stats import PathStats

MIN_CALL_INTERVAL_SECONDS = 0.2
"""The wait before an unanswered call is first repeated. It is short, so that a lost call costs
little time, yet longer than most paths' RTT. Each later wait is half as long again."""
MAX_CALL_INTERVAL_SECONDS = 1.0
"""The longest interval between calls, which bounds how long a recovered path stays unused."""
MAX_METERED_CALL_INTERVAL_SECONDS = 10.0
"""The longest interval between calls on a metered path: recovery is slower, but costs less."""
CALLS_BEFORE_OTHER_KEY = 4
"""How many calls use the network key that last worked, before the other key is tried. These calls
leave time for a slow answer, since a call under a key that the peer lacks makes the peer report a
problem."""
UNANSWERED_SECONDS = 10.0
"""Calls on a new path are reported as unanswered after this long. The wait allows for a peer that
is still starting."""
ABANDON_SECONDS = 60.0
"""How long a down path is probed if only the peer lists it. Probes can revive the path after a
short outage; after a longer one, we wait for the peer's call."""


class Uplink:
    """A path that we list or that the peer has called on. Each of its sessions is a `Path`."""

    def __init__(
        self,
        now: float,
        peer: str,
        output: OutputBuffer,
        settings: PathSettings | None = None,
        number: int | None = None,
    ) -> None:
        self.settings = settings  # None if only the peer lists the path
        self.path: Path | None = None
        self.static_key = b""  # the peer's, in the latest session
        self.secrets: Secrets | None = None  # the keys of the latest session
        self.number = number  # identifies the path in our calls; kept when settings are reloaded
        self.peer_number: int | None = None  # identifies the path in the peer's calls, if any
        self.stats = PathStats()
        self.is_up = False
        self.paused_at: float | None = None  # since when a simulator has held calls and probes back
        self.changed_at = now  # when the path last went up or down
        self.call_at = now if settings else inf
        self.is_metered = bool(settings and settings.is_metered)
        self.interface = settings.interface if settings else ""
        self.address = Address(settings.host, settings.port) if settings else Address("", 0)
        self._peer = peer
        self._output = output
        self._call_interval = MIN_CALL_INTERVAL_SECONDS
        self._report_unanswered_at = now + UNANSWERED_SECONDS
        self._reported_mtu = DEFAULT_MTU
        self._last_good_key = 0  # the position in `Keys` of the network key that last worked
        self._calls = 0  # calls sent since the last session began

    def __str__(self) -> str:
        return f"{self._remote()} by {self.interface}" if self.interface else self._remote()

    def is_at(self, interface: str, sender: Address) -> bool:
        """Return whether a call came from the address that we call, so both ends list the path."""
        ours = self.settings
        return bool(
            ours and (ours.host, ours.port) == sender[:2] and ours.interface in ("", interface)
        )

    def leaves_by(self, interface: str) -> bool:
        return interface == (self.path.interface if self.path else self.interface)

    def set_paused(self, now: float, *, is_paused: bool) -> None:
        """Hold the path's calls and probes back, or let them go on."""
        if self.path:
            self.path.is_paused = is_paused
            if self.paused_at is not None:
                self.path.session.postpone_rekey(now - self.paused_at)
        self.paused_at = now if is_paused else None

    def is_abandoned(self, now: float) -> bool:
        """Return whether a path that only the peer lists has been down too long to be probed."""
        return not (self.settings or self.is_up) and now > self.changed_at + ABANDON_SECONDS

    def key_to_call_with(self, keys: Keys) -> bytes:
        """Return the network key for the next call.

        The first calls use the key that last worked. Later calls use each key in turn, since the
        peer may hold either.
        """
        return keys[
            (self._last_good_key + max(self._calls + 1 - CALLS_BEFORE_OTHER_KEY, 0)) % len(keys)
        ]

    def called(self, now: float, jitter: float) -> None:
        """Schedule the next call, with backoff. `jitter` is the fraction cut from the wait."""
        self._calls += 1
        self.call_at = now + self._call_interval * (1 - jitter)
        longest = (
            MAX_METERED_CALL_INTERVAL_SECONDS if self.is_metered else MAX_CALL_INTERVAL_SECONDS
        )
        self._call_interval = min(1.5 * self._call_interval, longest)
        if now >= self._report_unanswered_at:
            self._report_unanswered_at = inf
            self._output.emit(CallsUnanswered(self._peer, str(self)))

    def note_peer_number(self, number: int) -> None:
        self.peer_number = number

    def note_peer_metering(self, *, is_metered: bool) -> None:
        """Take the peer's setting into account: a path is metered if either end says so."""
        self.is_metered = is_metered or bool(self.settings and self.settings.is_metered)

    def connect(self, path: Path, established: Established, keys: Keys) -> None:
        secrets, self.static_key = established.secrets, established.hello.static_key
        self.path, self.secrets, self.call_at = path, secrets, inf
        self._last_good_key, self._calls = keys.index(secrets.keys.psk), 0
        self._call_interval, self._report_unanswered_at = MIN_CALL_INTERVAL_SECONDS, inf

    def disconnect(self) -> None:
        self.path = None

    def update(self, now: float, *, is_quiet: bool = False) -> None:
        """Report any change of state or MTU, and schedule a call if a new session is needed."""
        path = self.path
        is_up = bool(path and path.liveness.state is not DOWN)
        if path and not self.settings:
            self.address = path.address
        if is_up != self.is_up:
            self.is_up, self.changed_at = is_up, now
            if not is_quiet:
                self._output.emit(PathChanged(self._peer, str(self), is_up))
        if path and is_up and not path.session.needs_rekey(now):
            self.call_at, self._call_interval = inf, MIN_CALL_INTERVAL_SECONDS
        elif self.settings and self.call_at == inf:
            self.call_at = now
        if path and not path.mtu_discovery.is_searching and self._mtu() != self._reported_mtu:
            self._reported_mtu = path.mtu_discovery.size + path.address.header_bytes
            self._output.emit(PathIsNarrow(self._peer, str(self), self._reported_mtu))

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
