"""One destination's queue in `carry`: its ways, its lanes' accounts, and what it passes on."""

from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.forwarding.ingress import Ingress
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.frames import MAX_COUNT
from ferryd.protocol.wire.packet import BOOKKEEPING_BYTES
from ferryd.scheduler.queueing.backlog import Source
from ferryd.scheduler.queueing.bidding import (
    DEFAULT_WEIGHT,
    MEMORY_SECONDS,
    OVERHEAD_BYTES,
    BidAccount,
)
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.distance import MIN_CONTACT_COST, revisit_seconds
from ferryd.scheduler.routing.next_hop import NextHop, NextHopSet
from ferryd.scheduler.routing.toll import Toll

STANDING_PACKETS = 2
"""A lane with fewer is passing through, and makes no claim on the air."""
NOTABLE_CHANGE = 0.03
NEWS_ROUND_TRIPS = 4
REMINDER_SECONDS = 2.0
"""A neighbour is told the weight behind our packets when it changes so much, and again so often."""
MIN_WAY_SHARE = 0.1
"""Of the weight, for a way that has carried little: or else it would never carry more."""
BOARDING_SAVINGS = 4
"""A flow that can spend only during contacts may save up over a gap this many times the usual."""


class CarryQueue(PacketQueue):
    def __init__(self, now: float, destination: NodeId, ingress: Ingress) -> None:
        super().__init__(destination)
        self.ingress = ingress
        self.drain = RateMeter(now)
        self.delay = 0.0  # for packets that we relay, from their arrival here onward
        self.plan = -1  # the plan that the next were worked out for
        self.next_hops: list[NextHop[Link]] = []
        self.is_ferried = False  # as last known: it outlasts a break in the way
        self.boards_here = False
        self.is_on_demand = False
        self.has_landed = True  # the latest cargo is to go on through the cluster
        self.overflows = False  # it holds more cargo than a round takes away
        self.toll_ahead = 0.0
        self.accounts: dict[Source, BidAccount] = {}  # the lanes of a long queue share `cargo`
        self.feeders: dict[Source, Link] = {}  # of the other lanes that neighbours fill
        self.cargo: BidAccount | None = None
        self.toll: Toll | None = None
        self.origins: dict[NodeId, float] = {}  # of the cargo, and when some last came
        self._saving_seconds = 0.0
        self._reviewed_at = now

    def steer(self, hop_set: NextHopSet | None, links: list[Link]) -> None:
        self.next_hops, self.boards_here = (
            next_hop.over_links(hop_set, links, self.destination),
            False,
        )
        if hop_set:
            self.is_ferried, self.boards_here = hop_set.is_ferried, hop_set.boards_here
            self.toll_ahead, self.is_on_demand = hop_set.toll, hop_set.is_on_demand
            self._saving_seconds = revisit_seconds(hop_set.distance)
            self._saving_seconds *= BOARDING_SAVINGS if self.boards_here else 1
            for hop in self.next_hops:
                if not hop.link.is_contact:
                    hop.credit.split.expect(hop_set.distance % MIN_CONTACT_COST + hop.detour)

    def pressure(self) -> int:
        return min(
            next_hop.advertised_backlog(self.backlog.packets, boards_here=self.boards_here),
            MAX_COUNT,
        )

    def long_bytes(self) -> int:
        """What the long queue would cost the air."""
        return self._cargo_bytes() if self.has_landed else self._air_bytes(self.backlog.packets)

    def observe(self, now: float) -> None:
        if self.toll:
            is_open = any(self.has_landed or hop.link.is_contact for hop in self.next_hops)
            cargo = self._cargo_bytes()
            backlog = cargo if self.has_landed else self.long_bytes()
            self.toll.observe(now, backlog, cargo, is_open=is_open)

    def _cargo_bytes(self) -> int:
        subqueues = self.backlog.subqueues.items()
        return self._air_bytes(
            sum(q.packets for by, q in subqueues if self.accounts[by] is self.cargo)
        )

    def _air_bytes(self, packets: int) -> int:
        each = self.backlog.size // (self.backlog.packets or 1) - BOOKKEEPING_BYTES + OVERHEAD_BYTES
        return packets * each

    def own_weight(self) -> float:
        return sum(each.weight for source, each in self.accounts.items() if isinstance(source, int))

    def value_of(self, source: Source) -> float:
        return self.accounts[source].value

    # Reviews

    def review(self, now: float) -> float:
        """Let time pass for the accounts. Returns the best value of a lane that stands waiting."""
        subqueues, best = self.backlog.subqueues, 0.0
        for source, account in list(self.accounts.items()):
            if isinstance(source, int):
                account.toll = self.toll_ahead
            elif link := self.feeders.get(source):
                account.weight = link.weights.get(self.destination, DEFAULT_WEIGHT)
            account.review(now, self._saving_seconds)
            if subqueue := subqueues.get(source):
                if (
                    subqueue.packets >= STANDING_PACKETS
                    and account.tokens >= 0
                    and account.value > best
                ):
                    best = account.value
            elif now - account.used_at > MEMORY_SECONDS + (account.toll and self._saving_seconds):
                del self.accounts[source]
                self.feeders.pop(source, None)
        self.observe(now)
        return best

    def pass_weight_on(self, now: float, marginal_value: float) -> float:
        """Tell each way what our packets have left to bid with. Returns the whole of their weight.

        A lane that gets all it asks for would pay more than it needs to, and counts for less.
        """
        elapsed, self._reviewed_at = min(now - self._reviewed_at, MEMORY_SECONDS), now
        accounts, most = dict.fromkeys(self.accounts.values()), marginal_value or inf
        weight = sum([min(each.value, most) * each.rate for each in accounts])
        sent = sum([hop.credit.sent for hop in self.next_hops])
        for hop in self.next_hops:
            credit, link = hop.credit, hop.link
            if link.is_contact or link.neighbour == self.destination or not credit.sent:
                continue
            if marginal_value:
                credit.split.shift(
                    elapsed, onward=next_hop.is_pushed_back(credit, link.queue_seconds)
                )
            passed = weight * max(credit.sent / sent, MIN_WAY_SHARE) * (1 - credit.split.kept)
            credit.sent *= 1 - elapsed / MEMORY_SECONDS
            since = now - credit.advertised_at
            is_news = (
                abs(passed - credit.advertised_weight) > NOTABLE_CHANGE * credit.advertised_weight
            )
            if since > (
                NEWS_ROUND_TRIPS * link.rtt if is_news else REMINDER_SECONDS + 8 * link.rtt
            ):
                credit.advertised_weight, credit.advertised_at = passed, now
                link.send_weight(now, self.destination, passed)
        return weight
