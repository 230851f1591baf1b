"""The congestion price (toll) of a long queue, which slows down sources in other clusters.

A long queue is one that waits for a mobile (data mule), is aboard one, or has just been dropped
off. Classic back-pressure uses the queue's length as its price, so data must wait in order to be a
signal. Here the price is computed from the rate that the queue can drain, once per contact *round*:
the time until the same mobile or gateway is met again.

Each source sends at its fairness weight divided by the sum of the prices on its route. If this
queue is the only bottleneck, the right price is therefore the flows' total weight divided by the
drain rate. If it is one of several, it charges only a *share* of that price, found by feedback.

*Load* is the arrival rate, plus the rate needed to clear a standing backlog, over the capacity.
*Strain* is a penalty, in seconds, that sustained load adds to the delay that the queue advertises,
so that routing diverts traffic elsewhere.
"""

from collections import deque
from math import exp, inf, log
from typing import NamedTuple

TARGET_LOAD = 0.99
"""The price aims to hold arrivals at this fraction of capacity. It is just under 1, so that the
queue drains while almost no capacity is wasted."""
BOTTLENECK_LOAD = 0.95
"""Above this load the queue counts as a bottleneck and its share rises; below it, the share falls.
It is under TARGET_LOAD, so that a queue that is the only bottleneck keeps its full share."""
CLEARING_ROUNDS = 3.0
"""Contact rounds over which the price clears a standing backlog. With fewer, the price would cut
the sources harder, and overshoot before its effect shows. With more, the delay would linger."""
MIN_ALLOWED_LOAD = 0.25
"""The price never aims to cut arrivals below this fraction of capacity, so that flows keep moving
while a large backlog is cleared."""

MEMORY_ROUNDS = 1.5
"""The time constant, in rounds, of the moving averages of capacity and arrival rate. A shorter one
would follow changes sooner, and a longer one would smooth out uneven contacts better."""
SHARE_GAIN = 0.35
"""The gain, per round, of the feedback loop that adjusts the share. A price takes about two rounds
to show its effect, so a high gain would make the share oscillate."""
FEEDBACK_ROUNDS = 4
"""The share changes only if the arrivals over this many rounds also call for the change. Arrivals
may still reflect the price of that long ago, and irregular mobiles deliver them in bursts."""
MIN_SHARE = 0.02
"""The lowest share. The share falls by multiplication, so without a floor it would approach 0."""
MIN_BIDDING_SHARE = 0.1
"""However small its share, a queue competes for airtime with at least this fraction of its flows'
weight, so that it is not starved."""
PRICING_LOAD = 1.0
"""A queue with no price starts to charge one above this load, when more arrives than can leave."""
MIN_CHARGE = 0.02
"""The price is withdrawn once it is at most about this fraction of the total price on the flows'
routes (weight / rate). It then hardly affects their rates."""
SATURATED_SHARE = 0.5
"""A queue that has data for more than this share of the time that it has a link is saturated: its
capacity is then mostly measured, and not extrapolated."""
DISPROOF_FACTOR = 4.0
"""An extrapolated capacity is forgotten if it is this many times what a saturated round measures.
A smaller gap may be an uneven contact, which the moving average smooths out."""

STRAINING_LOAD = 0.9
"""Strain grows above this load and shrinks below it. The value is under TARGET_LOAD,
so that a queue that its price holds at the target still builds up strain."""
MAX_STRAIN_ROUNDS = 16.0
"""The cap on strain, in rounds of waiting. A higher cap would open still longer routes under
sustained load, but would take longer to wear off afterwards."""


class _Totals(NamedTuple):
    """A queue's measurements over one round, or their decaying sums over all rounds."""

    seconds: float = 0.0
    open_seconds: float = 0.0  # the time for which the queue had a link to send on
    busy_seconds: float = 0.0  # the time for which the queue had both a link and data to send
    arrived_bytes: float = 0.0
    sent_bytes: float = 0.0

    @property
    def capacity(self) -> float:
        """Bytes a second: the rate while sending, times the share of the time that a link is up."""
        return self.sent_bytes / max(self.busy_seconds, 1e-3) * self.open_seconds / self.seconds

    @property
    def is_saturated(self) -> bool:
        return self.busy_seconds > SATURATED_SHARE * self.open_seconds

    def plus(self, latest: "_Totals", decay: float) -> "_Totals":
        """Return these sums, multiplied by `decay`, with the latest round added."""
        return _Totals(*(decay * old + new for old, new in zip(self, latest, strict=True)))


def _disproves(latest: _Totals, earlier: _Totals) -> bool:
    """Does a round that measured the capacity show that the earlier rounds overestimated it?

    A queue that is mostly idle can only extrapolate from its bursts. That is far too high if a
    contact ends once a fixed volume has crossed.
    """
    if not (latest.is_saturated and latest.sent_bytes and earlier.seconds) or earlier.is_saturated:
        return False
    return earlier.capacity > DISPROOF_FACTOR * latest.capacity


class Toll:
    """Measures one long queue, and sets its congestion price and its strain.

    The price keeps the queue short, so its length cannot divert traffic to longer routes. *Strain*
    does that instead: each round at full load adds a round to the wait that the queue advertises.
    """

    def __init__(self, now: float) -> None:
        self.price = 0.0  # in weight per (byte per second)
        self.strain_seconds = 0.0
        self._share = 1.0  # this queue's part of the total price that its flows pay
        self._capacity = inf  # bytes a second, averaged over contacts and the gaps between them
        # The current round:
        self.began_at = now
        self._arrived_bytes = 0
        self._sent_bytes = 0
        self._min_backlog = 0.0  # the fewest relayed bytes that were seen waiting
        self._observed_at = now
        self._is_open = self._is_busy = False  # at `_observed_at`: had a link; had data too
        self._open_seconds = self._busy_seconds = 0.0
        self._idle_seconds = 0.0  # the time with a link but no data, since the last departure
        # Past rounds:
        self._sums = _Totals()
        self._recent_rounds: deque[_Totals] = deque(maxlen=FEEDBACK_ROUNDS)
        # The arrival rates that recent prices allowed, each divided by TARGET_LOAD.
        self._allowed_rates: deque[float] = deque(maxlen=FEEDBACK_ROUNDS)

    @property
    def bidding_share(self) -> float:
        """The fraction of its flows' weight with which the queue competes for airtime."""
        return max(self._share, MIN_BIDDING_SHARE)

    def observe(self, now: float, backlog_bytes: int, relayed_bytes: int, *, is_open: bool) -> None:
        """Record the queue's length, and whether it has a link to send on (`is_open`).

        `relayed_bytes` is the part of the backlog that came from other nodes. Only that part counts
        toward a standing backlog, since the price does not slow this host's own flows.
        """
        elapsed, self._observed_at = now - self._observed_at, now
        self._open_seconds += elapsed * self._is_open
        self._busy_seconds += elapsed * self._is_busy
        self._idle_seconds += elapsed * (self._is_open and not self._is_busy)
        self._is_open, self._is_busy = is_open, is_open and backlog_bytes > 0
        self._min_backlog = min(self._min_backlog, relayed_bytes)

    def note_arrived(self, size: int) -> None:
        self._arrived_bytes += size

    def note_sent(self, size: int) -> None:
        self._sent_bytes += size
        self._idle_seconds = 0.0

    def take_back(self, size: int) -> None:
        """Undo the departure and second arrival of bytes that were requeued when a link ended.

        The link never took them, so it was not idle after they left the queue.
        """
        self._busy_seconds, self._idle_seconds = self._busy_seconds + self._idle_seconds, 0.0
        size = min(size, self._sent_bytes, self._arrived_bytes)
        self._sent_bytes -= size
        self._arrived_bytes -= size

    def settle(
        self, now: float, weight: float, round_seconds: float, *, is_full: bool = False
    ) -> None:
        """End a round, and update the capacity, the strain, the price and the share.

        `weight` is the total weight of the queue's flows. `round_seconds` is the typical round.
        `is_full` says that any more packets would expire, so there is no time to average.
        """
        # Add this round to the history, and start the next one.
        latest = _Totals(
            now - self.began_at,
            self._open_seconds,
            self._busy_seconds,
            self._arrived_bytes,
            self._sent_bytes,
        )
        rounds, standing_bytes = latest.seconds / round_seconds, self._min_backlog
        if is_full and _disproves(latest, self._sums):
            self._sums, self._share = _Totals(), 1.0
            self._recent_rounds.clear()
            self._allowed_rates.clear()
        sums = self._sums = self._sums.plus(latest, decay=exp(-rounds / MEMORY_ROUNDS))
        self._recent_rounds.append(latest)
        self.began_at, self._min_backlog, self._idle_seconds = now, inf, 0.0
        self._open_seconds = self._busy_seconds = self._arrived_bytes = self._sent_bytes = 0
        if not (latest.open_seconds and sums.sent_bytes):
            return  # the capacity cannot be measured without a chance to send

        capacity = self._capacity = sums.capacity

        # Clearing the standing backlog adds to the load, and leaves less capacity for arrivals.
        arrival_rate = sums.arrived_bytes / sums.seconds
        clearing_rate = standing_bytes / (CLEARING_ROUNDS * round_seconds)
        load = max((arrival_rate + clearing_rate) / capacity, 1e-6)
        allowed_rate = max(TARGET_LOAD * capacity - clearing_rate, MIN_ALLOWED_LOAD * capacity)

        # Strain changes by up to one round, in proportion to the load's gap from STRAINING_LOAD.
        slope = min(max((load - STRAINING_LOAD) / (1 - STRAINING_LOAD), -1.0), 1.0)
        strain = self.strain_seconds + slope * min(latest.seconds, round_seconds)
        self.strain_seconds = min(max(strain, 0.0), MAX_STRAIN_ROUNDS * round_seconds)

        # Set the price that holds the flows to the allowed rate, or none if it is not needed.
        charge = self._share * min(load, 1.0)  # about price * arrival rate / weight
        is_priced = charge > MIN_CHARGE and (self.price or load > PRICING_LOAD)
        self.price = self._share * weight / allowed_rate if is_priced else 0.0
        self._allowed_rates.append(allowed_rate / TARGET_LOAD)

        # Adjust the share that the next round's price will use.
        gain, recent = SHARE_GAIN * min(rounds, 1.0), self._recent_rounds
        recent_rate = sum(r.arrived_bytes for r in recent) / sum(r.seconds for r in recent)
        if load > BOTTLENECK_LOAD:
            # A share under 0.5 rises as fast as one of 0.5, or it would take too long to matter.
            excess = min(load, (recent_rate + clearing_rate) / capacity) / BOTTLENECK_LOAD
            step = gain * log(max(excess, 1.0)) * max(self._share, 0.5)
            self._share = min(self._share + step, 1.0)
        elif not standing_bytes:
            # Compare arrivals with what the price allowed, not with the capacity: traffic that
            # this queue's own price kept away is no sign of a bottleneck elsewhere.
            highest_rate = max(arrival_rate, latest.arrived_bytes / latest.seconds, recent_rate)
            uptake = highest_rate / min(self._allowed_rates)
            self._share = max(self._share * min(uptake / BOTTLENECK_LOAD, 1.0) ** gain, MIN_SHARE)

    def extra_wait(self, backlog_bytes: int, round_seconds: float) -> float:
        """Return the seconds of delay to advertise for the queue.

        They are the strain, plus the time by which draining the backlog would exceed one round.
        """
        return max(backlog_bytes / self._capacity - round_seconds, 0.0) + self.strain_seconds
