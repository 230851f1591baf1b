"""The control socket's client, and the definitions that it shares with control/server.py.

A connection carries one request and its reply, each a line of JSON. A *conversation* (the upload of
files or messages, or a stick's call) and a listener's *session* keep the connection open for
further lines. docs/control-protocol.md describes them.
"""

import json
import os
import socket
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

from .common.errors import BadInputError, FerryError

DEFAULT_GROUP = "ferryd"
"""The Unix group whose members may use the control socket, unless 'control_group' is set."""
MAX_DESCRIPTORS = 32
"""The most file descriptors passed in one message of a conversation. With the server's
conversations all running at once, the total stays below the usual limit of 1,024 open files."""
MAX_POSTS = 256
"""The most messages in one `post`, which share a commit. Their sizes and keys fit in a request."""
TIMEOUT_SECONDS = 5.0
"""How long either end waits for the other's line. Much less would fail on a busy machine; much more
would leave a command hanging on a stuck daemon, or let a silent client tie up a connection."""

Document: TypeAlias = dict[str, Any]
"""A JSON object: a request or a reply."""


class Conversation(NamedTuple):
    """Takes over a connection, in a thread of its own, in place of a single reply."""

    run: Callable[[socket.socket], None]
    is_urgent: bool = False  # it may use the slots that the server keeps for urgent sends


class Channel(Protocol):
    """The server's end of a session's connection."""

    async def read(self) -> Document | None:
        """Wait for the client's next line. Returns None once it has gone."""

    async def write(self, reply: Document) -> None: ...

    async def wait_for(self, event: Any) -> bool:
        """Wait for a future. Returns False if the client hangs up, or speaks, before it is done."""


class Session(NamedTuple):
    """Takes over a connection, on the event loop, for as long as the client likes."""

    run: Callable[[Channel], Awaitable[None]]


Reply: TypeAlias = Document | Conversation | Session
Commands: TypeAlias = Mapping[str, Callable[[Document], Awaitable[Reply]]]
"""The handler of each command, by the command's name."""


class NotRunningError(FerryError):
    """Nothing listens on the control socket."""


class NoAnswerError(FerryError):
    """The daemon hung up, timed out, sent something other than JSON, or is stopping."""


class BusyError(FerryError):
    """The daemon is at one of its limits, so the request may succeed later."""


class NoSpaceError(FerryError):
    """The store has no space for this now, but may have later."""


_ERRORS = {
    "bad_input": BadInputError,
    "busy": BusyError,
    "full": NoSpaceError,
    "stopping": NoAnswerError,
}
"""The exception class for each "kind" of error reply. Any other kind is a plain FerryError."""


def error_reply(error: FerryError) -> Document:
    """Encode `error` as a reply, which the client turns back into an exception."""
    kind = next((kind for kind, cls in _ERRORS.items() if isinstance(error, cls)), "failed")
    return {"version": 1, "error": str(error), "kind": kind}


def encode(document: Document) -> bytes:
    return json.dumps(document).encode() + b"\n"


@contextmanager
def short_address(path: Path) -> Iterator[str]:
    """Yields a short alias for `path`, since a Unix socket's address holds only 107 bytes."""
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
        if "length" in reply:  # so many bytes follow the line
            reply["data"] = replies.read(reply["length"])
            if len(reply["data"]) < reply["length"]:
                raise NoAnswerError(f"no proper answer from {path}: the daemon hung up")
        if "error" in reply:
            raise _ERRORS.get(reply.get("kind", ""), FerryError)(reply["error"])
        return reply

    try:
        with socket.socket(socket.AF_UNIX) as connection, short_address(path) as address:
            connection.settimeout(timeout)
            connection.connect(address)
            # If the daemon refuses us and hangs up early, go on to read its reply, which says why.
            with suppress(BrokenPipeError):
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
    """Send one command and return its reply. An error reply is raised as a FerryError."""
    request = {"command": command} | arguments
    with connect(path, request, timeout or TIMEOUT_SECONDS) as (_, next_reply):
        return next_reply()
