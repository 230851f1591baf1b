"""The control socket: one line of JSON in, one line of JSON out, for each connection.

A command may instead begin a conversation, which gets the connection and a thread to itself.
"""

import asyncio
import errno
import json
import os
import socket
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from . import systemd
from .errors import BadInputError, FerryError
from .sharing import USUAL_GROUP, share_socket

MAX_REQUEST_BYTES = 65536
MAX_CLIENTS = 32
MAX_CONVERSATIONS = 16
MAX_DESCRIPTORS = 32
"""Passed at once in each. All together stay below the usual limit of 1,024 open files."""
PATIENCE_SECONDS = 5.0

Document: TypeAlias = dict[str, Any]
Conversation: TypeAlias = Callable[[socket.socket], None]
Commands: TypeAlias = Mapping[str, Callable[[Document], Awaitable[Document | Conversation]]]


class NotRunningError(FerryError):
    pass


class NoAnswerError(FerryError):
    pass


class BusyError(FerryError):
    pass


_ERRORS = {"bad_input": BadInputError, "busy": BusyError, "stopping": NoAnswerError}


def refusal(error: FerryError) -> Document:
    kind = next((kind for kind, cls in _ERRORS.items() if isinstance(error, cls)), "failed")
    return {"version": 1, "error": str(error), "kind": kind}


def encode(document: Document) -> bytes:
    return json.dumps(document).encode() + b"\n"


@contextmanager
def _short_address(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes at most. Going by its open folder lifts that limit."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


@contextmanager
def connect(
    path: Path, request: Document, patience: float | None
) -> Iterator[tuple[socket.socket, Callable[[], Document]]]:
    """Send a request. Yields the connection, and a function that reads its next reply."""

    def next_reply() -> Document:
        reply: Document = json.loads(replies.readline() or "null")
        if reply is None:
            raise NoAnswerError(f"no proper answer from {path}: the daemon hung up")
        if "error" in reply:
            raise _ERRORS.get(reply.get("kind", ""), FerryError)(reply["error"])
        return reply

    try:
        with socket.socket(socket.AF_UNIX) as connection, _short_address(path) as address:
            connection.settimeout(patience)
            connection.connect(address)
            with suppress(BrokenPipeError):  # it has refused us already, and says why
                connection.sendall(encode(request))
            with connection.makefile("rb") as replies:
                yield connection, next_reply
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"no ferryd is running: nothing listens at {path}") from None
    except PermissionError:
        raise FerryError(
            f"no permission to use {path}; use sudo, or join its group: "
            f"`sudo usermod -aG {USUAL_GROUP} $USER`, and log in again"
        ) from None
    except (OSError, ValueError) as error:
        raise NoAnswerError(f"no proper answer from {path}: {error}") from None


def ask(path: Path, command: str, patience: float | None = None, **arguments: Any) -> Document:
    request = {"command": command} | arguments
    with connect(path, request, patience or PATIENCE_SECONDS) as (_, next_reply):
        return next_reply()


def _listen(path: Path, group: str | None) -> socket.socket:
    path.parent.mkdir(parents=True, exist_ok=True)
    with _short_address(path) as address:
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


async def _reply(commands: Commands, reader: asyncio.StreamReader) -> Document | Conversation:
    try:
        request = json.loads(await asyncio.wait_for(reader.readline(), PATIENCE_SECONDS))
        command = commands[request["command"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        known = ", ".join(commands)
        return refusal(FerryError(f'send one line of JSON, with "command" one of: {known}'))
    try:
        return await command(request)
    except FerryError as error:
        return refusal(error)


def _converse(
    conversation: Conversation, connection: socket.socket, slot: threading.Semaphore
) -> None:
    try:
        with connection, suppress(OSError):  # it left
            connection.setblocking(True)
            try:
                conversation(connection)
            except FerryError as error:
                connection.sendall(encode(refusal(error)))
    finally:
        slot.release()


@asynccontextmanager
async def serve(path: Path, commands: Commands, group: str | None = None) -> AsyncIterator[None]:
    clients: set[asyncio.StreamWriter] = set()
    slots = threading.Semaphore(MAX_CONVERSATIONS)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        writer.transport.set_write_buffer_limits(0)  # so that drain() waits for the last byte
        try:
            with suppress(OSError):  # it left, or was too slow
                reply: Document | Conversation
                reply = refusal(BusyError(f"more than {MAX_CLIENTS} clients at once"))
                if len(clients) <= MAX_CLIENTS:
                    reply = await _reply(commands, reader)
                if callable(reply):
                    connection = writer.get_extra_info("socket").dup()
                    if slots.acquire(blocking=False):
                        writer.transport.abort()
                        arguments = (reply, connection, slots)
                        threading.Thread(target=_converse, args=arguments, daemon=True).start()
                        return
                    connection.close()
                    reply = refusal(BusyError(f"more than {MAX_CONVERSATIONS} sends at once"))
                writer.write(encode(reply))
                await asyncio.wait_for(writer.drain(), PATIENCE_SECONDS)
        finally:
            clients.discard(writer)
            writer.transport.abort()

    try:
        listener = _listen(path, group)
    except OSError as error:
        cure = "run as root, or set 'control' to a path that you may write"
        if folder := systemd.folder("RUNTIME"):
            cure = f'under this unit, set control = "{folder}/control.sock"'
        raise FerryError(
            f"cannot create the control socket {path} ({error.strerror or error}); {cure}"
        ) from None
    server = await asyncio.start_unix_server(answer, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        for writer in clients:
            writer.transport.abort()
