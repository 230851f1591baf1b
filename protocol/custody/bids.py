"""What files bid: for a link against each other and against packets, and for the air."""

from collections import defaultdict, deque
from collections.abc import Iterable

from ferryd.protocol.link.base import Link
from ferryd.protocol.link.contention import Floor
from ferryd.protocol.wire.parcel import CHUNK_BYTES, CONSIGNMENT_BYTES, Parcel
from ferryd.protocol.wire.send_id import weight_of
from ferryd.scheduler.queueing.bidding import USUAL_WEIGHT, Account
from ferryd.scheduler.routing.next_hop import Way

from .transfer import Custody

RECENT_CHUNKS = 16
"""A queue's rate is the mean over at least so many, and it weighs as much as their sends do."""
REVIEW_SECONDS = 0.025


class Bidder:
    """For one destination's chunks. The store has already put those in order, by weight."""

    def __init__(self, now: float) -> None:
        self.account = Account(now, USUAL_WEIGHT, RECENT_CHUNKS * CHUNK_BYTES)
        self._recent: deque[bytes] = deque(maxlen=RECENT_CHUNKS)

    def sent(self, now: float, chunk: Parcel) -> None:
        recent, consignment = self._recent, chunk.transfer[:CONSIGNMENT_BYTES]
        if recent.count(consignment) < RECENT_CHUNKS:  # or else nothing changes
            recent.append(consignment)
            self.account.weight = sum(map(weight_of, set(recent)))
        self.account.spend(now, len(chunk.data))


def claim(links: Iterable[Link], waiting: Iterable[tuple[Account, list[Way[Custody]]]]) -> bool:
    """Claim the air for the queues that only their links hold up. Returns whether any waits."""
    bids: defaultdict[Floor, float] = defaultdict(float)
    weights: defaultdict[Link, float] = defaultdict(float)
    for account, ways in waiting:
        for way in ways:
            if not (way.detour or way.credit.is_spent):
                link = way.link.link
                weights[link] += account.weight
                if way.credit.unacked < way.credit.room:
                    bids[link.floor] = max(bids[link.floor], account.value)
    for link in links:
        link.floor.claim(bids.get(link.floor, 0.0), for_files=True)
        link.share_turns(weights[link], for_files=True)
    return any(weights.values())
