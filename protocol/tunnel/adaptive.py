"""`adaptive`: each path at its own pace, the quickest first, with the repair that it calls for."""

from collections import deque
from math import inf

from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.congestion.delay_spread import DelaySpreadLimit
from ferryd.scheduler.queueing.access_class import BEST_EFFORT

from . import frames
from .loss_detection import Transmission
from .path import Path, usable_paths
from .proactive_fec import SMALL_BYTES, ProactiveFec
from .send_buffer import Segment, SendBuffer
from .sender import TunnelSender

MIN_BURST_BYTES = 8000
_SOURCE_OVERHEAD_BYTES = OVERHEAD_BYTES + frames.SOURCE_BYTES
OVERDRAFT_BYTES = 3000
"""Small segments may exceed the quickest path's window by this much, and not take a slow one."""
RESEND_LEEWAY_SECONDS = 0.02
"""A flow stands waiting for a lost segment, so that takes no path that is slower by more."""
STUCK_SECONDS = 1.0
STUCK_TIMEOUTS = 4
"""A repair can arrive and yet be of no use. So the oldest segment goes again after both."""


class AdaptiveSender(TunnelSender):
    def __init__(self, send_buffer: SendBuffer, paths: list[Path]) -> None:
        super().__init__(send_buffer, paths)
        self._fec = ProactiveFec(send_buffer)
        self._reach = DelaySpreadLimit()
        self._lost: deque[tuple[Segment, object]] = deque()  # and the path that lost each
        self._now = 0.0
        self._oldest: Segment | None = None
        self._oldest_since = 0.0
        self._ranked: list[Path] = []  # the sound ones, quickest first
        self._near: list[Path] = []  # those of them that packets may take
        self._room = self._bulk_room = 0.0  # bytes

    def prepare(self, now: float) -> None:
        self._now = now
        self._ranked = ranked = sorted(usable_paths(self._paths), key=_delay)
        self._near = self._within_reach()
        rooms = [path.congestion.room(now, path.sent_datagrams.in_flight) for path in ranked]
        if self._send_buffer.is_full():
            rooms.clear()
        owed = len(self._lost) * self._send_buffer.segment_bytes
        self._room, self._bulk_room = sum(rooms[: len(self._near)]) - owed, sum(rooms) - owed

    def has_room(self) -> bool:
        return self._send_buffer.interactive.size < self._room

    def has_bulk_room(self) -> bool:
        """As on a radio link, some bulk may always wait, lest packets get its turns."""
        send_buffer = self._send_buffer
        reserve = ACK_EVERY * send_buffer.segment_bytes * self.link_share.is_contended
        staged = send_buffer.interactive.size + send_buffer.bulk.size
        return send_buffer.bulk.size <= reserve or staged < self._bulk_room

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        self._send_buffer.submit(topic, body, packet, is_bulk=is_bulk)
        if packet:
            waited = self._now - packet.queued_at
            self._reach.waited(waited, is_relayed=packet.hops > 0)
            if self._ranked and waited > (rtt := self._ranked[0].congestion.base_rtt) / 2:
                self._fec.backlogged_until = self._now + rtt

    def resolved(self, transmissions: list[Transmission]) -> None:
        self._send_buffer.arrived(
            [
                transmission.segment
                for transmission in transmissions
                if transmission.segment and not transmission.parts
            ]
        )
        for transmission in [transmission for transmission in transmissions if transmission.parts]:
            lost = transmission.stands_in_for if transmission.is_repair else transmission.segment
            if lost and not lost.has_arrived and not self._fec.find_stand_in(lost):
                self._lost.append((lost, transmission.path))

    def flush(self, now: float) -> float:
        if not self._ranked:
            return inf
        was_full = self._room > 0 and not self.has_room()
        self._watch_oldest(now)
        self._resend(now)
        self._send_new(now)
        is_idle = self._is_open(now, self._ranked[0]) and not was_full
        self._reach.note(now, is_idle=is_idle)
        deadline = self._fec.guard(now, self._ranked)
        for path in self._ranked:
            if (
                path.sent_datagrams.in_flight < path.congestion.window
                and path.congestion.paced_until > now
            ):
                deadline = min(deadline, path.congestion.paced_until)
            elif was_full and path in self._near and self._is_open(now, path):
                deadline = now  # small packets took less than we allowed for
        return deadline

    def _watch_oldest(self, now: float) -> None:
        oldest, waited = (
            self._send_buffer.segments.get(self._send_buffer.floor),
            now - self._oldest_since,
        )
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
                path.stats.resent_bytes += len(segment.data)
                path.send_segment(now, segment)
                self._fec.resent(now, path, segment)
            self._lost.popleft()

    def _send_new(self, now: float) -> None:
        send_buffer, quickest = self._send_buffer, self._ranked[0]
        while send_buffer.spare_segments and (
            send_buffer.interactive.size or send_buffer.bulk.size
        ):
            if path := self._first_open(now, self._near):
                if self._fec.send_ahead(now, path):
                    continue
                if path is quickest and self._may_burst(now, path):
                    self._burst(now, path)
                    continue
                stage = self._next_stage()
            elif send_buffer.bulk.size and (path := self._first_open(now, self._ranked)):
                stage = send_buffer.bulk
            else:
                return
            segment = send_buffer.cut(stage, send_buffer.segment_bytes)
            overdraft = quickest.sent_datagrams.in_flight - quickest.congestion.window
            if len(segment.data) <= SMALL_BYTES and overdraft < OVERDRAFT_BYTES:
                path = quickest
            path.send_segment(now, segment)
            self._fec.sent(now, path, segment)

    def _may_burst(self, now: float, path: Path) -> bool:
        """On a fast path that needs no repair, one segment's fate does not depend on the last's."""
        send_buffer, congestion = self._send_buffer, path.congestion
        return (
            send_buffer.interactive.size + send_buffer.bulk.size >= MIN_BURST_BYTES
            and congestion.room(now, path.sent_datagrams.in_flight) >= MIN_BURST_BYTES
            and not congestion.losses.tail_repairs()
        )

    def _burst(self, now: float, path: Path) -> None:
        send_buffer, room = (
            self._send_buffer,
            path.congestion.room(now, path.sent_datagrams.in_flight),
        )
        interactive, bulk, limit = (
            send_buffer.interactive,
            send_buffer.bulk,
            send_buffer.segment_bytes,
        )
        segments = []
        for _ in range(send_buffer.spare_segments):
            if room <= 0 or not (interactive.size or bulk.size):
                break
            segments.append(
                segment := send_buffer.cut(self._next_stage() if bulk.size else interactive, limit)
            )
            room -= len(segment.data) + _SOURCE_OVERHEAD_BYTES
        path.send_burst(now, segments)
        self._fec.keep(segments)

    def _within_reach(self) -> list[Path]:
        if len(ranked := self._ranked) < 2:
            return ranked
        lags = [_delay(path) - _delay(ranked[0]) for path in ranked]
        quickest = ranked[0].congestion
        # Its own losses hold a flow up for a round trip, so a shorter lag is no further harm.
        allowance = quickest.base_rtt * quickest.losses.is_lossy
        return ranked[: self._reach.count(lags, allowance)]

    def _first_open(self, now: float, paths: list[Path]) -> Path | None:
        for path in paths:
            if self._is_open(now, path):
                return path
        return None

    @staticmethod
    def _is_open(now: float, path: Path) -> bool:
        congestion = path.congestion
        return path.sent_datagrams.in_flight < congestion.window and congestion.paced_until <= now


def _delay(path: Path) -> float:
    """One way, with no queue; and a round trip more, for the share that must be sent again."""
    congestion = path.congestion
    return congestion.base_rtt * (0.5 + congestion.losses.steady)
