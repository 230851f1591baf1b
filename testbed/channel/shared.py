"""A channel on which one frame is on the air at a time, and senders contend for it by EDCA.

Every station senses every other, whether or not it hears it, so there are no hidden terminals.
"""

from collections import deque
from dataclasses import dataclass, field
from math import ceil, inf
from typing import Any, TypeAlias

from .event_queue import EventQueue
from .medium import Loss, Medium, Station
from .parameters import CLASS_BY_PRECEDENCE, SIFS_SECONDS, Access, Contention

MAX_TRIES = 7
"""802.11's limit. A broadcast gets one, since nobody acknowledges it."""


_Frame: TypeAlias = tuple[Station | None, int, Any]  # addressee, size, data


@dataclass(slots=True, eq=False)
class _Queue:
    """One class at one station. Slots count from when the air last fell silent."""

    station: Station
    rank: int
    access: Access
    window: int
    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0
    tries: int = 0
    backoff: float = 0
    counts_from: float = inf

    def head_seconds(self) -> float:
        return self.frames[0][1] / self.station.air.bytes_per_second


class SharedMedium(Medium):
    def __init__(self, event_queue: EventQueue, seed: str, contention: Contention) -> None:
        super().__init__(event_queue, seed)
        self._contention = contention
        self._queues: dict[tuple[int, int], _Queue] = {}
        self._contenders: list[_Queue] = []  # those that hold a frame
        self._silent_since = -inf
        self._next_frame_at = -inf
        self._plans = 0

    def _queue(self, sender: Station, to: Station | None, size: int, tos: int, data: Any) -> None:
        rank = CLASS_BY_PRECEDENCE[tos >> 5]
        queue = self._queues.get((sender.place, rank))
        if queue is None:
            access = self._contention.classes[rank]
            queue = _Queue(sender, rank, access, access.least_window)
            self._queues[sender.place, rank] = queue
        if queue.frames and queue.size + size > sender.air.queue_limit:
            self.drops[Loss.QUEUE_FULL] += 1
            return
        queue.frames.append((to, size, data))
        queue.size += size
        if len(queue.frames) == 1:
            self._enter(queue)

    def _enter(self, queue: _Queue) -> None:
        now, is_alone = self._event_queue.now, not self._contenders
        self._contenders.append(queue)
        queue.backoff = int(self._chance.random() * (queue.window + 1))
        if is_alone:
            self._silent_since = now
        elif now >= self._next_frame_at:
            queue.counts_from = inf  # the air is busy
            return
        gone = ceil((now - self._silent_since) / self._contention.slot)
        queue.counts_from = gone + queue.access.aifs
        self._plan()

    def _plan(self) -> None:
        """Find who sends next, unless a newcomer beats them to it."""
        slot, due = inf, []
        for queue in self._contenders:
            its_slot = queue.counts_from + queue.backoff
            if its_slot < slot:
                slot, due = its_slot, [queue]
            elif its_slot == slot:
                due.append(queue)
        self._plans += 1
        self._next_frame_at = self._silent_since + SIFS_SECONDS + slot * self._contention.slot
        if len(due) == 1:
            senders, seconds = due, due[0].head_seconds()
        else:  # within one station the higher class goes, and the other backs off
            senders = [
                q for q in due if not any(o.station is q.station and o.rank < q.rank for o in due)
            ]
            seconds = max(map(_Queue.head_seconds, senders))
        self._event_queue.at(
            self._next_frame_at + seconds, self._sent, self._plans, slot, due, senders
        )

    def _sent(self, plan: int, slot: int, due: list[_Queue], senders: list[_Queue]) -> None:
        if plan != self._plans:
            return
        now = self._silent_since = self._event_queue.now
        for queue in self._contenders:
            if queue.counts_from < slot:
                queue.backoff -= slot - queue.counts_from
            queue.counts_from = queue.access.aifs
        winner = senders[0] if len(senders) == 1 else None
        for queue in due:
            to, size, data = queue.frames[0]
            queue.tries += 1
            if queue is winner or queue.tries >= MAX_TRIES or (to is None and queue in senders):
                queue.frames.popleft()
                queue.size -= size
                queue.tries, queue.window = 0, queue.access.least_window
                if queue is winner:
                    self._radiate(now, queue.station, to, size, data)
                else:
                    self.drops[Loss.COLLISION] += 1
            else:
                queue.window = min(2 * queue.window + 1, queue.access.most_window)
            if queue.frames:
                queue.backoff = int(self._chance.random() * (queue.window + 1))
            else:
                self._contenders.remove(queue)
        if self._contenders:
            self._plan()
