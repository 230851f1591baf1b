"""The thread that applies the updates of synced folders, as they reach the mailbox.

An update leaves the mailbox only once it has been applied and answered. One that cannot be applied
holds up its own folder alone, and is tried again.
"""

import os
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from math import inf
from typing import NamedTuple

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config.node_file import Config
from ferryd.daemon.permissions import group_id, make_shared_folder
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.mail import UPDATE_PREFIX, WILDCARD
from ferryd.protocol.wire.parcel import display_path, transfer_text
from ferryd.store import mail_commands
from ferryd.store.common import error_causes
from ferryd.store.common.disk_api import SYNCED
from ferryd.store.receiving.delivery import MAX_RETRY_SECONDS, MIN_RETRY_SECONDS, RETRY_FACTOR
from ferryd.store.receiving.mailbox import Mail
from ferryd.sync.formats.index_file import SOURCES, NewerIndexError
from ferryd.sync.formats.report import REPORT_LIFETIME_SECONDS, Finding, Report, report_topic
from ferryd.sync.formats.update import Update, UpdateFile
from ferryd.sync.replica.kept import KEPT, Reason
from ferryd.sync.replica.replica import Applied, Replicas
from ferryd.sync.replica.staging import NoRoomError

from .intake import Intake
from .posting import Address, Post, Postbox
from .store_thread import StoppedError

MAX_MERGED_UPDATES = 64
"""The most updates of one folder that are applied together. Each holds a descriptor open."""
MAX_TROUBLES = 100
"""The most folders whose refused files are listed in the status. The oldest is left out."""


class _Failure(NamedTuple):
    text: str
    retry_at: float


class SyncedFolders:
    def __init__(
        self,
        config: Config,
        intake: Intake,
        postbox: Postbox,
        on_applied: Callable[[Drop | None], None],
    ) -> None:
        """`on_applied` is called, on this thread, after an update has been applied or dropped."""
        group = group_id(config.control_group)
        self._replicas = Replicas(config.state_dir, config.settings.old_versions_bytes, group)
        self._name = config.settings.name
        self._state_dir = config.state_dir
        self._intake = intake
        self._call = intake.store_thread.call
        self._postbox = postbox
        self._on_applied = on_applied
        self._failures: dict[str, _Failure] = {}  # by topic
        self._refusals: dict[str, str] = {}  # the trouble in each topic's last report
        self._has_news = threading.Event()
        self._is_closed = False
        make_shared_folder(config.state_dir / SOURCES, group)
        threading.Thread(target=self._run, name=SYNCED, daemon=True).start()

    def close(self) -> None:
        self._is_closed = True
        self.wake()

    def wake(self) -> None:
        self._has_news.set()

    def problems(self) -> list[str]:
        return [each.text for each in [*self._failures.values()]] + [*self._refusals.values()]

    def _run(self) -> None:
        while not self._is_closed:
            self._has_news.clear()
            try:
                pause = self._work()
            except StoppedError:
                return
            except FerryError:  # the store fails, which the status shows
                pause = MIN_RETRY_SECONDS
            if pause:
                self._has_news.wait(None if pause == inf else pause)

    def _work(self) -> float:
        """Deal with one folder's first updates. Returns how long to wait before the next call."""
        now = time.monotonic()
        resting = {topic: each for topic, each in self._failures.items() if each.retry_at > now}
        every_folder = UPDATE_PREFIX + WILDCARD
        waiting = self._call(mail_commands.take, (), every_folder, resting, MAX_MERGED_UPDATES).mail
        if not waiting:
            self._failures = resting
            return min((each.retry_at - now for each in resting.values()), default=inf)
        self._apply([each for each in waiting if each.sender == waiting[0].sender])
        return 0.0

    def _apply(self, waiting: list[Mail]) -> None:
        first, began_at, update = waiting[0], time.monotonic(), None
        try:
            with ExitStack() as stack:
                files = [self._open(stack, first)]
                with suppress(OSError, RejectedError):  # that one is dealt with in its turn
                    for each in waiting[1:]:
                        files.append(self._open(stack, each))
                update = files[0].read()
                applied = self._replicas.apply(first.sender, update, files)
        except RejectedError as rejected:
            log.warning("an update on %s is discarded: it is %s", first.topic, rejected.reason)
            self._finish([first], [], rejected.reason)
        except Exception as error:  # no one folder may stop the others
            self._fail(first, update, error, time.monotonic() - began_at)
        else:
            last = waiting[applied.updates - 1]
            self._log(last, applied)
            if applied.report:
                self._answer(last, applied.update, applied.report)
            self._finish(waiting[: applied.updates], applied.files, None)
            if applied.kept[Reason.REPLACED] and (freed := self._replicas.kept.prune()):
                log.info("removed %s of the oldest versions in %s", format_size(freed), KEPT)

    def _open(self, stack: ExitStack, mail: Mail) -> UpdateFile:
        try:
            descriptor = os.open(self._state_dir / (mail.file or ""), os.O_RDONLY)
        except FileNotFoundError:
            raise RejectedError(Drop.DAMAGED) from None
        stack.callback(os.close, descriptor)
        return UpdateFile(descriptor)

    def _finish(self, done: list[Mail], files: list[tuple[str, int]], drop: Drop | None) -> None:
        self._call(mail_commands.finish_updates, done, files)
        self._failures.pop(done[0].topic, None)
        self._intake.on_change()
        self._on_applied(drop)

    def _fail(self, mail: Mail, update: Update | None, error: Exception, seconds: float) -> None:
        why = error_causes.explain(error) if isinstance(error, OSError) else str(error)
        if isinstance(error, NoRoomError):
            name, size = display_path(error.entry.path), format_size(error.entry.size)
            why = (
                f"the disk has no room for {name} ({size}); make room, or give up that update with "
                f"`ferry cancel {transfer_text(mail.transfer)}` on {self._name}"
            )
        text = f"{_place(mail, update)} cannot be updated: {why}"
        if mail.topic not in self._failures or self._failures[mail.topic].text != text:
            is_expected = isinstance(error, OSError | sqlite3.Error | NewerIndexError)
            log.warning("%s", text, exc_info=None if is_expected else error)
            if update:
                self._answer(mail, update, Report(Finding.BLOCKED, update.stamp, 0, why))
        pause = min(max(MIN_RETRY_SECONDS, RETRY_FACTOR * seconds), MAX_RETRY_SECONDS)
        self._failures[mail.topic] = _Failure(text, time.monotonic() + pause)

    def _answer(self, mail: Mail, update: Update, report: Report) -> None:
        """A report that finds no room is left out: the source's next check brings another."""
        topic, body = report_topic(update.source), report.encode()
        address = Address(mail.sender, topic, mail.cargo_class, REPORT_LIFETIME_SECONDS)
        post = Post(len(body), os.urandom(16).hex())
        try:
            self._postbox.post(address, [post], lambda: iter([[body]]))
        except StoppedError:
            raise
        except FerryError as error:
            log.warning("cannot report on %s to its sender: %s", _place(mail, update), error)
            self._on_applied(Drop.STORE_FAILED)

    def _log(self, mail: Mail, applied: Applied) -> None:
        place, report = _place(mail, applied.update), applied.report
        if files := applied.files:
            size = format_size(sum(size for _, size in files))
            log.info("synced %s (%s) in %s", format_count(len(files), "file"), size, place)
        for reason, count in applied.kept.items():
            if count and reason is not Reason.REPLACED:
                what = format_count(count, f"{reason} file")
                log.info("moved %s of %s to the folder %s", what, place, KEPT)
        if not report:
            return
        if report.finding is Finding.DIFFERS or report.rows:
            log.info("%s is not as its sender has it; asking for what it lacks", place)
        self._refusals.pop(mail.topic, None)
        if report.trouble:
            self._refusals[mail.topic] = f"{place} lacks {report.trouble}"
            if len(self._refusals) > MAX_TROUBLES:
                del self._refusals[next(iter(self._refusals))]


def _place(mail: Mail, update: Update | None) -> str:
    return f"{SYNCED}/{mail.sender}/{display_path(update.folder) if update else ''}"
