"""What `two-scale` and `source-routed` share: long queues, which are exchanged at contacts."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.forwarding.queues import PacketQueue
from ferryd.protocol.link.base import Link
from ferryd.protocol.wire.frames import MessageType, encode_node_values
from ferryd.scheduler.queueing.source import Source

from .classic import Classic
from .policy import PolicyContext


@dataclass(slots=True)
class _Exchange:
    """At the start of a contact both sides tell their lengths, and each decides once what to send.

    A contact that lasts is decided afresh in each period.
    """

    due_at: float
    ours: dict[NodeId, int] = field(default_factory=dict)  # as told
    quotas: dict[NodeId, float] = field(default_factory=dict)  # what each queue may still send
    allowance: int = 0  # and all together


class LongQueues(Classic):
    def __init__(self, context: PolicyContext) -> None:
        super().__init__(context)
        self._long: dict[NodeId, PacketQueue] = {}
        self._exchanges: dict[Link, _Exchange] = {}

    @abstractmethod
    def _quotas(self, differences: dict[NodeId, float]) -> dict[NodeId, float]:
        """What to send at a contact, given the positive differences from the largest down."""

    @abstractmethod
    def _next_for(self, link: Link, node: NodeId) -> tuple[PacketQueue, Source] | None:
        """Where the next packet for a contact waits."""

    def _long_length(self, node: NodeId) -> int:
        queue = self._long.get(node)
        return queue.backlog.packets if queue else 0

    def link_began(self, now: float, link: Link) -> None:
        if link.is_contact:
            self._exchanges[link] = _Exchange(now)
            self._tell_lengths(now, link)
        else:
            super().link_began(now, link)

    def link_ended(self, link: Link) -> None:
        self._exchanges.pop(link, None)

    def _tell_lengths(self, now: float, link: Link) -> None:
        exchange = self._exchanges[link]
        exchange.due_at = now + self._tuning.period_seconds
        exchange.ours = {node: length for node in self._long if (length := self._long_length(node))}
        if link.mode is self._context.settings.mode:
            link.send_message(MessageType.LEVELS, encode_node_values(exchange.ours))
        else:
            self.levels_received(link, {})

    def levels_received(self, link: Link, levels: dict[NodeId, float]) -> None:
        if exchange := self._exchanges.get(link):
            pairs = [(node, ours - levels.get(node, 0)) for node, ours in exchange.ours.items()]
            pairs.sort(key=lambda pair: -pair[1])
            exchange.quotas = self._quotas({node: by for node, by in pairs if by > 0})
            exchange.allowance = self._tuning.contact_packets

    def _serve_long_queues(self, now: float) -> float:
        deadline = inf
        for link, exchange in self._exchanges.items():
            if now >= exchange.due_at:
                self._tell_lengths(now, link)
            deadline = min(deadline, exchange.due_at)
            self._hand_over(now, link, exchange)
        self._release()
        return deadline

    def _hand_over(self, now: float, link: Link, exchange: _Exchange) -> None:
        """A queue waits until those before it are done, or refused."""
        for node, quota in exchange.quotas.items():
            credit = link.credit(node)
            while quota > 0 and credit.room and (at := self._next_for(link, node)):
                if not (exchange.allowance and link.has_room() and credit.unacked < credit.room):
                    return
                self._send(now, link, self._memory.pop(*at), quota)
                exchange.quotas[node] = quota = quota - 1
                exchange.allowance -= 1

    def replan(self, now: float) -> None:
        super().replan(now)
        self._links = [link for link in self._links if not link.is_contact]

    def _held_bytes(self, destination: NodeId) -> int:
        queue = self._long.get(destination)
        return super()._held_bytes(destination) + (queue.backlog.size if queue else 0)

    def queues(self) -> Iterator[PacketQueue]:
        yield from super().queues()
        yield from self._long.values()
