"""Works out why an interface has no link, for the log and for status.

A *beacon* is a neighbour-discovery hello, encrypted under a pre-shared network key. It is
*readable* if one of our keys decrypts it. A *boot* is the instance id of the daemon that sent it.
"""

from math import inf
from typing import NamedTuple

from ferryd.protocol.common import events
from ferryd.protocol.common.events import NoLinkReason, ProblemEvent
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Peer

SILENCE_SECONDS = 10.0
"""After this long without a beacon, a node is taken to have left. A node that hears us sends more
than three beacons in that time. Where beacons are rarer, the time is SILENT_BEACONS intervals."""
SILENT_BEACONS = 3
"""How many of our own beacon intervals count as silence, if that is longer than SILENCE_SECONDS."""
SECOND_COPY_SECONDS = 0.2
"""How long to wait for a readable copy of an unreadable beacon before reporting a wrong key. A node
with two keys sends each beacon under both, one right after the other."""


class _UnreadableBeacon(NamedTuple):
    """A beacon that none of our keys decrypts, and whose readable copy may still come."""

    boot: bytes
    sender: str
    heard_at: float


class Diagnosis:
    """Remembers the latest obstacle to a link on one interface, and reports it as a problem."""

    def __init__(self, now: float, interface: str, output: OutputBuffer) -> None:
        self._interface = interface
        self._output = output
        self._report_silence_at = now + SILENCE_SECONDS
        self._silence_seconds = SILENCE_SECONDS
        self._trouble = NoLinkReason.SILENCE
        self._copy_seconds = SECOND_COPY_SECONDS  # longer on a slow channel
        self._heard_at = -inf
        self._unreadable: _UnreadableBeacon | None = None
        # The sender's boot and the arrival time of the last readable beacon.
        self._read_boot, self._read_at = b"", -inf

    def trouble(self, now: float) -> NoLinkReason:
        """The latest reason for having no link, or SILENCE if nothing has been heard lately."""
        is_recent = now - self._heard_at < self._silence_seconds
        return self._trouble if is_recent else NoLinkReason.SILENCE

    @property
    def due_at(self) -> float:
        """When to call `report_due_problems`."""
        heard_at = self._unreadable.heard_at if self._unreadable else inf
        return min(heard_at + self._copy_seconds, self._report_silence_at)

    def note_pace(self, beacon_interval: float, beacon_airtime: float) -> None:
        self._silence_seconds = max(SILENCE_SECONDS, SILENT_BEACONS * beacon_interval)
        self._copy_seconds = SECOND_COPY_SECONDS + 2 * beacon_airtime

    def report_due_problems(self, now: float) -> None:
        """Report a wrong key or a silent interface, once the wait for a beacon has run out."""
        if (unreadable := self._unreadable) and now >= unreadable.heard_at + self._copy_seconds:
            self._unreadable = None
            self._set_trouble(
                now, NoLinkReason.WRONG_KEY, events.WrongKey(self._interface, unreadable.sender)
            )
        if now >= self._report_silence_at:
            self._report_silence_at = inf
            self._output.emit(events.NoBeaconHeard(self._interface, SILENCE_SECONDS))

    def note_linked(self) -> None:
        self._report_silence_at, self._heard_at = inf, -inf

    def note_readable(self, now: float, boot: bytes) -> None:
        self._read_boot, self._read_at = boot, now
        if self._unreadable and self._unreadable.boot == boot:
            self._unreadable = None

    def is_second_copy(self, now: float, boot: bytes) -> bool:
        """Has a readable beacon just come from this boot? If so, an unreadable one is only a copy
        under the sender's other key."""
        return boot == self._read_boot and now - self._read_at < self._copy_seconds

    def note_unreadable(self, now: float, boot: bytes, sender: str) -> None:
        self._unreadable = self._unreadable or _UnreadableBeacon(boot, sender, now)

    def note_other_version(self, now: float, sender: str, version: int) -> None:
        problem = events.OtherVersion(self._interface, sender, version)
        self._set_trouble(now, NoLinkReason.OTHER_VERSION, problem)

    def note_same_name(self, now: float, peer: Peer) -> None:
        self._set_trouble(now, NoLinkReason.SAME_NAME, None)
        self._output.report_problem(now, events.NameUsedTwice(peer.name))

    def note_wrong_role(self, now: float, peer: Peer, *, is_new: bool) -> None:
        problem = events.RolesDoNotLink(peer.name, self._interface, peer.role)
        self._set_trouble(now, NoLinkReason.ROLES, problem if is_new else None)

    def note_garbled(self, now: float) -> None:
        """Record that a serial port has had a frame's worth of bytes, and no frame among them."""
        if self.trouble(now) in (NoLinkReason.SILENCE, NoLinkReason.GARBLED):
            self._set_trouble(now, NoLinkReason.GARBLED, events.OnlyNoise(self._interface))

    def note_left_to_sibling(self, now: float) -> None:
        self._set_trouble(now, NoLinkReason.SAME_LAN, None)

    def note_refused(self, now: float) -> None:
        self._set_trouble(now, NoLinkReason.REFUSED, None)

    def note_reply(self, now: float, peer: Peer, *, is_unresponsive: bool) -> None:
        """Record that we are replying to a beacon, and so that a handshake is outstanding."""
        problem = events.NoAnswer(peer.name, self._interface)
        self._set_trouble(now, NoLinkReason.NO_ANSWER, problem if is_unresponsive else None)

    def _set_trouble(self, now: float, trouble: NoLinkReason, problem: ProblemEvent | None) -> None:
        self._report_silence_at = inf
        self._trouble, self._heard_at = trouble, now
        if problem:
            self._output.report_problem(now, problem, self._interface, self._silence_seconds)
