"""One name that is heard from two places: a node with two interfaces on our LAN, or two namesakes.

Each would end the link of the other, many times a second. Once that is proven, the link stays with
the one that has it, for as long as that answers.
"""

from typing import NamedTuple, TypeVar

from ferryd.protocol.common.events import HeardTwice, NameUsedTwice
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Peer

from .beacon import Beacon, session_mark
from .link import RadioLink

MAX_REMEMBERED = 64
"""Links that were ended from afar, for each interface; and as many rivals."""
RIVALRY_SECONDS = 150.0
"""A rival that is not heard for this long has gone. It is over two of the slowest beacons."""

_Value = TypeVar("_Value")


class _Ended(NamedTuple):
    mark: bytes  # of its session; empty if another boot took its place
    serial: int  # of the beacon that no longer listed it


class DuplicateDetector:
    def __init__(self, interface: str, output: OutputBuffer) -> None:
        self._interface = interface
        self._output = output
        self._ended: dict[bytes, _Ended] = {}  # by boot
        self._rival_until: dict[bytes, float] = {}  # by boot; for namesakes, by node

    def disowned(self, link: RadioLink, beacon: Beacon) -> None:
        ended = _Ended(session_mark(link.session.remote_index), beacon.serial)
        _put(self._ended, link.peer.boot, ended)

    def replaced(self, link: RadioLink) -> None:
        _put(self._ended, link.peer.boot, _Ended(b"", link.beacon_serial))

    def heard(self, now: float, beacon: Beacon) -> None:
        """The proof is a later beacon from the end of a link that we took for dead."""
        peer = beacon.peer
        ended = self._ended.get(peer.boot)
        if ended and beacon.serial > ended.serial and ended.mark in (b"", *beacon.sessions):
            del self._ended[peer.boot]
            _put(self._rival_until, peer.boot if ended.mark else peer.id, now + RIVALRY_SECONDS)

    def rebuffs(self, now: float, link: RadioLink, claimant: Peer) -> bool:
        """A beacon or greeting would end that link. Is it from a known rival?"""
        is_namesake = claimant.boot != link.peer.boot
        key = claimant.id if is_namesake else claimant.boot
        if now >= self._rival_until.get(key, now):
            return False
        self._rival_until[key] = now + RIVALRY_SECONDS
        name = claimant.name
        problem = NameUsedTwice(name) if is_namesake else HeardTwice(name, self._interface)
        self._output.report_problem(now, problem, self._interface)
        return True


def _put(table: dict[bytes, _Value], key: bytes, value: _Value) -> None:
    table.pop(key, None)
    if len(table) >= MAX_REMEMBERED:
        del table[next(iter(table))]
    table[key] = value
