"""Who wants the air on one interface.

A node with packets or chunks left waiting *claims* the air at its best bid. It tells its neighbours
that, and the best claim that it hears from the others, since nodes two hops apart contend too.
Where the medium is not shared the resulting priorities change nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Protocol

from ferryd.protocol.wire.frames import Claim

PROMPT_SECONDS = 0.05
PROMPT_ROUND_TRIPS = 4
NOTABLE_CHANGE = 0.03
"""A rival is told of such a change, but at most once in the longer of those times."""
REMINDER_SECONDS = 1.0
REMINDER_ROUND_TRIPS = 8
"""Every neighbour is reminded after the longer of these."""
MISSED_REMINDERS = 2.5

_NO_CLAIM = Claim(0.0, 0.0)


class Contender(Protocol):
    @property
    def rtt(self) -> float: ...

    def send_claim(self, now: float, claim: Claim) -> None: ...


@dataclass(slots=True)
class _Exchange:
    heard: Claim = _NO_CLAIM
    heard_until: float = inf
    told: Claim = _NO_CLAIM
    advertised_at: float = -inf


class ChannelContention:
    def __init__(self) -> None:
        self.best_other_bid = 0.0  # the best bid of any other node
        self.due_at = inf
        self._bids = {False: 0.0, True: 0.0}  # for packets, and for files
        self._exchanges: dict[Contender, _Exchange] = {}

    def claim(self, bid: float, *, for_files: bool = False) -> None:
        if bid != self._bids[for_files]:
            self._bids[for_files], self.due_at = bid, -inf

    def neighbours_changed(self, now: float) -> None:
        self.due_at = now

    def hear(self, now: float, neighbour: Contender, claim: Claim) -> None:
        exchange = self._exchanges.setdefault(neighbour, _Exchange())
        exchange.heard = claim
        exchange.heard_until = now + MISSED_REMINDERS * _reminder(neighbour) if any(claim) else inf
        self.best_other_bid = max(max(each.heard) for each in self._exchanges.values())
        self.due_at = -inf

    def flush(self, now: float, neighbours: Iterable[Contender]) -> None:
        self._exchanges = {each: self._exchanges.get(each) or _Exchange() for each in neighbours}
        self.best_other_bid = best = second = 0.0
        for exchange in self._exchanges.values():
            if now >= exchange.heard_until:
                exchange.heard, exchange.heard_until = _NO_CLAIM, inf
            self.best_other_bid = max(self.best_other_bid, *exchange.heard)
            second = max(second, min(best, exchange.heard.own))
            best = max(best, exchange.heard.own)
        own, self.due_at = max(self._bids.values()), inf
        for neighbour, exchange in self._exchanges.items():
            claim = Claim(own, second if exchange.heard.own == best else best)
            if now >= _due_at(neighbour, exchange, claim):
                exchange.told, exchange.advertised_at = claim, now
                neighbour.send_claim(now, claim)
            self.due_at = min(
                self.due_at, exchange.heard_until, _due_at(neighbour, exchange, claim)
            )


def _reminder(neighbour: Contender) -> float:
    return max(REMINDER_SECONDS, REMINDER_ROUND_TRIPS * neighbour.rtt)


def _due_at(neighbour: Contender, exchange: _Exchange, claim: Claim) -> float:
    if not (any(claim) or any(exchange.told)):
        return inf
    is_news = any(
        abs(new - old) > NOTABLE_CHANGE * old for new, old in zip(claim, exchange.told, strict=True)
    )
    if is_news and any(exchange.heard):
        return exchange.advertised_at + max(PROMPT_SECONDS, PROMPT_ROUND_TRIPS * neighbour.rtt)
    return exchange.advertised_at + _reminder(neighbour)
