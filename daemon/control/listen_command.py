"""The control socket's command `listen`, which hands out messages or arrivals of files.

A listener has at most one item *in hand*. Until it says that it is done with that, or disconnects,
no other listener gets anything from the same topic. See docs/control-protocol.md.
"""

import asyncio
import base64
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import partial
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.control_client import Channel, Document, Session
from ferryd.daemon.files.intake import Intake
from ferryd.protocol.common.names import check_name
from ferryd.protocol.wire import mail
from ferryd.protocol.wire.parcel import parse_transfer, transfer_text
from ferryd.store import mail_commands

from .request import checked, field

MAX_TROUBLE_CHARACTERS = 300
"""How much of a listener's reason for a failure the status shows."""


class Listener(ABC):
    def __init__(self, intake: Intake, subject: str) -> None:
        self.subject = subject  # its topic filter, or its name
        self.in_hand: Document | None = None
        self.holds: str | None = None  # the topic or name that no other listener may take from
        self.since = 0.0  # when it was first given the item in hand
        self.trouble: str | None = None  # why it last failed to deal with that
        self._intake = intake

    @abstractmethod
    async def step(self, done: str | None, busy: set[str] | None) -> tuple[str, Document] | None:
        """Record that an item has been dealt with. Unless `busy` is None, also return the next that
        is in none of those, with what it makes busy."""


class MailListener(Listener):
    async def step(self, done: str | None, busy: set[str] | None) -> tuple[str, Document] | None:
        try:
            ids = [parse_transfer(done)] if done else []
        except (ValueError, OverflowError):
            raise BadInputError("'done' must be the id of a message") from None
        wanted = None if busy is None else self.subject
        taken = await self._intake.store_thread.ask(mail_commands.take, ids, wanted, busy or ())
        if taken.frees_room:
            self._intake.on_change()
        for each in taken.mail:
            item = {
                "id": transfer_text(each.transfer),
                "from": each.sender,
                "topic": each.topic,
                "text": (text := each.body.decode(errors="replace")),
                "priority": str(each.cargo_class),
                "posted_at": each.posted_time,
                "arrived_at": each.arrived_time,
                "attempt": each.attempt,
            }
            if text.encode() != each.body:
                item["base64"] = base64.b64encode(each.body).decode()
            return each.topic, item
        return None


class FileListener(Listener):
    def __init__(self, intake: Intake, name: str, state_dir: Path) -> None:
        super().__init__(intake, name)
        self._state_dir = state_dir

    async def step(self, done: str | None, busy: set[str] | None) -> tuple[str, Document] | None:
        wants_next = busy is not None and self.subject not in busy
        each = await self._intake.store_thread.ask(
            mail_commands.take_arrival, self.subject, done, wants_next=wants_next
        )
        if not each:
            return None
        folder, _, name = each.path.split("/", 2)
        return self.subject, {
            "id": each.id,
            "from": each.sender,
            "folder": folder,
            "name": name,
            "path": str(self._state_dir / each.path),
            "bytes": each.size,
            "arrived_at": each.arrived_time,
            "attempt": each.attempt,
        }


class ListenCommand:
    def __init__(self, intake: Intake, state_dir: Path) -> None:
        self.listeners: list[Listener] = []
        self._intake = intake
        self._state_dir = state_dir
        self._loop = asyncio.get_running_loop()
        self._turn = asyncio.Lock()  # held from reading what is busy until the choice is recorded
        self._news = self._loop.create_future()
        self._removal = self._loop.create_future()

    def wake(self) -> None:
        """Have each waiting listener look again."""
        news, self._news = self._news, self._loop.create_future()
        news.set_result(None)

    def note_removal(self) -> None:
        """End the pauses of the listeners that have failed: their message may be the one."""
        removal, self._removal = self._removal, self._loop.create_future()
        removal.set_result(None)

    async def listen(self, request: Document) -> Session:
        listener: Listener
        if "files" in request:
            name = checked("listener's name", check_name, field(request, "files", str))
            listener = FileListener(self._intake, name, self._state_dir)
        else:
            topic = checked("topic", mail.check_filter, field(request, "topic", str))
            if f"{topic}/".startswith(mail.UPDATE_PREFIX):
                raise BadInputError(f"the topics below {mail.UPDATE_PREFIX} are for the daemon")
            listener = MailListener(self._intake, topic)
        await listener.step(None, None)  # fails at once if there is no store
        return Session(partial(self._serve, listener))

    async def _serve(self, listener: Listener, channel: Channel) -> None:
        self.listeners.append(listener)
        try:
            await channel.write({"version": 1})
            while (request := await channel.read()) is not None:
                await channel.write({"item": await self._answer(listener, request, channel)})
        finally:
            self.listeners.remove(listener)
            self.wake()

    async def _answer(
        self, listener: Listener, request: Document, channel: Channel
    ) -> Document | None:
        done, failure = field(request, "done", str, ""), field(request, "failed", str, "")
        wants_next, wait = field(request, "next", bool, False), request.get("wait", 0)
        if wait is not None and not (isinstance(wait, int | float) and 0 <= wait < 1e9):
            raise BadInputError("the request needs a proper 'wait'")
        listener.trouble = failure[:MAX_TROUBLE_CHARACTERS] or listener.trouble
        until = None if wait is None else self._loop.time() + wait
        if not (done or wants_next):
            with suppress(TimeoutError):
                async with asyncio.timeout_at(until):
                    if failure and listener.in_hand:
                        await channel.wait_for(self._removal)
            return None
        with suppress(TimeoutError):
            while not await self._step(listener, done, wants_next=wants_next) and wants_next:
                done = ""
                async with asyncio.timeout_at(until):
                    if not await channel.wait_for(self._news):
                        break
        return listener.in_hand

    async def _step(self, listener: Listener, done: str, *, wants_next: bool) -> bool:
        """Returns whether the listener now has an item in hand."""
        while True:
            async with self._turn:
                news, others = self._news, (each for each in self.listeners if each is not listener)
                busy = {
                    each.holds for each in others if each.holds and type(each) is type(listener)
                }
                found = await listener.step(done or None, busy if wants_next else None)
                held, before = listener.holds, listener.in_hand or {}
                listener.holds, listener.in_hand = found or (None, None)
            if before.get("id") != (listener.in_hand or {}).get("id"):
                listener.since, listener.trouble = self._loop.time(), None
            has_missed_news = news.done()
            if held and held != listener.holds:
                self.wake()
            if found or not (wants_next and has_missed_news):
                return bool(found)
            done = ""
