"""What files bid: for a link against each other and against packets, and for the air."""

from collections import defaultdict, deque
from collections.abc import Iterable

from ferryd.protocol.link.base import Link
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.wire.parcel import CHUNK_BYTES, SEND_ID_BYTES, Parcel
from ferryd.protocol.wire.send_id import weight_of
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT, BidAccount
from ferryd.scheduler.routing.next_hop import NextHop

from .transfer import CustodyLink

RECENT_CHUNKS = 16
"""A queue's rate is the mean over at least so many, and it weighs as much as their sends do."""
REVIEW_SECONDS = 0.025


class Bidder:
    """For one destination's chunks. The store has already put those in order, by weight."""

    def __init__(self, now: float) -> None:
        self.account = BidAccount(now, DEFAULT_WEIGHT, RECENT_CHUNKS * CHUNK_BYTES)
        self._recent: deque[bytes] = deque(maxlen=RECENT_CHUNKS)

    def sent(self, now: float, chunk: Parcel) -> None:
        recent, send_id = self._recent, chunk.transfer[:SEND_ID_BYTES]
        if recent.count(send_id) < RECENT_CHUNKS:  # or else nothing changes
            recent.append(send_id)
            self.account.reweigh(sum(map(weight_of, set(recent))))
        self.account.spend(now, len(chunk.data))


def claim(
    links: Iterable[Link], waiting: Iterable[tuple[BidAccount, list[NextHop[CustodyLink]]]]
) -> bool:
    """Claim the air for the queues that only their links hold up. Returns whether any waits."""
    bids: defaultdict[ChannelContention, float] = defaultdict(float)
    weights: defaultdict[Link, float] = defaultdict(float)
    for account, next_hops in waiting:
        for hop in next_hops:
            if not (hop.detour or hop.credit.is_at_visit_limit):
                link = hop.link.link
                weights[link] += account.weight
                if hop.credit.unacked < hop.credit.room:
                    bids[link.contention] = max(bids[link.contention], account.value)
    for link in links:
        link.contention.claim(bids.get(link.contention, 0.0), for_files=True)
        link.set_share_weight(weights[link], for_files=True)
    return any(weights.values())
