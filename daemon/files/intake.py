"""Copies open files into the store, a group to each commit. It runs on the caller's thread."""

import errno
import hashlib
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_size
from ferryd.protocol.common.settings import Settings
from ferryd.protocol.wire.parcel import MAX_FILE_BYTES, MAX_PATH_BYTES, TransferId
from ferryd.protocol.wire.send_id import new_send_id
from ferryd.store.common import causes
from ferryd.store.sending.spool import Draft, Label
from ferryd.store.store import Store, largest_file_bytes

from .store_thread import StoreThread

GROUP_BYTES = 16_000_000
"""Smaller files share a commit up to this."""
TRIES = 3
"""To copy a file that is being changed."""
_BLOCK_BYTES = 1 << 20


class NoRoomError(FerryError):
    pass


class _ChangedError(Exception):
    pass


@dataclass(slots=True, eq=False)
class SubmittedFile:
    """A file to be sent, and then what came of it."""

    descriptor: int
    path: bytes  # the name that it travels under
    transfer: TransferId
    fingerprint: bytes = b""
    seen: os.stat_result = field(init=False)
    tries: int = 0
    is_accepted: bool = False
    remark: str | None = None  # why it was not accepted, or else a warning

    def __post_init__(self) -> None:
        self.seen = os.fstat(self.descriptor)

    @property
    def is_settled(self) -> bool:
        return self.is_accepted or bool(self.remark)

    def digest(self) -> bytes:
        """Empty if it cannot be read."""
        with suppress(_ChangedError):
            return _digest(self, self.seen.st_size)
        return b""


def signature(seen: os.stat_result) -> tuple[int, ...]:
    """Changes whenever the file does."""
    return seen.st_ino, seen.st_size, seen.st_mtime_ns, seen.st_ctime_ns


class Intake:
    def __init__(
        self, settings: Settings, store_thread: StoreThread, on_change: Callable[[], None]
    ) -> None:
        self.store_thread = store_thread
        self.settings = settings
        self.on_change = on_change

    def new_send_id(self, recipient: str, weight: float | None = None) -> bytes:
        return new_send_id(os.urandom, weight or self.settings.weight_of_files(recipient))

    def objection_to_size(self, size: int) -> str | None:
        """If there will never be room for such a file."""
        quota = self.settings.quota_bytes
        if size > MAX_FILE_BYTES:
            return f"a file may have at most {format_size(MAX_FILE_BYTES)}"
        if size > largest_file_bytes(quota):
            return (
                f"its {format_size(size)} do not fit: a file may take nine tenths of the "
                f"store's quota of {format_size(quota)}; raise 'quota' under [store]"
            )
        return None

    def take(
        self,
        recipient: str,
        offers: list[SubmittedFile],
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Settles the offers in order. After NoRoomError, call it again for those that are left."""
        while group := self._next_group(offers):
            while lack := self.store_thread.call(
                Store.reserve, recipient, len(group), _bytes(group)
            ):
                if len(group) == 1:
                    raise NoRoomError(lack)
                group = group[: len(group) // 2]
            reserved = (len(group), _bytes(group))
            try:
                self._take_group(recipient, group, progress)
            finally:
                self.store_thread.call(Store.release, *reserved)
                self.on_change()

    def _next_group(self, offers: list[SubmittedFile]) -> list[SubmittedFile]:
        group: list[SubmittedFile] = []
        for offer in offers:
            if not offer.is_settled:
                offer.remark = self._objection(offer)
                if group and _bytes([*group, offer]) > GROUP_BYTES:
                    break
                if not offer.remark:
                    group.append(offer)
        return group

    def _objection(self, offer: SubmittedFile) -> str | None:
        if not stat.S_ISREG(offer.seen.st_mode):
            return "it is not a regular file"
        if len(offer.path) > MAX_PATH_BYTES:
            return f"its name is longer than {MAX_PATH_BYTES:,} bytes"
        if offer.tries >= TRIES:
            return "it keeps changing while it is read; send it once it is finished"
        return self.objection_to_size(offer.seen.st_size)

    def _take_group(
        self, recipient: str, group: list[SubmittedFile], progress: Callable[[int], None]
    ) -> None:
        drafts = {offer: Draft(self.store_thread.disk, offer.transfer) for offer in group}
        try:
            labels = {
                offer: label
                for offer, draft in drafts.items()
                if (label := self._try_to_copy(recipient, offer, draft, progress))
            }
            for offer in labels:
                drafts[offer].sync()
            self.store_thread.call(Store.accept, list(labels.values()))
            for offer in labels:
                offer.is_accepted = True
        except ConnectionError:
            raise
        except OSError as error:
            raise FerryError(f"cannot write to the store: {causes.explain(error)}") from None
        finally:
            for offer, draft in drafts.items():
                if not offer.is_accepted:
                    draft.discard()

    def _try_to_copy(
        self, recipient: str, offer: SubmittedFile, draft: Draft, progress: Callable[[int], None]
    ) -> Label | None:
        """A file that is too large for the disk's limits must not hold up the smaller ones."""
        try:
            return self._copy(recipient, offer, draft, progress)
        except OSError as error:
            if error.errno not in (errno.EFBIG, errno.EDQUOT):
                raise
            offer.remark = f"it cannot be copied into the store: {causes.explain(error)}"
            draft.discard()
            return None

    def _copy(
        self, recipient: str, offer: SubmittedFile, draft: Draft, progress: Callable[[int], None]
    ) -> Label | None:
        """What is sent is a state that the file has really been in."""
        before = offer.seen
        offer.tries += 1
        try:
            for block in _blocks(offer, before.st_size):
                draft.add(block)
                progress(len(block))
            offer.seen = os.fstat(offer.descriptor)
            if signature(offer.seen) != signature(before):
                if offer.fingerprint or _digest(offer, before.st_size) != draft.digest:
                    raise _ChangedError
                if offer.seen.st_size > before.st_size:
                    offer.remark = f"it is still growing; sending its first {draft.size:,} bytes"
            elif _read(offer, before.st_size, 1):  # as in /proc
                raise _ChangedError
        except _ChangedError:
            offer.seen = os.fstat(offer.descriptor)
            if offer.fingerprint and not offer.remark:
                offer.tries = TRIES  # it is no longer the file that the fingerprint names
            return None
        modified_ns = max(min(before.st_mtime_ns, (1 << 63) - 1), -(1 << 63))
        ends, mode = (self.settings.name, recipient), before.st_mode & 0o777
        return draft.finish(*ends, offer.path, modified_ns, offer.fingerprint, mode)


def _bytes(offers: list[SubmittedFile]) -> int:
    return sum(offer.seen.st_size for offer in offers)


def _digest(offer: SubmittedFile, size: int) -> bytes:
    digest = hashlib.sha256()
    for block in _blocks(offer, size):
        digest.update(block)
    return digest.digest()


def _blocks(offer: SubmittedFile, size: int) -> Iterator[bytes]:
    done = 0
    while done < size:
        block = _read(offer, done, min(_BLOCK_BYTES, size - done))
        if not block:
            raise _ChangedError
        done += len(block)
        yield block


def _read(offer: SubmittedFile, offset: int, count: int) -> bytes:
    try:
        return os.pread(offer.descriptor, count, offset)
    except OSError as error:
        offer.remark = f"it cannot be read: {error.strerror}"
        raise _ChangedError from None
