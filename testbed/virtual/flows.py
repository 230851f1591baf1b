"""The simulated applications that send and receive a scenario's flows."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from math import inf
from random import Random

from ferryd.protocol.common.events import Event, FileDelivered, FileReceived
from ferryd.testbed import packets
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.elastic_sender import ElasticSender
from ferryd.testbed.packets import STAMP
from ferryd.testbed.results.record import FlowRecord
from ferryd.testbed.scenario.model import FlowKind

from .scenario_host import Machine

MAX_INCOMPLETE_DATAGRAMS = 4096
"""Most datagrams of a flow that await reassembly. Past this the oldest is forgotten, so that lost
fragments cannot use up memory."""
MAX_BATCH_FILES = 32
"""Most files submitted to the store at once. Larger batches need fewer commits, but more memory."""
_BLOCK_BYTES = 1 << 24
"""Random bytes drawn at a time for a file, since `randbytes` fails at 256 MiB."""
RETRY_SECONDS = 1.0
"""Interval at which a flow's first ping, or its files, are retried while the source is down. Files
are also retried while the store is full. A longer interval would add to the measured delays."""
RETRY_SHARE = 1 / 256
"""After a long wait, the interval between a flow's attempts to submit files grows to this share of
the wait, so that a store that is full for weeks is not asked every second."""
STALLED_SECONDS = 60.0
"""An elastic flow that has sent nothing for this long looks at its node's queue only after the node
has been polled. It is long so that the sender's rate estimate has died away by then."""


class _Socket:
    """Receives one flow's packets, and reports each datagram once all its fragments have come."""

    def __init__(
        self, header_bytes: int, fragments: int, read: Callable[[int, float], object]
    ) -> None:
        self._header_bytes = header_bytes
        self._fragments = fragments
        self._read = read
        self._incomplete: Counter[int] = Counter()  # fragments received, by datagram number

    def __call__(self, packet: bytes) -> None:
        number, sent_at = STAMP.unpack_from(packet, self._header_bytes)
        if self._fragments > 1:
            self._incomplete[number] += 1
            if self._incomplete[number] < self._fragments:
                if len(self._incomplete) > MAX_INCOMPLETE_DATAGRAMS:
                    del self._incomplete[next(iter(self._incomplete))]
                return
            del self._incomplete[number]
        self._read(number, sent_at)


class PacketFlow:
    """Both ends of a flow of UDP datagrams or pings. A UDP flow may be elastic, which means that it
    sends as fast as the network allows."""

    def __init__(
        self, event_queue: EventQueue, record: FlowRecord, source: Machine, sink: Machine, seed: int
    ) -> None:
        self._event_queue = event_queue
        self._record = record
        self._flow = flow = record.flow
        self._source, self._sink = source, sink
        self._outbound = packets.templates(flow, flow.source, flow.destination)
        self._replies = packets.templates(flow, flow.destination, flow.source)
        reader = sink
        if flow.kind is FlowKind.PING:
            reader = source
            sink.bind(flow.port, _Socket(flow.header_bytes, len(self._outbound), self._echo))
        reader.bind(flow.port, _Socket(flow.header_bytes, len(self._outbound), self._arrived))
        self._topped_up_at = flow.start  # when an elastic flow last sent anything
        self._departures = flow.departures(seed)
        if flow.kind is FlowKind.ELASTIC:
            event_queue.at(flow.start, self._top_up, ElasticSender())
        else:
            event_queue.at(next(self._departures, inf), self._depart)

    @property
    def is_complete(self) -> bool:
        return self._record.delivered >= self._flow.count

    def _depart(self, postponed: float = 0.0) -> None:
        """Send a datagram, and schedule the next. `postponed` is how long the flow has waited for
        its source to start, and shifts every departure."""
        if self._flow.kind is FlowKind.PING and not (self._record.sent or self._source.node):
            self._event_queue.at(
                self._event_queue.now + RETRY_SECONDS, self._depart, postponed + RETRY_SECONDS
            )
            return
        self._send()
        if (time := next(self._departures, None)) is not None:
            self._event_queue.at(time + postponed, self._depart, postponed)

    def _top_up(self, elastic: ElasticSender) -> None:
        """Refill the source node's queue for an elastic (greedy) flow, and schedule the next
        refill."""
        flow, now = self._flow, self._event_queue.now
        if now < flow.stop and self._record.sent < flow.count:
            if node := self._source.node:
                wanted = elastic.packets_to_send(node.waiting(self._outbound[0][0]))
                for _ in range(int(min(wanted, flow.count - self._record.sent))):
                    self._send()
                    self._topped_up_at = now
            if now < self._topped_up_at + STALLED_SECONDS:
                self._schedule_top_up(elastic)
            else:
                self._source.call_before_change(partial(self._schedule_top_up, elastic))

    def _schedule_top_up(self, elastic: ElasticSender) -> None:
        self._event_queue.at(self._event_queue.now + elastic.poll_seconds, self._top_up, elastic)

    def _send(self) -> None:
        stamp = STAMP.pack(self._record.sent & 0xFFFFFFFF, self._event_queue.now)
        self._record.sent += 1  # bypasses `set_sent`, to save a function call for each packet
        for before, after in self._outbound:
            self._source.send(before + stamp + after)

    def _echo(self, number: int, sent_at: float) -> None:
        for before, after in self._replies:
            self._sink.send(before + STAMP.pack(number, sent_at) + after)

    def _arrived(self, number: int, sent_at: float) -> None:
        now = self._event_queue.now
        self._record.arrived(now, number, now - sent_at)


class FileFlow:
    """Both ends of a flow of files. A file counts as delivered when an identical copy is in the
    inbox. The flow is complete when the receipts (delivery confirmations) are back."""

    def __init__(
        self, event_queue: EventQueue, record: FlowRecord, source: Machine, sink: Machine, seed: int
    ) -> None:
        self._event_queue = event_queue
        self._record = record
        self._flow = record.flow
        self._source, self._sink = source, sink
        self._seed = seed
        self._folder = f"{self._flow.name}/"
        self._due = self._submitted = 0  # counts of files
        self._is_retrying = False
        self._refused_since = inf  # when the source first refused the current batch
        # The next files to submit, by name. They are kept for a retry if the source refuses them.
        self._batch: dict[str, bytes] = {}
        source.add_listener(self._on_source_event)
        sink.add_listener(self._on_sink_event)
        event_queue.at(self._flow.start, self._release)

    @property
    def is_complete(self) -> bool:
        return self._record.files.receipts >= self._flow.count

    def _content(self, number: int) -> bytes:
        """A file's random bytes, which can be generated again to check the copy that arrives."""
        rng, size = Random(f"{self._seed} {self._folder}{number}"), self._flow.size
        return b"".join(
            rng.randbytes(min(size - done, _BLOCK_BYTES)) for done in range(0, size, _BLOCK_BYTES)
        )

    def _release(self) -> None:
        """Submit the next file of a flow that has an interval, or else all of its files."""
        files = self._record.files.records
        self._due = self._due + 1 if self._flow.interval else len(files)
        if self._due < len(files):
            self._event_queue.at(files[self._due].sent, self._release)
        if not self._is_retrying:
            self._submit()

    def _submit(self) -> None:
        """Submit the files that are due, in batches. If the source refuses one, try again later."""
        flow, count = self._flow, self._due
        self._is_retrying = False
        if self._source.node:
            self._record.set_sent(count)
        # The store takes a batch whole or not at all, so keep to 1% of the store's disk quota.
        fitting = self._source.settings.quota_bytes // 100 // (flow.size + 1)
        batch_size = min(max(fitting, 1), MAX_BATCH_FILES)
        while self._submitted < count:
            size = len(self._batch) or min(batch_size, count - self._submitted)
            numbers = range(self._submitted + 1, self._submitted + size + 1)
            self._batch = self._batch or {f"{self._folder}{n}": self._content(n) for n in numbers}
            to = flow.destination.name
            if not self._source.send_files(to, self._batch, flow.weight, flow.priority):
                self._is_retrying, now = True, self._event_queue.now
                self._refused_since = min(self._refused_since, now)
                pause = max(RETRY_SECONDS, RETRY_SHARE * (now - self._refused_since))
                self._event_queue.at(now + pause, self._submit)
                return
            self._refused_since = inf
            self._record.files.accepted(self._event_queue.now, numbers)
            self._submitted, self._batch = numbers[-1], {}

    def _on_source_event(self, event: Event) -> None:
        if isinstance(event, FileDelivered) and event.name.startswith(self._folder):
            self._record.files.receipts += 1

    def _on_sink_event(self, event: Event) -> None:
        folder = f"inbox/{self._flow.source.name}/{self._folder}"
        if isinstance(event, FileReceived) and event.path.startswith(folder):
            name, now = event.path.removeprefix(folder), self._event_queue.now
            files = self._record.files
            if not name.isdigit():  # a second copy, which the store gave a new name
                files.arrived(now, name)
                self._record.count_duplicate()
            elif self._sink.disk.read(event.path, 0, event.size) == self._content(int(name)):
                files.arrived(now, name)
                self._record.arrived(now, int(name), now - files.records[int(name) - 1].sent)
