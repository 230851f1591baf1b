"""The part of the status that only the store knows: mailboxes, and the files in each queue.

The status must answer while the disk hangs, so it waits only briefly for fresh figures.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from math import inf

from ferryd.protocol.node import Node
from ferryd.protocol.wire import mail
from ferryd.protocol.wire.envelope import FILE_PAYLOAD
from ferryd.store import mail_commands
from ferryd.store.store import Store

from .common.errors import FerryError
from .control.listen_command import FileListener, ListenCommand
from .control_client import Document
from .files.store_thread import StoreThread

PATIENCE_SECONDS = 0.25
"""How long the status waits for the store. That is one long step of its work."""
CHEAP_SECONDS = 0.01
"""Figures that took longer than this to count are reused for ten times as long as they took."""
MAX_MAILBOXES = 100
"""The most topics that the status lists. Those with the most messages are chosen."""


class Backlogs:
    def __init__(self, node: Node, store_thread: StoreThread, listening: ListenCommand) -> None:
        self._node = node
        self._store_thread = store_thread
        self._listeners = listening.listeners
        self._loop = asyncio.get_running_loop()
        self._latest: Document = {"mailboxes": [], "listeners": {}, "queued": {}}
        self._counting: asyncio.Task[None] | None = None
        self._fresh_until = -inf

    async def refresh(self) -> None:
        if not self._counting and self._loop.time() >= self._fresh_until:
            self._counting = asyncio.create_task(self._count())
        if self._counting:
            await asyncio.wait([self._counting], timeout=PATIENCE_SECONDS)

    async def _count(self) -> None:
        def timed(store: Store, now: float) -> tuple[Document, float]:
            began = time.thread_time()
            return mail_commands.backlogs(store, now), time.thread_time() - began

        try:
            with suppress(FerryError):  # the status shows that the store fails
                self._latest, seconds = await self._store_thread.ask(timed)
                self._fresh_until = self._loop.time() + 10 * seconds * (seconds > CHEAP_SECONDS)
        finally:
            self._counting = None

    def add_to(self, status: Document) -> None:
        counts: dict[str, Counter[str]] = {"files": Counter(), "messages": Counter()}
        for lane, count in self._latest["queued"].items():
            kind = "files" if lane.payload_type == FILE_PAYLOAD else "messages"
            counts[kind][self._node.outlook.name_of(lane.destination)] += count
        for queue in (each for each in status["queues"] if "bytes" in each):
            queue |= {kind: each[queue["destination"]] for kind, each in counts.items()}
        status["mailboxes"] = self._mailboxes()
        status["listeners"] = list(self._describe_listeners())

    def _mailboxes(self) -> list[Document]:
        found = [e for e in self._latest["mailboxes"] if mail.matches(mail.WILDCARD, e["topic"])]
        filters = [each.subject for each in self._listeners if not isinstance(each, FileListener)]
        longest = sorted(found, key=lambda each: -each["messages"])[:MAX_MAILBOXES]
        return [
            each | {"has_listener": any(mail.matches(one, each["topic"]) for one in filters)}
            for each in sorted(longest, key=lambda each: each["topic"])
        ]

    def _describe_listeners(self) -> Iterator[Document]:
        """Yield the connected listeners, and the absent ones for which files wait."""
        waiting, absent = self._latest["listeners"], dict(self._latest["listeners"])
        for each in self._listeners:
            is_for_files = isinstance(each, FileListener)
            if is_for_files:
                absent.pop(each.subject, None)
            elif each.subject.startswith(mail.RESERVED_PREFIX):
                continue
            yield {
                "topic": None if is_for_files else each.subject,
                "name": each.subject if is_for_files else None,
                "connected": True,
                "files": waiting.get(each.subject, 0) if is_for_files else None,
                "in_hand": each.in_hand and each.in_hand["id"],
                "for_seconds": each.in_hand and round(self._loop.time() - each.since, 3),
                "trouble": each.trouble,
            }
        for name, files in absent.items():
            if files:
                idle = dict.fromkeys(("topic", "in_hand", "for_seconds", "trouble"))
                yield idle | {"name": name, "connected": False, "files": files}
