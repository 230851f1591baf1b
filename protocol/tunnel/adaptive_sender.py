"""The sender of `adaptive` mode: multipath scheduling, lowest delay first, and retransmission.

The sender carries IP *packets* and file data (*bulk*) in *segments*, each of which fills at most
one datagram. A *repair* is an FEC packet that can replace a lost segment.
"""

from collections import deque
from math import inf

from ferryd.protocol.link.arq_receiver import ACK_EVERY
from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.congestion.delay_spread import DelaySpreadLimit
from ferryd.scheduler.queueing.access_class import BEST_EFFORT

from . import frames
from .base_sender import TunnelSender
from .loss_detection import Transmission
from .path import Path, usable_paths
from .proactive_fec import SMALL_BYTES, ProactiveFec
from .send_buffer import Segment, SendBuffer

MIN_BURST_BYTES = 8000
"""Segments are sent as a burst only if this much is queued and may be sent: about six datagrams. A
smaller burst would save too little work to pay for setting it up."""
_SOURCE_OVERHEAD_BYTES = OVERHEAD_BYTES + frames.SOURCE_BYTES
"""Bytes that a datagram adds to the segment that it carries."""
CWND_EXCESS_BYTES = 3000
"""Small segments may exceed the fastest path's cwnd by this much, about two datagrams, rather than
take a slower path. That adds little to the fastest path's queue."""
RETRANSMIT_SLACK_SECONDS = 0.02
"""A retransmission may take a path that is at most this much slower than the best path available to
it. The lost segment blocks its flow, so a short wait for the best path beats a much slower path."""
STUCK_SECONDS = 1.0
"""The oldest unacknowledged segment counts as stuck, and is retransmitted, after this long, since a
repair can arrive and yet fail to recover it. The wait is long so that normal recovery comes
first."""
STUCK_TIMEOUTS = 4
"""A segment counts as stuck only after this many retransmission timeouts of the slowest path, so
that a long RTT does not cause needless retransmissions."""


class AdaptiveSender(TunnelSender):
    """Chooses a path for each segment, within each path's cwnd and pacing."""

    def __init__(self, send_buffer: SendBuffer, paths: list[Path]) -> None:
        super().__init__(send_buffer, paths)
        self._fec = ProactiveFec(send_buffer)
        self._spread_limit = DelaySpreadLimit()
        # Segments to retransmit, each with the path that lost it, if known.
        self._lost: deque[tuple[Segment, object]] = deque()
        self._now = 0.0
        # Until this time, packets count as backlogged, so no capacity is spare for tail repairs.
        self._backlogged_until = -inf
        self._oldest: Segment | None = None  # the first segment that the peer lacks
        self._oldest_since = 0.0
        self._ranked: list[Path] = []  # the usable paths, fastest first
        # The usable paths that are fast enough for packets; files may take any.
        self._eligible: list[Path] = []
        # Bytes that may be sent now: on the paths that packets may take, and on all usable paths.
        self._room = self._bulk_room = 0.0

    def prepare(self, now: float) -> None:
        self._now = now
        self._ranked = ranked = sorted(usable_paths(self._paths), key=_delay)
        self._eligible = self._eligible_paths()
        rooms = [
            path.congestion.sendable_bytes(now, path.sent_datagrams.in_flight) for path in ranked
        ]
        if self._send_buffer.is_full():
            rooms.clear()
        lost_bytes = len(self._lost) * self._send_buffer.segment_bytes
        self._room = sum(rooms[: len(self._eligible)]) - lost_bytes
        self._bulk_room = sum(rooms) - lost_bytes

    def has_room(self) -> bool:
        return self._send_buffer.interactive.size < self._room

    def has_bulk_room(self) -> bool:
        """Return whether routing may submit more file data.

        A little file data may always queue, even if the paths are full. Otherwise packets would
        take the files' share of the link.
        """
        send_buffer = self._send_buffer
        reserve = ACK_EVERY * send_buffer.segment_bytes * self.link_share.is_contended
        queued = send_buffer.interactive.size + send_buffer.bulk.size
        return send_buffer.bulk.size <= reserve or queued < self._bulk_room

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
            self._spread_limit.note_wait(waited, is_relayed=packet.hops > 0)
            if self._ranked and waited > (rtt := self._ranked[0].congestion.base_rtt) / 2:
                self._backlogged_until = self._now + rtt

    def resolved(self, transmissions: list[Transmission]) -> None:
        """Mark the segments that arrived, and queue each lost one that no repair will recover."""
        self._send_buffer.arrived(
            [each.segment for each in transmissions if each.segment and not each.unacked_parts]
        )
        for transmission in [each for each in transmissions if each.unacked_parts]:
            lost = transmission.recovers if transmission.is_repair else transmission.segment
            if lost and not lost.has_arrived and not self._fec.assign_repair(lost):
                self._lost.append((lost, transmission.path))

    def flush(self, now: float) -> float:
        if not self._ranked:
            return inf
        was_full = self._room > 0 and not self.has_room()
        self._check_stuck(now)
        self._retransmit(now)
        self._send_new(now)
        is_idle = self._is_ready(now, self._ranked[0]) and not was_full
        self._spread_limit.update(now, is_idle=is_idle)
        is_backlogged = now < self._backlogged_until
        deadline = self._fec.send_tail_repair(now, self._ranked, is_backlogged=is_backlogged)
        for path in self._ranked:
            congestion = path.congestion
            if path.sent_datagrams.in_flight < congestion.cwnd and congestion.paced_until > now:
                deadline = min(deadline, congestion.paced_until)
            elif was_full and path in self._eligible and self._is_ready(now, path):
                # Routing filled the send queue to its limit, but this path can take more: poll
                # again.
                deadline = now
        return deadline

    def _check_stuck(self, now: float) -> None:
        """Queue the oldest segment for retransmission if the peer has lacked it for too long."""
        oldest = self._send_buffer.segments.get(self._send_buffer.floor)
        waited = now - self._oldest_since
        if oldest is not self._oldest:
            self._oldest, self._oldest_since = oldest, now
        elif oldest and waited > STUCK_SECONDS and not self._lost:
            timeout = max(path.rtt.timeout for path in self._ranked)
            if waited > STUCK_TIMEOUTS * timeout:
                self._lost.append((oldest, None))
                self._oldest_since = now

    def _retransmit(self, now: float) -> None:
        """Retransmit each lost segment, avoiding the path that lost it, which may be in a fade."""
        while self._lost:
            segment, lost_on = self._lost[0]
            if not segment.has_arrived:
                others = [path for path in self._eligible if path is not lost_on] or self._eligible
                max_delay = _delay(others[0]) + RETRANSMIT_SLACK_SECONDS
                fast_enough = [path for path in others if _delay(path) <= max_delay]
                if not (path := self._first_ready(now, fast_enough)):
                    return
                segment.losses += 1
                path.count_retransmission(segment)
                path.send_segment(now, segment)
                self._fec.resent(now, path, segment)
            self._lost.popleft()

    def _send_new(self, now: float) -> None:
        """Send new segments, and any proactive repairs that fall due, while a path is ready."""
        send_buffer, fastest = self._send_buffer, self._ranked[0]
        while send_buffer.spare_segments and (
            send_buffer.interactive.size or send_buffer.bulk.size
        ):
            if path := self._first_ready(now, self._eligible):
                if self._fec.send_proactive_repair(now, path):
                    continue
                if path is fastest and self._may_burst(now, path):
                    self._send_burst(now, path)
                    continue
                queue = self._next_queue()
            elif send_buffer.bulk.size and (path := self._first_ready(now, self._ranked)):
                queue = send_buffer.bulk
            else:
                return
            segment = send_buffer.make_segment(queue, send_buffer.segment_bytes)
            excess = fastest.sent_datagrams.in_flight - fastest.congestion.cwnd
            if len(segment.data) <= SMALL_BYTES and excess < CWND_EXCESS_BYTES:
                path = fastest
            path.send_segment(now, segment)
            self._fec.sent(now, path, segment)

    def _may_burst(self, now: float, path: Path) -> bool:
        """Return whether enough is queued for a burst, on a path clean enough to need no FEC."""
        send_buffer, congestion = self._send_buffer, path.congestion
        return (
            send_buffer.interactive.size + send_buffer.bulk.size >= MIN_BURST_BYTES
            and congestion.sendable_bytes(now, path.sent_datagrams.in_flight) >= MIN_BURST_BYTES
            and not congestion.losses.tail_repairs()
        )

    def _send_burst(self, now: float, path: Path) -> None:
        """Send as many segments as the cwnd and pacing allow, in one batch."""
        send_buffer = self._send_buffer
        room = path.congestion.sendable_bytes(now, path.sent_datagrams.in_flight)
        interactive, bulk = send_buffer.interactive, send_buffer.bulk
        limit = send_buffer.segment_bytes
        segments = []
        for _ in range(send_buffer.spare_segments):
            if room <= 0 or not (interactive.size or bulk.size):
                break
            queue = self._next_queue() if bulk.size else interactive
            segments.append(segment := send_buffer.make_segment(queue, limit))
            room -= len(segment.data) + _SOURCE_OVERHEAD_BYTES
        path.send_burst(now, segments)
        self._fec.add_segments(segments)

    def _eligible_paths(self) -> list[Path]:
        """Return the paths whose delay is close enough to the fastest path's to carry packets."""
        if len(ranked := self._ranked) < 2:
            return ranked
        extra_delays = [_delay(path) - _delay(ranked[0]) for path in ranked]
        fastest = ranked[0].congestion
        # A loss on the fastest path blocks a flow for an RTT, so if that path is lossy, an extra
        # delay of up to one RTT does no further harm.
        allowance = fastest.base_rtt * fastest.losses.is_lossy
        return ranked[: self._spread_limit.count_paths(extra_delays, allowance)]

    def _first_ready(self, now: float, paths: list[Path]) -> Path | None:
        for path in paths:
            if self._is_ready(now, path):
                return path
        return None

    @staticmethod
    def _is_ready(now: float, path: Path) -> bool:
        """Return whether the path's cwnd and pacing allow a datagram now."""
        congestion = path.congestion
        return path.sent_datagrams.in_flight < congestion.cwnd and congestion.paced_until <= now


def _delay(path: Path) -> float:
    """Return a path's expected one-way delay: half its base RTT, plus loss rate times base RTT."""
    congestion = path.congestion
    return congestion.base_rtt * (0.5 + congestion.losses.steady)
