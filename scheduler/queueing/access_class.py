"""Maps a datagram's urgency to one of Wi-Fi's EDCA access categories.

A more urgent category tends to win the channel, so neighbours take turns by need, without a
coordinator. A *priority* is a category's number, and the lowest goes first. Priorities are plain
ints because every datagram has one, and an enum's members are slow to look up.

Urgency is either a back-pressure queue difference or a *bid*, which is a flow's marginal utility
(fairness weight / recent rate).
"""

from typing import Final

VOICE: Final = 0
"""The highest priority, AC_VO. ferryd's own link-level ACKs use it."""
VIDEO: Final = 1
"""The second priority, AC_VI."""
BEST_EFFORT: Final = 2
"""The third priority, AC_BE, which unmarked traffic also has."""
BACKGROUND: Final = 3
"""The lowest priority, AC_BK."""

TOS_BYTES = (0xC0, 0xA0, 0x00, 0x20)
"""The IP TOS byte of each priority. Old and new Linux kernels alike map these to the intended
access categories."""

_MIN_DIFFERENCES = ((25, VOICE), (14, VIDEO), (6, BEST_EFFORT))
"""The queue difference, in packets, that each priority needs. These are the dissertation's
values."""
_MIN_RATIOS = ((4.0, VOICE), (1.0, VIDEO), (0.85, BEST_EFFORT))
"""For each priority, the lowest ratio of our bid to the best bid of any other node.

Two senders in the voice category collide on every other try, and ACKs use that category. So voice
is kept for a bid that is far ahead, and close bids compete in the next two categories.
"""


def by_difference(packets: float) -> int:
    """Return the priority for a queue that is `packets` longer than the neighbour's."""
    for threshold, priority in _MIN_DIFFERENCES:
        if packets >= threshold:
            return priority
    return BACKGROUND


def by_bid(bid: float, best_other_bid: float) -> int:
    """Return the priority for a bid, given the best bid heard from other nodes (0 if none).

    Only the ratio counts, so the same thresholds suit any rate and any weight.
    """
    if not best_other_bid:
        return BEST_EFFORT
    for threshold, priority in _MIN_RATIOS:
        if bid >= threshold * best_other_bid:
            return priority
    return BACKGROUND
