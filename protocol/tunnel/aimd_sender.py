"""The sender of `aimd` mode (the dissertation's TCP-RLC) and of its two baselines.

The dissertation is Ryu's *Congestion Control and Routing over Challenged Networks*, and TCP-RLC is
TCP with random linear coding. W is the tunnel's congestion window: up to W segments are in flight,
and each W segments are coded as one block. A *pseudo-ACK* counts what the receiver holds towards
decoding a block, and *covers* that many segments as if they had been acknowledged.

The modes differ only in their FEC packets, or *repairs*. `aimd` follows every segment with
`redundancy` random combinations of its block, at low priority. `fixed-fec` ends a block with a
fixed share of Reed-Solomon parity, at the same priority as the data. `reno` sends no repairs.
"""

from collections import deque
from dataclasses import dataclass
from math import ceil, inf

from ferryd.gf import Encoder, Repair
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings

from . import frames, reed_solomon
from .base_sender import TunnelSender
from .frames import BLOCK_BYTES, SEEDS, AckKind, Block, BlockAck, PathBlockAck
from .loss_detection import Transmission
from .path import Path, usable_paths
from .path_window import PathWindow
from .send_buffer import Segment, SendBuffer

MAX_BLOCK_SEGMENTS = 500
"""The most segments in one coding block. The work of coding a block grows with the square of its
size, and the receiver holds at most 512 repairs."""
MAX_WINDOW_SEGMENTS = 4000
"""The largest W, in segments. It stays under half of the send buffer's `MAX_SEGMENTS`."""
DUPLICATE_ACKS = 3
"""Duplicate ACKs that signal a loss, as in TCP's fast retransmit."""
TIMEOUT_ROUND_TRIPS = 3
"""The retransmission timeout, in RTTs, as in the dissertation."""
RTT_WEIGHT = 0.1
"""The weight of a new sample in the smoothed RTT of blocks, as in the dissertation."""
MIN_TIMEOUT_SECONDS = 0.2
"""The shortest retransmission timeout, as in Linux's TCP."""
MAX_TIMEOUT_DOUBLINGS = 2
"""How many times a repeated timeout may double. More back-off would delay recovery from an outage.
It is not needed, since a path that stops answering probes gets no data."""


@dataclass(slots=True)
class _Block:
    """A coding block: the segments from `first` to before `end`, and their unsent repairs."""

    first: int
    end: int
    next: int  # the segment to send next
    repairs: deque[Repair]
    growth: float  # added to W once an ACK or pseudo-ACK covers the block's first segment
    is_first_send: bool  # no segment is a retransmission, so the block gives an RTT sample
    sent_at: float


class AimdSender(TunnelSender):
    """Sends blocks within the tunnel's congestion window W, and each path's own window w."""

    overhead_bytes = BLOCK_BYTES

    def __init__(
        self, send_buffer: SendBuffer, paths: list[Path], settings: TunnelSettings
    ) -> None:
        super().__init__(send_buffer, paths)
        self.window = 2.0  # W, in segments
        self._mode = settings.mode
        self._redundancy = settings.redundancy
        self._is_fixed_fec = settings.mode is TunnelMode.FIXED_FEC
        self._encoder = Encoder()
        self._seed = 0
        self._parity_carry = 0.0  # the fraction of a parity packet left over from earlier blocks
        self._window_limited_at = -inf  # when W last limited sending
        self._ssthresh = inf  # slow start ends when W reaches this
        self._block = _Block(0, 0, 0, deque(), 0.0, False, 0.0)  # the block being sent
        # Blocks whose first segment no ACK or pseudo-ACK has covered yet.
        self._uncovered: deque[_Block] = deque()
        self._covered = 0  # ACKs and pseudo-ACKs cover all segments before this
        self._expected = 0  # the next segment that the receiver expects
        self._duplicates = 0
        self._recovering_until = 0  # W has already been reduced for any loss before this segment
        self._windows: dict[Path, PathWindow] = {}
        self._in_flight: dict[Transmission, tuple[PathWindow, _Block]] = {}
        self._rtt = 0.0
        self._timeouts = 0
        self._timeout_at = inf
        self._room = 0  # how many message fragments each send queue may hold

    def prepare(self, now: float) -> None:
        """Let routing queue enough packets to fill the next block."""
        wanted = min(int(self.window) + 1, MAX_BLOCK_SEGMENTS) - (
            self._send_buffer.end - self._block.next
        )
        self._room = 0 if self._send_buffer.is_full() else max(wanted, 1)

    def has_room(self) -> bool:
        return len(self._send_buffer.interactive.pieces) < self._room

    def has_bulk_room(self) -> bool:
        return len(self._send_buffer.bulk.pieces) < self._room

    # Sending

    def flush(self, now: float) -> float:
        if now >= self._timeout_at:
            self._time_out(now)
        self._windows = {path: self._windows.get(path) or PathWindow() for path in self._paths}
        paths, send_buffer = usable_paths(self._paths), self._send_buffer
        while path := self._least_loaded(paths):
            block = self._block
            if block.next == block.end and block.repairs and self._is_fixed_fec:
                self._send(now, path, frames.encode_repair(block.repairs.popleft()), None)
            elif block.next - max(self._covered, send_buffer.floor) >= int(self.window):
                self._window_limited_at = now
                break
            elif block.next < block.end:
                self._send_next(now, path)
            elif not self._begin_block(now):
                break
        if send_buffer.floor == send_buffer.end:
            self._timeout_at = inf
        elif self._timeout_at == inf:
            self._timeout_at = now + self._timeout()
        return self._timeout_at

    def _least_loaded(self, paths: list[Path]) -> Path | None:
        """Return the path whose window is least full, or None if all are full."""
        windows = self._windows
        open_paths = [path for path in paths if windows[path].in_flight < windows[path].size]
        return min(open_paths, key=lambda p: windows[p].in_flight / windows[p].size, default=None)

    def _begin_block(self, now: float) -> bool:
        """Form and code the next block. Return False if there is nothing to send."""
        send_buffer = self._send_buffer
        first = max(self._block.end, send_buffer.floor)
        size = min(
            int(self.window), reed_solomon.MAX_PACKETS if self._is_fixed_fec else MAX_BLOCK_SEGMENTS
        )
        is_first_send = first == send_buffer.end
        while send_buffer.end < first + size and send_buffer.spare_segments:
            if not (queue := self._next_queue()).size:
                break
            # A limit of 0 puts one packet in each segment, as in the dissertation.
            self._encoder.add(send_buffer.make_segment(queue, 0).data)
        self._encoder.forget(send_buffer.floor)
        if not (count := min(size, send_buffer.end - first)):
            return False
        growth = count / (1 if self.window < self._ssthresh else int(self.window))
        repairs = deque(self._encode_block(first, count))
        self._block = _Block(first, first + count, first, repairs, growth, is_first_send, now)
        self._uncovered.append(self._block)
        return True

    def _encode_block(self, first: int, count: int) -> list[Repair]:
        """Return the repairs for the block of `count` segments that starts at `first`."""
        if self._is_fixed_fec:
            whole, self._parity_carry = divmod(self._parity_carry + count * self._redundancy, 1)
            run = [self._send_buffer.segments[first + place].data for place in range(count)]
            return reed_solomon.repairs(first, run, min(int(whole), reed_solomon.MAX_REPAIRS))
        seeds = [(self._seed + n) % SEEDS for n in range(count * int(self._redundancy))]
        self._seed += len(seeds)
        return self._encoder.repairs(seeds, first, count) if seeds else []

    def _send_next(self, now: float, path: Path) -> None:
        """Send the block's next segment if it is still needed, and in `aimd` its repairs."""
        block = self._block
        segment = self._send_buffer.segments.get(block.next)
        block.next += 1
        if not segment or segment.has_arrived or self._is_in_flight(segment):
            return
        if segment.losses:
            path.count_retransmission(segment)
        block_frame = self._send(
            now, path, frames.encode_source(segment.number, segment.data), segment
        )
        for _ in range(0 if self._is_fixed_fec else int(self._redundancy)):
            path.send(now, block_frame + frames.encode_repair(block.repairs.popleft()), None)

    def _is_in_flight(self, segment: Segment) -> bool:
        is_resend = not self._block.is_first_send
        return is_resend and any(each.segment is segment for each in self._in_flight)

    def _send(self, now: float, path: Path, payload: bytes, segment: Segment | None) -> bytes:
        """Send a payload at high priority, after a frame naming its block. Return that frame."""
        block, window = self._block, self._windows[path]
        block_frame = frames.encode_block(
            Block(*window.assign_block(), block.first, block.end - block.first)
        )
        transmission = Transmission(
            block.first, block.end - block.first, segment, is_repair=not segment
        )
        self._in_flight[transmission] = window, block
        path.send(now, block_frame + payload, transmission)
        return block_frame

    # Feedback

    def resolved(self, transmissions: list[Transmission]) -> None:
        for transmission in transmissions:
            if window_and_block := self._in_flight.pop(transmission, None):
                window_and_block[0].packet_resolved()
            if transmission.segment and transmission.unacked_parts:
                transmission.segment.losses += 1
            elif transmission.segment:
                self._send_buffer.arrived([transmission.segment])

    def feedback_received(self, now: float, path: Path, feedback: BlockAck | PathBlockAck) -> None:
        if isinstance(feedback, PathBlockAck):
            if window := self._windows.get(path):
                window.note_ack(feedback)
            return
        kind, expected, innovative = feedback
        if not self._expected <= expected <= self._send_buffer.end:
            return  # stale feedback, overtaken on a faster path
        if expected > self._expected:
            self._expected, self._duplicates, self._timeouts = expected, 0, 0
            self._timeout_at = inf
        if kind != AckKind.DUPLICATE:
            self._cover(now, expected + innovative)
            return
        self._duplicates += 1
        if self._duplicates >= DUPLICATE_ACKS and not self._may_yet_decode():
            if expected >= self._recovering_until:
                self.window = self._ssthresh = ceil(self.window / 2)
                self._recovering_until = self._send_buffer.end
            self._restart()

    def _cover(self, now: float, covered: int) -> None:
        """Record that ACKs or pseudo-ACKs cover all segments before `covered`.

        Grow W for each block whose first segment is newly covered.
        """
        self._covered = max(self._covered, covered)
        while self._uncovered and self._uncovered[0].first < self._covered:
            block = self._uncovered.popleft()
            if self._window_limited_at >= block.sent_at:  # W grows only if it limited sending
                self.window = min(self.window + block.growth, MAX_WINDOW_SEGMENTS)
            if block.is_first_send:
                self._rtt += (now - block.sent_at - self._rtt) * (RTT_WEIGHT if self._rtt else 1)

    def _may_yet_decode(self) -> bool:
        """Return whether the segment that the receiver expects next may still arrive or be decoded.

        Paths differ in delay, so a later block can overtake a block that has lost nothing.
        """
        expected, block = self._expected, self._block
        if (
            not (segment := self._send_buffer.segments.get(expected))
            or block.first <= expected < block.end
        ):
            return True
        has_repair = self._mode is not TunnelMode.RENO
        return not segment.losses or any(
            transmission.segment is segment
            or (has_repair and 0 <= expected - transmission.first < transmission.length)
            for transmission in self._in_flight
        )

    def _time_out(self, now: float) -> None:
        if not self._timeouts:
            self._ssthresh = max(ceil(self.window / 2), 2)
        self.window, self._recovering_until = 1.0, self._send_buffer.end
        self._timeouts += 1
        self._timeout_at = now + self._timeout()
        self._restart()

    def _restart(self) -> None:
        """Go back to the first segment that the peer lacks, and send on from there."""
        first = self._covered = self._send_buffer.floor
        self._block = _Block(first, first, first, deque(), 0.0, False, 0.0)
        self._uncovered.clear()
        self._duplicates = 0

    def _timeout(self) -> float:
        rtt = max([self._rtt, *(path.rtt.smoothed for path in self._paths)])
        seconds = max(TIMEOUT_ROUND_TRIPS * rtt, MIN_TIMEOUT_SECONDS)
        return seconds * (1 << min(self._timeouts, MAX_TIMEOUT_DOUBLINGS))
