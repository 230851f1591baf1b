"""A scenario's flows in virtual time."""

from collections import Counter
from collections.abc import Callable
from random import Random

from ferryd.protocol.common.events import Event, FileDelivered, FileReceived
from ferryd.testbed import packets
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.elastic import ElasticSender
from ferryd.testbed.packets import STAMP
from ferryd.testbed.results.record import FlowRecord
from ferryd.testbed.scenario.model import FlowKind

from .machine import Machine

MAX_INCOMPLETE = 4096
"""Datagrams that wait for their other parts. The oldest makes way."""
FILE_BATCH = 32
RETRY_SECONDS = 1.0
"""Pings and files wait for a node that is down, and files for room too."""


class _Socket:
    """Reads one flow's datagrams, once all of the parts of each have come."""

    def __init__(self, header_bytes: int, parts: int, read: Callable[[int, float], object]) -> None:
        self._header_bytes = header_bytes
        self._parts = parts
        self._read = read
        self._incomplete: Counter[int] = Counter()

    def __call__(self, packet: bytes) -> None:
        number, sent_at = STAMP.unpack_from(packet, self._header_bytes)
        if self._parts > 1:
            self._incomplete[number] += 1
            if self._incomplete[number] < self._parts:
                if len(self._incomplete) > MAX_INCOMPLETE:
                    del self._incomplete[next(iter(self._incomplete))]
                return
            del self._incomplete[number]
        self._read(number, sent_at)


class PacketFlow:
    def __init__(
        self, event_queue: EventQueue, record: FlowRecord, source: Machine, sink: Machine, seed: int
    ) -> None:
        self._event_queue = event_queue
        self._record = record
        self._flow = flow = record.flow
        self._source, self._sink = source, sink
        self._there = packets.blanks(flow, flow.source, flow.destination)
        self._back = packets.blanks(flow, flow.destination, flow.source)
        reader = sink
        if flow.kind is FlowKind.PING:
            reader = source
            sink.sockets[flow.port] = _Socket(flow.header_bytes, len(self._there), self._echo)
        reader.sockets[flow.port] = _Socket(flow.header_bytes, len(self._there), self._arrived)
        self._departures = flow.departures(seed)
        if flow.kind is FlowKind.ELASTIC:
            event_queue.at(flow.start, self._top_up, ElasticSender())
        else:
            event_queue.at(next(self._departures), self._depart)

    @property
    def is_complete(self) -> bool:
        return self._record.delivered >= self._flow.count

    def _depart(self, late: float = 0.0) -> None:
        if self._flow.kind is FlowKind.PING and not (self._record.sent or self._source.node):
            self._event_queue.at(
                self._event_queue.now + RETRY_SECONDS, self._depart, late + RETRY_SECONDS
            )
            return
        self._send()
        if (time := next(self._departures, None)) is not None:
            self._event_queue.at(time + late, self._depart, late)

    def _top_up(self, appetite: ElasticSender) -> None:
        flow, now = self._flow, self._event_queue.now
        if now < flow.stop and self._record.sent < flow.count:
            if node := self._source.node:
                wanted = appetite.wants(node.waiting(self._there[0][0]))
                for _ in range(int(min(wanted, flow.count - self._record.sent))):
                    self._send()
            self._event_queue.at(now + appetite.pause, self._top_up, appetite)

    def _send(self) -> None:
        stamp = STAMP.pack(self._record.sent & 0xFFFFFFFF, self._event_queue.now)
        self._record.sent += 1
        for before, after in self._there:
            self._source.send(before + stamp + after)

    def _echo(self, number: int, sent_at: float) -> None:
        for before, after in self._back:
            self._sink.send(before + STAMP.pack(number, sent_at) + after)

    def _arrived(self, number: int, sent_at: float) -> None:
        now = self._event_queue.now
        self._record.arrived(now, number, now - sent_at)


class FileFlow:
    """A file counts as delivered when it is in the inbox, byte for byte. The flow is complete
    when the receipts are back."""

    def __init__(
        self, event_queue: EventQueue, record: FlowRecord, source: Machine, sink: Machine, seed: int
    ) -> None:
        self._event_queue = event_queue
        self._record = record
        self._flow = record.flow
        self._source, self._sink = source, sink
        self._seed = seed
        self._folder = f"{self._flow.name}/"
        self._offered = self._receipts = 0
        self._batch: dict[str, bytes] = {}
        source.watchers.append(self._at_source)
        sink.watchers.append(self._at_sink)
        event_queue.at(self._flow.start, self._offer)

    @property
    def is_complete(self) -> bool:
        return self._receipts >= self._flow.count

    def _content(self, number: int) -> bytes:
        chance, size, block = (
            Random(f"{self._seed} {self._folder}{number}"),
            self._flow.size,
            1 << 24,
        )
        return b"".join(chance.randbytes(min(size - done, block)) for done in range(0, size, block))

    def _offer(self) -> None:
        flow = self._flow
        count = int(flow.count)
        if self._source.node:
            self._record.sent = count
        # Small beside the quota, as a batch is taken whole or not at all.
        most = min(max(self._source.settings.quota_bytes // 100 // (flow.size + 1), 1), FILE_BATCH)
        while self._offered < count:
            numbers = range(self._offered + 1, min(self._offered + most, count) + 1)
            self._batch = self._batch or {f"{self._folder}{n}": self._content(n) for n in numbers}
            if not self._source.send_files(flow.destination.name, self._batch, flow.weight):
                self._event_queue.at(self._event_queue.now + RETRY_SECONDS, self._offer)
                return
            self._offered, self._batch = numbers[-1], {}

    def _at_source(self, event: Event) -> None:
        self._receipts += isinstance(event, FileDelivered) and event.name.startswith(self._folder)

    def _at_sink(self, event: Event) -> None:
        folder = f"inbox/{self._flow.source.name}/{self._folder}"
        if isinstance(event, FileReceived) and event.path.startswith(folder):
            name, now = event.path.removeprefix(folder), self._event_queue.now
            if not name.isdigit():  # it has been put beside its twin
                self._record.duplicates += 1
            elif self._sink.disk.read(event.path, 0, event.size) == self._content(int(name)):
                self._record.arrived(now, int(name), now - self._flow.start)
