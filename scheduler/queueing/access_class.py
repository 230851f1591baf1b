"""Four classes of access to the air. They let neighbours take turns by need, with no referee."""

from typing import Final

VOICE: Final = 0
VIDEO: Final = 1
BEST_EFFORT: Final = 2
BACKGROUND: Final = 3
"""Plain numbers, since every datagram has one. The lower goes first."""

TOS_BYTES = (0xC0, 0xA0, 0x00, 0x20)
"""By priority. Old and new kernels alike map these to the Wi-Fi classes of the same names."""

_MIN_DIFFERENCES = ((25, VOICE), (14, VIDEO), (6, BEST_EFFORT))
_MIN_RATIOS = ((4.0, VOICE), (1.0, VIDEO), (0.85, BEST_EFFORT))
"""Two senders of the voice class collide on every other try, and ACKs go in it. So it is kept for
a bid that is far ahead, and rivals that are close settle it between the next two classes."""


def by_difference(packets: float) -> int:
    """The dissertation's fixed thresholds on the difference between two queues."""
    for least, priority in _MIN_DIFFERENCES:
        if packets >= least:
            return priority
    return BACKGROUND


def by_bid(bid: float, rival: float) -> int:
    """Relative to the highest bid heard from others, so it holds at any rate and any weight."""
    if not rival:
        return BEST_EFFORT
    for least, priority in _MIN_RATIOS:
        if bid >= least * rival:
            return priority
    return BACKGROUND
