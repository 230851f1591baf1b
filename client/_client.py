"""The client of one node's daemon."""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from hashlib import blake2s
from math import inf
from pathlib import Path
from typing import Any, TypeAlias

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import node_file
from ferryd.daemon.control_client import BusyError, NoAnswerError, NotRunningError, ask
from ferryd.protocol.wire.mail import RESERVED_PREFIX

from . import _values
from ._connection import NO_ANSWER_NOTICE, POLL_SECONDS, Connection
from ._listener import Listener
from ._posting import Post, Poster, new_key
from ._values import Arrival, Message, NodeInfo, Priority, Progress, Sent

StrPath: TypeAlias = str | os.PathLike[str]
_Bytes: TypeAlias = bytes | bytearray | memoryview
DEFAULT_LISTENER = "default"
"""The name of a listener for files that is given none."""


def _log(text: str) -> None:
    import logging  # here, so that `ferry status` does not load it

    logging.getLogger("ferryd.client").warning("%s", text)


class Client:
    """Talks to the daemon of one node. It holds no connection, so it may outlive the daemon, and
    several threads may share it."""

    def __init__(
        self,
        config: StrPath | None = None,
        *,
        control: StrPath | None = None,
        notify: Callable[[str], None] = _log,
    ) -> None:
        """Find the daemon by its node file: `config`, or $FERRYD_CONFIG, or the usual one. Or give
        its `control` socket. `notify` gets each warning, and the reason for each wait."""
        if control is None:
            file = config or os.environ.get("FERRYD_CONFIG") or node_file.DEFAULT_FILE
            control = node_file.control_despite_mistakes(Path(file))
        self._connection = Connection(Path(control).absolute(), notify)

    # Sending

    def send(
        self,
        to: str | Iterable[str],
        *paths: StrPath,
        priority: Priority = "normal",
        weight: float | None = None,
        wait_for_room: bool = False,
    ) -> Sent:
        """Hand files and folders to the node, for the inbox of one or more others. Returns once the
        node has its own copy on disk. Raises FerryError if any file is left out."""
        from ._file_set import FileSet
        from ._upload import new_uploads

        if not (paths and all(isinstance(path, str | os.PathLike) for path in paths)):
            raise BadInputError("give one or more paths after the recipient, each on its own")
        files = FileSet([os.fspath(path) for path in paths], self._connection.warn)
        recipients = [to] if isinstance(to, str) else list(to)
        uploads = new_uploads(self._connection, files.items, recipients, weight, priority)
        for each in uploads:
            each.submit(
                lambda *_, notice="": self._connection.note_wait(notice), should_wait=wait_for_room
            )
        ids = {each.recipient: each.id for each in uploads}
        if not (files.is_complete and all(each.is_complete for each in uploads)):
            accepted = ", ".join(each.id for each in uploads if each.accepted) or "none"
            raise FerryError(f"some files were left out; the sends of the others: {accepted}")
        return Sent(ids, len(files.items), sum(item.size for item in files.items))

    def post(
        self,
        to: str,
        topic: str,
        data: str | bytes,
        *,
        priority: Priority = "normal",
        lifetime: float | None = None,
        key: str | None = None,
        wait_for_room: bool = False,
    ) -> str:
        """Hand the node a message, and return its id once it is on disk. A second post with the
        same recipient, topic and `key` sends nothing, and returns the first one's id."""
        keys = None if key is None else [key]
        return self.post_many(
            to,
            topic,
            [data],
            priority=priority,
            lifetime=lifetime,
            keys=keys,
            wait_for_room=wait_for_room,
        )[0]

    def post_many(
        self,
        to: str,
        topic: str,
        data: Iterable[str | bytes],
        *,
        priority: Priority = "normal",
        lifetime: float | None = None,
        keys: Iterable[str] | None = None,
        wait_for_room: bool = False,
    ) -> list[str]:
        """Like `post`, for several messages in order, and much faster. If it fails, the error says
        how many were accepted."""
        if isinstance(data, str | _Bytes) or isinstance(keys, str):
            raise BadInputError("give a list of messages, and of keys; `post` takes a single one")
        contents = list(map(_content, data))
        names = [new_key() for _ in contents] if keys is None else list(map(_hashed, keys))
        if len(names) != len(contents):
            raise BadInputError("give one key for each message")
        _refuse_reserved(topic)
        poster = Poster(
            self._connection, to, topic, priority, lifetime, waits_for_room=wait_for_room
        )
        ids: list[str] = []
        try:
            poster.post(list(map(Post, contents, names)), ids)
        except FerryError as error:
            if ids:
                raise type(error)(f"{error}; the first {len(ids):,} were accepted") from None
            raise
        return ids

    # Following

    def progress(self, id: str) -> Progress:
        """How far a send, a file or a message has got."""
        return _values.read_progress(self._connection.ask("totals", id=id))

    def follow(self, id: str, timeout: float | None = None) -> Iterator[Progress]:
        """Yield the progress a few times a second until it is finished, even across restarts of the
        daemon. Raises TimeoutError after `timeout` seconds."""
        until = inf if timeout is None else time.monotonic() + timeout
        while True:
            asked_at = time.monotonic()
            try:
                progress = self.progress(id)
            except (NotRunningError, NoAnswerError, BusyError):
                self._connection.note_wait(NO_ANSWER_NOTICE)
                took = 0.0
            else:
                self._connection.note_wait("")
                took = time.monotonic() - asked_at
                yield progress
                if progress.is_finished:
                    return
            if (left := until - time.monotonic()) <= 0:
                raise TimeoutError(f"{id} is still on its way")
            # A slow store spends at most a sixth of its time on these queries.
            time.sleep(min(max(POLL_SECONDS, 5 * took), left))

    def wait(self, sent: str | Sent, timeout: float | None = None) -> bool:
        """Wait for the receipts. Returns whether all was delivered, and not cancelled or failed.
        Raises TimeoutError after `timeout` seconds."""
        began, is_delivered = time.monotonic(), True
        for each in [sent] if isinstance(sent, str) else sent.ids.values():
            left = None if timeout is None else timeout - (time.monotonic() - began)
            for progress in self.follow(each, left):
                is_delivered &= progress.is_delivered or not progress.is_finished
        return is_delivered

    def cancel(self, id: str, *, keep: bool = False) -> dict[str, Any]:
        """Withdraw what has not been delivered, as `ferry cancel` does. Returns the counts."""
        return self._connection.ask("cancel", id=id, keep=keep)

    # Receiving

    def listen(self, topic: str) -> Listener[Message]:
        """Take the waiting and the new messages of a topic, or of all below one: "sensors/#"."""
        _refuse_reserved(topic)
        return Listener(self._connection, {"topic": topic}, _values.read_message)

    def arrivals(self, name: str = DEFAULT_LISTENER) -> Listener[Arrival]:
        """Follow the files that arrive. Each `name` gets every file once, from the oldest that the
        node remembers."""
        return Listener(self._connection, {"files": name}, _values.read_arrival)

    # Asking

    def status(self) -> dict[str, Any]:
        """What `ferry status --json` prints."""
        return ask(self._connection.control, "status")

    def transfers(self, id: str | None = None) -> dict[str, Any]:
        """What `ferry transfers --json` prints, but for the outbox."""
        return self._connection.transfers(id)

    def nodes(self) -> list[NodeInfo]:
        """Every node that this one has heard of, and itself."""
        return list(map(_values.read_node, self._connection.ask("nodes")["nodes"]))


def _content(data: object) -> bytes:
    if isinstance(data, str):
        return data.encode(errors="surrogateescape")
    if not isinstance(data, _Bytes):  # bytes(5) would be five zeros
        raise BadInputError(f"a message must be str or bytes, not {type(data).__name__}")
    return bytes(data)


def _hashed(key: object) -> str:
    """Shorten a key, so that a whole batch of them fits in a request."""
    if not isinstance(key, str):
        raise BadInputError(f"a key must be str, not {type(key).__name__}")
    return blake2s(key.encode(errors="surrogatepass"), digest_size=16).hexdigest()


def _refuse_reserved(topic: str) -> None:
    if topic.startswith(RESERVED_PREFIX):
        raise BadInputError(f"topics that begin with {RESERVED_PREFIX} are ferryd's own")
