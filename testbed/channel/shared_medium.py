"""A shared channel that carries one frame at a time, for which senders contend by 802.11 EDCA.

Every endpoint senses every other, even one that is out of range, so there are no hidden terminals.
"""

from collections import deque
from dataclasses import dataclass, field
from math import ceil, inf
from typing import Any, TypeAlias

from .event_queue import EventQueue
from .medium import Endpoint, FrameDrop, Medium
from .parameters import CLASS_BY_PRECEDENCE, SIFS_SECONDS, Contention, EdcaParameters

MAX_TRIES = 7
"""Transmission attempts for a unicast frame, as in 802.11. A broadcast gets one, since nobody
acknowledges it."""


_Frame: TypeAlias = tuple[Endpoint | None, int, Any]  # addressee, size, data


@dataclass(slots=True, eq=False)
class _Queue:
    """The transmit queue and backoff state of one access class at one endpoint."""

    endpoint: Endpoint
    access_class: int  # 0 has the highest priority
    access: EdcaParameters
    window: int  # the current contention window, in slots
    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0  # bytes queued
    tries: int = 0  # attempts to send the head frame
    backoff: float = 0  # slots left to count down
    # The slot at which the countdown starts, counted from when the channel last went idle; infinite
    # for a queue that must wait for the current frame to end.
    counts_from: float = inf

    def head_seconds(self) -> float:
        """Return the airtime of the first frame."""
        return self.frames[0][1] / self.endpoint.profile.bytes_per_second


class SharedMedium(Medium):
    def __init__(self, event_queue: EventQueue, seed: str, contention: Contention) -> None:
        super().__init__(event_queue, seed)
        self._contention = contention
        self._queues: dict[tuple[int, int], _Queue] = {}  # by endpoint index and access class
        self._contenders: list[_Queue] = []  # the queues that hold a frame
        self._idle_since = -inf
        self._next_frame_at = -inf
        # Counts the calls of `_schedule_next`. An event scheduled by an earlier call is ignored.
        self._generation = 0

    def _enqueue(
        self, sender: Endpoint, to: Endpoint | None, size: int, tos: int, data: Any
    ) -> None:
        access_class = CLASS_BY_PRECEDENCE[tos >> 5]
        queue = self._queues.get((sender.index, access_class))
        if queue is None:
            access = self._contention.classes[access_class]
            queue = _Queue(sender, access_class, access, access.cw_min)
            self._queues[sender.index, access_class] = queue
        if queue.frames and queue.size + size > sender.profile.queue_limit:
            self.drops[FrameDrop.QUEUE_FULL] += 1
            return
        queue.frames.append((to, size, data))
        queue.size += size
        if len(queue.frames) == 1:
            self._contend(queue)

    def _contend(self, queue: _Queue) -> None:
        """Draw a backoff for a queue that has just got its first frame, and let it contend."""
        now, is_alone = self._event_queue.now, not self._contenders
        self._contenders.append(queue)
        queue.backoff = int(self._rng.random() * (queue.window + 1))
        if is_alone:
            self._idle_since = now
        elif now >= self._next_frame_at:
            queue.counts_from = inf  # the channel is busy
            return
        elapsed_slots = ceil((now - self._idle_since) / self._contention.slot)
        queue.counts_from = elapsed_slots + queue.access.aifs
        self._schedule_next()

    def _schedule_next(self) -> None:
        """Find the queues whose backoff ends first, and schedule the end of their transmission. If
        another queue joins before the transmission starts, the choice is made again."""
        slot, due = inf, []
        for queue in self._contenders:
            queue_slot = queue.counts_from + queue.backoff
            if queue_slot < slot:
                slot, due = queue_slot, [queue]
            elif queue_slot == slot:
                due.append(queue)
        self._generation += 1
        self._next_frame_at = self._idle_since + SIFS_SECONDS + slot * self._contention.slot
        if len(due) == 1:
            senders, seconds = due, due[0].head_seconds()
        else:  # if two queues of one endpoint tie, only the higher access class sends
            senders = [
                q
                for q in due
                if not any(
                    o.endpoint is q.endpoint and o.access_class < q.access_class for o in due
                )
            ]
            seconds = max(map(_Queue.head_seconds, senders))
        self._event_queue.at(
            self._next_frame_at + seconds,
            self._end_transmission,
            self._generation,
            slot,
            due,
            senders,
        )

    def _end_transmission(
        self, generation: int, slot: int, due: list[_Queue], senders: list[_Queue]
    ) -> None:
        """End a transmission: deliver its frame or handle the collision, and draw new backoffs.
        `due` are the queues whose countdown ended in `slot`; `senders` are those that
        transmitted."""
        if generation != self._generation:
            return
        now = self._idle_since = self._event_queue.now
        for queue in self._contenders:
            if queue.counts_from < slot:
                queue.backoff -= slot - queue.counts_from
            queue.counts_from = queue.access.aifs
        winner = senders[0] if len(senders) == 1 else None
        if not winner:  # a collision takes airtime too
            self.airtime += max(map(_Queue.head_seconds, senders))
        for queue in due:
            to, size, data = queue.frames[0]
            queue.tries += 1
            if queue is winner or queue.tries >= MAX_TRIES or (to is None and queue in senders):
                queue.frames.popleft()
                queue.size -= size
                queue.tries, queue.window = 0, queue.access.cw_min
                if queue is winner:
                    self._transmit(now, queue.endpoint, to, size, data)
                else:
                    self.drops[FrameDrop.COLLISION] += 1
            else:
                queue.window = min(2 * queue.window + 1, queue.access.cw_max)
            if queue.frames:
                queue.backoff = int(self._rng.random() * (queue.window + 1))
            else:
                self._contenders.remove(queue)
        if self._contenders:
            self._schedule_next()
