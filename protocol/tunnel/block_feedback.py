"""The receiver's ACKs in the tunnel modes that send blocks: `aimd`, `fixed-fec` and `reno`.

A *payload* is a data segment or an FEC repair packet. A *block ACK* reports on a coding block (the
segments that are coded together), and drives the sender's congestion window for the whole tunnel. A
*path block* is one window of packets on one path, and its ACK drives that path's window.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from ferryd.gf import MAX_RUN, Repair

from . import frames
from .frames import NUMBER_WRAP, AckKind, Block, BlockAck, PathBlockAck, SourceSegment
from .path import Path
from .receive_buffer import ReceiveBuffer

MAX_BLOCK_ACKS = 4
"""Block ACKs that one datagram carries; only the latest are kept. Four let the sender see the three
duplicates that signal a loss."""
REPORTED_PATH_BLOCKS = 2
"""How many of the latest path blocks each ACK reports on. Payloads of two consecutive path blocks
can arrive interleaved."""


@dataclass(slots=True)
class _PendingFeedback:
    """The feedback that is waiting to go with one path's next ACK."""

    block_acks: deque[BlockAck] = field(default_factory=lambda: deque(maxlen=MAX_BLOCK_ACKS))
    # How many payloads have arrived, by path block number.
    received: dict[int, int] = field(default_factory=dict)
    newest_block: int = 0  # the highest path block number seen


class BlockFeedback:
    """Passes payloads to the receive buffer, and queues the ACKs that report on their blocks."""

    def __init__(self, receive_buffer: ReceiveBuffer) -> None:
        self._receive_buffer = receive_buffer
        self._pending: defaultdict[Path, _PendingFeedback] = defaultdict(_PendingFeedback)

    def accept(self, now: float, path: Path, block: Block, payload: SourceSegment | Repair) -> None:
        """Pass a payload of `block` to the receive buffer, and queue the ACKs that it calls for."""
        receive_buffer, pending = self._receive_buffer, self._pending[path]
        path.acks.ack_now(now)
        self._count(pending, frames.unwrapped(block.number, pending.newest_block))
        expected, is_innovative = receive_buffer.floor, receive_buffer.accept(now, payload)
        if block.first > expected:
            if not isinstance(payload, SourceSegment):
                return  # repairs are too numerous to count as duplicate ACKs
            pending.block_acks.append(BlockAck(AckKind.DUPLICATE, expected, 0))
        elif is_innovative:
            kind = AckKind.ACK if receive_buffer.floor > expected else AckKind.PSEUDO
            held = receive_buffer.innovative(block.first + min(block.length, MAX_RUN))
            pending.block_acks.append(BlockAck(kind, receive_buffer.floor, held))

    def take(self, path: Path) -> bytes:
        """Return the feedback frames for the path's next ACK. Each block ACK is returned once."""
        if not (pending := self._pending.get(path)):
            return b""
        path_acks = (PathBlockAck(n % NUMBER_WRAP, count) for n, count in pending.received.items())
        encoded = [
            *map(frames.encode_path_block_ack, path_acks),
            *map(frames.encode_block_ack, pending.block_acks),
        ]
        pending.block_acks.clear()
        return b"".join(encoded)

    def forget(self, path: Path) -> None:
        self._pending.pop(path, None)

    @staticmethod
    def _count(pending: _PendingFeedback, block: int) -> None:
        if block > pending.newest_block:
            pending.newest_block = block
            pending.received = {
                n: count
                for n, count in pending.received.items()
                if n > block - REPORTED_PATH_BLOCKS
            }
        if block > pending.newest_block - REPORTED_PATH_BLOCKS:
            pending.received[block] = min(pending.received.get(block, 0) + 1, NUMBER_WRAP - 1)
