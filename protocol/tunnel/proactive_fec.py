"""The repairs that `adaptive` sends before it knows of a loss.

*Ahead*: one for each stretch of segments in which the steady loss will claim one. The stretches do
not overlap, or each loss would be tied to the next, and none be solved until all were.

*Guards*: combinations of the latest segments, as many as there is spare capacity for. They save the
tail of a burst, or the victims of a fade, from waiting a round trip. Nothing is counted on them.
"""

from collections import deque
from math import inf

from ferryd.gf import Encoder

from . import frames
from .frames import SEEDS
from .loss_detection import Transmission
from .path import Path
from .send_buffer import Segment, SendBuffer

MAX_RUN = 256
"""That a repair combines. A longer one is of use more often, but costs more to make."""
MAX_AHEAD = 256
"""That are remembered, for a lost segment to count on."""
FIRST_GUARD_SECONDS = 0.003
GUARD_SECONDS = 0.002
"""From a segment to its first guard, and from one to the next. That bounds their cost in work."""
MAX_GUARDS_OWED = 128
TAIL_SECONDS = 0.008
"""Of TCP's ACKs only the last matters. It is copied when no other follows for this long."""
SMALL_BYTES = 400
"""With no capacity to spare, segments up to this size are guarded by copies all the same..."""
COPY_SHARE = 0.02
"""...up to this share of the bytes sent."""
_MAX_COPY_BYTES = 8 * SMALL_BYTES


class ProactiveFec:
    def __init__(self, send_buffer: SendBuffer) -> None:
        self.backlogged_until = -inf  # nothing is spare, though a slow path's window has gaps
        self._send_buffer = send_buffer
        self._encoder = Encoder()
        self._seed = 0
        self._ahead: deque[Transmission] = deque(maxlen=MAX_AHEAD)
        self._stretch_from = 0
        self._stretch_losses = 0.0  # to be expected
        self._guards = 0
        self._guard_at = inf
        self._last_path: Path | None = None
        self._small: deque[tuple[Segment, int]] = deque(maxlen=4)  # and the copies that each lacks
        self._resent: deque[tuple[Segment, Path]] = deque(maxlen=MAX_GUARDS_OWED)
        self._tail: Segment | None = None
        self._tail_at = inf
        self._copy_bytes = 0.0  # that may be spent

    def keep(self, segments: list[Segment]) -> None:
        """These have gone for the first time, and call for no repair of their own."""
        size = 0
        for segment in segments:
            self._encoder.add(segment.data)
            size += len(segment.data)
        self._encoder.forget(self._send_buffer.floor)
        self._copy_bytes = min(self._copy_bytes + COPY_SHARE * size, _MAX_COPY_BYTES)

    def sent(self, now: float, path: Path, segment: Segment) -> None:
        """A segment has gone for the first time."""
        self.keep([segment])
        losses = path.congestion.losses
        if segment.is_pressing and (guards := losses.tail_repairs()):
            self._stretch_losses += losses.steady / (1 - losses.steady)
            self._guards, self._last_path = min(self._guards + guards, MAX_GUARDS_OWED), path
            self._guard_at = min(self._guard_at, now + FIRST_GUARD_SECONDS)
            if len(segment.data) <= SMALL_BYTES:
                self._small.append((segment, guards))
        elif len(segment.data) <= SMALL_BYTES and losses.is_lossy:
            self._tail, self._tail_at, self._last_path = segment, now + TAIL_SECONDS, path

    def resent(self, now: float, path: Path, segment: Segment) -> None:
        if segment.is_pressing:
            self._resent.append((segment, path))
            self._guards = min(self._guards + 1, MAX_GUARDS_OWED)
            self._guard_at = min(self._guard_at, now + FIRST_GUARD_SECONDS)

    def send_ahead(self, now: float, path: Path) -> bool:
        """Returns whether one was due."""
        if self._stretch_losses < 1:
            return False
        if transmission := self._send_repair(now, path, self._stretch_from):
            self._ahead.append(transmission)
        self._stretch_from, self._stretch_losses = self._send_buffer.end, self._stretch_losses % 1
        return True

    def find_stand_in(self, segment: Segment) -> bool:
        """Is there a repair ahead for this lost segment, on which no other counts?"""
        for transmission in reversed(self._ahead):
            if transmission.first <= segment.number < transmission.first + transmission.length:
                self._ahead.remove(transmission)
                transmission.stands_in_for = segment
                return not transmission.is_lost
        return False

    def guard(self, now: float, paths: list[Path]) -> float:
        """`paths` come quickest first. Returns when to be called again."""
        if now >= min(self._guard_at, self._tail_at):
            # Another path than the last, since fades strike paths and not packets.
            free = [path for path in paths if not path.is_metered]
            free.sort(key=lambda path: path is self._last_path)
            spare = [
                path
                for path in free
                if path.congestion.has_spare(now, path.sent_datagrams.in_flight)
            ]
            if now < self.backlogged_until:
                spare.clear()
            if now >= self._tail_at:
                self._tail_at = inf
                if spare and self._tail:
                    self._send_copy(now, spare[0], self._tail)
            else:
                self._guards -= 1
                self._guard_at = now + GUARD_SECONDS if self._guards else inf
                self._send_guard(now, free, spare)
        return min(self._guard_at, self._tail_at)

    def _send_guard(self, now: float, free: list[Path], spare: list[Path]) -> None:
        idle = [
            path for path in spare if path.sent_datagrams.in_flight < path.congestion.window / 2
        ]
        while self._resent and self._resent[0][0].has_arrived:
            self._resent.popleft()
        if spare and self._resent:  # its flow stands waiting for it
            segment, used = self._resent.popleft()
            self._send_copy(now, min(spare, key=lambda path: path is used), segment)
        elif spare:  # a quick path that is in use is better left to new segments
            self._send_repair(now, idle[0] if idle else spare[-1], 0)
        for _ in range(len(self._small)):
            segment, lacks = self._small.popleft()
            if free and not idle and self._copy_bytes >= len(segment.data):
                self._copy_bytes -= len(segment.data)
                self._send_copy(now, free[0], segment)
            if lacks > 1:
                self._small.append((segment, lacks - 1))

    def _send_copy(self, now: float, path: Path, segment: Segment) -> None:
        if not segment.has_arrived:
            payload = frames.encode_source(segment.number, segment.data)
            path.send(now, payload, Transmission(segment.number, segment=segment, is_repair=True))
            self._last_path = path

    def _send_repair(self, now: float, path: Path, first: int) -> Transmission | None:
        send_buffer = self._send_buffer
        first = max(first, send_buffer.floor, send_buffer.end - MAX_RUN)
        if first == send_buffer.end:
            return None
        self._seed = (self._seed + 1) % SEEDS
        (repair,) = self._encoder.repairs([self._seed], first)
        path.send(
            now,
            frames.encode_repair(repair),
            transmission := Transmission(first, repair.count, is_repair=True),
        )
        self._last_path = path
        return transmission
