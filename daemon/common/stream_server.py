"""Connection handling shared by the control socket's server and the metrics server."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeAlias

Handler: TypeAlias = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class Clients:
    """A server's open connections. Each gets one reply, and none can delay a shutdown."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._writers: set[asyncio.StreamWriter] = set()

    def __len__(self) -> int:
        return len(self._writers)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Run the handler on a new connection, and then close the connection."""
        self._writers.add(writer)
        writer.transport.set_write_buffer_limits(0)  # so that drain() waits for the last byte
        try:
            # The client may disconnect or time out. At shutdown this task is cancelled, and Python
            # 3.11's asyncio would log a traceback for that.
            with suppress(OSError, asyncio.CancelledError):
                await self._handler(reader, writer)
        finally:
            self._writers.discard(writer)
            writer.transport.abort()

    def disconnect_all(self) -> None:
        for writer in self._writers:
            writer.transport.abort()
