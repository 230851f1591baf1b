"""The mailbox: mail that has reached this node, and waits for a listener to deal with it.

A message is a row of the table `mail`. An update of a synced folder may be large, so its row only
names its file, which stays in store/incoming. Either way, one commit both delivers it and records
the delivery, so it is delivered exactly once.
"""

import posixpath
from collections import Counter
from collections.abc import Collection
from functools import partial
from math import inf
from typing import Any, NamedTuple
from zlib import crc32

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire import mail
from ferryd.protocol.wire.envelope import class_of
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import TRANSFER_BYTES, TransferId, transfer_text
from ferryd.scheduler.queueing.buffer_share import fair_growth
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.common.times import time_of_day
from ferryd.store.context import Context

from .partial import PartialFile

ROW_BYTES = 200
"""What a message counts against the mailbox's limit beside its own size: its row and indexes."""
MAX_TOPICS = 4096
"""The most topics with waiting mail, which bounds the work of a listener's wildcard. Urgent mail
and ferryd's own may open as many again."""
MAX_UPDATES = 1000
"""The most updates that wait for one synced folder. They wait only while it cannot be written."""
MAX_ATTEMPT = 2**31 - 1
"""Where the count of attempts stops."""

_SIZE = f"min(max(size, 0), {mail.MAX_MESSAGE_BYTES})"
"""SQL for a message's size, bounded so that one damaged row cannot fill the mailbox."""


class Mail(NamedTuple):
    transfer: TransferId
    topic: str
    sender: str
    cargo_class: CargoClass
    posted_time: float  # by the sender's clock, in seconds since 1970
    arrived_time: float  # by this host's clock, likewise
    attempt: int  # how many times it has been handed to a listener, this time included
    body: bytes
    file: str | None  # for an update: where its content is, in place of `body`


class Mailbox:
    def __init__(self, context: Context, limit_bytes: int) -> None:
        self.revision = 0  # goes up whenever room comes free
        self._context = context
        self._database = context.database
        self._sql = context.database.sql
        self._limit_bytes = limit_bytes
        self._counts: Counter[str] = Counter()  # by topic
        self._bytes: Counter[str] = Counter()
        self._total_bytes = 0
        select = f"SELECT topic, count(*), sum({_SIZE}) FROM mail GROUP BY topic"
        for topic, count, size in self._sql.execute(select).fetchall():
            self._count(topic, count, size)

    def files(self) -> set[str]:
        """The files in store/incoming that belong to the mailbox."""
        return {file for (file,) in self._sql.execute("SELECT file FROM mail WHERE file NOTNULL")}

    # Delivering

    def has_room(self, topic: str, size: int, cargo_class: CargoClass) -> bool:
        """A topic may take half of the space that the others leave. An empty one takes a message of
        any size, so that no other topic can shut it out."""
        if topic not in self._counts:
            is_favoured = cargo_class is CargoClass.URGENT or topic.startswith(mail.RESERVED_PREFIX)
            return len(self._counts) < MAX_TOPICS * (1 + is_favoured)
        if topic.startswith(mail.UPDATE_PREFIX):
            return self._counts[topic] < MAX_UPDATES
        free = self._limit_bytes - self._total_bytes
        return size + ROW_BYTES <= fair_growth(free, self._bytes[topic], 1)

    def add(
        self,
        file: PartialFile,
        manifest: Manifest,
        body: bytes | None,
        cargo_class: CargoClass,
        expires_at: float | None,
    ) -> None:
        """Add verified mail. Without a `body`, the mailbox takes over its file."""
        path, body = (file.original_path, b"") if body is None else (None, body)
        times = (manifest.modified_ns / 1e9, self._context.time_of_day(), expires_at)
        header = (file.transfer, manifest.name, manifest.sender, cargo_class, len(body))
        checksum = _checksum(file.transfer, manifest.name, manifest.sender, path, body)
        self._sql.execute(
            "INSERT OR REPLACE INTO mail VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, 0, ?, ?, ?)",
            (*header, *times, path, checksum, body),
        )
        self._count(manifest.name, 1, len(body))

    # Listening

    def take(self, topic_filter: str, busy: Collection[str], count: int = 1) -> list[Mail]:
        """Return the first mail of the topic that has waited longest, among those that match and
        are not `busy`. It stays in the mailbox until `remove`."""
        self.expire()
        topics = self._counts if mail.WILDCARD in topic_filter else [topic_filter]
        select = "SELECT min(id), topic FROM mail WHERE topic = ?"
        heads = [
            self._sql.execute(select, (topic,)).fetchone()
            for topic in topics
            if topic in self._counts and topic not in busy and mail.matches(topic_filter, topic)
        ]
        if not (head := min((each for each in heads if each[0]), default=None)):
            return []
        rows = self._sql.execute(
            f"""UPDATE mail SET attempts = min(max(attempts, 0) + 1, {MAX_ATTEMPT})
            WHERE id IN (SELECT id FROM mail WHERE topic = ? ORDER BY id LIMIT ?)
            RETURNING id, checksum, transfer, topic, sender, class, posted_time, arrived_time,
            attempts, body, file""",
            (head[1], count),
        ).fetchall()
        intact = [each for row in sorted(rows) if (each := self._checked(*row))]
        return intact or self.take(topic_filter, busy, count)

    def _checked(self, row: int, checksum: int, *fields: Any) -> Mail | None:
        found = Mail(*fields)
        if checksum == _checksum(found.transfer, found.topic, found.sender, found.file, found.body):
            return found._replace(
                cargo_class=class_of(found.cargo_class),
                posted_time=time_of_day(found.posted_time) or 0,
                arrived_time=time_of_day(found.arrived_time) or 0,
            )
        self._delete("id = ?", row)
        self._context.effects.drop(Drop.DAMAGED)
        self._context.effects.warn("a message in the mailbox is damaged, so it is discarded")
        return None

    def remove(self, first: TransferId, last: TransferId) -> int:
        """Remove the mail in an inclusive range of ids. Returns how much there was."""
        return self._delete("transfer BETWEEN ? AND ?", first, last)

    def expire(self) -> float:
        """Drop the mail whose lifetime is over. Returns when the next one's is."""
        select = "SELECT min(expires_at) FROM mail WHERE expires_at NOTNULL"
        if (at := self._sql.execute(select).fetchone()[0]) is None or at > self._database.clock:
            return inf if at is None else float(at)
        self._context.effects.drop(
            Drop.EXPIRED, self._delete("expires_at <= ?", self._database.clock)
        )
        return self.expire()

    def summary(self) -> list[dict[str, Any]]:
        """Describe each topic that has mail, for the status."""
        select = "SELECT transfer, arrived_time FROM mail WHERE topic = ? ORDER BY id LIMIT 1"
        return [
            {
                "topic": topic,
                "messages": count,
                "bytes": self._bytes[topic] - count * ROW_BYTES,
                "first_id": transfer_text(transfer[:TRANSFER_BYTES]),
                "first_arrived_at": time_of_day(arrived_time),
            }
            for topic, count in sorted(self._counts.items())
            for transfer, arrived_time in self._sql.execute(select, (topic,)).fetchall()
        ]

    def _delete(self, where: str, *values: object) -> int:
        delete = f"DELETE FROM mail WHERE {where} RETURNING topic, {_SIZE}, file"
        rows = self._sql.execute(delete, values).fetchall()
        for topic, size, file in rows:
            self._count(topic, -1, -size)
            self.revision += 1
            if file and posixpath.dirname(file) == INCOMING:  # a damaged row may name anything
                disk, problems = self._context.disk, self._context.problems
                self._context.effects.run_after_commit(
                    partial(publishing.remove, disk, problems, file)
                )
        return len(rows)

    def _count(self, topic: str, count: int, size: int) -> None:
        self._counts[topic] += count
        self._bytes[topic] += size + count * ROW_BYTES
        self._total_bytes += size + count * ROW_BYTES
        if self._counts[topic] <= 0:
            del self._counts[topic], self._bytes[topic]


def _checksum(transfer: TransferId, topic: str, sender: str, file: str | None, body: bytes) -> int:
    return crc32(body, crc32(transfer + f"{topic}\0{sender}\0{file or ''}".encode()))
