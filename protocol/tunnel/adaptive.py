"""`adaptive`: each path at its own pace, the quickest first, with the repair that it calls for."""

from collections import deque
from math import inf

from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire.frames import Topic
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.congestion.delay_spread import Reach
from ferryd.scheduler.queueing.access_class import BEST_EFFORT

from . import frames
from .loss_detection import Load
from .path import Path, sound_among
from .proactive_fec import SMALL_BYTES, Mender
from .send_buffer import Outflow, Segment
from .sender import Sender

LEAST_BURST_BYTES = 8000
_SOURCE_OVERHEAD_BYTES = OVERHEAD_BYTES + frames.SOURCE_BYTES
OVERDRAFT_BYTES = 3000
"""Small segments may exceed the quickest path's window by this much, and not take a slow one."""
RESEND_LEEWAY_SECONDS = 0.02
"""A flow stands waiting for a lost segment, so that takes no path that is slower by more."""
STUCK_SECONDS = 1.0
STUCK_TIMEOUTS = 4
"""A repair can arrive and yet be of no use. So the oldest segment goes again after both."""


class Adaptive(Sender):
    def __init__(self, outflow: Outflow, paths: list[Path]) -> None:
        super().__init__(outflow, paths)
        self._mender = Mender(outflow)
        self._reach = Reach()
        self._lost: deque[tuple[Segment, object]] = deque()  # and the path that lost each
        self._now = 0.0
        self._oldest: Segment | None = None
        self._oldest_since = 0.0
        self._ranked: list[Path] = []  # the sound ones, quickest first
        self._near: list[Path] = []  # those of them that packets may take
        self._room = self._bulk_room = 0.0  # bytes

    def prepare(self, now: float) -> None:
        self._now = now
        self._ranked = ranked = sorted(sound_among(self._paths), key=_delay)
        self._near = self._within_reach()
        rooms = [path.congestion.room(now, path.ledger.in_flight) for path in ranked]
        if self._outflow.is_full():
            rooms.clear()
        owed = len(self._lost) * self._outflow.segment_bytes
        self._room, self._bulk_room = sum(rooms[: len(self._near)]) - owed, sum(rooms) - owed

    def has_room(self) -> bool:
        return self._outflow.prompt.size < self._room

    def has_bulk_room(self) -> bool:
        """As on a radio link, some bulk may always wait, lest packets get its turns."""
        outflow = self._outflow
        reserve = ACK_EVERY * outflow.segment_bytes * self.turns.has_rivals
        staged = outflow.prompt.size + outflow.bulk.size
        return outflow.bulk.size <= reserve or staged < self._bulk_room

    def submit(
        self,
        topic: Topic,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        self._outflow.submit(topic, body, packet, is_bulk=is_bulk)
        if packet:
            waited = self._now - packet.queued_at
            self._reach.waited(waited, is_relayed=packet.hops > 0)
            if self._ranked and waited > (rtt := self._ranked[0].congestion.bare_rtt) / 2:
                self._mender.backlogged_until = self._now + rtt

    def resolved(self, loads: list[Load]) -> None:
        self._outflow.arrived([load.segment for load in loads if load.segment and not load.parts])
        for load in [load for load in loads if load.parts]:
            lost = load.stands_in_for if load.is_repair else load.segment
            if lost and not lost.has_arrived and not self._mender.find_stand_in(lost):
                self._lost.append((lost, load.path))

    def flush(self, now: float) -> float:
        if not self._ranked:
            return inf
        was_full = self._room > 0 and not self.has_room()
        self._watch_oldest(now)
        self._resend(now)
        self._send_new(now)
        is_idle = self._is_open(now, self._ranked[0]) and not was_full
        self._reach.note(now, is_idle=is_idle)
        deadline = self._mender.guard(now, self._ranked)
        for path in self._ranked:
            if path.ledger.in_flight < path.congestion.window and path.congestion.paced_until > now:
                deadline = min(deadline, path.congestion.paced_until)
            elif was_full and path in self._near and self._is_open(now, path):
                deadline = now  # small packets took less than we allowed for
        return deadline

    def _watch_oldest(self, now: float) -> None:
        oldest, waited = self._outflow.segments.get(self._outflow.floor), now - self._oldest_since
        if oldest is not self._oldest:
            self._oldest, self._oldest_since = oldest, now
        elif oldest and waited > STUCK_SECONDS and not self._lost:
            timeout = max(path.rtt.timeout for path in self._ranked)
            if waited > STUCK_TIMEOUTS * timeout:
                self._lost.append((oldest, None))
                self._oldest_since = now

    def _resend(self, now: float) -> None:
        """By the quickest path but the one that lost it, which may still be in its fade."""
        while self._lost:
            segment, culprit = self._lost[0]
            if not segment.has_arrived:
                others = [path for path in self._near if path is not culprit] or self._near
                latest = _delay(others[0]) + RESEND_LEEWAY_SECONDS
                if not (path := self._first_open(now, [p for p in others if _delay(p) <= latest])):
                    return
                segment.losses += 1
                path.figures.resent_bytes += len(segment.data)
                path.send_segment(now, segment)
                self._mender.resent(now, path, segment)
            self._lost.popleft()

    def _send_new(self, now: float) -> None:
        outflow, quickest = self._outflow, self._ranked[0]
        while outflow.spare_segments and (outflow.prompt.size or outflow.bulk.size):
            if path := self._first_open(now, self._near):
                if self._mender.send_ahead(now, path):
                    continue
                if path is quickest and self._may_burst(now, path):
                    self._burst(now, path)
                    continue
                stage = self._next_stage()
            elif outflow.bulk.size and (path := self._first_open(now, self._ranked)):
                stage = outflow.bulk
            else:
                return
            segment = outflow.cut(stage, outflow.segment_bytes)
            overdraft = quickest.ledger.in_flight - quickest.congestion.window
            if len(segment.data) <= SMALL_BYTES and overdraft < OVERDRAFT_BYTES:
                path = quickest
            path.send_segment(now, segment)
            self._mender.sent(now, path, segment)

    def _may_burst(self, now: float, path: Path) -> bool:
        """On a fast path that needs no repair, one segment's fate does not depend on the last's."""
        outflow, congestion = self._outflow, path.congestion
        return (
            outflow.prompt.size + outflow.bulk.size >= LEAST_BURST_BYTES
            and congestion.room(now, path.ledger.in_flight) >= LEAST_BURST_BYTES
            and not congestion.losses.guards()
        )

    def _burst(self, now: float, path: Path) -> None:
        outflow, room = self._outflow, path.congestion.room(now, path.ledger.in_flight)
        prompt, bulk, limit = outflow.prompt, outflow.bulk, outflow.segment_bytes
        segments = []
        for _ in range(outflow.spare_segments):
            if room <= 0 or not (prompt.size or bulk.size):
                break
            segments.append(
                segment := outflow.cut(self._next_stage() if bulk.size else prompt, limit)
            )
            room -= len(segment.data) + _SOURCE_OVERHEAD_BYTES
        path.send_burst(now, segments)
        self._mender.keep(segments)

    def _within_reach(self) -> list[Path]:
        if len(ranked := self._ranked) < 2:
            return ranked
        lags = [_delay(path) - _delay(ranked[0]) for path in ranked]
        quickest = ranked[0].congestion
        # Its own losses hold a flow up for a round trip, so a shorter lag is no further harm.
        allowance = quickest.bare_rtt * quickest.losses.is_lossy
        return ranked[: self._reach.count(lags, allowance)]

    def _first_open(self, now: float, paths: list[Path]) -> Path | None:
        for path in paths:
            if self._is_open(now, path):
                return path
        return None

    @staticmethod
    def _is_open(now: float, path: Path) -> bool:
        congestion = path.congestion
        return path.ledger.in_flight < congestion.window and congestion.paced_until <= now


def _delay(path: Path) -> float:
    """One way, with no queue; and a round trip more, for the share that must be sent again."""
    congestion = path.congestion
    return congestion.bare_rtt * (0.5 + congestion.losses.steady)
