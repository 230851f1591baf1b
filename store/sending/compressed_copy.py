"""Writes the compressed form of an outgoing file beside its copy, a step at a time."""

from collections.abc import Callable

from ferryd.store.common.disk_api import Disk
from ferryd.store.compression import blocks
from ferryd.store.compression.blocks import Steps
from ferryd.store.compression.effort import FILE_SECONDS, Effort, is_worth_sending
from ferryd.store.compression.methods import Codec, Method

from . import spool
from .deferred import DeferredFile

CONTEST_BLOCKS = 16
"""All the thorough methods are tried on one block in this many. The blocks between use the last
winner, which takes a third of the time or less."""
SYNC_BYTES = 4 << 20
"""The bytes written between two syncs. One large sync at the end would block the store."""


class CompressedCopy:
    """A compressed copy in the making. No record names it yet, so after a crash it is removed."""

    def __init__(
        self,
        disk: Disk,
        file: DeferredFile,
        choose_effort: Callable[[int], Effort],
        claim: Callable[[int], bool],
    ) -> None:
        """`choose_effort` is asked before each block, given the bytes compressed thoroughly so far.
        `claim` is asked for the space for each block, and says whether there is any."""
        self.size = 0  # the bytes written, and claimed
        self.read_bytes = 0  # how much of the original they hold
        self.is_in_block = False  # a codec is at work, and holds its memory
        self.is_usable: bool | None = None  # None until the work has ended
        self._disk = disk
        self._file = file
        self._original_bytes = file.size
        self._choose_effort = choose_effort
        self._claim = claim
        self._thorough_blocks = 0
        self._winner: Method | None = None
        self._steps = self._write()

    def step(self) -> float:
        """Do a little more. Returns the estimated seconds that it takes on a small board."""
        try:
            return next(self._steps)
        except StopIteration as end:
            self.is_usable = end.value
        except OSError:  # the file can still go as it is
            self.is_usable = False
        return FILE_SECONDS

    def close(self) -> None:
        """Abandon the work, and free the codec's memory at once."""
        self._steps.close()

    def _write(self) -> Steps[bool]:
        path, synced = spool.compressed_path_of(self._file.transfer), 0
        self._disk.remove(path)
        for size in blocks.block_sizes(self._original_bytes):
            if self.size:
                yield 0.0  # between blocks, another file may take its turn
            self.is_in_block = True
            original = self._disk.read(self._file.content_path, self.read_bytes, size)
            if len(original) < size:
                return False
            block = yield from self._compress(original)
            is_smaller = is_worth_sending(self.size + len(block), self._original_bytes)
            if not (is_smaller and self._claim(len(block))):
                return False
            self.size += len(block)
            self._disk.write(path, [(self.size - len(block), block)])
            self.read_bytes, self.is_in_block = self.read_bytes + size, False
            del original, block  # a file that waits for its turn holds no data
            if self.size >= synced + SYNC_BYTES or self.read_bytes == self._original_bytes:
                self._disk.sync(path)
                synced = self.size
        return True

    def _compress(self, original: bytes) -> Steps[bytes]:
        if self._choose_effort(self._thorough_blocks * blocks.BLOCK_BYTES) is not Effort.THOROUGH:
            return (yield from blocks.compress(original, blocks.FAST)).encode()
        winner = self._winner if self._thorough_blocks % CONTEST_BLOCKS else None
        block = yield from blocks.compress(original, [winner] if winner else blocks.THOROUGH)
        if winner and winner.by_columns and block.method.codec is Codec.STORED:  # a table has ended
            block = yield from blocks.compress(original, blocks.THOROUGH)
        self._thorough_blocks += 1
        self._winner = None if block.method.codec is Codec.STORED else block.method
        return block.encode()
