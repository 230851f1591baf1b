"""The receiver's part of the modes that send blocks: a verdict on each payload, and receipts."""

from collections import defaultdict, deque
from dataclasses import dataclass, field

from ferryd.gf import MAX_RUN, Repair

from . import frames
from .frames import NUMBER_WRAP, AckKind, Block, BlockAck, PathBlockAck, SourceSegment
from .path import Path
from .receive_buffer import ReceiveBuffer

MAX_VERDICTS = 4
"""In one ACK: the latest. That is enough for three duplicates to be seen."""
RECEIPTS = 2
"""Each ACK tells of this many of the path's blocks, since their payloads mingle."""


@dataclass(slots=True)
class _Owed:
    verdicts: deque[BlockAck] = field(default_factory=lambda: deque(maxlen=MAX_VERDICTS))
    received: dict[int, int] = field(default_factory=dict)  # by the path's block
    newest: int = 0


class BlockFeedback:
    def __init__(self, receive_buffer: ReceiveBuffer) -> None:
        self._receive_buffer = receive_buffer
        self._owed: defaultdict[Path, _Owed] = defaultdict(_Owed)

    def accept(self, now: float, path: Path, block: Block, payload: SourceSegment | Repair) -> None:
        receive_buffer, owed = self._receive_buffer, self._owed[path]
        path.acks.ack_now(now)
        self._count(owed, frames.unwrapped(block.number, owed.newest))
        expected, is_innovative = receive_buffer.floor, receive_buffer.accept(now, payload)
        if block.first > expected:
            if not isinstance(
                payload, SourceSegment
            ):  # repairs are too many to say anything of the gap
                return
            owed.verdicts.append(BlockAck(AckKind.DUPLICATE, expected, 0))
        elif is_innovative:
            answer = AckKind.ACK if receive_buffer.floor > expected else AckKind.PSEUDO
            held = receive_buffer.innovative(block.first + min(block.length, MAX_RUN))
            owed.verdicts.append(BlockAck(answer, receive_buffer.floor, held))

    def take(self, path: Path) -> bytes:
        if not (owed := self._owed.get(path)):
            return b""
        receipts = (PathBlockAck(n % NUMBER_WRAP, count) for n, count in owed.received.items())
        told = [
            *map(frames.encode_path_block_ack, receipts),
            *map(frames.encode_block_ack, owed.verdicts),
        ]
        owed.verdicts.clear()
        return b"".join(told)

    def forget(self, path: Path) -> None:
        self._owed.pop(path, None)

    @staticmethod
    def _count(owed: _Owed, block: int) -> None:
        if block > owed.newest:
            owed.newest = block
            owed.received = {n: count for n, count in owed.received.items() if n > block - RECEIPTS}
        if block > owed.newest - RECEIPTS:
            owed.received[block] = min(owed.received.get(block, 0) + 1, NUMBER_WRAP - 1)
