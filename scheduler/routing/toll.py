"""The price of a long queue: one that waits for a contact, rides a mobile, or has just landed.

The published schemes read this price off the queue's length, so data must wait in order to be a
signal. Here it is worked out from what the queue can drain. A source that pays `price` for each
byte sends its weight over that. So a price of the weight over the drain rate is right at once if
this queue is the only bottleneck, and needs only a `share` to be found if it is one of several.
"""

from collections import deque
from math import exp, inf, log

FULL_LOAD = 0.99
"""Of what it can drain, a queue that is the only bottleneck lets this much come."""
SHARED_LOAD = 0.95
"""With less load than this it is not, and its share falls."""
CLEARING_ROUNDS = 3.0
DEEPEST_CUT = 0.25
"""A standing backlog is worked off over the first, while at least the second still comes."""

MEMORY_ROUNDS = 1.5
SHARE_GAIN = 0.35
"""A price takes about two rounds to show its effect, so the share must move slowly."""
ECHO_ROUNDS = 4
"""What arrives may still answer to the price of so many rounds ago. And mobiles that come at odd
times bring it in lumps, so the share moves only as far as the mean over so many bears out."""
MIN_SHARE = 0.02
MIN_BIDDING_SHARE = 0.1
"""However little it charges, a queue bids with this much of its weight, so that it is not stuck."""
NOTABLE_LOAD = 1.0
NOTABLE_CHARGE = 0.02
"""A price is first asked at that load, and then until it takes less than this of the weight."""

STRAINING_LOAD = 0.9
MAX_STRAIN_ROUNDS = 16.0
"""A price keeps a queue short, so its length cannot send cargo a longer way round. Instead, each
round at full load counts as a round of waiting, up to the second. Below the first it wears off."""

FIRST_ROUND_SECONDS = 60.0
"""Assumed until a round has been seen."""
ROUND_DECAY = 0.8


class ContactRounds:
    """Divides time into rounds. One ends when a mobile or gateway comes for the second time."""

    def __init__(self) -> None:
        self.usual_seconds = FIRST_ROUND_SECONDS
        self._began_at: float | None = None
        self._is_guess = True
        self._met: set[bytes] = set()

    def ends_with(self, now: float, peer: bytes) -> bool:
        """Note a contact. The flicker at the edge of radio range ends no round."""
        if self._began_at is None:
            self._began_at = now
        seconds = now - self._began_at
        if peer not in self._met:
            self._met.add(peer)
            return False
        self.usual_seconds = max(seconds, 0 if self._is_guess else ROUND_DECAY * self.usual_seconds)
        self._is_guess = False
        if seconds < self.usual_seconds / 4:
            return False
        self._began_at, self._met = now, {peer}
        return True


class Toll:
    def __init__(self, now: float) -> None:
        self.price = 0.0  # in weight, for each byte a second
        self._arrived_bytes = 0  # in this round, like the next
        self._sent_bytes = 0
        self.began_at = now
        self._share = 1.0
        self.strain_seconds = 0.0
        self._least_backlog = 0.0
        self._observed_at = now
        self._is_open = self._is_busy = False
        self._open_seconds = self._busy_seconds = 0.0
        self._sums = [0.0] * 5  # over the rounds, fading: seconds, open, busy, arrived, sent
        self._capacity = inf  # bytes a second
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=ECHO_ROUNDS)  # seconds, bytes
        self._allowed: deque[float] = deque(maxlen=ECHO_ROUNDS)

    @property
    def bidding_share(self) -> float:
        return max(self._share, MIN_BIDDING_SHARE)

    def observe(self, now: float, backlog_bytes: int, relayed_bytes: int, *, is_open: bool) -> None:
        """Only the relayed part of a backlog answers to a price. `is_open`: there is a way out."""
        elapsed, self._observed_at = now - self._observed_at, now
        self._open_seconds += elapsed * self._is_open
        self._busy_seconds += elapsed * self._is_busy
        self._is_open, self._is_busy = is_open, is_open and backlog_bytes > 0
        self._least_backlog = min(self._least_backlog, relayed_bytes)

    def note_arrived(self, size: int) -> None:
        self._arrived_bytes += size

    def note_sent(self, size: int) -> None:
        self._sent_bytes += size

    def take_back(self, size: int) -> None:
        """Bytes that were counted as sent, and then as arrived, since a link lost them."""
        size = min(size, self._sent_bytes)
        self._sent_bytes -= size
        self._arrived_bytes -= size

    def settle(self, now: float, weight: float, round_seconds: float) -> None:
        """End a round, and set the price for the flows that together have this weight."""
        lasted, came, was_open = now - self.began_at, self._arrived_bytes, self._open_seconds
        latest = lasted, was_open, self._busy_seconds, came, self._sent_bytes
        rounds, standing = lasted / round_seconds, self._least_backlog
        kept = exp(-rounds / MEMORY_ROUNDS)
        self._sums = [kept * old + new for old, new in zip(self._sums, latest, strict=True)]
        self.began_at, self._least_backlog = now, inf
        self._open_seconds = self._busy_seconds = self._arrived_bytes = self._sent_bytes = 0
        self._arrivals.append((lasted, came))
        seconds, open_seconds, busy_seconds, arrived, sent = self._sums
        if not (was_open and sent):
            return  # nothing has been learnt
        self._capacity = sent / max(busy_seconds, 1e-3) * open_seconds / seconds
        clearing = standing / (CLEARING_ROUNDS * round_seconds)
        load = max((arrived / seconds + clearing) / self._capacity, 1e-6)
        allowed = max(FULL_LOAD * self._capacity - clearing, DEEPEST_CUT * self._capacity)
        charge = self._share * min(load, 1.0)  # the part of the weight that the price takes
        is_asked = charge > NOTABLE_CHARGE and (self.price or load > NOTABLE_LOAD)
        strain = min(max((load - STRAINING_LOAD) / (1 - STRAINING_LOAD), -1.0), 1.0)
        strain = self.strain_seconds + strain * min(lasted, round_seconds)
        self.strain_seconds = min(max(strain, 0.0), MAX_STRAIN_ROUNDS * round_seconds)
        self.price = self._share * weight / allowed if is_asked else 0.0
        self._allowed.append(allowed / FULL_LOAD)
        gain = SHARE_GAIN * min(rounds, 1.0)
        steady = sum(size for _, size in self._arrivals) / sum(time for time, _ in self._arrivals)
        if load > SHARED_LOAD:  # not in proportion, or a small share would take long to matter
            excess = min(load, (steady + clearing) / self._capacity) / SHARED_LOAD
            step = gain * log(max(excess, 1.0)) * max(self._share, 0.5)
            self._share = min(self._share + step, 1.0)
        elif not standing:  # what our own price has kept away says nothing of others'
            uptake = max(arrived / seconds, came / lasted, steady) / min(self._allowed)
            self._share = max(self._share * min(uptake / SHARED_LOAD, 1.0) ** gain, MIN_SHARE)

    def extra_wait(self, backlog_bytes: int, round_seconds: float) -> float:
        """What the queue and its strain add to a way through it, beyond the usual round."""
        return max(backlog_bytes / self._capacity - round_seconds, 0.0) + self.strain_seconds
