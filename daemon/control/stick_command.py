"""The control socket's command `stick`, in which the daemon unloads and loads a stick.

The daemon has the keys, and the client has the right to the stick's folder. So the daemon asks the
client to read and write each file, and the client sees only sealed bytes.
docs/control-protocol.md has the exchange.
"""

import asyncio
import errno
import json
import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from io import BufferedReader
from typing import Concatenate, ParamSpec, TypeVar

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.control_client import BusyError, Conversation, Document, encode
from ferryd.daemon.files.intake import Intake
from ferryd.daemon.files.store_thread import StoppedError
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.node import Node
from ferryd.protocol.stick_stop import StickStop
from ferryd.stick.folder import MAX_FILES, NAME
from ferryd.stick.loading import Memory
from ferryd.stick.visit import UnwritableError, visit
from ferryd.store.store import Store

from .request import field

P = ParamSpec("P")
T = TypeVar("T")

MAX_STICKS = 2
"""The most sticks that are served at once. Each holds a few crates in memory, some 40 MB."""
_MAX_LINE_BYTES = 32 * MAX_FILES  # the client's longest line, which lists the names of all files


class _Client:
    """The client's end of the conversation, as the stick's `Medium`."""

    def __init__(self, connection: socket.socket, replies: BufferedReader) -> None:
        self._connection = connection
        self._replies = replies

    def tell(self, line: Document, data: bytes = b"") -> None:
        self._connection.sendall(encode(line | ({"length": len(data)} if data else {})) + data)

    def _ask(self, action: str, data: bytes = b"", **fields: object) -> Document:
        try:
            self.tell({"do": action} | fields, data)
            reply = json.loads(self._replies.readline(_MAX_LINE_BYTES))
        except (OSError, ValueError, RecursionError):
            reply = None
        if not isinstance(reply, dict):  # not an OSError, which would pass for a damaged file
            raise FerryError("`ferry stick` has gone")
        if "failed" in reply:
            raise OSError(errno.EIO, field(reply, "failed", str))
        return reply

    def names(self) -> list[str]:
        names = field(self._ask("list"), "names", list)
        return list(
            {each: None for each in names if isinstance(each, str) and NAME.fullmatch(each)}
        )

    def read(self, name: str, count: int) -> tuple[bytes, int]:
        reply = self._ask("read", name=name, count=count)
        length = field(reply, "length", int)
        if length > count or len(data := self._replies.read(length)) < length:
            raise FerryError("`ferry stick` has gone")
        return data, field(reply, "size", int)

    def write(self, name: str, data: bytes) -> bool:
        return field(self._ask("write", data, name=name), "fits", bool)

    def remove(self, name: str) -> None:
        self._ask("remove", name=name)

    def room(self) -> int:
        return field(self._ask("measure"), "room", int)


class _Site:
    """The running node, for the conversation's thread."""

    def __init__(
        self, node: Node, intake: Intake, loop: asyncio.AbstractEventLoop, client: _Client
    ) -> None:
        self._stop = node.stick_stop
        self._intake = intake
        self._loop = loop
        self._client = client

    def node(self, job: Callable[[StickStop, float], T]) -> T:
        async def run() -> T:
            try:
                return job(self._stop, self._loop.time())
            finally:
                self._intake.on_change()
                await asyncio.sleep(0)  # lets that poll go first

        if self._loop.is_closed():
            raise StoppedError("ferryd is stopping")
        return asyncio.run_coroutine_threadsafe(run(), self._loop).result()

    def store(
        self, job: Callable[Concatenate[Store, float, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        result = self._intake.store_thread.call(job, *args, **kwargs)
        self._intake.on_change()
        return result

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def show(self, step: str, done: int, total: int) -> None:
        try:
            self._client.tell({"step": step, "done": done, "total": total})
        except OSError:
            raise FerryError("`ferry stick` has gone") from None


class StickCommand:
    def __init__(self, node: Node, intake: Intake) -> None:
        self._node = node
        self._intake = intake
        self._memory = Memory()
        self._slots = threading.Semaphore(MAX_STICKS)

    async def stick(self, _request: Document) -> Conversation:
        if why := self._intake.store_thread.why_absent:
            raise FerryError(why)
        return Conversation(partial(self._converse, asyncio.get_running_loop()))

    def _converse(self, loop: asyncio.AbstractEventLoop, connection: socket.socket) -> None:
        if not self._slots.acquire(blocking=False):
            raise BusyError(f"more than {MAX_STICKS} sticks at once")
        try:
            with connection.makefile("rb") as replies:
                client = _Client(connection, replies)
                report = visit(_Site(self._node, self._intake, loop, client), client, self._memory)
        except OSError as error:
            why = error.strerror
            if isinstance(error, UnwritableError) and error.unloaded_bytes:
                why = f"{why}, after {format_size(error.unloaded_bytes)} was unloaded"
            log.warning("a stick has failed: %s", why)
            raise FerryError(f"the stick fails: {why}") from None
        finally:
            self._slots.release()
        log.info(
            "a stick has called: unloaded %s and %s, loaded %s",
            format_size(report["unloaded_bytes"]),
            format_count(report["receipts"], "receipt"),
            format_size(sum(each["loaded_bytes"] for each in report["cargo"])),
        )
        client.tell({"version": 1} | report)
