"""The control socket's server: it reads one JSON request from each connection, and replies.

A command may return a conversation in place of a reply. A conversation is a function that takes
over the connection and runs on its own thread, as the upload for `ferry send` does. A session
does the same on the event loop, for a listener.
"""

import asyncio
import errno
import json
import os
import socket
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.stream_server import Clients
from ferryd.daemon.control_client import (
    TIMEOUT_SECONDS,
    BusyError,
    Commands,
    Conversation,
    Document,
    Reply,
    Session,
    encode,
    error_reply,
    short_address,
)
from ferryd.daemon.permissions import share_socket

MAX_REQUEST_BYTES = 65536
"""The longest request line, which bounds the memory that a client can use. Real requests are far
shorter, since `ferry send` passes its files and their names after the request."""
MAX_CLIENTS = 32
"""Connections served at once, not counting conversations. Further clients are refused as busy, so
that they cannot use up the daemon's file descriptors."""
MAX_CONVERSATIONS = 16
"""The most conversations that may run at once. Each has a thread and up to MAX_DESCRIPTORS (32)
open files, which makes 512 in all: half the usual limit of 1,024 descriptors."""
URGENT_CONVERSATIONS = 4
"""Further conversations that only urgent sends may use, since the others may all be waiting for
room in the store. An alarm holds one for milliseconds, so a few are enough."""
MAX_SESSIONS = 64
"""The most listeners at once. They do not count as clients, so they cannot shut the others out."""


class _Channel:
    """A session's connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._next_line: asyncio.Task[bytes] | None = None

    def close(self) -> None:
        if self._next_line:
            self._next_line.cancel()

    async def read(self) -> Document | None:
        line, self._next_line = await self._reading(), None
        with suppress(ValueError, RecursionError):
            if not line or isinstance(request := json.loads(line), dict):
                return request if line else None
        raise BadInputError("send a JSON object on each line")

    async def write(self, reply: Document) -> None:
        self._writer.write(encode(reply))
        await asyncio.wait_for(self._writer.drain(), TIMEOUT_SECONDS)

    async def wait_for(self, event: "asyncio.Future[None]") -> bool:
        both: list[asyncio.Future[Any]] = [event, self._reading()]
        await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
        return not both[1].done()

    def _reading(self) -> "asyncio.Task[bytes]":
        self._next_line = self._next_line or asyncio.create_task(self._read_line())
        return self._next_line

    async def _read_line(self) -> bytes:
        try:
            return await self._reader.readline()
        except (OSError, ValueError):  # the client has gone, or its line is too long
            return b""


def _listen(path: Path, group: str | None) -> socket.socket:
    """Create and bind the control socket, replacing a stale one but never one that is in use."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with short_address(path) as address:
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                if probe.connect_ex(address) != errno.ECONNREFUSED:
                    raise FerryError(
                        f"another ferryd is using {path}; stop it, or set another 'control'"
                    )
            path.unlink()  # left by a daemon that was killed
        elif os.path.lexists(path):
            raise FerryError(f"{path} exists and is no socket; set 'control' to another path")
        listener = socket.socket(socket.AF_UNIX)
        try:
            os.fchmod(listener.fileno(), 0o600)  # bind() gives the file this mode
            listener.bind(address)
            share_socket(address, group)
        except (OSError, FerryError):
            listener.close()
            raise
    return listener


async def _reply(commands: Commands, reader: asyncio.StreamReader) -> Reply:
    """Read one request and run its command."""
    try:
        request = json.loads(await asyncio.wait_for(reader.readline(), TIMEOUT_SECONDS))
        command = commands[request["command"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        line, known = f"one line of JSON, of up to {MAX_REQUEST_BYTES:,} bytes", ", ".join(commands)
        return error_reply(FerryError(f'send {line}, with "command" one of: {known}'))
    try:
        return await command(request)
    except FerryError as error:
        return error_reply(error)


def _converse(
    conversation: Conversation, connection: socket.socket, slot: threading.Semaphore
) -> None:
    """Run a conversation on this thread, and then close its connection and free its slot."""
    try:
        with connection, suppress(OSError):  # the client disconnected
            connection.setblocking(True)
            try:
                conversation.run(connection)
            except FerryError as error:
                connection.sendall(encode(error_reply(error)))
    finally:
        slot.release()


@asynccontextmanager
async def serve(path: Path, commands: Commands, group: str | None = None) -> AsyncIterator[None]:
    """Serve `commands` at `path` while the context is open. Members of `group` may connect too."""
    slots = threading.Semaphore(MAX_CONVERSATIONS)
    urgent_slots = threading.Semaphore(URGENT_CONVERSATIONS)

    sessions: set[_Channel] = set()

    async def run_session(session: Session, channel: _Channel) -> Document:
        """Returns the line that says why the session has ended."""
        try:
            if len(sessions) >= MAX_SESSIONS:
                raise BusyError(f"more than {MAX_SESSIONS} listeners at once")
            sessions.add(channel)
            await session.run(channel)
        except FerryError as error:
            return error_reply(error)
        finally:
            sessions.discard(channel)
            channel.close()
        return {"version": 1}

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        reply: Reply = error_reply(BusyError(f"more than {MAX_CLIENTS} clients at once"))
        if len(clients) - len(sessions) <= MAX_CLIENTS:
            reply = await _reply(commands, reader)
        if isinstance(reply, Session):
            reply = await run_session(reply, _Channel(reader, writer))
        if isinstance(reply, Conversation):
            connection = writer.get_extra_info("socket").dup()
            pools = (urgent_slots, slots) if reply.is_urgent else (slots,)
            if slot := next((each for each in pools if each.acquire(blocking=False)), None):
                writer.transport.abort()
                arguments = (reply, connection, slot)
                threading.Thread(target=_converse, args=arguments, daemon=True).start()
                return
            connection.close()
            reply = error_reply(BusyError(f"more than {MAX_CONVERSATIONS} sends at once"))
        writer.write(encode(reply))
        await asyncio.wait_for(writer.drain(), TIMEOUT_SECONDS)

    clients = Clients(answer)
    try:
        listener = _listen(path, group)
    except OSError as error:
        remedy = "run as root, or set 'control' to a path that you may write"
        if folder := systemd.folder("RUNTIME"):
            remedy = f'under this unit, set control = "{folder}/control.sock"'
        raise FerryError(
            f"cannot create the control socket {path} ({error.strerror or error}); {remedy}"
        ) from None
    server = await asyncio.start_unix_server(clients.serve, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        clients.disconnect_all()
