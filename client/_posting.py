"""Hands mail to the daemon. Each post has a key, so it is safe to repeat when no answer comes."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from math import ceil, inf
from typing import IO, NamedTuple

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.control_client import (
    MAX_POSTS,
    BusyError,
    Document,
    NoAnswerError,
    NoSpaceError,
    NotRunningError,
)

from ._connection import (
    NO_ANSWER_NOTICE,
    POLL_SECONDS,
    STORE_TIMEOUT_SECONDS,
    Connection,
    needing,
)

PATIENCE_SECONDS = 30.0
"""How long a post waits for a daemon that has stopped in the middle of it. Only the daemon can say
whether it was accepted, and systemd restarts it within seconds."""
MAX_BATCH_BYTES = 1 << 20
"""Messages share a commit up to this total size. All of a batch must fit in the store at once."""


class Post(NamedTuple):
    content: bytes | IO[bytes]
    key: str

    @property
    def size(self) -> int:
        content = self.content
        return len(content) if isinstance(content, bytes) else os.fstat(content.fileno()).st_size


class Poster:
    """Posts to one topic of one node."""

    def __init__(
        self,
        connection: Connection,
        to: str,
        topic: str,
        priority: str,
        lifetime: float | None,
        *,
        waits_for_room: bool,
    ) -> None:
        if not (lifetime is None or (isinstance(lifetime, int | float) and 0 < lifetime < inf)):
            raise BadInputError(
                "a lifetime must be a number of seconds above 0, or None for no limit"
            )
        self._connection = connection
        self._request = {"command": "post", "to": to, "topic": topic, "priority": priority}
        self._lifetime = ceil(lifetime or 0)
        self._waits_for_room = waits_for_room
        self._has_begun = False  # the daemon has been reached
        self._has_warned = False
        self._max_posts = MAX_POSTS

    def post(self, posts: Sequence[Post], ids: list[str]) -> None:
        """Hand in the posts, in order, and append the id of each to `ids` once it is accepted."""
        start = 0
        while start < len(posts):
            batch, size = [posts[start]], posts[start].size
            for each in posts[start + 1 : start + self._max_posts]:
                if (size := size + each.size) > MAX_BATCH_BYTES:
                    break
                batch.append(each)
            accepted = self._hand_in(batch)
            ids += accepted
            start += len(accepted)

    def _hand_in(self, batch: list[Post]) -> list[str]:
        """Returns no ids if the batch is to be tried again, smaller."""
        gives_up_at = inf
        while True:
            try:
                with needing("messages and synced folders"):
                    reply = self._exchange(batch)
            except NoSpaceError as error:
                self._has_begun, gives_up_at = True, inf
                if len(batch) > 1:
                    self._max_posts = len(batch) // 2
                    return []
                if not self._waits_for_room:
                    raise
                self._connection.note_wait(f"held back: {error}")
            except BusyError as error:
                self._connection.note_wait(f"waiting for a turn: {error}")
            except (NoAnswerError, NotRunningError) as error:
                self._has_begun |= isinstance(error, NoAnswerError)
                gives_up_at = min(gives_up_at, time.monotonic() + PATIENCE_SECONDS)
                if not self._has_begun:
                    raise
                if time.monotonic() > gives_up_at and not self._waits_for_room:
                    raise NoAnswerError(f"{error}; it may have accepted the message") from None
                self._connection.note_wait(NO_ANSWER_NOTICE)
            else:
                self._note_accepted(reply)
                return list(reply["ids"])
            time.sleep(POLL_SECONDS)

    def _note_accepted(self, reply: Document) -> None:
        self._connection.note_wait("")
        self._has_begun, self._max_posts = True, min(2 * self._max_posts, MAX_POSTS)
        if not (reply["known"] or self._has_warned):
            self._has_warned, send = True, reply["ids"][0].partition("-")[0]
            self._connection.warn(unknown_recipient(self._request["to"], send))

    def _exchange(self, batch: list[Post]) -> Document:
        messages = [{"bytes": each.size, "key": each.key} for each in batch]
        request = self._request | {"lifetime": self._lifetime, "messages": messages}
        exchange = control_client.connect(self._connection.control, request, STORE_TIMEOUT_SECONDS)
        with exchange as (socket, next_reply):
            if "ids" in (reply := next_reply()):
                return reply
            with suppress(BrokenPipeError):  # the daemon's reply says why
                for content, _ in batch:
                    if isinstance(content, bytes):
                        socket.sendall(content)
                    else:
                        content.seek(0)
                        socket.sendfile(content)
            return next_reply()


def new_key() -> str:
    return os.urandom(16).hex()


def unknown_recipient(name: str, send: str) -> str:
    is_address = name.replace(".", "").isdigit()
    return (
        f"warning: no node called {name} has been heard of yet"
        f"{' (--to takes a name, not an address)' if is_address else ''}; what you send "
        f"will wait for it (`ferry cancel {send}` withdraws it)"
    )
