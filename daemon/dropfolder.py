"""The outbox folder: whatever is put below outbox/NAME is sent to that node, and then removed.

It is polled, which works on any file system, and a finished file must be seen to rest anyway.
"""

import fcntl
import hashlib
import os
import signal
import stat
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.parcel import transfer_id
from ferryd.store.store import Store

from .config import Config, check_recipient
from .errors import FerryError
from .intake import Intake, NoRoomError, Offer, signature
from .keeper import StoppedError
from .log import log
from .sharing import keep_group_access, may_be_smuggled
from .units import format_count, format_size

FOLDER = "outbox"
SCAN_SECONDS = 1.0
REST_SECONDS = 2.0
"""A file is finished when it has not changed for this long, and no program has it open to write."""
MAX_WATCHED = 10_000
"""Files for each recipient. Any more wait their turn."""
MAX_SHOWN = 20
MAX_DEPTH = 64
GROUP_FILES = 32
UNFINISHED = (".tmp", ".part", ".partial", "~")
"""Names that end so, or begin with a dot, are left alone."""

_PRIVATE = (
    "not all who can put files there can read it, so it is not taken; `chmod a+r` it, or use "
    "`ferry send`"
)
_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


class _Sighting(NamedTuple):
    signature: tuple[int, ...]
    since: float


_Path = tuple[str, ...]
"""Below the outbox: the recipient, then any folders, then the file."""


class DropFolder:
    def __init__(self, config: Config, intake: Intake) -> None:
        self._root = config.state_dir / FOLDER
        self._name = config.settings.name
        self._intake = intake
        self._sightings: dict[_Path, _Sighting] = {}
        self._complaints: set[str] = set()  # of the last scan; each is logged when it is new
        self._new_complaints: set[str] = set()
        self._is_closed = threading.Event()
        self._too_large = inf  # for the room that there is, as found in this scan
        self._make_root()
        threading.Thread(target=self._run, name=FOLDER, daemon=True).start()

    def close(self) -> None:
        self._is_closed.set()

    def status(self) -> dict[str, Any]:
        problems = sorted(self._complaints)[:MAX_SHOWN]
        return {"files": len(self._sightings), "problems": problems}

    def _make_root(self) -> None:
        with suppress(OSError):  # it is there, or else the scan will say so
            self._root.mkdir()
            keep_group_access(self._root)

    def _run(self) -> None:
        pause = 0.0
        while not self._is_closed.wait(pause):
            began = time.monotonic()
            self._make_root()
            finished = self._scan(began)
            pause = max(SCAN_SECONDS, 10 * (time.monotonic() - began))
            for recipient, paths in finished.items():
                try:
                    self._send(recipient, paths)
                except StoppedError:
                    return
                except (FerryError, OSError) as error:
                    self._complain((recipient,), f"its files must wait: {error}")
            self._complaints, self._new_complaints = self._new_complaints, set()

    def _complain(self, path: _Path, problem: str) -> None:
        text = f"{'/'.join((FOLDER, *path))}: {problem}"
        if len(self._new_complaints) < MAX_WATCHED:
            self._new_complaints.add(text)
            if text not in self._complaints:
                log.warning("%s", text)

    # Looking

    def _scan(self, now: float) -> dict[str, list[_Path]]:
        sightings, finished = {}, defaultdict(list)
        for name, seen in self._listing(()):
            try:
                if not stat.S_ISDIR(seen.st_mode):
                    raise FerryError(f"put files in a folder named for their node, {FOLDER}/NAME")
                recipient = check_recipient(name, self._name)
            except FerryError as error:
                self._complain((name,), str(error))
                continue
            for path, found in islice(self._files((name,)), MAX_WATCHED):
                last = self._sightings.get(path)
                if last is None or last.signature != signature(found):
                    last = _Sighting(signature(found), now)
                sightings[path] = last
                if now - last.since >= REST_SECONDS:
                    finished[recipient].append(path)
        self._sightings = sightings
        return finished

    def _files(self, folder: _Path) -> Iterator[tuple[_Path, os.stat_result]]:
        for name, seen in self._listing(folder):
            if stat.S_ISREG(seen.st_mode):
                yield (*folder, name), seen
            elif not stat.S_ISDIR(seen.st_mode):
                self._complain((*folder, name), "links and special files are not sent")
            elif len(folder) >= MAX_DEPTH:
                self._complain((*folder, name), f"it is more than {MAX_DEPTH} folders deep")
            else:
                yield from self._files((*folder, name))

    def _listing(self, folder: _Path) -> Iterator[tuple[str, os.stat_result]]:
        try:
            with self._opened(folder) as opened:
                for name in sorted(os.listdir(opened)):  # noqa: PTH208
                    if not name.startswith(".") and not name.lower().endswith(UNFINISHED):
                        with suppress(FileNotFoundError):
                            yield name, os.lstat(name, dir_fd=opened)
        except OSError as error:
            self._complain(folder, f"cannot be read: {error.strerror}")

    @contextmanager
    def _opened(
        self, folder: _Path, passed: Callable[[int], object] = lambda _: None
    ) -> Iterator[int]:
        """Follows no link, or whoever may drop files could have us read and remove any."""
        opened = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            passed(opened)
            for name in folder:
                opened, outer = os.open(name, _FOLDER_FLAGS, dir_fd=opened), opened
                os.close(outer)
                passed(opened)
            yield opened
        finally:
            os.close(opened)

    # Sending

    def _send(self, recipient: str, paths: list[_Path]) -> None:
        consignment, self._too_large = self._intake.new_consignment(recipient), inf
        for start in range(0, len(paths), GROUP_FILES):
            with ExitStack() as stack:
                offers = {}
                for number, path in enumerate(paths[start : start + GROUP_FILES], start + 1):
                    if offer := self._offer(stack, path, transfer_id(consignment, number)):
                        offers[path] = offer
                self._send_group(recipient, offers)

    def _offer(self, stack: ExitStack, path: _Path, transfer: bytes) -> Offer | None:
        folders: list[os.stat_result] = []
        try:
            with self._opened(path[:-1], lambda each: folders.append(os.fstat(each))) as folder:
                flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
                descriptor = os.open(path[-1], flags, dir_fd=folder)
        except OSError as error:
            self._complain(path, f"cannot be read: {error.strerror}")
            return None
        stack.callback(os.close, descriptor)
        expected = self._sightings[path].signature
        fingerprint = hashlib.sha256(ascii((path, expected)).encode()).digest()[:16]
        offer = Offer(descriptor, os.fsencode("/".join(path[1:])), transfer, fingerprint)
        if may_be_smuggled(offer.seen, folders):
            self._complain(path, _PRIVATE)
            return None
        return offer if signature(offer.seen) == expected and not _has_writer(descriptor) else None

    def _send_group(self, recipient: str, offers: dict[_Path, Offer]) -> None:
        """A file that was accepted just before a crash is known by its fingerprint."""
        taken = self._intake.keeper.call(Store.taken, [o.fingerprint for o in offers.values()])
        new = [offer for offer in offers.values() if offer.fingerprint not in taken]
        try:
            self._take(recipient, new)
        finally:
            for path, offer in offers.items():
                if offer.is_accepted or offer.fingerprint in taken:
                    self._remove(path, offer)
                elif offer.remark:
                    self._complain(path, offer.remark)
            if sizes := [offer.seen.st_size for offer in new if offer.is_accepted]:
                what = f"{format_count(len(sizes), 'file')} ({format_size(sum(sizes))})"
                log.info("accepted %s for %s from the outbox", what, recipient)

    def _take(self, recipient: str, offers: list[Offer]) -> None:
        """A file for which there is no room holds up no smaller one."""
        while offers := [
            o for o in offers if not o.is_settled and o.seen.st_size < self._too_large
        ]:
            try:
                self._intake.take(recipient, offers)
            except NoRoomError as lack:
                first = next(offer for offer in offers if not offer.is_settled)
                first.remark = f"it must wait, like any as large: {lack}"
                self._too_large = first.seen.st_size

    def _remove(self, path: _Path, offer: Offer) -> None:
        """Unless it has changed again. Then it stays, and will be sent as a new file."""
        try:
            with self._opened(path[:-1]) as folder:
                seen = signature(os.lstat(path[-1], dir_fd=folder))
                # Less its ctime, which we have changed if we removed another link to it.
                is_same = seen[:-1] == self._sightings[path].signature[:-1]
                if is_same and not _has_writer(offer.descriptor):
                    os.unlink(path[-1], dir_fd=folder)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._complain(path, f"is accepted, but cannot be removed: {error.strerror}")


def _has_writer(descriptor: int) -> bool:
    """The kernel grants a read lease only on a file that nobody has open for writing. It does not
    tell those who neither own the file nor have CAP_LEASE."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # unlike SIGIO, it would not kill us
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
