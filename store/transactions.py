"""Runs the store's transactions, and recovers when one fails.

A failed transaction is rolled back, and its `RequestHandler` is discarded. The next transaction
first builds a new handler from the disk. Before that, a damaged database is salvaged: rebuilt from
the rows that can still be read.
"""

import errno
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf

from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import StoreResult

from . import listing
from .common import error_causes
from .common.disk_api import INBOX, INCOMING, OUTGOING, STORE, Disk, StoreError
from .common.effects import Effects
from .common.problems import Problems
from .common.reader import OneFileError, RetryingReader
from .common.refusals import Refusals
from .context import Context
from .database import schema
from .database.connection import DamageError, Database, read_stamp
from .request_handler import RequestHandler

RETRY_SECONDS = 1.0
"""How often a full or failing disk is tried again, and so how soon its recovery is noticed."""

_TRANSIENT_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EIO)
"""System errors of a full or failing disk. The daemon starts in spite of them, and retries."""
_TRANSIENT_SQLITE_CODES = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
"""SQLite's primary result codes for a full or failing disk."""


class FailedError(Exception):
    """A store operation failed, usually because the disk is full or failing. A retry may work."""


class TransactionRunner:
    """Owns the database connection and the current `RequestHandler`."""

    def __init__(
        self,
        settings: Settings,
        disk: Disk,
        effects: Effects,
        problems: Problems,
        on_fault: Callable[[Exception], None] | None,
        time_of_day: Callable[[], float],
    ) -> None:
        """`effects` receives the effects of each transaction that commits."""
        self.clock_offset = 0.0  # the store's clock minus the caller's `now`
        self.is_salvaged = False  # the database was rebuilt since the last `report_opening`
        self._settings = settings
        self._disk = disk
        self._effects = effects
        self._problems = problems
        self._on_fault = on_fault
        self._time_of_day = time_of_day
        self._reader = RetryingReader(disk)
        self._refusals = Refusals(problems)
        self._uncommitted = Effects()
        self._database: Database | None = None
        self._handler: RequestHandler | None = None  # None if one must be built from the disk
        self._trust: Trust | None = None  # the last handler's, so that the next seals as it did
        self._damage: str | None = None  # why the database needs a salvage, if it does
        self._has_ever_opened = False
        self._is_reopened = False  # a new handler was built since the last `report_opening`
        # The link-state entries that were read from disk, until `report_opening` passes them on.
        self._saved_entries: list[bytes] = []
        self._saved_records: list[bytes] = []  # the authority's, likewise
        self._saved_history: tuple[bytes, float] | None = None  # the contact history, likewise
        self._saved_handovers: list[tuple[NodeId, bytes, float]] = []
        self._failure_text = ""
        self._failing_until = -inf

    def start(self, now: float) -> None:
        """Open the store for the first time. Raises StoreError, unless a later retry may work."""
        try:
            self._open_or_salvage(now)
        except FailedError as failed:
            if not _is_transient(failed.__cause__):
                self.close()
                raise StoreError(str(failed)) from None

    def close(self) -> None:
        self._discard_handler()
        if self._database:
            self._database.close()
        self._database = None

    @property
    def database(self) -> Database:
        """The open database. Use it only during a transaction, or after one that has committed."""
        assert self._database
        return self._database

    def recent_failure(self, now: float) -> str | None:
        """Describe the latest failure, while the store is waiting to try again."""
        return self._failure_text if now < self._failing_until else None

    def report_opening(self, result: StoreResult) -> None:
        """Record in `result` whether the store was opened since the last call. After the first
        opening, also add the saved state that was on disk."""
        result.is_reopened = self._is_reopened
        self._is_reopened = self.is_salvaged = False
        if self._saved_entries:
            result.entries, self._saved_entries = self._saved_entries, []
        result.records, self._saved_records = self._saved_records, []
        result.history, self._saved_history = self._saved_history, None
        result.handovers, self._saved_handovers = self._saved_handovers, []

    # Transactions

    @contextmanager
    def transaction(self, now: float) -> Iterator[RequestHandler]:
        """Run the block as one transaction, after a recovery if necessary. Raises FailedError."""
        handler = self._handler or self._open_or_salvage(now)
        with self.handling_errors(now):
            self._begin(now)
            yield handler
            self._commit()

    @contextmanager
    def handling_errors(self, now: float) -> Iterator[None]:
        """If the block fails, roll back, arrange for recovery, and raise FailedError.

        A StoreError or a bad transfer id only rolls back, and is raised unchanged. So is a bug's
        exception, if there is no `on_fault` and the database is intact.
        """
        try:
            yield
        except (StoreError, listing.NoSuchTransferError, listing.AmbiguousError):
            self._roll_back()
            raise
        except Exception as error:
            self._roll_back()
            self._discard_handler()
            if isinstance(error, DamageError) or schema.is_damage(error):
                self._damage = str(error)
            elif not isinstance(error, OSError | sqlite3.OperationalError):
                if self._database and not self._database.passes_integrity_check():
                    self._damage = "it holds a value that makes no sense"
                elif self._on_fault:
                    self._on_fault(error)
                else:
                    raise
            cause = str(error)
            if isinstance(error, OSError):
                cause = ": ".join(str(part) for part in (error.filename, error.strerror) if part)
            if fault := self._disk.fault():  # SQLite reports any such fault as "disk I/O error"
                cause = error_causes.TEXTS[fault]
            self._failure_text = f"the store fails ({cause}), so senders are held back"
            self._failing_until = -inf if self._damage else now + RETRY_SECONDS
            raise FailedError(cause) from error

    def _begin(self, now: float) -> None:
        # Rounding in the offset must not set the clock back behind the times of saved records.
        self.database.begin(max(now + self.clock_offset, self.database.clock))

    def _commit(self) -> None:
        self.database.commit()
        actions = self._uncommitted.after_commit
        self._effects.take_from(self._uncommitted)
        try:
            for action in actions:
                action()
        except OSError:  # the commit stands, and recovery will finish the file operations
            self._discard_handler()
        self._effects.take_from(self._uncommitted)

    def _roll_back(self) -> None:
        self._uncommitted.clear()
        if self._database:
            with suppress(sqlite3.Error):
                self._database.sql.rollback()
                self._database.checkpoint()

    # Recovery

    def _discard_handler(self) -> None:
        if self._handler:
            self._handler.delivery.close()
            self._trust = self._handler.guard.trust
        self._handler = None

    def _open_or_salvage(self, now: float) -> RequestHandler:
        """Open the store. If that finds damage, open it again, which salvages the database."""
        try:
            return self._open(now)
        except FailedError:
            if not self._damage:
                raise
        return self._open(now)

    def _open(self, now: float) -> RequestHandler:
        """Build a new handler from what is on disk, in a transaction of its own."""
        with self.handling_errors(now):
            is_first, is_salvaged = not self._has_ever_opened, bool(self._damage)
            database = self._connect(now)
            self._begin(now)
            context = Context(
                here=node_id(self._settings.name),
                disk=self._disk,
                reader=self._reader,
                database=database,
                effects=self._uncommitted,
                problems=self._problems,
                refusals=self._refusals,
                time_of_day=self._time_of_day,
            )
            handler = RequestHandler(context, self._settings.mailbox_bytes)
            handler.sender.recover(is_first=is_first)
            handler.incoming.recover(handler.mailbox.files())
            handler.delivery.recover()
            if is_salvaged:
                handler.sender.repair_after_salvage()
                handler.queues.departures.forget_late(by=inf)  # the clock may have gone back
            if is_first:
                handler.loss_queries.restart()
                self._saved_records = handler.guard.saved_records()
                self._saved_history = handler.saved_state.history()
                self._saved_handovers = handler.saved_state.handovers()
            entries = handler.saved_state.directory() if is_first else self._saved_entries
            handler.adopt(self._trust or handler.guard.trust)
            self._commit()
            self._handler, self._saved_entries = handler, entries
            self._has_ever_opened = self._is_reopened = True
            return handler

    def _connect(self, now: float) -> Database:
        """Return the database, after salvaging or opening it if necessary."""
        damage = self._damage
        if damage:
            self.close()
            outcome = self._disk.salvage(read_stamp(self._disk)[0])
            self._effects.warn(f"the database is damaged ({damage}); {outcome}")
            self._damage, self.is_salvaged = None, True
        if self._database is None:
            for folder in (STORE, OUTGOING, INCOMING):
                self._disk.make_folder(folder)
            with suppress(OSError):  # a faulty inbox is reported when a file arrives for it
                self._disk.make_folder(INBOX)
            self._database = Database(
                self._disk, self._settings.quota_bytes, is_rebuilt=bool(damage)
            )
            self.clock_offset = self._database.clock - now
            if (lost := self._database.lost_commits) and not damage:
                self._effects.warn(
                    f"the database has lost its last {lost:,} commits: its log is damaged, or "
                    "the disk does not keep what it has synced; senders will repeat what is missing"
                )
        return self._database


def _is_transient(error: BaseException | None) -> bool:
    """Whether the daemon should start in spite of this error, and keep trying to open the store."""
    if isinstance(error, OSError):
        return error.errno in _TRANSIENT_ERRNOS or isinstance(error, OneFileError)
    if isinstance(error, sqlite3.Error):
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in _TRANSIENT_SQLITE_CODES
    return not isinstance(error, DamageError)  # a bug in the store need not stop IP packets
