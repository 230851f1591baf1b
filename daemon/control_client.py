"""The control socket: one line of JSON in, one line of JSON out, for each connection.

This is the client, and what both ends share. The daemon's end is in control_server.py.
"""

import json
import os
import socket
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from .common.errors import BadInputError, FerryError

DEFAULT_GROUP = "ferryd"
"""Its members may use the socket, unless the node's file names another group."""
MAX_DESCRIPTORS = 32
"""Passed at once in each conversation. All stay below the usual limit of 1,024 open files."""
TIMEOUT_SECONDS = 5.0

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
def short_address(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes at most. Going by its open folder lifts that limit."""
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


@contextmanager
def connect(
    path: Path, request: Document, timeout: float | None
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
        with socket.socket(socket.AF_UNIX) as connection, short_address(path) as address:
            connection.settimeout(timeout)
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
            f"`sudo usermod -aG {DEFAULT_GROUP} $USER`, and log in again"
        ) from None
    except (OSError, ValueError) as error:
        raise NoAnswerError(f"no proper answer from {path}: {error}") from None


def ask(path: Path, command: str, timeout: float | None = None, **arguments: Any) -> Document:
    request = {"command": command} | arguments
    with connect(path, request, timeout or TIMEOUT_SECONDS) as (_, next_reply):
        return next_reply()
