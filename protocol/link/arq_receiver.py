"""The receiving half of a reliable hop: duplicates out, pieces joined, ACKs back."""

from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.replay import ReplayWindow, SeenSet
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.frames import Ack, Message

from .congestion_window import MAX_WINDOW_BYTES
from .rtt import ACK_DELAY_SECONDS

ACK_EVERY = 4
"""Messages for each ACK. A window's worth at its smallest, so that the sender never idles."""

MAX_PIECES = 16384
MAX_PIECE_BYTES = 2 * MAX_WINDOW_BYTES
"""What may wait to be joined. Only messages that the sender has abandoned can fill that."""


class AckScheduler:
    def __init__(self) -> None:
        self.ack_at = inf
        self._unacked = 0
        self._timed = -1
        self._timed_at = 0.0

    def owe_ack(self, now: float, counter: int, messages: int, *, urgent: bool) -> None:
        if counter > self._timed:
            self._timed, self._timed_at = counter, now
        self._unacked += messages
        if urgent or self._unacked >= ACK_EVERY:
            self.ack_at = now
        elif self.ack_at == inf:
            self.ack_at = now + ACK_DELAY_SECONDS

    def ack_now(self, now: float) -> None:
        """Have an ACK sent at once, even if there is nothing new to acknowledge."""
        self.ack_at = now

    def ack(self, now: float, received: ReplayWindow) -> Ack | None:
        """None if no message has come yet."""
        self.ack_at = inf
        self._unacked = 0
        if self._timed < 0:
            return None
        arrival, delay = int(self._timed_at * 1e6), int((now - self._timed_at) * 1e6)
        return Ack(received.highest, received.missing, self._timed, arrival, delay)


class Reassembler:
    def __init__(self, output: OutputBuffer, most_bytes: int = MAX_PIECE_BYTES) -> None:
        self.numbers = SeenSet()  # of the messages that are whole
        self._output = output
        self._most_bytes = most_bytes
        self._partial: dict[int, dict[int, bytes]] = {}  # by number, then place; oldest first
        self._pieces = 0
        self._piece_bytes = 0

    def accept(self, message: Message) -> Message | None:
        """The whole message, the first time that it is complete."""
        number = message.number
        if message.pieces > 1 and (number in self._partial or number not in self.numbers):
            if (body := self._join(message)) is None:
                return None
            message = Message(number, message.topic, body)
        if not self.numbers.add(number):
            self._output.drop(Drop.DUPLICATE)
            return None
        return message

    def _join(self, piece: Message) -> bytes | None:
        parts = self._partial.setdefault(piece.number, {})
        if piece.place in parts or (piece.span > 1 and not _reserve(parts, piece)):
            self._output.drop(Drop.DUPLICATE)
            return None
        parts[piece.place] = piece.body
        self._pieces += piece.span
        self._piece_bytes += len(piece.body)
        if len(parts) == piece.pieces:
            self._forget(piece.number)
            return b"".join(map(parts.__getitem__, sorted(parts)))
        while self._pieces > MAX_PIECES or self._piece_bytes > self._most_bytes:
            self._forget(next(iter(self._partial)))
            self._output.drop(Drop.TABLE_FULL)
        return None

    def _forget(self, number: int) -> None:
        parts = self._partial.pop(number)
        self._pieces -= len(parts)
        self._piece_bytes -= sum(map(len, parts.values()))


def _reserve(parts: dict[int, bytes], piece: Message) -> bool:
    """All the places that it spans, if they are free."""
    places = dict.fromkeys(range(piece.place, piece.place + piece.span), b"")
    if is_free := places.keys().isdisjoint(parts):
        parts.update(places)
    return is_free
