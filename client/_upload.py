"""Passes files to the daemon, which *accepts* each by copying it into its on-disk store.

A *send* is the files of one call for one recipient, and a *transfer* is one of those files.
"""

import json
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Protocol

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.control_client import BusyError, Document, NoAnswerError, NotRunningError
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.send_id import has_weight

from . import _resume
from ._connection import NO_ANSWER_NOTICE, POLL_SECONDS, Connection, too_old_for
from ._file_set import LocalFile
from ._posting import new_key, unknown_recipient


class ProgressDisplay(Protocol):
    """A progress display, to be called with the bytes done, the total and a caption."""

    def __call__(self, done: int, total: int, text: str, /, *, notice: str = "") -> None:
        """Update the display. Without a terminal, print only `notice`, and only if it changed."""


def new_uploads(
    connection: Connection,
    items: list[LocalFile],
    recipients: list[str],
    weight: float | None,
    priority: str | None,
    resumed_ids: Sequence[str] = (),
) -> "list[Upload]":
    """Prepare a send for each recipient. If there are several, they share one copy in the store."""
    spellings: dict[bytes, str] = {}
    for name in recipients:
        spellings.setdefault(node_id(name), name)
    if not (names := list(spellings.values())):
        raise BadInputError("name at least one recipient")
    ids = _resume.ids_by_recipient(connection, names, list(resumed_ids))
    group = new_key() if len(names) > 1 else ""
    return [Upload(connection, items, to, ids.get(to, ""), weight, priority, group) for to in names]


class Upload:
    """One send: the files of one command, for one recipient."""

    def __init__(
        self,
        connection: Connection,
        items: list[LocalFile],
        recipient: str,
        resumed_id: str,
        weight: float | None,
        priority: str | None,
        group: str,
    ) -> None:
        self.recipient = recipient
        self.id = resumed_id  # the send id; empty until the daemon assigns one
        self.accepted: dict[int, str] = {}  # accepted files' transfer ids, by index in `items`
        self.skipped = 0  # how many of the accepted files an earlier attempt had submitted
        self.has_begun = False  # the daemon has replied at least once
        self._weight = weight
        self._priority = priority  # None for the default, or for that of a resumed send
        self._connection = connection
        self._group = group
        self._items = items
        self._bytes = sum(item.size for item in items)

    @property
    def is_complete(self) -> bool:
        return len(self.accepted) == len(self._items)

    def amount(self) -> str:
        return f"{format_count(len(self.accepted), 'file')} ({format_size(self._accepted_bytes())})"

    def _accepted_bytes(self) -> int:
        return sum(self._items[index].size for index in self.accepted)

    def submit(self, show: ProgressDisplay, *, should_wait: bool) -> None:
        """Submit the files, retrying while the daemon is busy.

        With `should_wait`, also wait for free space in the store, and for the daemon to come back
        if it stops mid-send.
        """
        largest = max(self._items, key=lambda item: item.size)
        request = {
            "command": "send",
            "to": self.recipient,
            "files": len(self._items),
            "bytes": self._bytes,
            "largest": largest.size,
            "largest_name": largest.label,
            "wait": should_wait,
            "group": self._group,
        } | ({"weight": self._weight} if self._weight else {})
        request |= {"priority": self._priority} if self._priority else {}
        while True:
            try:
                with control_client.connect(
                    self._connection.control, request | {"id": self.id}, None
                ) as exchange:
                    return self._upload(*exchange, show)
            except BusyError as busy:
                show(0, self._bytes, "waiting for a turn", notice=f"waiting for a turn: {busy}")
            except (NoAnswerError, NotRunningError):
                if not (self.has_begun and should_wait):
                    raise
                show(0, self._bytes, "waiting for ferryd", notice=NO_ANSWER_NOTICE)
            time.sleep(POLL_SECONDS)

    def _upload(
        self, connection: socket.socket, next_reply: Callable[[], Document], show: ProgressDisplay
    ) -> None:
        """Submit, over one connection, each file that has not been accepted yet."""
        first_reply, warn = next_reply(), self._connection.warn
        if self._priority and first_reply.get("priority", "normal") != self._priority:
            raise too_old_for("--priority")
        self.id = first_reply["id"]
        if not (first_reply["known"] or self.has_begun):
            warn(unknown_recipient(self.recipient, self.id))
        if self._weight and not has_weight(bytes.fromhex(self.id), self._weight):
            why = (
                "the running ferryd is too old"
                if first_reply["is_new"]
                else "a send keeps its first"
            )
            warn(f"warning: --weight has no effect: {why}")
        self.has_begun = True
        if first_reply["is_new"]:
            self.accepted = {}
        else:
            known = set(self.accepted.values())
            earlier = _resume.already_accepted(self._connection, self.id, self._remaining(), known)
            self.accepted |= earlier
            self.skipped += len(earlier)
        remaining, copied = list(self._remaining().items()), self._accepted_bytes()
        for start in range(0, len(remaining), control_client.MAX_DESCRIPTORS):
            group = _pass_files(
                connection, remaining[start : start + control_client.MAX_DESCRIPTORS], warn
            )
            while "results" not in (reply := next_reply()):
                copied += reply.get("copied", 0)
                held = f"held back: {reply['held']}" if "held" in reply else ""
                show(copied, self._bytes, held or "copying into the store", notice=held)
            for (index, item), result in zip(group, reply["results"], strict=True):
                if result["id"]:
                    self.accepted[index] = result["id"]
                if result["remark"]:
                    label = "warning" if result["id"] else "not sent"
                    warn(f"{label}: {item.label}: {result['remark']}")

    def _remaining(self) -> dict[int, LocalFile]:
        return {n: item for n, item in enumerate(self._items) if n not in self.accepted}


def _pass_files(
    connection: socket.socket, items: list[tuple[int, LocalFile]], warn: Callable[[str], None]
) -> list[tuple[int, LocalFile]]:
    """Pass the files' descriptors and names to the daemon. Return the files that could be
    opened."""
    with ExitStack() as stack:
        opened, descriptors = [], []
        for index, item in items:
            try:
                descriptors.append(os.open(item.path, os.O_RDONLY | os.O_NONBLOCK))
            except OSError as error:
                warn(f"not sent: {item.label}: {error.strerror}")
            else:
                stack.callback(os.close, descriptors[-1])
                opened.append((index, item))
        names = [os.fsencode(item.name).decode(errors="surrogateescape") for _, item in opened]
        body = json.dumps(names).encode()
        socket.send_fds(connection, [len(body).to_bytes(4)], descriptors)
        connection.sendall(body)
        return opened
