"""Hashes a file a step at a time, so that a large one holds up no commit."""

import hashlib

from .reader import RetryingReader

STEP_BYTES = 1 << 20


class IncrementalDigest:
    def __init__(self, reader: RetryingReader, path: str, size: int) -> None:
        self.path = path
        self._reader = reader
        self._size = size
        self._done = 0
        self._hash = hashlib.sha256()

    def step(self) -> bytes | None:
        """The digest, once it is known; an empty one for a file that is missing or short."""
        count = min(STEP_BYTES, self._size - self._done)
        try:
            data = self._reader.read(self.path, self._done, count)
        except FileNotFoundError:
            return b""
        if len(data) < count:
            return b""
        self._hash.update(data)
        self._done += count
        return self._hash.digest() if self._done == self._size else None
