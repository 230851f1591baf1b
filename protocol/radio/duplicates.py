"""Detects one node name in two places: two interfaces of a node on our LAN, or two nodes.

Each of the two would end the other's link, many times a second. Once a duplicate is detected, the
link stays with whichever has it, for as long as that one answers.

A *boot* is the random instance id that a daemon picks each time it starts. A node's *beacons*
(discovery hellos) have rising serial numbers, and list its sessions by *marks*, which are short
ids.
"""

from typing import NamedTuple, TypeVar

from ferryd.protocol.common.events import HeardTwice, NameUsedTwice
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Peer

from .beacon import Beacon, session_mark
from .session_link import SessionLink

MAX_REMEMBERED = 64
"""The most ended links, and the most duplicates, that one interface remembers. That is one for each
neighbour that an interface can have."""
DUPLICATE_TIMEOUT_SECONDS = 150.0
"""A duplicate that is not heard for this long has gone. It is over twice the longest beacon
interval, unless the budget for control traffic makes that longer."""

_Value = TypeVar("_Value")


class _EndedLink(NamedTuple):
    """A link that we ended because the neighbour seemed to have forgotten it or restarted."""

    mark: bytes | None  # the mark of the link's session; None if another boot took its place
    serial: int  # only beacons after this serial can show that the link was still alive


class DuplicateDetector:
    def __init__(self, interface: str, output: OutputBuffer, budget: ControlBudget) -> None:
        self._budget = budget
        self._interface = interface
        self._output = output
        self._ended: dict[bytes, _EndedLink] = {}  # by the neighbour's boot
        # When each known duplicate will be forgotten. The key is the boot for a node heard on two
        # of its interfaces, and the node id for two nodes that share a name.
        self._duplicate_until: dict[bytes, float] = {}

    @property
    def _timeout(self) -> float:
        return max(DUPLICATE_TIMEOUT_SECONDS, self._budget.silence_seconds(0.0))

    def note_unlisted(self, link: SessionLink, beacon: Beacon) -> None:
        """Record a link that is ending because this beacon does not list its session."""
        ended = _EndedLink(session_mark(link.session.remote_index), beacon.serial)
        _put_bounded(self._ended, link.peer.boot, ended)

    def note_replaced(self, link: SessionLink) -> None:
        """Record a link that is ending because another boot with the same name has appeared."""
        _put_bounded(self._ended, link.peer.boot, _EndedLink(None, link.beacon_serial))

    def note_beacon(self, now: float, beacon: Beacon) -> None:
        """Record a duplicate if this beacon shows that the far end of a link that we ended is still
        alive."""
        peer = beacon.peer
        ended = self._ended.get(peer.boot)
        if ended and beacon.serial > ended.serial and ended.mark in (None, *beacon.sessions):
            del self._ended[peer.boot]
            key = peer.boot if ended.mark else peer.id
            _put_bounded(self._duplicate_until, key, now + self._timeout)

    def should_ignore(self, now: float, link: SessionLink, sender: Peer) -> bool:
        """Is this sender, whose beacon or handshake initiation would end the link, a known
        duplicate?

        If so, the problem is reported, and the duplicate is remembered for longer.
        """
        is_other_boot = sender.boot != link.peer.boot
        key = sender.id if is_other_boot else sender.boot
        if now >= self._duplicate_until.get(key, now):
            return False
        self._duplicate_until[key] = now + self._timeout
        name = sender.name
        problem = NameUsedTwice(name) if is_other_boot else HeardTwice(name, self._interface)
        self._output.report_problem(now, problem, self._interface)
        return True


def _put_bounded(table: dict[bytes, _Value], key: bytes, value: _Value) -> None:
    """Insert as the newest entry, and evict the oldest if the table is full."""
    table.pop(key, None)
    if len(table) >= MAX_REMEMBERED:
        del table[next(iter(table))]
    table[key] = value
