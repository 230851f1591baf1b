"""Medium access on a half-duplex line: when this node may begin to send.

A *turn* is a burst of frames from one node. Its last frame may ask for an answer, and the addressee
then has the next turn. Otherwise a node listens before it talks, and where more than two share the
line it also waits a random time.

A radio needs time to change from sending to receiving, and nobody tells us how much. So each turn
starts after a *guard* time, which grows when the start of such a turn goes unheard. Noise has the
same effect, but not every time.
"""

from math import inf

from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.wire.serial import Turn

MIN_GUARD_SECONDS = 0.05
"""The shortest guard time. It is also enough for a disk to take a chunk, so that the
custody signal and the ACK share a frame."""
FIRST_GUARD_SECONDS = 0.12
"""The guard time at first. It is enough for a data radio that changes over in 100 ms."""
MAX_GUARD_SECONDS = 1.5
"""The longest guard time. The slowest voice radios take about a second to change over."""
FIRST_GUARD_GROWTH = 2.5
"""The factor by which each failure lengthens a guard time that has never worked."""
GUARD_GROWTH = 1.5
"""The factor by which GUARD_FAILURES in a row lengthen a guard time that has worked."""
GUARD_FAILURES = 3
"""How many failures in a row are blamed on the guard time. Noise that garbles a fifth of frames
does that once in 125 turns."""
GUARD_DECAY = 0.99
"""The factor by which each success shortens the guard time. It undoes what noise has added."""
MAX_FRAME_SECONDS = 10.0
"""The longest that a frame is believed to take on the evidence of round trips. A longer round trip
is put down to distance."""
MIN_SLOTS_PER_NODE = 2.0
"""The shortest contention window, in slots for each other node on the line."""
MAX_SLOTS_PER_NODE = 16.0
"""The longest. If every node has something to send, about one turn in eight then collides."""
SLOTS_DECAY = 0.85
"""The factor by which an answered turn shortens the window. An unanswered one doubles it, so the
window settles where a fifth of turns fail."""
MAX_DEFERRAL_PAUSES = 100
"""A line that has been busy for this many pauses without a good frame holds only noise, and a node
then sends regardless."""


class Turns:
    def __init__(
        self,
        now: float,
        frame_seconds: float,
        slot_seconds: float,
        budget: ControlBudget,
        random: RandomBytes,
        *,
        is_full_duplex: bool,
    ) -> None:
        """`frame_seconds` is the longest that a sender can go on unheard, and `slot_seconds`
        is how long the start of a turn usually goes unheard."""
        self.sending_until = now  # when our last frame should have left
        self._frame_seconds = self._least_frame_seconds = frame_seconds
        self._slot_seconds = slot_seconds
        self._slots = MIN_SLOTS_PER_NODE  # the contention window, for each other node
        self._budget = budget
        self._random = random
        self._is_full_duplex = is_full_duplex
        self._guard = FIRST_GUARD_SECONDS
        self._has_guard_worked = False
        self._guard_failures = 0  # in a row
        self._is_guard_on_trial = False  # our last turn came right after another node's
        self._noisy_since = inf  # when bytes began to arrive that have not ended in a good frame
        self._heard_at = -inf  # when another node's turn last ended
        self._answer_at = now  # when we may answer
        self._clear_at = now + fraction(random) * frame_seconds  # when we may speak unasked

    @property
    def pause(self) -> float:
        """The longest silence within a turn, or before the answer to one is heard."""
        return self._frame_seconds + self._guard + MIN_GUARD_SECONDS

    def note_stretch(self, stretch: float) -> None:
        """Allow for air that may be this many times slower than the settings say."""
        least = self._least_frame_seconds
        self._frame_seconds = max(min(least * stretch, MAX_FRAME_SECONDS), least)

    @property
    def busy_until(self) -> float:
        """Until when another node may still be sending, on the evidence of its last bytes."""
        return min(self._answer_at, self._noisy_since + MAX_DEFERRAL_PAUSES * self.pause)

    def start_at(self, *, is_answer: bool) -> float:
        if self._is_full_duplex:
            return self.sending_until
        at = self._answer_at if is_answer else self._clear_at
        at = min(at, self._noisy_since + MAX_DEFERRAL_PAUSES * self.pause)
        return max(at, self.sending_until)

    def contend(self, now: float) -> float:
        """When data may go that has just come for an idle line. Other nodes may have got theirs at
        the same moment, as on the hour, so even then there is a random wait."""
        if not self._is_full_duplex and now > self._clear_at + self._slot_seconds:
            self._clear_at = now + self._backoff()
            return self._clear_at
        return now

    def heard_bytes(self, now: float) -> None:
        """Someone is sending, and may go on."""
        self._noisy_since = min(self._noisy_since, now)
        self._answer_at = now + self.pause
        self._clear_at = self._answer_at + self._backoff()

    def heard_frame(self, now: float, flags: Turn) -> None:
        self._noisy_since = inf
        if Turn.MORE in flags:
            return
        self._heard_at = now
        self._answer_at = self._clear_at = now + self._guard
        if self._budget.nodes > 2:
            self._clear_at += self.pause * (Turn.ASKS in flags) + self._backoff()

    def begin(self, now: float) -> None:
        """Start a link's turn."""
        self._is_guard_on_trial = now < self._heard_at + self._guard + MIN_GUARD_SECONDS

    def note_handshake_repeated(self, *, is_answer: bool) -> None:
        """`is_answer` says that the datagram follows another node's at once."""
        self._widen_window()
        if is_answer:
            self._adjust_guard(has_failed=True)

    def note_answered(self) -> None:
        self._slots = max(self._slots * SLOTS_DECAY, MIN_SLOTS_PER_NODE)

    def note_unanswered(self, now: float) -> None:
        """Back off. Blame the guard time too, unless an answer has come and was garbled."""
        self._widen_window()
        self._clear_at = max(self._clear_at, now + self._backoff())
        if self._noisy_since == inf:
            self.judge_guard(has_failed=True)

    def judge_guard(self, *, has_failed: bool) -> None:
        """Record whether the first frame of our last turn arrived. Only the first word counts."""
        if self._is_guard_on_trial:
            self._is_guard_on_trial = False
            self._adjust_guard(has_failed=has_failed)

    def _adjust_guard(self, *, has_failed: bool) -> None:
        self._guard_failures = self._guard_failures + 1 if has_failed else 0
        if not has_failed:
            self._has_guard_worked, factor = True, GUARD_DECAY
        elif not self._has_guard_worked:
            factor = FIRST_GUARD_GROWTH
        else:
            factor = 1.0 if self._guard_failures < GUARD_FAILURES else GUARD_GROWTH
        self._guard = min(max(self._guard * factor, MIN_GUARD_SECONDS), MAX_GUARD_SECONDS)

    def sent(self, now: float, seconds: float, delay: float, flags: Turn) -> None:
        """Record a frame that takes `seconds` to send, and a further `delay` to be read."""
        self.sending_until = max(self.sending_until, now) + seconds
        if Turn.MORE not in flags:
            self._noisy_since = inf
            self._answer_at = self.sending_until + delay + self.pause
            self._clear_at = self._answer_at + self._backoff()

    def _widen_window(self) -> None:
        self._slots = min(2 * self._slots, MAX_SLOTS_PER_NODE)

    def _backoff(self) -> float:
        """A random wait, with room for each of the other nodes to be heard first. A pair needs
        none, since the node that spoke last gives way."""
        others = self._budget.nodes - 1
        return fraction(self._random) * self._slots * others * self._slot_seconds * (others > 1)
