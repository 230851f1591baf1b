"""The outbox folder: whatever is put below outbox/NAME is sent to that node, and then removed.

A file is accepted once the store has a durable copy of it. Its fingerprint is a hash of its path
and metadata, by which the store recognises a file that it has already accepted.
"""

import hashlib
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from math import inf
from typing import Any

from ferryd.daemon.common.errors import why_unreadable
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config.node_file import Config
from ferryd.daemon.control_client import NoSpaceError
from ferryd.daemon.permissions import keep_group_access, may_be_smuggled
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.wire.parcel import transfer_id
from ferryd.store.linux import mounts, posix
from ferryd.store.store import Store

from .intake import Intake, SubmittedFile, signature
from .outbox_scan import FOLDER, MAX_WATCHED_FILES, OutboxPath, Scanner, SeenFile
from .store_thread import StoppedError
from .unfinished import has_writer

MIN_SCAN_INTERVAL_SECONDS = 1.0
"""The shortest pause between scans. A longer one delays files; a shorter one costs more CPU."""
PAUSE_FACTOR = 10
"""After a scan, or a failed attempt at a file, the pause before the next one is at least this many
times the CPU time used. That holds each activity to about a tenth of a core."""
MAX_SHOWN_LINES = 20
"""The most problems, and the most waiting files, that the status lists; also the most new problems
logged for each scan. It keeps a large stuck folder from flooding the status or the log."""
MAX_GROUP_FILES = 32
"""The most files that are opened and submitted together. A larger group needs fewer commits, but
holds more descriptors open."""

_PRIVATE_FILE_PROBLEM = (
    "not all who can put files there can read it, so it is not taken; `chmod a+r` it, or use "
    "`ferry send`"
)
"""Reported for a file that a user who cannot read it may have linked or moved into the outbox."""
_TEMPORARY_NAME_PROBLEM = (
    "it stays, since its name marks it as hidden or unfinished; rename it, or use `ferry send`"
)
"""Shown in the status for a file or folder that keeps a temporary name."""


class OutboxFolder:
    """A thread that scans the outbox, submits finished files to the store, and removes them."""

    def __init__(self, config: Config, intake: Intake) -> None:
        self._root = config.state_dir / FOLDER
        self._intake = intake
        self._scanner = Scanner(self._root, config.settings.name, self._report_problem)
        self._problems: set[str] = set()  # found by the last complete scan
        self._next_problems: set[str] = set()  # found so far by the scan in progress
        self._is_closed = threading.Event()
        # The size of the smallest file for which the store had no space, in this `_send` call.
        self._unfit_bytes = inf
        self._make_root()
        threading.Thread(target=self._run, name=FOLDER, daemon=True).start()

    def close(self) -> None:
        self._is_closed.set()

    def status(self) -> dict[str, Any]:
        now, seen_files = time.monotonic(), self._scanner.seen_files
        temporary = [
            _line(path, _TEMPORARY_NAME_PROBLEM)
            for path, each in seen_files.items()
            if each.is_temporary and now >= each.stable_at
        ]
        problems = sorted(self._problems) + temporary
        return {
            "files": sum(not each.is_temporary for each in seen_files.values()),
            "problems": problems[:MAX_SHOWN_LINES],
            "more_problems": max(len(problems) - MAX_SHOWN_LINES, 0),
            "waiting": list(islice(_waiting(now, seen_files), MAX_SHOWN_LINES)),
        }

    def problem(self) -> str | None:
        """Return one line that sums up the last scan's problems, or None if it had none."""
        if not (problems := self._problems):
            return None
        others = len(problems) - 1
        return min(problems) + f" (and {others:,} more)" * bool(others)

    def _make_root(self) -> None:
        with suppress(OSError):  # the folder exists already, or the scan will report the error
            self._root.mkdir()
            keep_group_access(self._root)
            with self._scanner.opened(("..",)) as state_dir:
                posix.sync_folder(state_dir)

    def _run(self) -> None:
        pause = 0.0
        while not self._is_closed.wait(pause):
            began = time.thread_time()  # CPU time, so waiting for a file server does not count
            self._make_root()
            finished = self._scanner.scan(time.monotonic())
            pause = max(MIN_SCAN_INTERVAL_SECONDS, PAUSE_FACTOR * (time.thread_time() - began))
            for recipient, paths in finished:
                try:
                    self._send(recipient, paths)
                except StoppedError:
                    return
                except Exception as error:  # nothing would restart this thread if it died
                    self._report_problem((recipient,), f"its files must wait: {error}")
            self._publish_problems()

    def _report_problem(self, path: OutboxPath, problem: str) -> None:
        if len(self._next_problems) < MAX_WATCHED_FILES:
            self._next_problems.add(_line(path, problem))

    def _publish_problems(self) -> None:
        """Make this scan's problems the current ones, and log those that are new."""
        new = sorted(self._next_problems - self._problems)
        self._problems, self._next_problems = self._next_problems, set()
        for text in new[:MAX_SHOWN_LINES]:
            log.warning("%s", text)
        if len(new) > MAX_SHOWN_LINES:
            log.warning("%s: %s more cannot be sent", FOLDER, f"{len(new) - MAX_SHOWN_LINES:,}")

    def _send(self, recipient: str, paths: list[OutboxPath]) -> None:
        """Submit a recipient's finished files under one send id, and remove the accepted files from
        the outbox."""
        send_id, self._unfit_bytes = self._intake.new_send_id(recipient), inf
        for start in range(0, len(paths), MAX_GROUP_FILES):
            group = paths[start : start + MAX_GROUP_FILES]
            try:
                with ExitStack() as stack:
                    files = {}
                    for number, path in enumerate(group, start + 1):
                        if file := self._open_if_ready(stack, path, transfer_id(send_id, number)):
                            files[path] = file
                    if files:
                        self._send_group(recipient, files)
            finally:
                # Remove files only after closing them: NFS and FUSE merely hide an open file.
                for path in group:
                    if self._scanner.seen_files[path].awaits_removal:
                        self._remove(path)

    def _open_if_ready(
        self, stack: ExitStack, path: OutboxPath, transfer: bytes
    ) -> SubmittedFile | None:
        """Open a file for submission. Return None if it must not be submitted now."""
        seen_file = self._scanner.seen_files[path]
        if seen_file.awaits_removal:
            return None
        if failure := seen_file.recent_failure(time.monotonic()):
            self._report_problem(path, failure)
            return None
        folders: list[os.stat_result] = []
        try:
            with self._scanner.opened(path[:-1], lambda f: folders.append(os.fstat(f))) as folder:
                descriptor = _open(stack, folder, path)
            fingerprint = _fingerprint(path, seen_file, descriptor)
            file = SubmittedFile(descriptor, os.fsencode("/".join(path[1:])), transfer, fingerprint)
            seen_file.note_writer(has_writer=has_writer(descriptor))
        except FileNotFoundError:
            return None
        except OSError as error:
            self._report_problem(path, f"cannot be read: {why_unreadable(error)}")
            return None
        if may_be_smuggled(file.stat, folders):
            self._report_problem(path, _PRIVATE_FILE_PROBLEM)
            return None
        is_ready = signature(file.stat) == seen_file.signature and not seen_file.has_writer
        return file if is_ready else None

    def _send_group(self, recipient: str, files: dict[OutboxPath, SubmittedFile]) -> None:
        """Submit a group of open files, and record what became of each.

        A file that was accepted just before a crash is recognised by its fingerprint, and is not
        sent twice. On FAT a different file may have the same fingerprint, so the digest must match
        too.
        """
        began = time.thread_time()
        fingerprints = [file.fingerprint for file in files.values()]
        digests = self._intake.store_thread.call(Store.already_accepted, fingerprints)
        matches = [file for file in files.values() if file.fingerprint in digests]
        accepted_before = [f for f in matches if digests[f.fingerprint] in (None, f.digest())]
        new = [file for file in files.values() if file not in accepted_before]
        postponed: SubmittedFile | None = None
        try:
            postponed = self._submit(recipient, new)
        finally:
            now = time.monotonic()
            for path, file in files.items():
                seen_file = self._scanner.seen_files[path]
                if file.is_accepted or file in accepted_before:
                    seen_file.note_accepted()
                    self._scanner.note_progress(now, path)
                elif file.is_refused:
                    self._report_problem(path, file.remark)
                    if file is not postponed:
                        retry_at = now + PAUSE_FACTOR * (time.thread_time() - began)
                        seen_file.note_failure(file.remark, retry_at)
            if sizes := [file.stat.st_size for file in new if file.is_accepted]:
                what = f"{format_count(len(sizes), 'file')} ({format_size(sum(sizes))})"
                log.info("accepted %s for %s from the outbox", what, recipient)

    def _submit(self, recipient: str, files: list[SubmittedFile]) -> SubmittedFile | None:
        """Submit files, skipping those that do not fit so that smaller ones can go ahead. Return
        the smallest file that did not fit, if any."""
        postponed = None
        while files := [
            file for file in files if file.is_pending and file.stat.st_size < self._unfit_bytes
        ]:
            try:
                self._intake.submit(recipient, files)
            except NoSpaceError as error:
                postponed = next(file for file in files if file.is_pending)
                postponed.refuse(f"it must wait, like any as large: {error}")
                self._unfit_bytes = postponed.stat.st_size
        return postponed

    def _remove(self, path: OutboxPath) -> None:
        """Remove an accepted file from the outbox. A file that has changed since it was accepted
        stays, and is sent as a new file."""
        seen_file = self._scanner.seen_files[path]
        try:
            with ExitStack() as stack, self._scanner.opened(path[:-1]) as folder:
                if _is_unchanged(folder, path, seen_file):
                    is_fat_like = not mounts.renames_atomically(folder)
                    if is_fat_like:
                        # While the file is held open, FAT cannot reuse its disk blocks. So hold it
                        # until the removal of its directory entry has been synced.
                        stack.enter_context(posix.opened(path[-1], os.O_PATH, folder))
                    os.unlink(path[-1], dir_fd=folder)
                    seen_file.note_removed()
                    if is_fat_like:
                        self._sync_removal(path, _fingerprint(path, seen_file, folder))
        except FileNotFoundError:
            seen_file.note_removed()
        except OSError as error:
            self._report_problem(path, f"is accepted, but cannot be removed: {error.strerror}")

    def _sync_removal(self, path: OutboxPath, fingerprint: bytes) -> None:
        """Make a file's removal durable on FAT, and then have the store forget its fingerprint.
        Every folder on the path is synced, since FAT writes a new folder's first block only when
        its parent is synced."""
        for depth in range(len(path)):
            with self._scanner.opened(path[:depth]) as folder:
                posix.sync_folder(folder)
        self._intake.store_thread.call(Store.forget_fingerprint, fingerprint)


def _is_unchanged(folder: int, path: OutboxPath, seen_file: SeenFile) -> bool:
    """Return whether a file is as it was scanned, and has no writer. The ctime is ignored, because
    removing another hard link to the file changes it."""
    with ExitStack() as stack:
        descriptor = _open(stack, folder, path)  # opening makes NFS refresh its cached attributes
        is_same = signature(os.fstat(descriptor))[:-1] == seen_file.signature[:-1]
        return is_same and not has_writer(descriptor)


def _fingerprint(path: OutboxPath, seen_file: SeenFile, descriptor: int) -> bytes:
    """Return an id for this version of a file that stays the same across a restart.

    FAT assigns new inode numbers at each mount, so there the id covers only path, size and mtime.
    Such an id is forgotten once the file is removed, since the user may put the same file there
    again.
    """
    signature = seen_file.signature
    lasting = signature if mounts.renames_atomically(descriptor) else signature[1:3]
    return hashlib.sha256(ascii((path, lasting)).encode()).digest()[:16]


def _open(stack: ExitStack, folder: int, path: OutboxPath) -> int:
    descriptor = os.open(path[-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    stack.callback(os.close, descriptor)
    return descriptor


def _line(path: OutboxPath, text: str) -> str:
    return f"{'/'.join((FOLDER, *path))}: {text}"


def _waiting(now: float, seen_files: dict[OutboxPath, SeenFile]) -> Iterator[str]:
    """Yield a status line for each file that will be sent as soon as it is finished."""
    for path, each in seen_files.items():
        if each.is_temporary:
            continue
        if each.work_file:
            yield _line(path, f"it is not finished while {each.work_file} is beside it")
        elif each.has_writer:
            yield _line(path, "a program has it open for writing")
        elif now < each.stable_at:
            yield _line(path, "it has only just changed")
