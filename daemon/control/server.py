"""The daemon's end of the control socket.

Instead of replying, a command may begin a conversation, which gets the connection and a thread.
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

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.streams import Clients
from ferryd.daemon.control_client import (
    TIMEOUT_SECONDS,
    BusyError,
    Commands,
    Conversation,
    Document,
    encode,
    refusal,
    short_address,
)
from ferryd.daemon.permissions import share_socket

MAX_REQUEST_BYTES = 65536
MAX_CLIENTS = 32
MAX_CONVERSATIONS = 16


def _listen(path: Path, group: str | None) -> socket.socket:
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


async def _reply(commands: Commands, reader: asyncio.StreamReader) -> Document | Conversation:
    try:
        request = json.loads(await asyncio.wait_for(reader.readline(), TIMEOUT_SECONDS))
        command = commands[request["command"]]
    except (ValueError, LookupError, TypeError, RecursionError):
        line, known = f"one line of JSON, of up to {MAX_REQUEST_BYTES:,} bytes", ", ".join(commands)
        return refusal(FerryError(f'send {line}, with "command" one of: {known}'))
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
    slots = threading.Semaphore(MAX_CONVERSATIONS)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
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
        await asyncio.wait_for(writer.drain(), TIMEOUT_SECONDS)

    clients = Clients(answer)
    try:
        listener = _listen(path, group)
    except OSError as error:
        cure = "run as root, or set 'control' to a path that you may write"
        if folder := systemd.folder("RUNTIME"):
            cure = f'under this unit, set control = "{folder}/control.sock"'
        raise FerryError(
            f"cannot create the control socket {path} ({error.strerror or error}); {cure}"
        ) from None
    server = await asyncio.start_unix_server(clients.attend, sock=listener, limit=MAX_REQUEST_BYTES)
    try:
        yield
    finally:
        server.close()
        path.unlink(missing_ok=True)
        clients.hang_up()
