"""A link by tunnel: one stream of segments each way, over whichever paths have a session."""

from collections import deque
from math import inf

from ferryd.gf import Decoder
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import CloseReason
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings
from ferryd.protocol.link.base import Link, LinkListener
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import Hello
from ferryd.protocol.security.session import LAST_NUMBER, OVERHEAD_BYTES
from ferryd.protocol.wire import frames as common
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES, RejectedError
from ferryd.protocol.wire.frames import Ack, Goodbye, Message, MessageType, QueueReport, Weight

from . import frames, reed_solomon
from .adaptive import AdaptiveSender
from .aimd import AimdSender
from .block_feedback import BlockFeedback
from .frames import PAYLOADS, Block, BlockAck, Echo, Frame, PathBlockAck, Rank, SourceSegment
from .loss_detection import Transmission
from .path import Path, usable_paths
from .receive_buffer import HOLD_ROUND_TRIPS, MIN_HOLD_SECONDS, ReceiveBuffer
from .send_buffer import SendBuffer
from .sender import TunnelSender

REVIEW_SECONDS = 0.02
QUEUE_ROUND_TRIPS = 0.75
"""Of the slowest path: the queue that keeps the paths full when TCP backs off. Where there is loss
it takes a round trip of the quickest more, for TCP's waits on what is sent again."""
ACKS_PER_ROUND_TRIP = 5
MAX_ACK_SECONDS = 0.05
"""For TCP inside, wherever loss or a choice of paths makes the delay vary."""


class TunnelLink(Link):
    def __init__(
        self,
        now: float,
        hello: Hello,
        settings: TunnelSettings,
        their_mode: TunnelMode,
        output: OutputBuffer,
        host: LinkListener,
        *,
        is_contact: bool,
    ) -> None:
        self.paths: list[Path] = []
        self._send_buffer = SendBuffer(self._note_handed_over)
        self._sender: TunnelSender = (
            AdaptiveSender(self._send_buffer, self.paths)
            if settings.mode is TunnelMode.ADAPTIVE
            else AimdSender(self._send_buffer, self.paths, settings)
        )
        name = f"tunnel:{hello.peer.name}"
        super().__init__(now, hello, name, self._sender, ChannelContention(), is_contact=is_contact)
        self._released: deque[Message] = deque()
        decoder = reed_solomon.Decoder() if their_mode is TunnelMode.FIXED_FEC else Decoder()
        self._receive_buffer = ReceiveBuffer(decoder, output, self._released.append)
        self._block_feedback = BlockFeedback(self._receive_buffer)
        self._listener = host
        self._output = output
        self._rtt, self._review_at = 0.0, now
        self._datagram_bytes = 0
        self._fit(MIN_DATAGRAM_BYTES)

    @property
    def host(self) -> str:
        return self.paths[0].address.host if self.paths else ""

    @property
    def rtt(self) -> float:
        """Of the slowest path, which is how long a packet may go unacknowledged."""
        return self._rtt

    @property
    def queue_seconds(self) -> float:
        return min((path.congestion.queue for path in self.paths), default=0.0)

    def remove_path(self, path: Path) -> None:
        self.paths.remove(path)
        self._block_feedback.forget(path)
        path.write_off()

    def send_report(self, now: float, destination: NodeId) -> None:
        self.owe_report(destination)
        if path := _quickest(self.paths):
            path.acks.ack_now(now)

    # Sending

    def prepare(self, now: float) -> None:
        """Before routing asks for room."""
        sound = usable_paths(self.paths)
        self.is_stalled = not sound
        if sound:
            if now >= self._review_at:
                self._review(now, sound)
            self._fit(max([path.mtu_discovery.size for path in sound]))
        if self._receive_buffer.order.held:
            self.release(now, now)
        self._sender.prepare(now)

    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""
        deadline = self._reopen(now, self._listener.report) if self._refused else inf
        deadline = min(deadline, self._sender.flush(now))
        while now >= self._update_at:
            news = self._take_updates(MIN_DATAGRAM_BYTES - OVERHEAD_BYTES)
            if path := _quickest(self.paths):
                path.send_unacked(news)
        self.needs_flush = False
        for path in self.paths:
            deadline = min(deadline, path.flush(now))
        if self._send_buffer.end >= LAST_NUMBER or self._send_buffer.next_number >= LAST_NUMBER:
            self.close_reason = CloseReason.KEYS_SPENT
        return (
            now
            if self.needs_flush
            else min(deadline, self._update_at, self._receive_buffer.order.due_at)
        )

    def feedback(self, now: float, path: Path, space: int) -> bytes:
        data = frames.encode_rank(self._receive_buffer.rank()) + self._block_feedback.take(path)
        if self._reports_owed:
            most = common.reports_within(space - len(data))
            reports = self._take_reports(now, self._listener.report, most)
            # By a slow path, a refusal could come after the news of room, and stand for good.
            for refusal in (report for report in reports if not report.room):
                self.send_message(MessageType.REOPEN, common.encode_report(refusal))
            data += common.encode_reports([report for report in reports if report.room])
        return data

    def echo(self, path: Path, ack: bytes) -> None:
        """A fade that takes data takes ACKs too."""
        others = [each for each in self.paths if each is not path and not each.is_metered]
        if other := _quickest(others):
            other.send_unacked(frames.encode_echo(path.session.remote_index, ack))

    def resolved(self, transmissions: list[Transmission]) -> None:
        self._sender.resolved(transmissions)
        self.needs_flush = True

    def _review(self, now: float, paths: list[Path]) -> None:
        self._review_at = now + REVIEW_SECONDS
        self._rtt = max(path.rtt.smoothed for path in paths)
        self._receive_buffer.order.hold_for(max(MIN_HOLD_SECONDS, HOLD_ROUND_TRIPS * self._rtt))
        rtts = [path.congestion.base_rtt for path in paths]
        is_lossy = any(path.congestion.losses.is_lossy for path in paths)
        self.needed_queue_seconds = QUEUE_ROUND_TRIPS * self._rtt + is_lossy * min(rtts)
        tcps_rtt = min(max(rtts), (1 + is_lossy) * min(rtts))  # see Adaptive._within_reach
        spacing = min(tcps_rtt / ACKS_PER_ROUND_TRIP, MAX_ACK_SECONDS)
        self.ack_seconds = spacing if is_lossy or len(paths) > 1 else 0.0

    def _fit(self, datagram_bytes: int) -> None:
        """Segments suit the widest path. The others carry them in parts."""
        if datagram_bytes != self._datagram_bytes:
            self._datagram_bytes = datagram_bytes
            space = datagram_bytes - self._sender.overhead_bytes
            self._send_buffer.segment_bytes = frames.segment_bytes(space)

    # Receiving

    def receive(self, now: float, path: Path, sender: Address, batch: list[bytes]) -> None:
        """Take datagrams that bear the path's index."""
        if datagrams := path.receive(now, sender, batch):
            self.heard_at = now
        bare = [only for each in datagrams if each and isinstance(only := each[0], SourceSegment)]
        if not (len(bare) == len(datagrams) > 1 and self._receive_buffer.accept_burst(now, bare)):
            for decoded in datagrams:
                self._take(now, path, decoded)
        self.release(now, -inf)

    def _take(self, now: float, path: Path, decoded: list[Frame]) -> None:
        block = None
        try:
            for frame in decoded:
                if not isinstance(frame, PAYLOADS):
                    block = frame if isinstance(frame, Block) else block
                    self._heed(now, path, frame)
                elif block:
                    self._block_feedback.accept(now, path, block, frame)
                else:
                    self._receive_buffer.accept(now, frame)
        except RejectedError as rejected:
            self._output.drop(rejected.reason)

    def _heed(self, now: float, path: Path, frame: Frame) -> None:
        if isinstance(frame, Rank):
            self._send_buffer.note_rank(frame)
        elif isinstance(frame, Ack):
            path.acknowledge(now, frame)
        elif isinstance(frame, Echo):
            for other in (each for each in self.paths if each.session.index == frame.session):
                other.note_echo(frame.ack)
        elif isinstance(frame, BlockAck | PathBlockAck):
            self._sender.feedback_received(now, path, frame)
        elif isinstance(frame, QueueReport):
            self.note_report(frame)
        elif isinstance(frame, Weight):
            self._note_weight(frame)
        elif isinstance(frame, Goodbye):
            self.close_reason = CloseReason.SAID_GOODBYE

    def release(self, now: float, due_by: float) -> None:
        """Hand up the messages that are in order, and those whose hold is over by then."""
        self._receive_buffer.order.flush(due_by)
        while self._released:
            self._listener.message_received(now, self, self._released.popleft())


def _quickest(paths: list[Path]) -> Path | None:
    return min(paths, key=lambda path: (path.liveness.is_suspect, path.rtt.smoothed), default=None)
