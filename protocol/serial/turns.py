"""Medium access on a half-duplex line: when this node may begin to send.

A *turn* is a burst of frames from one node. Its last frame may ask for an answer, and the addressee
then has the next turn. Otherwise a node listens before it talks, and where more than two share the
line it also waits a random time.

A radio needs time to change from sending to receiving, and nobody tells us how much. So each turn
starts after a *guard* time, which grows when turns go unheard and shrinks while they do not.
"""

from math import inf

from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.wire.serial import Turn

MIN_GUARD_SECONDS = 0.05
"""The guard time at first, and at least. It is also enough for a disk to take a chunk, so that the
custody signal and the ACK share a frame."""
MAX_GUARD_SECONDS = 1.5
"""The longest guard time. The slowest voice radios take about a second to change over."""
GUARD_GROWTH = 2.5
"""The factor by which an unheard turn lengthens the guard time: four reach the longest."""
GUARD_DECAY = 0.97
"""The factor by which an answered turn shortens the guard time. Finding the limit again then costs
one turn in thirty."""
MAX_DEFERRAL_PAUSES = 100
"""A line that has been busy for this many pauses without a good frame holds only noise, and a node
then sends regardless."""


class Turns:
    def __init__(
        self,
        now: float,
        frame_seconds: float,
        budget: ControlBudget,
        random: RandomBytes,
        *,
        is_full_duplex: bool,
    ) -> None:
        """`frame_seconds` is the longest that a sender can go on unheard."""
        self.sending_until = now  # when our last frame should have left
        self.is_retry = False  # our last turn asked for an answer, and got none
        self._frame_seconds = self._least_frame_seconds = frame_seconds
        self._budget = budget
        self._random = random
        self._is_full_duplex = is_full_duplex
        self._guard = MIN_GUARD_SECONDS
        self._has_asked = False  # our last turn asked for an answer, and nothing has come since
        self._noisy_since = inf  # when bytes began to arrive that have not ended in a good frame
        self._answer_at = now  # when we may answer
        self._clear_at = now + fraction(random) * frame_seconds  # when we may speak unasked

    @property
    def pause(self) -> float:
        """The longest silence within a turn, or before the answer to one is heard."""
        return self._frame_seconds + 2 * self._guard

    def note_frame_seconds(self, seconds: float) -> None:
        """Allow for air that is slower than the settings say."""
        self._frame_seconds = max(self._least_frame_seconds, seconds)

    def start_at(self, *, is_answer: bool) -> float:
        if self._is_full_duplex:
            return self.sending_until
        at = self._answer_at if is_answer else self._clear_at
        at = min(at, self._noisy_since + MAX_DEFERRAL_PAUSES * self.pause)
        return max(at, self.sending_until)

    def heard_bytes(self, now: float) -> None:
        """Someone is sending, and may go on."""
        self._noisy_since = min(self._noisy_since, now)
        self._answer_at = now + self.pause
        self._clear_at = self._answer_at + self._backoff()

    def heard_frame(self, now: float, flags: Turn) -> None:
        self._noisy_since = inf
        if Turn.MORE in flags:
            return
        if Turn.AGAIN in flags:
            self._lengthen_guard()
        elif self._has_asked:
            self._guard = max(self._guard * GUARD_DECAY, MIN_GUARD_SECONDS)
        self._has_asked = self.is_retry = False
        self._answer_at = self._clear_at = now + self._guard
        if self._budget.nodes > 2:
            self._clear_at += self.pause * (Turn.ASKS in flags) + self._backoff()

    def begin(self) -> None:
        """Start a turn of our own."""
        if self._has_asked:
            self._has_asked, self.is_retry = False, True
            self._lengthen_guard()

    def sent(self, now: float, seconds: float, flags: Turn) -> None:
        self.sending_until = max(self.sending_until, now) + seconds
        if Turn.MORE not in flags:
            self._has_asked, self._noisy_since = Turn.ASKS in flags, inf
            self._answer_at = self.sending_until + self.pause
            self._clear_at = self._answer_at + self._backoff()

    def _lengthen_guard(self) -> None:
        self._guard = min(self._guard * GUARD_GROWTH, MAX_GUARD_SECONDS)

    def _backoff(self) -> float:
        """A random wait, with room for each of the other nodes to be heard first."""
        return fraction(self._random) * self.pause * max(self._budget.nodes - 2, 0)
