"""Copies open files into the store, several to each commit, on the caller's thread.

Each file is first written to a draft, a temporary copy in the store's folder. The file is accepted
once the store has committed a database record for that copy.
"""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_size
from ferryd.daemon.control_client import NoSpaceError
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.wire.manifest import MAX_PATH_BYTES
from ferryd.protocol.wire.parcel import MAX_FILE_BYTES, TransferId
from ferryd.protocol.wire.send_id import new_send_id
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.common import error_causes
from ferryd.store.sending.spool import SHARE_KEY_BYTES, Draft, Label
from ferryd.store.store import Store, largest_file_bytes, why_never_at_once

from .store_thread import StoreThread

MAX_GROUP_BYTES = 16_000_000
"""Files share one commit up to this total size; a larger file gets its own. Larger groups need
fewer commits, but their first file waits longer to be accepted."""
MAX_COPY_ATTEMPTS = 3
"""The most attempts to copy a file that changes while it is read. Retries outlast a brief change,
but each may read the whole file again."""
_BLOCK_BYTES = 1 << 20
"""The size of each read. Larger reads need fewer system calls, but more memory."""


class _ChangedError(Exception):
    """A file changed, or could not be read, while it was being copied or hashed."""


class _State(Enum):
    PENDING = auto()
    ACCEPTED = auto()
    REFUSED = auto()


class SubmittedFile:
    """An open file that is to be sent. It is pending until it is accepted or refused."""

    __slots__ = (
        "_state", "attempts", "cargo_class", "descriptor", "fingerprint", "group", "path", "remark",
        "stat", "transfer",
    )  # fmt: skip

    def __init__(
        self,
        descriptor: int,
        path: bytes,
        transfer: TransferId,
        fingerprint: bytes = b"",
        cargo_class: CargoClass = CargoClass.NORMAL,
        group: bytes = b"",
    ) -> None:
        self.descriptor = descriptor
        self.path = path  # the name under which the file is sent
        self.transfer = transfer
        self.fingerprint = fingerprint  # identifies one version of an outbox file; else empty
        self.cargo_class = cargo_class
        self.group = group  # names the sends to several nodes that may share a copy; else empty
        self.stat = os.fstat(descriptor)
        self.attempts = 0  # attempts made so far to copy the file
        self.remark = ""  # for the user: the reason for a refusal, or a warning
        self._state = _State.PENDING

    @property
    def is_pending(self) -> bool:
        return self._state is _State.PENDING

    @property
    def is_accepted(self) -> bool:
        return self._state is _State.ACCEPTED

    @property
    def is_refused(self) -> bool:
        return self._state is _State.REFUSED

    @property
    def share_key(self) -> bytes:
        """The same for this version of the file in each send of its group, or empty."""
        version = repr((self.stat.st_dev, *signature(self.stat))).encode()
        return self.group and (self.group + hashlib.blake2s(version).digest())[:SHARE_KEY_BYTES]

    def accept(self) -> None:
        self._state = _State.ACCEPTED

    def refuse(self, reason: str) -> None:
        self._state, self.remark = _State.REFUSED, reason

    def warn(self, warning: str) -> None:
        self.remark = warning

    def count_attempt(self) -> None:
        self.attempts += 1

    def forbid_retry(self) -> None:
        self.attempts = MAX_COPY_ATTEMPTS

    def refresh_stat(self) -> None:
        self.stat = os.fstat(self.descriptor)

    def digest(self) -> bytes:
        """Return the file's SHA-256, or b"" if the file has shrunk or cannot be read."""
        with suppress(_ChangedError):
            return _digest(self, self.stat.st_size)
        return b""


def signature(file_stat: os.stat_result) -> tuple[int, ...]:
    """Return a file's inode, size, mtime and ctime, which together change whenever it does."""
    return file_stat.st_ino, file_stat.st_size, file_stat.st_mtime_ns, file_stat.st_ctime_ns


class Intake:
    """The entry to the store for this node's own files, from `ferry send` and from the outbox."""

    def __init__(
        self, settings: Settings, store_thread: StoreThread, on_change: Callable[[], None]
    ) -> None:
        self.store_thread = store_thread
        self._settings = settings
        self.on_change = on_change  # tells the node's event loop that the store has changed

    def reconfigure(self, settings: Settings) -> None:
        """Use these settings from now on, after the configuration file has been reloaded."""
        self._settings = settings

    def new_send_id(self, recipient: str, weight: float | None = None) -> bytes:
        """Return an id for a new send (a set of files for one recipient). The id encodes the send's
        fairness weight: `weight` if given, or else the configured one."""
        return new_send_id(os.urandom, weight or self._settings.weight_of_files(recipient))

    def why_too_large(self, size: int) -> str | None:
        """Return why a file of this size can never be sent, or None if it can."""
        quota = self._settings.quota_bytes
        if size > MAX_FILE_BYTES:
            return f"a file may have at most {format_size(MAX_FILE_BYTES)}"
        if size > largest_file_bytes(quota):
            return (
                f"its {format_size(size)} do not fit: a file may take nine tenths of the "
                f"store's quota of {format_size(quota)}; raise 'quota' under [store]"
            )
        return None

    def why_never_at_once(self, files: int, size: int, cargo_class: CargoClass) -> str | None:
        """Return why these files can never be in the store together, or None if they can."""
        return why_never_at_once(self._settings.quota_bytes, files, size, cargo_class)

    def submit(
        self,
        recipient: str,
        files: list[SubmittedFile],
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Accept or refuse each pending file, in order. `progress` gets each copied block's size.

        The files must be of one class. Raises NoSpaceError if the next file does not fit. Call
        again later to continue from there.
        """
        while group := self._next_group(files):
            if group[0].group and self._accept_shared(recipient, group, progress):
                continue
            while why_no_space := self.store_thread.call(
                Store.reserve, recipient, len(group), _total_bytes(group), group[0].cargo_class
            ):
                if len(group) == 1:
                    raise NoSpaceError(why_no_space)
                group = group[: len(group) // 2]
            reserved = (len(group), _total_bytes(group))
            try:
                self._store_group(recipient, group, progress)
            finally:
                self.store_thread.call(Store.release, *reserved)
                self.on_change()

    def _accept_shared(
        self, recipient: str, group: list[SubmittedFile], progress: Callable[[int], None]
    ) -> bool:
        """Accept the first files, as far as the store has copies of them for other recipients.
        Returns whether there were any."""
        files = [(file.transfer, file.path, file.share_key) for file in group]
        count = self.store_thread.call(Store.accept_shared, recipient, group[0].cargo_class, files)
        for file in group[:count]:
            file.accept()
        if count:
            self.on_change()
            progress(_total_bytes(group[:count]))
        return bool(count)

    def _next_group(self, files: list[SubmittedFile]) -> list[SubmittedFile]:
        """Return the pending files for the next commit, refusing any that cannot be sent."""
        group: list[SubmittedFile] = []
        for file in files:
            if file.is_pending:
                if reason := self._why_refused(file):
                    file.refuse(reason)
                if group and _total_bytes([*group, file]) > MAX_GROUP_BYTES:
                    break
                if file.is_pending:
                    group.append(file)
        return group

    def _why_refused(self, file: SubmittedFile) -> str | None:
        if not stat.S_ISREG(file.stat.st_mode):
            return "it is not a regular file"
        if len(file.path) > MAX_PATH_BYTES:
            return f"its name is longer than {MAX_PATH_BYTES:,} bytes"
        if file.attempts >= MAX_COPY_ATTEMPTS:
            return "it keeps changing while it is read; send it once it is finished"
        return self.why_too_large(file.stat.st_size)

    def _store_group(
        self, recipient: str, group: list[SubmittedFile], progress: Callable[[int], None]
    ) -> None:
        """Copy each file to a draft in the store, and accept the complete drafts in one commit."""
        disk = self.store_thread.disk
        drafts = {file: Draft(disk, file.transfer, file.share_key) for file in group}
        try:
            labels = {
                file: label
                for file, draft in drafts.items()
                if (label := self._try_to_copy(recipient, file, draft, progress))
            }
            for file in labels:
                drafts[file].sync()
            self.store_thread.call(Store.accept, list(labels.values()))
            for file in labels:
                file.accept()
        except ConnectionError:
            # `progress` raises this when the client has disconnected, so the store is not at fault.
            raise
        except OSError as error:
            raise FerryError(f"cannot write to the store: {error_causes.explain(error)}") from None
        finally:
            for file, draft in drafts.items():
                if not file.is_accepted:
                    draft.discard()

    def _try_to_copy(
        self, recipient: str, file: SubmittedFile, draft: Draft, progress: Callable[[int], None]
    ) -> Label | None:
        """Like `_copy`, but refuse a file that exceeds the disk's file size limit or user quota, so
        that it does not hold up smaller files."""
        try:
            return self._copy(recipient, file, draft, progress)
        except OSError as error:
            if error.errno not in (errno.EFBIG, errno.EDQUOT):
                raise
            file.refuse(f"it cannot be copied into the store: {error_causes.explain(error)}")
            draft.discard()
            return None

    def _copy(
        self, recipient: str, file: SubmittedFile, draft: Draft, progress: Callable[[int], None]
    ) -> Label | None:
        """Copy a file to its draft, and return the metadata that the store needs to accept it.
        Return None if the file was unreadable or was rewritten meanwhile, so that a mixture of two
        versions is never sent."""
        before = file.stat
        file.count_attempt()
        try:
            for block in _blocks(file, before.st_size):
                draft.add(block)
                progress(len(block))
            file.refresh_stat()
            if signature(file.stat) != signature(before):
                if file.fingerprint or _digest(file, before.st_size) != draft.digest:
                    raise _ChangedError
                if file.stat.st_size > before.st_size:
                    file.warn(f"it is still growing; sending its first {draft.size:,} bytes")
            elif _read(file, before.st_size, 1):  # longer than its stated size, as in /proc
                raise _ChangedError
        except _ChangedError:
            file.refresh_stat()
            if file.fingerprint and file.is_pending:
                # A retry would store the new content under the old version's fingerprint.
                file.forbid_retry()
            return None
        modified_ns = max(min(before.st_mtime_ns, (1 << 63) - 1), -(1 << 63))
        ends, mode = (self._settings.name, recipient), before.st_mode & 0o777
        return draft.finish(*ends, file.path, modified_ns, file.fingerprint, mode, file.cargo_class)


def _total_bytes(files: list[SubmittedFile]) -> int:
    return sum(file.stat.st_size for file in files)


def _digest(file: SubmittedFile, size: int) -> bytes:
    digest = hashlib.sha256()
    for block in _blocks(file, size):
        digest.update(block)
    return digest.digest()


def _blocks(file: SubmittedFile, size: int) -> Iterator[bytes]:
    """Yield a file's first `size` bytes in blocks. Raise _ChangedError if the file is shorter."""
    done = 0
    while done < size:
        block = _read(file, done, min(_BLOCK_BYTES, size - done))
        if not block:
            raise _ChangedError
        done += len(block)
        yield block


def _read(file: SubmittedFile, offset: int, count: int) -> bytes:
    """Read from a file. On an error, refuse the file and raise _ChangedError."""
    try:
        return os.pread(file.descriptor, count, offset)
    except OSError as error:
        file.refuse(f"it cannot be read: {error.strerror}")
        raise _ChangedError from None
