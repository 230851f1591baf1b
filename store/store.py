"""The store's interface: it serves the node's (protocol core's) requests and the user's commands.

Like the node, the store reads no clock and runs on one thread. A call that uses the database is one
transaction. A transaction that fails changes nothing, and the next one begins with recovery.

A parcel is a chunk of a file, or a small control message about one. A send is a set of files for
one recipient. A draft is the store's copy of an outgoing file, before its record is committed.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.custody.admission import DISK_SHARE_FACTOR, usable_quota
from ferryd.protocol.routing.directory import MAX_ENTRIES, Version
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.protocol.wire.parcel import CHUNK_BYTES, TransferId, parse_transfer
from ferryd.scheduler.queueing.buffer_share import fair_growth
from ferryd.scheduler.queueing.cargo_class import CargoClass

from . import listing
from .common import error_causes
from .common.disk_api import Disk
from .common.effects import Effects
from .common.problems import Problems
from .logbook import LogbookFile
from .sending.compressor import Space
from .sending.sender import MAX_OPEN_TRANSFERS
from .sending.spool import DRAFT_SUFFIX, OVERHEAD_BYTES, Label, path_of
from .transactions import RETRY_SECONDS, FailedError, TransactionRunner

__all__ = ["FailedError", "Store", "largest_file_bytes", "why_never_at_once"]

DISK_FULL_BYTES = 8 * CHUNK_BYTES
"""A disk with less usable space than this is reported as full. The margin of a few chunks lets the
report come before writes start to fail."""
DEGRADED_HOLD_SECONDS = 10.0
"""The disk is advertised as degraded until it has worked for this long, so that routes do not flap
while it hovers around full. Meanwhile other nodes prefer routes that avoid this one."""
SHRINK_IDLE_SECONDS = 2.0
"""After this long without parcel traffic, the database returns its free pages to the file system.
During traffic it keeps them, because new chunks would need them again at once."""
TROUBLE_LOG_INTERVAL_SECONDS = 60.0
"""Minimum time between two warnings about the store's state. A nearly full disk can alternate
between full and not full with every request, which would flood the log."""

_DISK_FULL_TEXT = "the disk is full, so senders are held back"
"""The message that status and the log show for a full disk."""


def largest_file_bytes(quota_bytes: int) -> int:
    """The size of the largest file that an empty store with this quota accepts for sending."""
    return fair_growth(quota_bytes, 0, DISK_SHARE_FACTOR) - OVERHEAD_BYTES


def why_never_at_once(quota: int, files: int, size: int, cargo_class: CargoClass) -> str | None:
    """Return why even an empty store cannot hold these files together, or None if it can."""
    if files > MAX_OPEN_TRANSFERS:
        return f"at most {MAX_OPEN_TRANSFERS:,} files can be on their way at once"
    room = min(fair_growth(quota, 0, DISK_SHARE_FACTOR), usable_quota(quota, cargo_class))
    if size + files * OVERHEAD_BYTES > room:
        return "the store's 'quota' leaves no room for so much, even when it is empty"
    return None


class Store:
    """A node's persistent storage. The caller passes the current time to each method."""

    def __init__(
        self,
        now: float,
        settings: Settings,
        disk: Disk,
        on_fault: Callable[[Exception], None] | None = None,
        time_of_day: Callable[[], float] = float,
    ) -> None:
        """Open the store, or raise StoreError. A disk that is only full is tried again later.

        An exception from a bug in the store is passed to `on_fault`, and then treated like a
        failing disk. Without `on_fault`, it propagates to the caller. `time_of_day` dates
        the records that people read.
        """
        self.disk = disk
        self._settings = settings
        # Events and drop counts of committed transactions, not yet returned to the node.
        self._effects = Effects()
        self._logbook = LogbookFile(disk, self._effects)
        self._problems = Problems(disk, self._effects)
        self._runner = TransactionRunner(
            settings, disk, self._effects, self._problems, on_fault, time_of_day
        )
        self.transaction = self._runner.transaction  # for mail_commands.py and stick_commands.py
        # The space used by other nodes' chunks, as of the last successful request.
        self._relayed_bytes = 0
        # The space and the number of files reserved for drafts that are being written.
        self._reserved_bytes = self._reserved_files = 0
        self._degraded_until = -inf
        self._last_traffic_at = -inf  # when a request last added or removed parcels
        self._logged_trouble: str | None = None
        self._trouble_logged_at = -inf
        self._runner.start(now)

    def close(self) -> None:
        self._runner.close()

    @property
    def space(self) -> Space:
        return Space(self._settings.quota_bytes, self._relayed_bytes, self._reserved_bytes)

    # The node's requests

    def work(self, now: float, request: StoreRequest) -> StoreResult:
        """Carry out a request. If it fails, retry it without the arriving chunks, which need far
        more space than control parcels do."""
        with suppress(FailedError):  # the failure is logged, and the next save tries again
            self.save_logbook(now, request.logbook)
        try:
            result = self._attempt(now, request)
        except FailedError:
            control = [arrival for arrival in request.arrivals if arrival.parcel.is_control]
            try:
                result = self._attempt(now, replace(request, arrivals=control))
                result.refused = {
                    n for n, a in enumerate(request.arrivals) if not a.parcel.is_control
                }
            except FailedError:
                result = StoreResult(has_failed=True, used_bytes=self._relayed_bytes)
        if failure := self._runner.recent_failure(now):
            result.disk_room_bytes = result.escape_room_bytes = 0
            result.takes_deliveries, result.trouble = False, failure
        if result.trouble and not result.disk_room_bytes // CHUNK_BYTES:
            self._degraded_until = now + DEGRADED_HOLD_SECONDS
        result.is_disk_degraded = now < self._degraded_until
        if result.trouble or result.is_disk_degraded:
            result.due_at = min(result.due_at, now + RETRY_SECONDS)
        self._log_trouble(now, result.trouble)
        result.due_at = min(result.due_at, self._problems.review(now))
        result.problems = self._problems.lines()
        result.events, result.drops = self._effects.events, self._effects.drops
        result.withdrawn = self._effects.withdrawn
        self._effects.clear()
        self._runner.report_opening(result)
        result.logbook = self._logbook.read_at_start()
        return result

    def _attempt(self, now: float, request: StoreRequest) -> StoreResult:
        """Run the request's transaction, and then measure the space. Raises FailedError."""
        with self._runner.transaction(now) as handler:
            # After a damaged database is rebuilt, the row ids that the node asks to delete
            # (`handed_on`) may belong to other parcels.
            result = handler.handle(
                replace(request, handed_on=[], splits={}, copies={})
                if self._runner.is_salvaged
                else request,
                self.space,
            )
        self._relayed_bytes = sum(
            stats.stored_bytes.total() for stats in result.queue_stats.values()
        )
        with self._runner.handling_errors(now):
            database = self._runner.database
            offset = self._runner.clock_offset
            result.due_at -= offset
            result.overdue_at = {node: at - offset for node, at in result.overdue_at.items()}
            if request.arrivals or request.handed_on or self._effects.withdrawn:
                self._last_traffic_at = now
            if database.spare_bytes():
                if now < (shrink_at := self._last_traffic_at + SHRINK_IDLE_SECONDS):
                    result.due_at = min(result.due_at, shrink_at)
                elif database.shrink():
                    result.due_at = now
            free = self.disk.free_bytes()
            if free < DISK_FULL_BYTES:
                database.checkpoint()
            if fair_growth(free, self._relayed_bytes, DISK_SHARE_FACTOR) < DISK_FULL_BYTES:
                result.trouble = _DISK_FULL_TEXT
            elif fault := self.disk.fault():
                result.trouble = f"no new file can be stored: {error_causes.TEXTS[fault]}"
            result.disk_room_bytes = max(free - self._reserved_bytes, 0)
            result.disk_room_bytes += database.spare_bytes()
            result.escape_room_bytes = max(self.disk.free_bytes(use_reserve=True), 0)
            result.escape_room_bytes += database.spare_bytes(use_reserve=True)
        result.used_bytes = self._relayed_bytes + handler.sender.quota.total + self._reserved_bytes
        return result

    def _log_trouble(self, now: float, trouble: str | None) -> None:
        """Log that the store has a new problem, or has recovered. Only problems are
        rate-limited."""
        may_warn = now >= self._trouble_logged_at + TROUBLE_LOG_INTERVAL_SECONDS
        if trouble != self._logged_trouble and (trouble is None or may_warn):
            self._logged_trouble = trouble
            if trouble:
                self._trouble_logged_at = now
            self._effects.emit(StoreNews(trouble or "all is well again", bool(trouble)))

    # The user's commands

    def save_logbook(self, _now: float, content: bytes) -> None:
        """Save a mobile's route-choosing state, unless `content` is empty. Raises FailedError."""
        if content and (cause := self._logbook.write(content)):
            raise FailedError(cause)

    def adopt(self, now: float, trust: Trust) -> None:
        """Save the authority's records that the node has. Raises FailedError."""
        with self._runner.transaction(now) as handler:
            handler.adopt(trust)

    def why_no_space(
        self,
        now: float,
        recipient: str,
        files: int,
        size: int,
        cargo_class: CargoClass = CargoClass.NORMAL,
    ) -> str | None:
        """Return why `files` new files of `size` bytes in all do not fit, or None if they do."""
        with self._runner.transaction(now) as handler:
            sender, destination = handler.sender, node_id(recipient)
            needed = self._reserved_bytes + size + files * OVERHEAD_BYTES
            quota, used = (
                self._settings.quota_bytes,
                self._relayed_bytes + sender.quota.total,
            )
            held = sender.quota.held(destination, cargo_class)
            # Other sends' drafts take room, but no part of an urgent send's share of what is left.
            others = self._reserved_bytes if cargo_class is CargoClass.URGENT else 0
            growth = others + fair_growth(quota - used - others, held, DISK_SHARE_FACTOR)
            if sender.count + self._reserved_files + files > MAX_OPEN_TRANSFERS:
                return f"at most {MAX_OPEN_TRANSFERS:,} files can be on their way at once"
            if len(sender.recipients.keys() | {destination}) > MAX_ENTRIES:
                return f"files can be on their way to at most {MAX_ENTRIES:,} nodes at once"
            if needed > min(growth, usable_quota(quota, cargo_class) - used):
                top = [
                    sender.recipients.get(d) for d, _ in sender.quota.by_destination.most_common(1)
                ]
                whose = f", with files for {top[0]} on their way" if top and top[0] else ""
                return f"the store's 'quota' leaves no room{whose}"
            return "the disk has no room" if needed > self.disk.free_bytes() else None

    def reserve(
        self,
        now: float,
        recipient: str,
        files: int,
        size: int,
        cargo_class: CargoClass = CargoClass.NORMAL,
    ) -> str | None:
        """Reserve space for drafts until `release`. Returns None, or why they do not fit."""
        reason = self.why_no_space(now, recipient, files, size, cargo_class)
        if not reason:
            self._reserved_bytes += size + files * OVERHEAD_BYTES
            self._reserved_files += files
        return reason

    def release(self, _now: float, files: int, size: int) -> None:
        self._reserved_bytes -= size + files * OVERHEAD_BYTES
        self._reserved_files -= files

    def accept(self, now: float, labels: list[Label]) -> None:
        """Queue finished, synced drafts for sending. Once this returns, they survive any crash."""
        with self._runner.transaction(now) as handler:
            handler.sender.accept(labels)

    def has_shared_copies(self, now: float, key_prefix: bytes) -> bool:
        """Whether any shared copy's key begins with these bytes."""
        with self._runner.transaction(now) as handler:
            return bool(handler.sender.shared.open_transfers(key_prefix))

    def accept_shared(
        self,
        now: float,
        recipient: str,
        cargo_class: CargoClass,
        files: list[tuple[TransferId, bytes, bytes]],
    ) -> int:
        """Send files from the shared copies that the store already has. Each is given as a new
        transfer, a path and a share key. Returns how many were accepted: all before the first that
        has no such copy, or none if there is no room for their labels."""
        if self.why_no_space(now, recipient, len(files), 0, cargo_class):
            return 0
        with self._runner.transaction(now) as handler:
            labels = []
            for transfer, path, key in files:
                if not (other := handler.sender.shared.label_of(key)):
                    break
                fields = (recipient, b"", replace(other.manifest, path=path), cargo_class, key)
                labels.append(label := Label(transfer, other.size, *fields))
                self.disk.write(draft := path_of(transfer) + DRAFT_SUFFIX, [(0, label.encode())])
                self.disk.sync(draft)
            if labels:
                handler.sender.accept(labels)
            return len(labels)

    def already_accepted(self, now: float, fingerprints: list[bytes]) -> dict[bytes, bytes | None]:
        """Look up outbox files by fingerprint (a hash of path and metadata). Return the SHA-256 of
        each file that the store has already accepted."""
        with self._runner.transaction(now) as handler:
            return handler.sender.already_accepted(fingerprints)

    def forget_fingerprint(self, now: float, fingerprint: bytes) -> None:
        """Make the next outbox file with this fingerprint (a hash of path and metadata) count as a
        new file."""
        with self._runner.transaction(now) as handler:
            handler.sender.forget_fingerprint(fingerprint)

    def digests(self, now: float, transfers: list[str]) -> list[bytes | None]:
        with self._runner.transaction(now) as handler:
            return [handler.sender.digest(parse_transfer(each)) for each in transfers]

    def last_number(self, now: float, send_id: bytes) -> int:
        """Return the highest file number in a send, or 0 if it has no files."""
        with self._runner.transaction(now) as handler:
            return listing.last_number(handler.sql, send_id)

    def cancel(self, now: float, transfer: str, *, keep: bool = False) -> dict[str, Any]:
        """Cancel the file or send with this id, or raise NoSuchTransferError.

        If the id names incoming files, they are discarded, which frees their space. A sender that
        is still running will send them again. If it names mail in the mailbox, that is removed.
        """
        with self._runner.transaction(now) as handler:
            with suppress(listing.NoSuchTransferError):
                span = listing.find(handler.sql, transfer)
                counts = handler.sender.cancel_all(*span, keep=keep)
                return counts | listing.totals(handler.sql, span)
            with suppress(listing.NoSuchTransferError):
                return {
                    "removed": handler.mailbox.remove(*listing.find(handler.sql, transfer, "mail"))
                }
            span = listing.find(handler.sql, transfer, "incoming")
            return {"discarded": handler.receiver.discard(*span)}

    def resend(self, now: float, transfer: str) -> dict[str, Any]:
        """Send again all that has left of the undelivered files with this id, without waiting to
        find it lost. Raises NoSuchTransferError."""
        with self._runner.transaction(now) as handler:
            span = listing.find(handler.sql, transfer)
            return handler.loss_queries.resend(*span) | listing.totals(handler.sql, span)

    def totals(self, now: float, transfer: str) -> dict[str, Any]:
        """Sum up the progress of the file or send with this id, or raise NoSuchTransferError."""
        with self._runner.transaction(now) as handler:
            return listing.totals(handler.sql, listing.find(handler.sql, transfer))

    def transfers(
        self, now: float, transfer: str | None = None, after: int = 0, max_open: int = 0
    ) -> dict[str, Any]:
        """Return one page for `ferry transfers`. An unknown id raises NoSuchTransferError.

        What arrives, and the mail from this node, are listed only on the first page, and only if
        no id is given.
        """
        with self._runner.transaction(now) as handler:
            sql = handler.sql
            span = listing.Span() if transfer is None else listing.find(sql, transfer)
            page = listing.outgoing(sql, self._runner.database.clock, span, after, max_open)
            if after or transfer:
                return page | {"incoming": []}
            page["incoming"] = listing.incoming(sql, handler.delivery.reason)
            if not max_open:
                page |= {"arrived": handler.arrivals.recent(listing.PAGE_ROWS)}
                page |= {"mail": listing.mail(sql)}
            return page

    def directory_ages(self, now: float) -> dict[tuple[NodeId, Version], float]:
        """The age of each saved link-state advertisement, with the time that the daemon was off."""
        with self._runner.transaction(now) as handler:
            return handler.saved_state.ages_by_time_of_day()
