"""Exchanges bids for a shared channel, from which each node derives its Wi-Fi priority.

A bid is a marginal utility: a flow's weight divided by its recent rate. A node with packets or file
data waiting *claims* the channel, by advertising its best bid to each neighbour. The claim also
gives the best bid of the node's other neighbours, since nodes two hops apart contend too. Where the
medium is not shared, the priorities change nothing.

In a crowd, claims for every neighbour would fill the channel. There they are exchanged only with
the neighbours that claim too, or that we send to. The others are told one at a time, in case they
also claim.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Protocol

from ferryd.protocol.wire.frames import Claim
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO

from .budget import ControlBudget

UPDATE_SECONDS = 0.05
"""The shortest interval between changed claims to one neighbour. It bounds their airtime."""
UPDATE_ROUND_TRIPS = 4
"""On a slow link, changed claims are at least this many round trips apart, so that each can take
effect before the next."""
UPDATE_THRESHOLD = 0.03
"""The relative change in a bid that is advertised to a competing neighbour before the next refresh.
A lower value follows the bids more closely, with more claims."""
REFRESH_SECONDS = 1.0
"""The interval at which a claim is repeated to every neighbour, since claims are not
acknowledged."""
REFRESH_ROUND_TRIPS = 8
"""On a slow link, refreshes are at least this many round trips apart, to leave airtime for data."""
MISSED_REFRESHES = 2.5
"""A neighbour's claim expires after this many refresh intervals, so it survives one loss."""
ANNOUNCEMENT_SPACINGS = 4
"""In a crowd, one more neighbour is told of our claim each time that the budget would allow this
many pings. That takes under 2% of the channel if every node claims. However fast the channel, a
neighbour is told only once in REFRESH_SECONDS."""
SLOW_RTT_SECONDS = 0.1
"""A link whose lowest round trip is longer than this is taken to be slow. Two small datagrams take
that long at about 10 to 20 kbit/s."""
CLOSE_BID_FACTOR = 1.25
"""On a slow link, bids within this factor of each other contend as equals. A lower priority waits
for tens of datagrams of a higher one, which there is most of a minute, and it holds the window
meanwhile. A wider factor would blur the nodes' weights more."""
SMALL_MESSAGE_BYTES = 300
"""While nodes contend as equals, a message up to this size goes one priority higher. It takes under
a quarter of a full datagram's airtime, so it does not upset their shares."""

_NO_CLAIM = Claim(0.0, 0.0)  # the claim of a node that has nothing to send, and hears no bids


class Contender(Protocol):
    """What ChannelContention needs of a link."""

    used_at: float  # when the link last carried data

    @property
    def rtt(self) -> float: ...

    def send_claim(self, now: float, claim: Claim) -> None: ...


@dataclass(slots=True)
class _Exchange:
    """The last claims that we received from one neighbour, and sent to it."""

    heard: Claim = _NO_CLAIM
    heard_until: float = inf  # when the received claim expires
    advertised: Claim = _NO_CLAIM
    advertised_at: float = -inf


class ChannelContention:
    """The claims of this node and its neighbours on one interface."""

    def __init__(self, budget: ControlBudget | None = None) -> None:
        self._budget = budget
        self._spacing = 0.0  # the shortest interval between claims to one neighbour, in a crowd
        self._announce_at = -inf
        self._announcements = 0
        self.best_other_bid = 0.0  # the best bid of any other node
        self.due_at = inf
        # Our own best bids: for packets under False, and for files under True.
        self._bids = {False: 0.0, True: 0.0}
        self._exchanges: dict[Contender, _Exchange] = {}

    def claim(self, bid: float, *, for_files: bool = False) -> None:
        """Set our best bid for packets, or for files. A bid of 0 withdraws the claim."""
        if bid != self._bids[for_files]:
            self._bids[for_files], self.due_at = bid, -inf

    def neighbours_changed(self, now: float) -> None:
        self.due_at = now

    def hear(self, now: float, neighbour: Contender, claim: Claim) -> None:
        exchange = self._exchanges.setdefault(neighbour, _Exchange())
        exchange.heard = claim
        exchange.heard_until = (
            now + MISSED_REFRESHES * self._refresh_interval(neighbour) if any(claim) else inf
        )
        self.best_other_bid = max(max(each.heard) for each in self._exchanges.values())
        self.due_at = -inf

    def flush(self, now: float, neighbours: Iterable[Contender]) -> None:
        """Expire old claims, and send our own claim to each neighbour that is due one."""
        announce_at, self._spacing = inf, 0.0
        if self._budget and self._budget.is_crowded:
            neighbours, announce_at = self._thin_out(now, list(neighbours), self._budget)
        self._exchanges = {each: self._exchanges.get(each) or _Exchange() for each in neighbours}
        self.best_other_bid = best = second = 0.0
        for exchange in self._exchanges.values():
            if now >= exchange.heard_until:
                exchange.heard, exchange.heard_until = _NO_CLAIM, inf
            self.best_other_bid = max(self.best_other_bid, *exchange.heard)
            second = max(second, min(best, exchange.heard.own))
            best = max(best, exchange.heard.own)
        own, self.due_at = max(self._bids.values()), announce_at
        for neighbour, exchange in self._exchanges.items():
            # Do not echo a neighbour's own bid back to it.
            claim = Claim(own, second if exchange.heard.own == best else best)
            if now >= self._due_at(neighbour, exchange, claim):
                exchange.advertised, exchange.advertised_at = claim, now
                neighbour.send_claim(now, claim)
            self.due_at = min(
                self.due_at, exchange.heard_until, self._due_at(neighbour, exchange, claim)
            )

    def _thin_out(
        self, now: float, neighbours: list[Contender], budget: ControlBudget
    ) -> tuple[list[Contender], float]:
        """Choose the neighbours of a crowd to exchange claims with, and tell one of the others if
        that is due. Also returns when it next is."""
        active, others = list[Contender](), list[Contender]()
        self._spacing = len(self._exchanges) * budget.probe_spacing
        for each in neighbours:
            is_active = now < each.used_at + MISSED_REFRESHES * self._refresh_interval(each)
            (active if is_active else others).append(each)
        if not (others and (own := max(self._bids.values()))):
            return active, inf
        if now >= self._announce_at:
            spacing = ANNOUNCEMENT_SPACINGS * budget.probe_spacing
            self._announce_at = now + max(spacing, REFRESH_SECONDS / len(others))
            self._announcements += 1
            others[self._announcements % len(others)].send_claim(now, Claim(own, 0.0))
        return active, self._announce_at

    def _refresh_interval(self, neighbour: Contender) -> float:
        return max(REFRESH_SECONDS, REFRESH_ROUND_TRIPS * neighbour.rtt, self._spacing)

    def _due_at(self, neighbour: Contender, exchange: _Exchange, claim: Claim) -> float:
        """When this claim should next be sent to the neighbour."""
        if not (any(claim) or any(exchange.advertised)):
            return inf
        has_changed = any(
            abs(new - old) > UPDATE_THRESHOLD * old
            for new, old in zip(claim, exchange.advertised, strict=True)
        )
        if has_changed and any(exchange.heard):
            interval = max(UPDATE_SECONDS, UPDATE_ROUND_TRIPS * neighbour.rtt, self._spacing)
            return exchange.advertised_at + interval
        return exchange.advertised_at + self._refresh_interval(neighbour)


def contend_as_equals(own_bid: float, other_bid: float, min_rtt: float) -> bool:
    """Should a link ignore the priorities that the bids give?"""
    lower, higher = sorted((own_bid, other_bid))
    return min_rtt > SLOW_RTT_SECONDS and higher < CLOSE_BID_FACTOR * lower


def equal_priority(size: int) -> int:
    """The priority of a message of this size, while nodes contend as equals."""
    return VIDEO if size <= SMALL_MESSAGE_BYTES else BEST_EFFORT
