"""The outbox folder: whatever is put below outbox/NAME is sent to that node, and then removed."""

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
from ferryd.daemon.permissions import keep_group_access, may_be_smuggled
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.wire.parcel import transfer_id
from ferryd.store.linux import mounts, posix
from ferryd.store.store import Store

from .intake import Intake, NoRoomError, SubmittedFile, signature
from .outbox_scan import FOLDER, MAX_WATCHED, Place, Scanner, SeenFile
from .store_thread import StoppedError
from .unfinished import has_writer

SCAN_SECONDS = 1.0
REST_FACTOR = 10
"""A scan, or an attempt at a file that fails, is followed by a pause of so many times its cost."""
MAX_SHOWN = 20
"""Problems in status, and as many files that wait. Also new problems logged for each scan."""
GROUP_FILES = 32

_PRIVATE = (
    "not all who can put files there can read it, so it is not taken; `chmod a+r` it, or use "
    "`ferry send`"
)
_TEMPORARY = (
    "it stays, since its name marks it as hidden or unfinished; rename it, or use `ferry send`"
)


class OutboxFolder:
    def __init__(self, config: Config, intake: Intake) -> None:
        self._root = config.state_dir / FOLDER
        self._intake = intake
        self._scanner = Scanner(self._root, config.settings.name, self._complain)
        self._complaints: set[str] = set()  # of the last scan; each is logged when it is new
        self._new_complaints: set[str] = set()
        self._is_closed = threading.Event()
        self._too_large = inf  # for the room that there is, as found in this scan
        self._make_root()
        threading.Thread(target=self._run, name=FOLDER, daemon=True).start()

    def close(self) -> None:
        self._is_closed.set()

    def status(self) -> dict[str, Any]:
        now, sightings = time.monotonic(), self._scanner.sightings
        staying = [
            _line(place, _TEMPORARY)
            for place, each in sightings.items()
            if each.is_temporary and now >= each.rested_at
        ]
        problems = sorted(self._complaints) + staying
        return {
            "files": sum(not each.is_temporary for each in sightings.values()),
            "problems": problems[:MAX_SHOWN],
            "more_problems": max(len(problems) - MAX_SHOWN, 0),
            "waiting": list(islice(_waiting(now, sightings), MAX_SHOWN)),
        }

    def problem(self) -> str | None:
        """One line for all that cannot be sent."""
        if not (complaints := self._complaints):
            return None
        others = len(complaints) - 1
        return min(complaints) + f" (and {others:,} more)" * bool(others)

    def _make_root(self) -> None:
        with suppress(OSError):  # it is there, or else the scan will say so
            self._root.mkdir()
            keep_group_access(self._root)
            with self._scanner.opened(("..",)) as state_dir:
                posix.sync_folder(state_dir)

    def _run(self) -> None:
        pause = 0.0
        while not self._is_closed.wait(pause):
            began = time.thread_time()  # not the time of waiting, as for a server that is away
            self._make_root()
            finished = self._scanner.scan(time.monotonic())
            pause = max(SCAN_SECONDS, REST_FACTOR * (time.thread_time() - began))
            for recipient, places in finished:
                try:
                    self._send(recipient, places)
                except StoppedError:
                    return
                except Exception as error:  # nobody would start this thread again
                    self._complain((recipient,), f"its files must wait: {error}")
            self._tell_complaints()

    def _complain(self, place: Place, problem: str) -> None:
        if len(self._new_complaints) < MAX_WATCHED:
            self._new_complaints.add(_line(place, problem))

    def _tell_complaints(self) -> None:
        news = sorted(self._new_complaints - self._complaints)
        self._complaints, self._new_complaints = self._new_complaints, set()
        for text in news[:MAX_SHOWN]:
            log.warning("%s", text)
        if len(news) > MAX_SHOWN:
            log.warning("%s: %s more cannot be sent", FOLDER, f"{len(news) - MAX_SHOWN:,}")

    def _send(self, recipient: str, places: list[Place]) -> None:
        send_id, self._too_large = self._intake.new_send_id(recipient), inf
        for start in range(0, len(places), GROUP_FILES):
            group = places[start : start + GROUP_FILES]
            try:
                with ExitStack() as stack:
                    offers = {}
                    for number, place in enumerate(group, start + 1):
                        if offer := self._offer(stack, place, transfer_id(send_id, number)):
                            offers[place] = offer
                    if offers:
                        self._send_group(recipient, offers)
            finally:  # once they are closed, for NFS and FUSE would only hide an open file
                for place in group:
                    if self._scanner.sightings[place].is_taken:
                        self._remove(place)

    def _offer(self, stack: ExitStack, place: Place, transfer: bytes) -> SubmittedFile | None:
        sighting = self._scanner.sightings[place]
        if sighting.is_taken:
            return None
        if sighting.failure and time.monotonic() < sighting.retry_at:
            self._complain(place, sighting.failure)
            return None
        folders: list[os.stat_result] = []
        try:
            with self._scanner.opened(place[:-1], lambda f: folders.append(os.fstat(f))) as folder:
                descriptor = _open(stack, folder, place)
            fingerprint = _fingerprint(place, sighting, descriptor)
            offer = SubmittedFile(
                descriptor, os.fsencode("/".join(place[1:])), transfer, fingerprint
            )
            sighting.has_writer = has_writer(descriptor)
        except FileNotFoundError:
            return None
        except OSError as error:
            self._complain(place, f"cannot be read: {why_unreadable(error)}")
            return None
        if may_be_smuggled(offer.seen, folders):
            self._complain(place, _PRIVATE)
            return None
        is_ready = signature(offer.seen) == sighting.signature and not sighting.has_writer
        return offer if is_ready else None

    def _send_group(self, recipient: str, offers: dict[Place, SubmittedFile]) -> None:
        """A file that was accepted just before a crash is known by its fingerprint. On FAT another
        may have the same, so its digest must match too."""
        began = time.thread_time()
        digests = self._intake.store_thread.call(
            Store.taken, [o.fingerprint for o in offers.values()]
        )
        old = [o for o in offers.values() if o.fingerprint in digests]
        old = [o for o in old if digests[o.fingerprint] in (None, o.digest())]
        new = [offer for offer in offers.values() if offer not in old]
        lacking: SubmittedFile | None = None
        try:
            lacking = self._take(recipient, new)
        finally:
            now = time.monotonic()
            for place, offer in offers.items():
                sighting = self._scanner.sightings[place]
                if offer.is_accepted or offer in old:
                    sighting.is_taken = True
                    self._scanner.note_progress(now, place)
                elif offer.remark:
                    self._complain(place, offer.remark)
                    if offer is not lacking:
                        sighting.failure = offer.remark
                        sighting.retry_at = now + REST_FACTOR * (time.thread_time() - began)
            if sizes := [offer.seen.st_size for offer in new if offer.is_accepted]:
                what = f"{format_count(len(sizes), 'file')} ({format_size(sum(sizes))})"
                log.info("accepted %s for %s from the outbox", what, recipient)

    def _take(self, recipient: str, offers: list[SubmittedFile]) -> SubmittedFile | None:
        """A file for which there is no room holds up no smaller one. Returns the smallest such."""
        lacking = None
        while offers := [
            o for o in offers if not o.is_settled and o.seen.st_size < self._too_large
        ]:
            try:
                self._intake.take(recipient, offers)
            except NoRoomError as lack:
                lacking = next(offer for offer in offers if not offer.is_settled)
                lacking.remark = f"it must wait, like any as large: {lack}"
                self._too_large = lacking.seen.st_size
        return lacking

    def _remove(self, place: Place) -> None:
        """Unless it has changed again. Then it stays, and will be sent as a new file."""
        sighting = self._scanner.sightings[place]
        try:
            with ExitStack() as stack, self._scanner.opened(place[:-1]) as folder:
                if _is_unchanged(folder, place, sighting):
                    is_fat_like = not mounts.renames_atomically(folder)
                    if is_fat_like:  # it then keeps the clusters until the entry is off the disk
                        stack.enter_context(posix.opened(place[-1], os.O_PATH, folder))
                    os.unlink(place[-1], dir_fd=folder)
                    sighting.is_taken = False  # a file that takes its place may look the same
                    if is_fat_like:
                        self._pin_removal(place, _fingerprint(place, sighting, folder))
        except FileNotFoundError:
            sighting.is_taken = False
        except OSError as error:
            self._complain(place, f"is accepted, but cannot be removed: {error.strerror}")

    def _pin_removal(self, place: Place, fingerprint: bytes) -> None:
        """FAT writes a new folder's first cluster only when the folder above it is synced."""
        for depth in range(len(place)):
            with self._scanner.opened(place[:depth]) as folder:
                posix.sync_folder(folder)
        self._intake.store_thread.call(Store.forget_fingerprint, fingerprint)


def _is_unchanged(folder: int, place: Place, sighting: SeenFile) -> bool:
    """Its ctime does not count, since we have changed that if we removed another link to it."""
    with ExitStack() as stack:
        descriptor = _open(stack, folder, place)  # which makes NFS ask its server afresh
        is_same = signature(os.fstat(descriptor))[:-1] == sighting.signature[:-1]
        return is_same and not has_writer(descriptor)


def _fingerprint(place: Place, sighting: SeenFile, descriptor: int) -> bytes:
    """It is the same after a restart. FAT numbers its files anew at each mount, so there it has
    only size and time, and is forgotten once the file is gone: the user may put it there again."""
    signature = sighting.signature
    lasting = signature if mounts.renames_atomically(descriptor) else signature[1:3]
    return hashlib.sha256(ascii((place, lasting)).encode()).digest()[:16]


def _open(stack: ExitStack, folder: int, place: Place) -> int:
    descriptor = os.open(place[-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
    stack.callback(os.close, descriptor)
    return descriptor


def _line(place: Place, text: str) -> str:
    return f"{'/'.join((FOLDER, *place))}: {text}"


def _waiting(now: float, sightings: dict[Place, SeenFile]) -> Iterator[str]:
    """The files that will go by themselves once they are finished."""
    for place, each in sightings.items():
        if each.is_temporary:
            continue
        if each.work_file:
            yield _line(place, f"it is not finished while {each.work_file} is beside it")
        elif each.has_writer:
            yield _line(place, "a program has it open for writing")
        elif now < each.rested_at:
            yield _line(place, "it has only just changed")
