"""Turns the compressed files that have arrived back into their originals, a step at a time.

The original is written beside the compressed file, into space that was reserved for the size that
its manifest declares. Nothing that a sender writes can make it longer.
"""

import errno
from hashlib import sha256

from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Cause, TransferId
from ferryd.store.common import error_causes
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.compression import blocks
from ferryd.store.compression.blocks import BLOCK_BYTES, HEADER_BYTES, REQUEST_SECONDS, Steps
from ferryd.store.context import Context

from .partial import PartialFile, original_path_of, path_of

WRITE_SPEED = 30e6
"""The bytes a second that a small board is taken to hash and write."""
SYNC_SECONDS = 0.005
"""What a sync is taken to cost, which bounds the number of small files in one request."""
SYNC_BLOCKS = 8
"""The blocks (7 MB) written between two syncs. One large sync at the end would block the store."""


class Decompression:
    def __init__(self, context: Context) -> None:
        self._disk = context.disk
        self._reader = context.reader
        self._jobs: dict[TransferId, Steps[Cause]] = {}  # at most one small file and one large

    def forget(self, transfer: TransferId) -> None:
        self._jobs.pop(transfer, None)

    def run(self, files: list[tuple[PartialFile, Manifest]]) -> list[tuple[PartialFile, Cause]]:
        """Do one request's share of the work on these complete files. Returns each that has ended,
        with the cause if it has failed. Otherwise its original is verified and synced.

        Files of one block go first, so that they do not wait for a large one.
        """
        self._jobs = {
            f.transfer: self._jobs[f.transfer] for f, _ in files if f.transfer in self._jobs
        }
        budget, ended = REQUEST_SECONDS, []
        for file, manifest in sorted(files, key=self._precedence):
            if budget <= 0:
                break
            steps = self._jobs.setdefault(file.transfer, self._decompress(file, manifest))
            try:
                while budget > 0:
                    budget -= next(steps)
            except StopIteration as end:
                del self._jobs[file.transfer]
                ended.append((file, end.value))
                budget -= SYNC_SECONDS
        if ended:
            self._disk.sync_folder(INCOMING)
        return ended

    def _precedence(self, each: tuple[PartialFile, Manifest]) -> tuple[bool, bool]:
        return each[1].original_bytes > BLOCK_BYTES, each[0].transfer not in self._jobs

    def _decompress(self, file: PartialFile, manifest: Manifest) -> Steps[Cause]:
        try:
            digest = yield from self._write_original(file, manifest.original_bytes)
        except (RejectedError, FileNotFoundError):
            return Cause.CORRUPTED
        except ImportError:
            return Cause.OTHER
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                self._reader.raise_unless_permanent(original_path_of(file.transfer), error)
            return error_causes.cause_of(error)
        self._reader.succeeded(original_path_of(file.transfer))
        return Cause.NONE if manifest.is_digest_of(digest) else Cause.CORRUPTED

    def _write_original(self, file: PartialFile, original_bytes: int) -> Steps[bytes]:
        """Returns the digest of what was written."""
        source, target = path_of(file.transfer), original_path_of(file.transfer)
        digest, offset = sha256(), 0
        for number, size in enumerate(blocks.block_sizes(original_bytes)):
            header = self._reader.read(source, offset, HEADER_BYTES)
            length = blocks.data_bytes(header, size)
            if (offset := offset + HEADER_BYTES + length) > file.size:
                raise RejectedError
            data = self._reader.read(source, offset - length, length)
            original = yield from blocks.decompress(header, data, size)
            digest.update(original)
            self._disk.write(target, [(number * BLOCK_BYTES, original)])
            if number % SYNC_BLOCKS == SYNC_BLOCKS - 1:
                self._disk.sync(target)
            yield size / WRITE_SPEED
        if offset != file.size:
            raise RejectedError
        self._disk.sync(target)
        return digest.digest()
