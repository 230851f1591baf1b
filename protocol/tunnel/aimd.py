"""`aimd`, the dissertation's TCP-RLC; and its baselines, which differ only in their code.

A window of W segments is in transit, and each W are coded as a block. `aimd` follows every segment
with r random combinations of its block, at low priority. `fixed-fec` ends a block with a fixed
share of Reed-Solomon parity, at the same priority. `reno` sends no repair.
"""

from collections import deque
from dataclasses import dataclass
from math import ceil, inf

from ferryd.gf import Encoder, Repair
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings

from . import frames, reed_solomon
from .frames import BLOCK_BYTES, SEEDS, AckKind, Block, BlockAck, PathBlockAck
from .loss_detection import Transmission
from .path import Path, usable_paths
from .path_window import PathWindow
from .send_buffer import Segment, SendBuffer
from .sender import TunnelSender

MAX_BLOCK = 500
MAX_WINDOW = 4000
DUPLICATES = 3
TIMEOUT_ROUND_TRIPS = 3
RTT_WEIGHT = 0.1
MIN_TIMEOUT_SECONDS = 0.2
MAX_DOUBLINGS = 2
"""Of the timeout. More would only prolong an outage: a silent path is sent nothing anyway."""


@dataclass(slots=True)
class _Block:
    first: int
    end: int
    next: int  # the segment to send next
    repairs: deque[Repair]
    growth: float  # of the window, once its first segment is covered
    is_fresh: bool  # none of it has been sent before, so it can be timed
    sent_at: float


class AimdSender(TunnelSender):
    overhead_bytes = BLOCK_BYTES

    def __init__(
        self, send_buffer: SendBuffer, paths: list[Path], settings: TunnelSettings
    ) -> None:
        super().__init__(send_buffer, paths)
        self.window = 2.0
        self._mode = settings.mode
        self._redundancy = settings.redundancy
        self._is_parity = settings.mode is TunnelMode.FIXED_FEC
        self._encoder = Encoder()
        self._seed = 0
        self._parity_owed = 0.0
        self._filled_at = -inf
        self._threshold = inf  # of slow start
        self._block = _Block(0, 0, 0, deque(), 0.0, False, 0.0)  # the one being sent
        self._uncovered: deque[_Block] = deque()
        self._covered = 0  # by ACKs and pseudo-ACKs
        self._expected = 0
        self._duplicates = 0
        self._recovering_until = 0  # a loss before this segment has been paid for
        self._windows: dict[Path, PathWindow] = {}
        self._in_transit: dict[Transmission, tuple[PathWindow, _Block]] = {}
        self._rtt = 0.0
        self._timeouts = 0
        self._timeout_at = inf
        self._room = 0

    def prepare(self, now: float) -> None:
        """Enough waits here for the next block to be whole."""
        wanted = min(int(self.window) + 1, MAX_BLOCK) - (self._send_buffer.end - self._block.next)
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
        while path := self._emptiest(paths):
            block = self._block
            if block.next == block.end and block.repairs and self._is_parity:
                self._send(now, path, frames.encode_repair(block.repairs.popleft()), None)
            elif block.next - max(self._covered, send_buffer.floor) >= int(self.window):
                self._filled_at = now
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

    def _emptiest(self, paths: list[Path]) -> Path | None:
        """Of those whose windows are open."""
        windows = self._windows
        open_paths = [path for path in paths if windows[path].in_transit < windows[path].size]
        return min(open_paths, key=lambda p: windows[p].in_transit / windows[p].size, default=None)

    def _begin_block(self, now: float) -> bool:
        send_buffer = self._send_buffer
        first = max(self._block.end, send_buffer.floor)
        size = min(int(self.window), reed_solomon.MAX_PACKETS if self._is_parity else MAX_BLOCK)
        is_fresh = first == send_buffer.end
        while send_buffer.end < first + size and send_buffer.spare_segments:
            if not (stage := self._next_stage()).size:
                break
            self._encoder.add(
                send_buffer.cut(stage, 0).data
            )  # one packet to a segment, as published
        self._encoder.forget(send_buffer.floor)
        if not (count := min(size, send_buffer.end - first)):
            return False
        growth = count / (1 if self.window < self._threshold else int(self.window))
        repairs = deque(self._code(first, count))
        self._block = _Block(first, first + count, first, repairs, growth, is_fresh, now)
        self._uncovered.append(self._block)
        return True

    def _code(self, first: int, count: int) -> list[Repair]:
        if self._is_parity:
            whole, self._parity_owed = divmod(self._parity_owed + count * self._redundancy, 1)
            run = [self._send_buffer.segments[first + place].data for place in range(count)]
            return reed_solomon.repairs(first, run, min(int(whole), reed_solomon.MAX_REPAIRS))
        seeds = [(self._seed + n) % SEEDS for n in range(count * int(self._redundancy))]
        self._seed += len(seeds)
        return self._encoder.repairs(seeds, first, count) if seeds else []

    def _send_next(self, now: float, path: Path) -> None:
        block = self._block
        segment = self._send_buffer.segments.get(block.next)
        block.next += 1
        if not segment or segment.has_arrived or self._is_on_its_way(segment):
            return
        if segment.losses:
            path.stats.resent_bytes += len(segment.data)
        tag = self._send(now, path, frames.encode_source(segment.number, segment.data), segment)
        for _ in range(0 if self._is_parity else int(self._redundancy)):
            path.send(now, tag + frames.encode_repair(block.repairs.popleft()), None)

    def _is_on_its_way(self, segment: Segment) -> bool:
        is_resend = not self._block.is_fresh
        return is_resend and any(
            transmission.segment is segment for transmission in self._in_transit
        )

    def _send(self, now: float, path: Path, payload: bytes, segment: Segment | None) -> bytes:
        """At high priority. Returns the frame that names its blocks."""
        block, window = self._block, self._windows[path]
        tag = frames.encode_block(Block(*window.tag(), block.first, block.end - block.first))
        transmission = Transmission(
            block.first, block.end - block.first, segment, is_repair=not segment
        )
        self._in_transit[transmission] = window, block
        path.send(now, tag + payload, transmission)
        return tag

    # Feedback

    def resolved(self, transmissions: list[Transmission]) -> None:
        for transmission in transmissions:
            if transit := self._in_transit.pop(transmission, None):
                transit[0].in_transit -= 1
            if transmission.segment and transmission.parts:
                transmission.segment.losses += 1
            elif transmission.segment:
                self._send_buffer.arrived([transmission.segment])

    def feedback_received(self, now: float, path: Path, feedback: BlockAck | PathBlockAck) -> None:
        if isinstance(feedback, PathBlockAck):
            if window := self._windows.get(path):
                window.note(feedback)
            return
        answer, expected, innovative = feedback
        if not self._expected <= expected <= self._send_buffer.end:
            return  # it came by a slow path
        if expected > self._expected:
            self._expected, self._duplicates, self._timeouts = expected, 0, 0
            self._timeout_at = inf
        if answer != AckKind.DUPLICATE:
            self._cover(now, expected + innovative)
            return
        self._duplicates += 1
        if self._duplicates >= DUPLICATES and not self._may_yet_decode():
            if expected >= self._recovering_until:
                self.window = self._threshold = ceil(self.window / 2)
                self._recovering_until = self._send_buffer.end
            self._restart()

    def _cover(self, now: float, covered: int) -> None:
        self._covered = max(self._covered, covered)
        while self._uncovered and self._uncovered[0].first < self._covered:
            block = self._uncovered.popleft()
            if self._filled_at >= block.sent_at:  # a window that is not used proves nothing
                self.window = min(self.window + block.growth, MAX_WINDOW)
            if block.is_fresh:
                self._rtt += (now - block.sent_at - self._rtt) * (RTT_WEIGHT if self._rtt else 1)

    def _may_yet_decode(self) -> bool:
        """Paths differ in delay, so a later block can overtake one that has lost nothing."""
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
            for transmission in self._in_transit
        )

    def _time_out(self, now: float) -> None:
        if not self._timeouts:
            self._threshold = max(ceil(self.window / 2), 2)
        self.window, self._recovering_until = 1.0, self._send_buffer.end
        self._timeouts += 1
        self._timeout_at = now + self._timeout()
        self._restart()

    def _restart(self) -> None:
        """From the missing segment."""
        first = self._covered = self._send_buffer.floor
        self._block = _Block(first, first, first, deque(), 0.0, False, 0.0)
        self._uncovered.clear()
        self._duplicates = 0

    def _timeout(self) -> float:
        rtt = max([self._rtt, *(path.rtt.smoothed for path in self._paths)])
        seconds = max(TIMEOUT_ROUND_TRIPS * rtt, MIN_TIMEOUT_SECONDS)
        return seconds * (1 << min(self._timeouts, MAX_DOUBLINGS))
