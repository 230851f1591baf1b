"""The control socket: one line of JSON in, one line of JSON out, for each connection."""

import asyncio
import errno
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from .errors import FerryError

MAX_REQUEST_BYTES = 65536
MAX_CLIENTS = 32
PATIENCE_SECONDS = 5.0

Document: TypeAlias = dict[str, Any]
Commands: TypeAlias = Mapping[str, Callable[[], Awaitable[Document]]]


class NotRunningError(FerryError):
    pass


@contextmanager
def _short_address(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes at most. Going by its open folder lifts that limit."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def ask(path: Path, command: str) -> Document:
    try:
        with socket.socket(socket.AF_UNIX) as connection, _short_address(path) as address:
            connection.settimeout(PATIENCE_SECONDS)
            connection.connect(address)
            connection.sendall(json.dumps({"command": command}).encode() + b"\n")
            with connection.makefile("rb") as replies:
                reply: Document = json.loads(replies.readline())
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"no ferryd is running: nothing listens at {path}") from None
    except PermissionError:
        raise FerryError(f"no permission to use {path}; run as the daemon's user") from None
    except (OSError, ValueError) as error:
        raise FerryError(f"no proper answer from {path}: {error}") from None
    if "error" in reply:
        raise FerryError(f"ferryd refused: {reply['error']}")
    return reply


def _listen(path: Path) -> socket.socket:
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
        except OSError:
            listener.close()
            raise
    return listener


async def _reply(commands: Commands, reader: asyncio.StreamReader) -> Document:
    try:
        command = commands[json.loads(await reader.readline())["command"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        known = ", ".join(commands)
        return {"version": 1, "error": f'send one line of JSON, with "command" one of: {known}'}
    return await command()


@asynccontextmanager
async def serve(path: Path, commands: Commands) -> AsyncIterator[None]:
    clients: set[asyncio.StreamWriter] = set()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(writer)
        writer.transport.set_write_buffer_limits(0)  # so that drain() waits for the last byte
        try:
            with suppress(OSError):  # it left, or was too slow
                async with asyncio.timeout(PATIENCE_SECONDS):
                    reply = {"version": 1, "error": f"more than {MAX_CLIENTS} clients at once"}
                    if len(clients) <= MAX_CLIENTS:
                        reply = await _reply(commands, reader)
                    writer.write(json.dumps(reply).encode() + b"\n")
                    await writer.drain()
        finally:
            clients.discard(writer)
            writer.transport.abort()

    try:
        listener = _listen(path)
    except OSError as error:
        raise FerryError(
            f"cannot create the control socket {path} ({error.strerror or error}); "
            "run as root, or set 'control' to a path that you may write"
        ) from None
    server = await asyncio.start_unix_server(answer, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        for writer in clients:
            writer.transport.abort()
