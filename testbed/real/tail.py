"""Follows a growing file, line by line."""

import os
from pathlib import Path


class Tail:
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._unfinished = b""  # a last line that has no newline yet

    def lines(self) -> list[str]:
        """The whole lines written since the last call."""
        if os.fstat(self._file.fileno()).st_size < self._file.tell():  # the file was truncated
            self._file.seek(0)
        *lines, self._unfinished = (self._unfinished + self._file.read()).split(b"\n")
        return [line.decode(errors="replace") for line in lines]

    def close(self) -> None:
        self._file.close()
