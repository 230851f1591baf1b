"""Measures a channel before its first link, from the echoes of beacons and greetings.

A *beacon* is a discovery hello, and a *greeting* begins a handshake. One that is unanswered may be
lost, or may be queued on a slow channel. The first calls for a quick retry and the second for
patience, and only a round trip tells them apart. So a node that wants a link repeats the serial
number that it last heard, and says how long ago that was, much as in Babel's RTT extension
(RFC 9616). Any one datagram that gets through then measures the channel.
"""

from collections import deque
from typing import NamedTuple

from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.heard_table import PROMPT_SECONDS
from ferryd.protocol.wire.rtt_echo import BOOT_MARK_BYTES, FIELD_WRAP, RttEcho

MAX_TIMED = 16
"""How many of our last datagrams can be timed. An echo is of the last one that got through."""
RESOLUTION_SECONDS = 0.001
"""The shortest round trip that an echo can show, since it counts whole milliseconds."""


class _Sent(NamedTuple):
    serial: int  # modulo FIELD_WRAP
    at: float
    size: int


class _Heard(NamedTuple):
    boot: bytes
    serial: int
    at: float


class RoundTrips:
    def __init__(self, boot: bytes, budget: ControlBudget) -> None:
        self._boot_mark = boot[:BOOT_MARK_BYTES]
        self._budget = budget
        self._sent: deque[_Sent] = deque(maxlen=MAX_TIMED)
        self._heard: _Heard | None = None  # the last datagram from a node that we want a link with

    def note_sent(self, now: float, serial: int, size: int) -> None:
        self._sent.append(_Sent(serial % FIELD_WRAP, now, size))

    def note_heard(self, now: float, boot: bytes, serial: int) -> None:
        self._heard = _Heard(boot, serial, now)

    def note_linked(self, boot: bytes) -> None:
        if self._heard and self._heard.boot == boot:
            self._heard = None

    def echo(self, now: float) -> RttEcho | None:
        """The echo to send now. There is none where the operator has given the rate, or in a crowd,
        whose many beacons show it."""
        heard = self._heard
        if not heard or self._budget.given_rate or self._budget.is_crowded:
            return None
        if (millis := int(1000 * (now - heard.at))) >= FIELD_WRAP:
            return None
        return RttEcho(heard.boot[:BOOT_MARK_BYTES], heard.serial % FIELD_WRAP, millis)

    def rate_shown(self, now: float, echo: RttEcho, size: int) -> float:
        """The least bytes a second that the channel carries, from an echo in a datagram of this
        size. It is 0 if the echo is of nothing of ours, or too late to rule out a slow or long
        channel."""
        sent = next((each for each in self._sent if each.serial == echo.serial), None)
        if not sent or echo.boot_mark != self._boot_mark:
            return 0.0
        seconds = now - sent.at - echo.held_millis / 1000
        if not -RESOLUTION_SECONDS < seconds < PROMPT_SECONDS:  # below 0, our clock has stood still
            return 0.0
        carried = sent.size + size + 2 * self._budget.header_bytes
        return carried / max(seconds, RESOLUTION_SECONDS)
