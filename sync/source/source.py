"""One pass of a source: takes in the replica's reports, and sends what has changed.

A pass never waits for the replica, whose answer may take a week.
"""

import fcntl
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from hashlib import blake2s
from pathlib import Path

from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.codec import RejectedError
from ferryd.store.database.schema import is_damage
from ferryd.sync.formats import index_file
from ferryd.sync.formats.report import Report, report_topic
from ferryd.sync.formats.update import Change

from .index import SourceIndex, State
from .scan import scan
from .update_sender import Courier, Options, Outcome, UpdateSender


class OtherFolderError(Exception):
    """Another folder is synced to that node under the same name. The argument is its path."""


class Source:
    def __init__(
        self, home: Path, folder: Path, name: bytes, recipient: str, options: Options
    ) -> None:
        """`home` is the folder for indexes. `name` is what the replica is called."""
        self.name = name
        self._home = home
        self._root = os.fsencode(folder.absolute())
        self._options = options
        stem = blake2s(node_id(recipient) + name, digest_size=12).hexdigest()
        self._index_path, self._lock_path, self._update_path = (
            home / f"{stem}.{suffix}" for suffix in ("index", "lock", "update")
        )

    def read_reports(self, courier: Courier) -> State:
        with self._opened() as index:
            self._take_reports(index, courier)
            return index.state

    def run(
        self,
        courier: Courier,
        *,
        checks: bool | None,
        tell: Callable[[Change], None] = lambda _: None,
    ) -> Outcome:
        """Make a pass. If nothing has changed, `checks` says whether to send a check all the same;
        None means unless an earlier one is still on its way. `tell` gets each change."""
        try:
            with self._opened() as index:
                return self._run(index, courier, checks, tell)
        except sqlite3.DatabaseError as error:
            if not is_damage(error) or self._options.is_dry_run:
                raise
        index_file.discard(self._index_path)
        with self._opened() as index:
            outcome = self._run(index, courier, checks, tell)
        outcome.remarks.append("the record of what was sent is damaged, so all of it goes again")
        return outcome

    @contextmanager
    def _opened(self) -> Iterator[SourceIndex]:
        with self._lock_path.open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            with closing(SourceIndex(self._index_path)) as index:
                yield index

    def _take_reports(self, index: SourceIndex, courier: Courier) -> None:
        for body in courier.receive(report_topic(index.state.source)):
            with suppress(RejectedError):  # the next check brings another
                index.note_report(Report.decode(body))
                index.commit()

    def _run(
        self,
        index: SourceIndex,
        courier: Courier,
        checks: bool | None,
        tell: Callable[[Change], None],
    ) -> Outcome:
        state, options = index.state, self._options
        real_path = os.path.realpath(self._root)
        if state.folder not in (b"", real_path) and os.path.isdir(state.folder):  # noqa: PTH112
            raise OtherFolderError(os.fsdecode(state.folder))
        sending = UpdateSender(index, courier, self._update_path, self.name, options, tell)
        if not options.is_dry_run:
            sending.hand_over_pending()
            self._take_reports(index, courier)
        if state.has_executable_bits != options.has_executable_bits:
            index.forget_signatures()
        status, known = os.stat(self._root), index.signatures()  # noqa: PTH116
        found = scan(self._root, known, options.rules, sending.leave_out, self._home.stat())
        identity = b"%x %x" % (status.st_dev, status.st_ino)
        if found.gone and not found.entries and identity != state.folder_identity:
            sending.outcome.is_complete = False
            sending.outcome.remarks.append(
                "it is empty, and not the folder that it was, so nothing is sent; "
                "is its disk mounted?"
            )
            return sending.outcome
        state.folder, state.folder_identity = real_path, identity
        state.has_executable_bits = options.has_executable_bits
        if checks is None:
            checks = not (state.last_transfer and courier.is_under_way(state.last_transfer))
        with closing(sending):
            sending.send(self._root, found, checks=checks or state.mirrors != options.mirrors)
        return sending.outcome
