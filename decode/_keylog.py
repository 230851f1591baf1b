"""Reads the key logs that nodes write."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_ISREG

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text
from ferryd.daemon.telemetry.keylog import SESSION, WELCOME
from ferryd.protocol.security.session import INDEX_BYTES

MAX_LOG_BYTES = 32_000_000
"""A node's log ends at 10 MB. Three may be joined, or one be saved as UTF-16."""
MAX_PER_INDEX = 16
"""Indexes are random, so a few may meet."""

_SIZES = {SESSION: [INDEX_BYTES, 32], WELCOME: [INDEX_BYTES, 32, 32]}
_CURE = "name the file that a node writes when its own has `key_log`"


class KeyLog:
    """It is read again when it has grown, so that a live capture can follow new sessions."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._secrets: dict[tuple[str, bytes], list[bytes]] = {}
        self._stamp = self._look()
        self._read()

    def find(self, label: str, index: bytes) -> list[bytes]:
        """For each line with this label and index, its other values joined."""
        is_known = (label, index) in self._secrets
        if not is_known and (stamp := self._look()) and stamp != self._stamp:
            self._stamp = stamp
            with suppress(BadInputError):  # what it held before still serves
                self._read()
        return self._secrets.get((label, index), [])

    def _look(self) -> tuple[int, int] | None:
        try:
            found = self._file.stat()
        except OSError:
            return None
        return (found.st_size, found.st_mtime_ns) if S_ISREG(found.st_mode) else None

    def _read(self) -> None:
        secrets: dict[tuple[str, bytes], list[bytes]] = {}
        for label, index, secret in self._parse(read_text(self._file, _CURE, MAX_LOG_BYTES)):
            known = secrets.setdefault((label, index), [])
            if secret not in known and len(known) < MAX_PER_INDEX:
                known.append(secret)
        self._secrets = secrets

    def _parse(self, text: str) -> Iterator[tuple[str, bytes, bytes]]:
        lines, labels = text.split("\n"), set()
        for number, line in enumerate(lines, 1):
            label, *words = line.partition("#")[0].split() or [""]
            labels.add(label)
            if label not in _SIZES:
                continue
            try:
                values = [bytes.fromhex(word) for word in words]
            except ValueError:
                values = []
            if [len(value) for value in values] == _SIZES[label]:
                yield label, values[0], b"".join(values[1:])
            elif number < len(lines):  # the last may be half written
                digits = ", ".join(str(2 * size) for size in _SIZES[label])
                raise BadInputError(
                    f"{self._file}: line {number}: {label} takes values of {digits} hex digits; "
                    "mend or remove that line"
                )
        if any(labels) and labels.isdisjoint(_SIZES):
            raise BadInputError(f"{self._file} is not a key log; {_CURE}")
