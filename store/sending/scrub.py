"""The scrub of the sender's copies: hashes each in the background, to find corruption early."""

from typing import NamedTuple

from ferryd.protocol.wire.parcel import TransferId
from ferryd.store.common.digest import IncrementalDigest
from ferryd.store.common.reader import RetryingReader

from .spool import Label


class Finding(NamedTuple):
    is_intact: bool
    was_reported_lost: bool  # so the copy is needed for resending


class CopyScrub:
    def __init__(self, reader: RetryingReader) -> None:
        self._reader = reader
        self._waiting: dict[TransferId, bool] = {}  # whether chunks of each were reported lost
        self._hasher: IncrementalDigest | None = None

    def add(self, transfer: TransferId, *, was_reported_lost: bool) -> None:
        self._waiting[transfer] = was_reported_lost

    def discard(self, transfer: TransferId) -> None:
        self._waiting.pop(transfer, None)

    def first(self) -> TransferId | None:
        return next(iter(self._waiting), None)

    def step(self, transfer: TransferId, label: Label | None) -> Finding | None:
        """Hash the next part of a copy. Returns None until all of it has been checked."""
        digest = b""
        if label:
            if self._hasher is None or self._hasher.path != label.content_path:
                self._hasher = IncrementalDigest(self._reader, label.content_path, label.size)
            if (found := self._hasher.step()) is None:
                return None
            digest = found
        self._hasher = None
        is_intact = bool(label and label.manifest.is_digest_of(digest))
        return Finding(is_intact, self._waiting.pop(transfer))
