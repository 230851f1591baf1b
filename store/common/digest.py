"""Computes a file's SHA-256 in steps, so that a large file does not delay commits."""

import hashlib

from .reader import RetryingReader

STEP_BYTES = 1 << 20
"""Bytes read and hashed in one step. Larger steps use more memory and delay other work longer."""


class IncrementalDigest:
    def __init__(self, reader: RetryingReader, path: str, size: int) -> None:
        self.path = path
        self._reader = reader
        self._size = size
        self._hashed_bytes = 0
        self._hash = hashlib.sha256()

    def step(self) -> bytes | None:
        """Hash up to STEP_BYTES more of the file. Returns None until the end of the file, and then
        the digest. Returns b"" if the file is missing or too short."""
        count = min(STEP_BYTES, self._size - self._hashed_bytes)
        try:
            data = self._reader.read(self.path, self._hashed_bytes, count)
        except FileNotFoundError:
            return b""
        if len(data) < count:
            return b""
        self._hash.update(data)
        self._hashed_bytes += count
        return self._hash.digest() if self._hashed_bytes == self._size else None
