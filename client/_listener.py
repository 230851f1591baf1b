"""A listener: takes messages, or arrivals of files, one at a time."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from types import TracebackType
from typing import Generic, Self, TypeVar

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.control_client import Document, NoAnswerError, NotRunningError, encode

from ._connection import NO_ANSWER_NOTICE, POLL_SECONDS, Connection, needing

T = TypeVar("T")


class Listener(Generic[T]):
    """Yields each item until it has been dealt with.

    The item *in hand* counts as dealt with when you ask for the next, call `done`, or leave the
    `with` block without an exception. If your program ends in any other way, the item stays on
    disk, and the next listener gets it first. A listener waits for a daemon that restarts.
    """

    def __init__(
        self, connection: Connection, request: Document, read: Callable[[Document], T]
    ) -> None:
        """Private: use `Client.listen` or `Client.arrivals`."""
        self._connection = connection
        self._request = {"command": "listen"} | request
        self._read = read
        self._in_hand: str | None = None
        self._stack = ExitStack()
        self._exchange: Callable[[Document], Document] | None = None
        with needing("`ferry listen`"):
            self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            if kind is None:
                self.done()
        finally:
            self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        while (item := self.get()) is None:
            pass
        return item

    def get(self, timeout: float | None = None) -> T | None:
        """Finish with the item in hand, and return the next. Returns None if none has come within
        `timeout` seconds. With 0, it only takes what is waiting."""
        item = self._ask({"done": self._in_hand or "", "next": True, "wait": timeout})
        self._in_hand = item["id"] if item else None
        return self._read(item) if item else None

    def done(self) -> None:
        """Finish with the item in hand, if there is one. Returns once that is on disk."""
        if self._in_hand:
            self._ask({"done": self._in_hand})
            self._in_hand = None

    def fail(self, reason: str, pause: float = 0) -> None:
        """Say that the item in hand could not be dealt with. `ferry status` shows the reason, and
        the next call of `get` returns the same item. Returns after `pause` seconds, or sooner if a
        message is cancelled, since it may be this one."""
        self._in_hand = None
        self._ask({"failed": reason[:1000] or "it has failed", "wait": pause})

    def report(self, trouble: str) -> None:
        """Have `ferry status` show why the item in hand is taking long. It stays in hand."""
        self._ask({"failed": trouble[:1000]})

    def close(self) -> None:
        """Stop listening. An item in hand stays on disk."""
        self._exchange = None
        self._stack.close()

    def _connect(self) -> Callable[[Document], Document]:
        with ExitStack() as stack:
            connecting = control_client.connect(self._connection.control, self._request, None)
            socket, next_reply = stack.enter_context(connecting)
            next_reply()
            self._stack = stack.pop_all()

        def exchange(request: Document) -> Document:
            try:
                socket.sendall(encode(request))
                return next_reply()
            except (OSError, ValueError):
                raise NoAnswerError(NO_ANSWER_NOTICE) from None

        self._exchange = exchange
        return exchange

    def _ask(self, request: Document) -> Document | None:
        """Repeat a request until the daemon answers it. Saying `done` twice does no harm."""
        while True:
            try:
                item: Document | None = (self._exchange or self._connect())(request)["item"]
            except BaseException as error:
                self.close()  # a reply that is still to come must not answer the next request
                if isinstance(error, BadInputError) or not isinstance(error, FerryError):
                    raise
                is_away = isinstance(error, NoAnswerError | NotRunningError)
                self._connection.note_wait(NO_ANSWER_NOTICE if is_away else f"{error}; waiting")
                time.sleep(POLL_SECONDS)
            else:
                self._connection.note_wait("")
                return item
