"""The repairs that `adaptive` sends before it knows of a loss.

*Ahead*: amid a stream, as many as the steady loss will call for. *Guards*: just after the latest
segments, so that the tail of a burst need not wait a round trip; these take only spare capacity.
"""

from collections import deque
from math import inf

from ferryd.gf import Encoder

from . import frames
from .frames import SEEDS
from .ledger import Load
from .outflow import Outflow, Segment
from .path import Path

LONGEST_RUN = 256
"""That a repair combines. A longer one is of use more often, but costs more to make."""
GUARD_SECONDS = 0.004
"""From a segment to its first guard, and from one to the next."""
SMALL_BYTES = 400
"""With no capacity to spare, segments up to this size are guarded by copies all the same..."""
COPY_SHARE = 0.02
"""...up to this share of the bytes sent."""
_MOST_COPY_BYTES = 8 * SMALL_BYTES


class Mender:
    def __init__(self, outflow: Outflow) -> None:
        self._outflow = outflow
        self._encoder = Encoder()
        self._seed = 0
        self._out: dict[Load, None] = {}  # oldest first
        self._owed = 0.0  # repairs ahead
        self._guards = 0
        self._guard_at = inf
        self._last_path: Path | None = None
        self._small: deque[tuple[Segment, int]] = deque(maxlen=4)  # and the guards that each lacks
        self._copy_bytes = 0.0  # that may be spent

    def sent(self, now: float, path: Path, segment: Segment, *, is_prompt: bool) -> None:
        """A segment has gone for the first time."""
        self._encoder.add(segment.data)
        self._encoder.forget(self._outflow.floor)
        losses = path.congestion.losses
        if is_prompt:  # a file is in no hurry, and what is sent again is never wasted
            self._owed = min(self._owed + losses.steady / (1 - losses.steady), 2.0)
        if is_prompt and (guards := losses.guards()):
            self._guards, self._last_path = guards, path
            self._guard_at = min(self._guard_at, now + GUARD_SECONDS)
            if len(segment.data) <= SMALL_BYTES:
                self._small.append((segment, guards))
        self._copy_bytes = min(self._copy_bytes + COPY_SHARE * len(segment.data), _MOST_COPY_BYTES)

    def send_ahead(self, now: float, path: Path) -> bool:
        """Returns whether one was due."""
        if self._owed < 1:
            return False
        self._send_repair(now, path)
        return True

    def guard(self, now: float, paths: list[Path], *, is_busy: bool) -> float:
        """Returns when to be called again."""
        if now >= self._guard_at:
            self._guards -= 1
            self._guard_at = now + GUARD_SECONDS if self._guards else inf
            # Another path than the last, since fades strike paths and not packets.
            free = sorted(
                (p for p in paths if not p.is_metered), key=lambda p: p is self._last_path
            )
            spare = (p for p in free if p.congestion.has_spare(now, p.ledger.in_flight))
            small = [(each, lacks) for each, lacks in self._small if not each.is_covered]
            if not is_busy and (path := next(spare, None)):
                self._send_repair(now, path)
            elif free:
                for segment, _ in small:
                    self._send_copy(now, free[0], segment)
            self._small.clear()
            self._small += [(segment, lacks - 1) for segment, lacks in small if lacks > 1]
        return self._guard_at

    def find_stand_in(self, segment: Segment) -> bool:
        """Is a repair on its way that will do for this lost segment, and is not yet counted on?"""
        for load in self._out:
            if not load.stands_in_for and 0 <= segment.number - load.first < load.length:
                load.stands_in_for = segment
                return True
        return False

    def resolved(self, load: Load) -> None:
        self._out.pop(load, None)

    def _send_repair(self, now: float, path: Path) -> None:
        outflow = self._outflow
        self._owed = max(self._owed - 1, 0.0)
        first = max(outflow.floor, outflow.end - LONGEST_RUN)
        if first < outflow.end:
            self._seed = (self._seed + 1) % SEEDS
            (repair,) = self._encoder.repairs([self._seed], first)
            load = Load(first, repair.count, is_repair=True)
            self._dispatch(now, path, frames.encode_repair(repair), load)

    def _send_copy(self, now: float, path: Path, segment: Segment) -> None:
        if self._copy_bytes >= len(segment.data):
            self._copy_bytes -= len(segment.data)
            load = Load(segment.number, segment=segment, is_repair=True)
            self._dispatch(now, path, frames.encode_source(segment.number, segment.data), load)

    def _dispatch(self, now: float, path: Path, payload: bytes, load: Load) -> None:
        self._out[load], self._last_path = None, path
        path.send(now, payload, load)
