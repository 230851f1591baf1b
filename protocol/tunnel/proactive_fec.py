"""The FEC of `adaptive` mode: repair packets that are sent before any loss is known.

A *proactive repair* covers a run of segments in which the steady loss rate (the rate outside signal
fades) predicts one loss. The runs do not overlap. If they did, each loss would depend on the next,
and none could be decoded until all could.

A *tail repair* covers the latest segments, and is sent from spare capacity. It saves the end of a
burst, or the segments lost in a fade, from waiting an RTT. The sender never relies on a tail
repair: it retransmits the lost segment all the same.

A *copy* is a plain duplicate of a small or retransmitted segment, sent in case the original is
lost.
"""

from collections import deque
from math import inf

from ferryd.gf import Encoder

from . import frames
from .frames import SEEDS
from .loss_detection import Transmission
from .path import Path
from .send_buffer import Segment, SendBuffer

MAX_REPAIR_SEGMENTS = 256
"""The most segments that one repair covers. Covering more helps more often, but is more work."""
MAX_PROACTIVE_REPAIRS = 256
"""Proactive repairs that are remembered, so that a lost segment can rely on one. The limit bounds
the search at each loss; a segment whose repair has been forgotten is retransmitted."""
TAIL_REPAIR_DELAY_SECONDS = 0.003
"""The delay from a segment to its first tail repair. It lets one repair cover a whole burst, and
adds little to the time that recovery takes."""
TAIL_REPAIR_INTERVAL_SECONDS = 0.002
"""The interval between tail repairs, which bounds the work of coding them to 500 a second."""
MAX_PENDING_TAIL_REPAIRS = 128
"""The most tail repairs that may be waiting, so that the repairs stop about a quarter of a second
after the traffic does."""
ACK_COPY_SECONDS = 0.008
"""On a lossy path, a TCP ACK is copied if no other follows it within this time. TCP's ACKs are
cumulative, so only the last of a series matters; a shorter time would copy earlier ones too."""
SMALL_BYTES = 400
"""Segments up to this size are cheap enough to protect with copies when no path is idle. They may
also exceed the fastest path's cwnd."""
COPY_SHARE = 0.02
"""The budget for copies of small segments, as a share of the bytes sent. It is low because the
copies take capacity from data."""
_MAX_COPY_BYTES = 8 * SMALL_BYTES
"""The most bytes that the budget for copies can save up, which limits a burst of copies."""


class ProactiveFec:
    """Schedules, codes and sends one tunnel's proactive repairs, tail repairs and spare copies."""

    def __init__(self, send_buffer: SendBuffer) -> None:
        self._send_buffer = send_buffer
        self._encoder = Encoder()
        self._seed = 0
        # Proactive repairs that have been sent, and on which no lost segment relies yet.
        self._proactive: deque[Transmission] = deque(maxlen=MAX_PROACTIVE_REPAIRS)
        self._run_start = 0  # the first segment that the next proactive repair covers
        self._expected_losses = 0.0  # among delay-sensitive segments since `_run_start`
        self._tail_repairs = 0  # how many tail repairs are waiting to be sent
        self._tail_repair_at = inf
        # The path that carried the latest repair, copy, or segment that is due a repair or copy.
        self._last_path: Path | None = None
        # The latest small segments, each with the number of copies still due.
        self._small: deque[tuple[Segment, int]] = deque(maxlen=4)
        # Retransmitted segments that are due a copy, each with the path that resent it.
        self._resent: deque[tuple[Segment, Path]] = deque(maxlen=MAX_PENDING_TAIL_REPAIRS)
        # The latest small segment that is not delay-sensitive: usually a TCP ACK.
        self._last_tcp_ack: Segment | None = None
        self._ack_copy_at = inf
        self._copy_budget = 0.0  # bytes that copies of small segments may still use

    def add_segments(self, segments: list[Segment]) -> None:
        """Give newly sent segments to the encoder, without scheduling any repair for them."""
        size = 0
        for segment in segments:
            self._encoder.add(segment.data)
            size += len(segment.data)
        self._encoder.forget(self._send_buffer.floor)
        self._copy_budget = min(self._copy_budget + COPY_SHARE * size, _MAX_COPY_BYTES)

    def sent(self, now: float, path: Path, segment: Segment) -> None:
        """Note a segment's first transmission, and schedule repairs for the path's loss rate."""
        self.add_segments([segment])
        losses = path.congestion.losses
        if segment.is_delay_sensitive and (count := losses.tail_repairs()):
            self._expected_losses += losses.steady / (1 - losses.steady)
            self._tail_repairs = min(self._tail_repairs + count, MAX_PENDING_TAIL_REPAIRS)
            self._last_path = path
            self._tail_repair_at = min(self._tail_repair_at, now + TAIL_REPAIR_DELAY_SECONDS)
            if len(segment.data) <= SMALL_BYTES:
                self._small.append((segment, count))
        elif len(segment.data) <= SMALL_BYTES and losses.is_lossy:
            self._last_tcp_ack, self._ack_copy_at = segment, now + ACK_COPY_SECONDS
            self._last_path = path

    def resent(self, now: float, path: Path, segment: Segment) -> None:
        """Schedule a spare copy of a retransmitted segment, if it is delay-sensitive."""
        if segment.is_delay_sensitive:
            self._resent.append((segment, path))
            self._tail_repairs = min(self._tail_repairs + 1, MAX_PENDING_TAIL_REPAIRS)
            self._tail_repair_at = min(self._tail_repair_at, now + TAIL_REPAIR_DELAY_SECONDS)

    def send_proactive_repair(self, now: float, path: Path) -> bool:
        """Send a proactive repair on the path if one is due. Return whether one was due."""
        if self._expected_losses < 1:
            return False
        if transmission := self._send_repair(now, path, self._run_start):
            self._proactive.append(transmission)
        self._run_start, self._expected_losses = self._send_buffer.end, self._expected_losses % 1
        return True

    def assign_repair(self, segment: Segment) -> bool:
        """Assign a lost segment to the unused proactive repair that covers it, if there is one.

        Return whether that repair can recover the segment, which then needs no retransmission.
        """
        for transmission in reversed(self._proactive):
            if transmission.first <= segment.number < transmission.first + transmission.length:
                self._proactive.remove(transmission)
                transmission.recovers = segment
                return not transmission.is_lost
        return False

    def send_tail_repair(self, now: float, paths: list[Path], *, is_backlogged: bool) -> float:
        """Send the next tail repair or copy, if it is due. Return when to be called again.

        `paths` must be sorted fastest first. While packets are queueing for the tunnel
        (`is_backlogged`), no capacity counts as spare, even if a slow path's cwnd is not full.
        """
        if now >= min(self._tail_repair_at, self._ack_copy_at):
            # Avoid the path that was used last, since a fade affects a whole path.
            unmetered = [path for path in paths if not path.is_metered]
            unmetered.sort(key=lambda path: path is self._last_path)
            spare = [
                path
                for path in unmetered
                if path.congestion.has_spare_capacity(now, path.sent_datagrams.in_flight)
            ]
            if is_backlogged:
                spare.clear()
            if now >= self._ack_copy_at:
                self._ack_copy_at = inf
                if spare and self._last_tcp_ack:
                    self._send_copy(now, spare[0], self._last_tcp_ack)
            else:
                self._tail_repairs -= 1
                self._tail_repair_at = (
                    now + TAIL_REPAIR_INTERVAL_SECONDS if self._tail_repairs else inf
                )
                self._send_repair_or_copies(now, unmetered, spare)
        return min(self._tail_repair_at, self._ack_copy_at)

    def _send_repair_or_copies(self, now: float, unmetered: list[Path], spare: list[Path]) -> None:
        """Send a tail repair or copy a retransmission. If no path is idle, copy small segments."""
        idle = [path for path in spare if path.sent_datagrams.in_flight < path.congestion.cwnd / 2]
        while self._resent and self._resent[0][0].has_arrived:
            self._resent.popleft()
        if spare and self._resent:  # copy a retransmission first, since its flow is blocked
            segment, resent_on = self._resent.popleft()
            self._send_copy(now, min(spare, key=lambda path: path is resent_on), segment)
        elif spare:  # prefer an idle path, or else the slowest, to keep fast paths free for data
            self._send_repair(now, idle[0] if idle else spare[-1], 0)
        for _ in range(len(self._small)):
            segment, copies_due = self._small.popleft()
            if unmetered and not idle and self._copy_budget >= len(segment.data):
                self._copy_budget -= len(segment.data)
                self._send_copy(now, unmetered[0], segment)
            if copies_due > 1:
                self._small.append((segment, copies_due - 1))

    def _send_copy(self, now: float, path: Path, segment: Segment) -> None:
        if not segment.has_arrived:
            payload = frames.encode_source(segment.number, segment.data)
            path.send(now, payload, Transmission(segment.number, segment=segment, is_repair=True))
            self._last_path = path

    def _send_repair(self, now: float, path: Path, first: int) -> Transmission | None:
        """Send a repair of the segments from `first` on. Return None if the peer has them all."""
        send_buffer = self._send_buffer
        first = max(first, send_buffer.floor, send_buffer.end - MAX_REPAIR_SEGMENTS)
        if first == send_buffer.end:
            return None
        self._seed = (self._seed + 1) % SEEDS
        (repair,) = self._encoder.repairs([self._seed], first)
        transmission = Transmission(first, repair.count, is_repair=True)
        path.send(now, frames.encode_repair(repair), transmission)
        self._last_path = path
        return transmission
