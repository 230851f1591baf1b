"""One whole store, as its drivers see it. Like the node, it reads no clock, and runs on one thread.

Each call is one transaction. One that fails changes nothing, and the next begins with recovery.
"""

import errno
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import inf
from typing import Any

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.custody.store_client import DISK_SHARE_FACTOR
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.protocol.wire.parcel import CHUNK_BYTES, parse_transfer
from ferryd.scheduler.queueing.buffer_share import fair_growth

from . import listing
from .common import causes
from .common.disk_api import INBOX, INCOMING, OUTGOING, STORE, Disk, StoreError
from .common.effects import Effects
from .common.problems import Problems
from .common.reader import OneFileError, RetryingReader
from .common.refusals import Refusals
from .context import Context
from .database import schema
from .database.connection import DamageError, Database
from .logbook import LogbookFile
from .request_handler import RequestHandler
from .sending.sender import MAX_OPEN
from .sending.spool import OVERHEAD_BYTES, Label

FULL_BYTES = 8 * CHUNK_BYTES
"""A disk with less room than this is full."""
RETRY_SECONDS = 1.0
"""How often a full or failing disk is tried again."""
CRAMPED_SECONDS = 10.0
"""Others are told to prefer other ways until the disk has been well for this long."""
SHRINK_SECONDS = 2.0
"""After this much rest, the database gives its free space back."""
REPEAT_SECONDS = 60.0

_FULL = "the disk is full, so senders are held back"
_PASSING_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EIO)
_PASSING_CODES = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


class FailedError(Exception):
    """The disk did not do as it was asked. It may later."""


def largest_file_bytes(quota_bytes: int) -> int:
    return fair_growth(quota_bytes, 0, DISK_SHARE_FACTOR) - OVERHEAD_BYTES


class Store:
    def __init__(
        self,
        now: float,
        settings: Settings,
        disk: Disk,
        on_fault: Callable[[Exception], None] | None = None,
    ) -> None:
        """Raises StoreError. A disk that is merely full is tried again later.

        A fault in this program is raised too. With `on_fault` it is told to that instead, and then
        treated like a failing disk.
        """
        self.disk = disk
        self._reader = RetryingReader(disk)
        self._settings = settings
        self._database: Database | None = None
        self._request_handler: RequestHandler | None = None
        self._damage: str | None = None
        self._clock_offset = 0.0
        self._pending, self._effects = Effects(), Effects()  # before and after the commit
        self._logbook = LogbookFile(disk, self._effects)
        self._problems = Problems(disk, self._effects)
        self._refusals = Refusals(self._problems)
        self._on_fault = on_fault
        self._entries: list[bytes] | None = None
        self._is_fresh = self._is_salvaged = False
        self._relayed_bytes = self._reserved_bytes = self._reserved_files = 0
        self._rest_until = self._cramped_until = self._busy_at = -inf
        self._failure = ""
        self._told: tuple[str | None, float] = (None, -inf)
        try:
            self._attempt_opening(now)
        except FailedError as failed:
            if not _will_pass(failed.__cause__):
                self.close()
                raise StoreError(str(failed)) from None

    def close(self) -> None:
        self._drop_workshop()
        if self._database:
            self._database.close()
        self._database = None

    # For the node

    def work(self, now: float, request: StoreRequest) -> StoreResult:
        """If that fails, the notes are tried without the chunks, which take far more room."""
        with suppress(FailedError):  # it is told, and tried again with the next page
            self.keep_logbook(now, request.logbook)
        try:
            result = self._work(now, request)
        except FailedError:
            control = [arrival for arrival in request.arrivals if arrival.parcel.is_control]
            try:
                result = self._work(now, replace(request, arrivals=control))
                result.refused = {
                    n for n, a in enumerate(request.arrivals) if not a.parcel.is_control
                }
            except FailedError:
                result = StoreResult(has_failed=True, used_bytes=self._relayed_bytes)
        if now < self._rest_until:
            result.disk_room_bytes = result.escape_room_bytes = 0
            result.takes_deliveries, result.trouble = False, self._failure
        if result.trouble and not result.disk_room_bytes // CHUNK_BYTES:
            self._cramped_until = now + CRAMPED_SECONDS
        result.is_disk_degraded = now < self._cramped_until
        if result.trouble or result.is_disk_degraded:
            result.due_at = min(result.due_at, now + RETRY_SECONDS)
        self._tell_trouble(now, result.trouble)
        result.due_at = min(result.due_at, self._problems.review(now))
        result.problems = self._problems.lines()
        result.events, result.drops = self._effects.events, self._effects.drops
        result.withdrawn, result.is_reopened = self._effects.withdrawn, self._is_fresh
        self._effects.clear()
        self._is_fresh = self._is_salvaged = False
        if self._entries:
            result.entries, self._entries = self._entries, []
        result.logbook = self._logbook.first_page()
        return result

    def _work(self, now: float, request: StoreRequest) -> StoreResult:
        with self._transaction(now) as request_handler:
            # A salvage may have given other rows those ids.
            result = request_handler.work(
                replace(request, handed_on=[]) if self._is_salvaged else request
            )
        self._relayed_bytes = sum(
            queue_stats.relayed_bytes for queue_stats in result.queue_stats.values()
        )
        with self._guarded(now):
            assert self._database
            result.due_at -= self._clock_offset
            if request.arrivals or request.handed_on or self._effects.withdrawn:
                self._busy_at = now
            if self._database.spare_bytes():
                if now < self._busy_at + SHRINK_SECONDS:
                    result.due_at = min(result.due_at, self._busy_at + SHRINK_SECONDS)
                elif self._database.shrink():
                    result.due_at = now
            free = self.disk.free_bytes()
            if free < FULL_BYTES:
                self._database.empty_log()
            if fair_growth(free, self._relayed_bytes, DISK_SHARE_FACTOR) < FULL_BYTES:
                result.trouble = _FULL
            elif fault := self.disk.fault():
                result.trouble = f"no new file can be stored: {causes.TEXTS[fault]}"
            result.disk_room_bytes = max(free - self._reserved_bytes, 0)
            result.disk_room_bytes += self._database.spare_bytes()
            result.escape_room_bytes = max(self.disk.free_bytes(in_need=True), 0)
            result.escape_room_bytes += self._database.spare_bytes(in_need=True)
        result.used_bytes = (
            self._relayed_bytes + request_handler.sending.used_bytes.total() + self._reserved_bytes
        )
        return result

    def _tell_trouble(self, now: float, trouble: str | None) -> None:
        """A disk at the brink may be full one moment and not the next."""
        told, told_at = self._told
        if trouble != told and (trouble is None or now >= told_at + REPEAT_SECONDS):
            self._told = (trouble, now if trouble else told_at)
            self._effects.events.append(StoreNews(trouble or "all is well again", bool(trouble)))

    # For the user

    def keep_logbook(self, _now: float, page: bytes) -> None:
        if page and (cause := self._logbook.write(page)):
            raise FailedError(cause)

    def lack_of_room(self, now: float, recipient: str, files: int, size: int) -> str | None:
        """Why so many files, of that size together, cannot be accepted just now."""
        with self._transaction(now) as request_handler:
            sending, destination = request_handler.sending, node_id(recipient)
            needed = self._reserved_bytes + size + files * OVERHEAD_BYTES
            free = self._settings.quota_bytes - self._relayed_bytes - sending.used_bytes.total()
            if sending.count + self._reserved_files + files > MAX_OPEN:
                return f"at most {MAX_OPEN:,} files can be on their way at once"
            if len(sending.recipients.keys() | {destination}) > MAX_ENTRIES:
                return f"files can be on their way to at most {MAX_ENTRIES:,} nodes at once"
            if needed > fair_growth(free, sending.used_bytes[destination], DISK_SHARE_FACTOR):
                most = [sending.recipients.get(d) for d, _ in sending.used_bytes.most_common(1)]
                whose = f", with files for {most[0]} on their way" if most and most[0] else ""
                return f"the store's 'quota' leaves no room{whose}"
            return "the disk has no room" if needed > self.disk.free_bytes() else None

    def reserve(self, now: float, recipient: str, files: int, size: int) -> str | None:
        """Set room aside for drafts, until `release`. Returns why not, if so."""
        lack = self.lack_of_room(now, recipient, files, size)
        if not lack:
            self._reserved_bytes += size + files * OVERHEAD_BYTES
            self._reserved_files += files
        return lack

    def release(self, _now: float, files: int, size: int) -> None:
        self._reserved_bytes -= size + files * OVERHEAD_BYTES
        self._reserved_files -= files

    def accept(self, now: float, labels: list[Label]) -> None:
        """Once this returns, those drafts will be delivered, whatever happens to this process."""
        with self._transaction(now) as request_handler:
            request_handler.sending.accept(labels)

    def taken(self, now: float, fingerprints: list[bytes]) -> dict[bytes, bytes | None]:
        """Those of the outbox's files that have been accepted before, with their digests."""
        with self._transaction(now) as request_handler:
            return request_handler.sending.taken(fingerprints)

    def forget_fingerprint(self, now: float, fingerprint: bytes) -> None:
        with self._transaction(now) as request_handler:
            request_handler.sending.forget_fingerprint(fingerprint)

    def digests(self, now: float, transfers: list[str]) -> list[bytes | None]:
        with self._transaction(now) as request_handler:
            return [request_handler.sending.digest(parse_transfer(each)) for each in transfers]

    def last_number(self, now: float, send_id: bytes) -> int:
        with self._transaction(now) as request_handler:
            return listing.last_number(request_handler.sql, send_id)

    def cancel(self, now: float, transfer: str, *, keep: bool = False) -> dict[str, Any]:
        """This and the next two raise NoSuchTransferError. Files that are arriving are discarded,
        which frees their space; a sender that is still there will send them again."""
        with self._transaction(now) as request_handler:
            with suppress(listing.NoSuchTransferError):
                span = listing.find(request_handler.sql, transfer)
                return request_handler.sending.cancel_all(*span, keep=keep) | listing.totals(
                    request_handler.sql, span
                )
            return {
                "discarded": request_handler.receiving.discard(
                    *listing.find(request_handler.sql, transfer, "incoming")
                )
            }

    def totals(self, now: float, transfer: str) -> dict[str, Any]:
        with self._transaction(now) as request_handler:
            return listing.totals(request_handler.sql, listing.find(request_handler.sql, transfer))

    def transfers(
        self, now: float, transfer: str | None = None, after: int = 0, most_open: int = 0
    ) -> dict[str, Any]:
        with self._transaction(now) as request_handler:
            span = (
                listing.Span() if transfer is None else listing.find(request_handler.sql, transfer)
            )
            incoming = (
                []
                if after or transfer
                else listing.incoming(request_handler.sql, request_handler.delivery.reason)
            )
            return listing.outgoing(request_handler.sql, span, after, most_open) | {
                "incoming": incoming
            }

    # Transactions and recovery

    @contextmanager
    def _transaction(self, now: float) -> Iterator[RequestHandler]:
        request_handler = self._request_handler or self._attempt_opening(now)
        with self._guarded(now):
            self._begin(now)
            yield request_handler
            self._commit()

    def _begin(self, now: float) -> None:
        assert self._database
        self._database.begin(now + self._clock_offset)

    def _commit(self) -> None:
        assert self._database
        self._database.commit()
        actions = self._pending.afterwards
        self._pending.move_to(self._effects)
        try:
            for action in actions:
                action()
        except OSError:  # what is committed stands, and recovery will do the rest
            self._drop_workshop()
        self._pending.move_to(self._effects)

    @contextmanager
    def _guarded(self, now: float) -> Iterator[None]:
        try:
            yield
        except (StoreError, listing.NoSuchTransferError, listing.AmbiguousError):
            self._roll_back()
            raise
        except Exception as error:
            self._roll_back()
            self._drop_workshop()
            if isinstance(error, DamageError) or schema.is_damage(error):
                self._damage = str(error)
            elif not isinstance(error, OSError | sqlite3.OperationalError):
                if self._database and not self._database.is_sound():
                    self._damage = "it holds a value that makes no sense"
                elif self._on_fault:
                    self._on_fault(error)
                else:
                    raise
            cause = str(error)
            if isinstance(error, OSError):
                cause = ": ".join(str(part) for part in (error.filename, error.strerror) if part)
            if fault := self.disk.fault():  # SQLite calls these all "disk I/O error"
                cause = causes.TEXTS[fault]
            self._failure = f"the store fails ({cause}), so senders are held back"
            self._rest_until = -inf if self._damage else now + RETRY_SECONDS
            raise FailedError(cause) from error

    def _drop_workshop(self) -> None:
        if self._request_handler:
            self._request_handler.delivery.close()
        self._request_handler = None

    def _roll_back(self) -> None:
        self._pending.clear()
        if self._database:
            with suppress(sqlite3.Error):
                self._database.sql.rollback()
                self._database.empty_log()

    def _attempt_opening(self, now: float) -> RequestHandler:
        try:
            return self._open(now)
        except FailedError:
            if not self._damage:
                raise
        return self._open(now)

    def _open(self, now: float) -> RequestHandler:
        with self._guarded(now):
            is_first, is_salvaged = self._entries is None, bool(self._damage)
            database = self._connect(now)
            self._begin(now)
            here, parts = node_id(self._settings.name), (self.disk, self._reader, database)
            request_handler = RequestHandler(
                Context(here, *parts, self._pending, self._problems, self._refusals)
            )
            request_handler.sending.recover(is_first=is_first)
            request_handler.incoming.recover()
            request_handler.delivery.recover()
            if is_salvaged:
                request_handler.sending.mend()
            if is_first:
                request_handler.inquiry.restart()
            entries = request_handler.load_directory() if is_first else self._entries
            self._commit()
            self._request_handler, self._entries, self._is_fresh = request_handler, entries, True
            return request_handler

    def _connect(self, now: float) -> Database:
        damage = self._damage
        if damage:
            self.close()
            self._effects.warn(f"the database is damaged ({damage}); {self.disk.salvage()}")
            self._damage, self._is_salvaged = None, True
        if self._database is None:
            for folder in (STORE, OUTGOING, INCOMING):
                self.disk.make_folder(folder)
            with suppress(OSError):  # if that matters, it is told when a file arrives
                self.disk.make_folder(INBOX)
            self._database = Database(
                self.disk, self._settings.quota_bytes, is_rebuilt=bool(damage)
            )
            self._clock_offset = self._database.clock - now
            if (lost := self._database.lost_commits) and not damage:
                self._effects.warn(
                    f"the database has lost its last {lost:,} commits: its log is damaged, or "
                    "the disk does not keep what it has synced; senders will repeat what is missing"
                )
        return self._database


def _will_pass(error: BaseException | None) -> bool:
    if isinstance(error, OSError):
        return error.errno in _PASSING_ERRNOS or isinstance(error, OneFileError)
    if isinstance(error, sqlite3.Error):
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING_CODES
    return not isinstance(error, DamageError)  # a fault of ours, which need not stop the packets
