"""Passes publications from this site's broker to other nodes, and theirs to this broker.

Each direction lets go of a publication only when the next holder has it. A crash can therefore
repeat one, as QoS 1 allows, but not lose it.
"""

import argparse
import queue
import threading
import time
from contextlib import suppress

from ferryd.cli.common.client import Daemon
from ferryd.cli.common.output import warn
from ferryd.cli.common.stopping import Stopping
from ferryd.client import Client, FerryError, Listener, Message, NotRunningError
from ferryd.client._connection import NO_ANSWER_NOTICE, POLL_SECONDS
from ferryd.client._posting import new_key
from ferryd.daemon.common.units import format_size
from ferryd.daemon.config.node_file import check_recipient
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.mail import MAX_MESSAGE_BYTES

from . import batch
from .broker import MAX_UNACKNOWLEDGED, Broker, Received, matches_any

MAX_WAITING_BYTES = 32_000_000
"""The most bytes of QoS 0 publications that wait in memory while ferryd takes none. The broker does
not keep those, so further ones are dropped."""
LINGER_SECONDS_PER_MESSAGE = 0.01
"""A batch stays open this long for each of the bridge's messages that is still on its way. So
publications leave at once over a working link, and a steady flow takes three weeks without a bus to
reach the limit for one topic."""
BACKLOG_SECONDS = 10.0
"""How often the messages that are on their way are counted."""
RETRY_SECONDS = 5.0
"""The pause before a publication that the broker has refused is tried again."""
_OVERHEAD_BYTES = 500  # about what a waiting publication takes in memory beside its own bytes


def bridge(node: Daemon, arguments: argparse.Namespace) -> None:
    recipients = list(dict.fromkeys(check_recipient(to, node.name) for to in arguments.to))
    topic, stopping = f"mqtt/{arguments.channel}", Stopping()
    _wait_for_channel(node.client(), topic)
    listener = node.client().listen(topic)
    outbound = _Outbound(node.client(), recipients, topic, arguments)
    broker = Broker(f"ferryd-{node.name}-{arguments.channel}", arguments, outbound.add, warn)
    inbound = threading.Thread(target=_publish_all, args=(listener, broker, arguments), daemon=True)
    inbound.start()
    try:
        with stopping.deferred():
            while not (broker.fatal or stopping.is_asked) and inbound.is_alive():
                outbound.step(stopping)
            outbound.flush(stopping)
    finally:
        broker.close()
    if not stopping.is_asked:
        raise FerryError(broker.fatal or "the bridge has stopped listening")


def _wait_for_channel(client: Client, topic: str) -> None:
    """Two bridges on one channel have one client id, so each would throw the other off the broker.
    The other may be a predecessor that is just ending."""
    has_warned = False
    while any(each["topic"] == topic for each in client.status().get("listeners", ())):
        if not has_warned:
            warn("another bridge runs on this channel; waiting for it to end (or use --channel)")
        has_warned = True
        time.sleep(POLL_SECONDS)


class _Outbound:
    """Collects publications into batches, and posts those."""

    def __init__(
        self, client: Client, recipients: list[str], topic: str, arguments: argparse.Namespace
    ) -> None:
        self._client = client
        self._recipients = recipients
        self._topic = topic
        self._arguments = arguments
        self._waiting: queue.SimpleQueue[tuple[bytes, Received]] = queue.SimpleQueue()
        # Each thread counts only one of these two, and the difference is what waits.
        self._added_bytes = self._taken_bytes = 0
        self._dropped = 0
        self._batch: list[tuple[bytes, Received]] = []
        self._batch_bytes = len(batch.VERSION)
        self._opened_at = self._counted_at = time.monotonic()
        self._linger = 0.0

    def add(self, received: Received) -> None:
        """Called on the thread of the broker's connection, which must not wait."""
        encoded = received.publication.encode()
        if len(encoded) + len(batch.VERSION) > MAX_MESSAGE_BYTES:
            self._drop(received, f"its {format_size(len(encoded))} exceed a message's 1 MiB")
        elif self._added_bytes - self._taken_bytes > MAX_WAITING_BYTES and not received.is_kept:
            self._drop(received, "it has QoS 0, and too many wait for ferryd")
        else:
            self._added_bytes += len(encoded) + _OVERHEAD_BYTES
            self._waiting.put((encoded, received))

    def _drop(self, received: Received, why: str) -> None:
        self._dropped += 1
        if self._dropped <= 10 or not self._dropped & self._dropped - 1:  # then at each doubling
            topic = received.publication.topic
            warn(f"dropped a publication on {topic}: {why} ({self._dropped:,} so far)")
        received.acknowledge()

    def step(self, stopping: Stopping) -> None:
        try:
            is_due = self._batch and time.monotonic() >= self._opened_at + self._linger
            self._take(self._waiting.get(timeout=0 if is_due else POLL_SECONDS), stopping)
        except queue.Empty:
            if is_due:
                self._post(stopping)

    def flush(self, stopping: Stopping) -> None:
        for _ in range(self._waiting.qsize()):
            self._take(self._waiting.get(), stopping)
        self._post(stopping)

    def _take(self, item: tuple[bytes, Received], stopping: Stopping) -> None:
        self._taken_bytes += len(item[0]) + _OVERHEAD_BYTES
        is_full = self._batch_bytes + len(item[0]) > MAX_MESSAGE_BYTES
        if is_full or len(self._batch) >= MAX_UNACKNOWLEDGED // 2:
            self._post(stopping)
        self._opened_at = self._opened_at if self._batch else time.monotonic()
        self._batch.append(item)
        self._batch_bytes += len(item[0])

    def _post(self, stopping: Stopping) -> None:
        if not self._batch:
            return
        body = batch.VERSION + b"".join(encoded for encoded, _ in self._batch)
        ids = [self._post_to(recipient, body, stopping) for recipient in self._recipients]
        for _, received in self._batch:
            received.acknowledge()
        self._batch, self._batch_bytes = [], len(batch.VERSION)
        is_urgent = self._arguments.priority == "urgent"
        if time.monotonic() >= self._counted_at + BACKLOG_SECONDS and not is_urgent:
            self._counted_at = time.monotonic()
            with suppress(FerryError):
                states = [self._client.progress(each.partition("-")[0]).states for each in ids]
                backlog = max(each.get("waiting", 0) + each.get("underway", 0) for each in states)
                self._linger = LINGER_SECONDS_PER_MESSAGE * (backlog - 1)

    def _post_to(self, recipient: str, body: bytes, stopping: Stopping) -> str:
        priority, lifetime, notice = self._arguments.priority, self._arguments.lifetime, ""
        key = new_key()
        while True:
            try:
                return self._client.post(
                    recipient, self._topic, body, priority=priority, lifetime=lifetime, key=key
                )
            except FerryError as error:
                if stopping.is_asked:
                    raise SystemExit(0) from None  # the broker keeps what is not acknowledged
                why = (
                    NO_ANSWER_NOTICE
                    if isinstance(error, NotRunningError)
                    else f"held back: {error}"
                )
                if notice != why:
                    warn(notice := why)
                time.sleep(POLL_SECONDS)


def _publish_all(
    listener: Listener[Message], broker: Broker, arguments: argparse.Namespace
) -> None:
    for message in listener:
        try:
            publications = batch.decode(message.data)
        except RejectedError:
            warn(f"dropped the message {message.id} from {message.sender}: it is no bridge's")
            continue
        if arguments.accept:
            wanted = [each for each in publications if matches_any(arguments.accept, each.topic)]
            if len(wanted) < len(publications):
                count = len(publications) - len(wanted)
                warn(f"dropped {count:,} from {message.sender} that --accept does not name")
            publications = wanted
        prefix = f"{message.sender}/" * arguments.prefix_sender
        publications = [each._replace(topic=prefix + each.topic) for each in publications]
        _publish(listener, broker, message.sender, publications)


def _publish(
    listener: Listener[Message], broker: Broker, sender: str, publications: list[batch.Publication]
) -> None:
    """Return once the broker has taken them all. Meanwhile `ferry status` shows why it has not."""
    for each in publications:
        packet = broker.publish(each, sender)
        while (outcome := broker.outcome(packet, RETRY_SECONDS)) is None or outcome.is_failure:
            if outcome is None:
                listener.report(broker.trouble or "the broker does not answer")
            else:
                listener.report(f"the broker refuses {each.topic}: {outcome}")
                time.sleep(RETRY_SECONDS)
                packet = broker.publish(each, sender)
