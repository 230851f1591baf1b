"""Carries a source's mail through the daemon, and finds the folder for its index."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from ferryd.cli.common.client import Daemon
from ferryd.client import BadInputError, FerryError, Listener, Progress
from ferryd.client._posting import Post, Poster
from ferryd.client._values import read_message
from ferryd.store.linux import posix
from ferryd.store.store import largest_file_bytes
from ferryd.sync.formats.index_file import SOURCES
from ferryd.sync.formats.report import update_topic


class DaemonCourier:
    def __init__(
        self, node: Daemon, recipient: str, name: bytes, priority: str, *, waits_for_room: bool
    ) -> None:
        self._client, self._connection = node.client(), node.connection()
        topic = update_topic(node.name, name)
        self._poster = Poster(
            self._connection, recipient, topic, priority, None, waits_for_room=waits_for_room
        )

    def max_bytes(self) -> int:
        if not (store := self._client.status()["store"])["quota"]:
            raise FerryError(store["trouble"])
        return largest_file_bytes(store["quota"])

    def send(self, update: IO[bytes], key: str) -> str:
        ids: list[str] = []
        self._poster.post([Post(update, key)], ids)
        return ids[0]

    def progress(self, transfer: str) -> Progress | None:
        """None if the store has no such transfer, as after it has been wiped."""
        with suppress(BadInputError):
            return self._client.progress(transfer)
        return None

    def is_under_way(self, transfer: str) -> bool:
        return bool((progress := self.progress(transfer)) and not progress.is_finished)

    def receive(self, topic: str) -> Iterator[bytes]:
        with Listener(self._connection, {"topic": topic}, read_message) as listener:
            while message := listener.get(0):
                yield message.data


def index_folder(node: Daemon) -> Path:
    """Return this user's private folder for indexes, which is in the node's state folder."""
    shared = node.state_dir / SOURCES
    own = shared / str(os.geteuid())
    try:
        posix.make_folder(shared, 0o700)
        posix.make_folder(own, 0o700)
        status = own.lstat()
        # On FAT, every file has the same owner.
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (
            os.geteuid(),
            shared.stat().st_uid,
        ):
            raise FerryError(f"{own} is not this user's own folder; remove it")
    except OSError as error:
        raise FerryError(
            f"cannot keep the record of what was sent in {shared} ({error.strerror}); run this as "
            "the daemon's user, or as a member of its group"
        ) from None
    return own
