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
"""The size of the largest key log that is read. A node stops logging at 10 MB, so this allows for
three concatenated logs, or for one that was saved as UTF-16."""
MAX_PER_INDEX = 16
"""The most secrets kept for one session index. Indexes are random, so a few sessions may share one;
the limit bounds the trial decryptions of a datagram."""

_VALUE_BYTES = {SESSION: [INDEX_BYTES, 32], WELCOME: [INDEX_BYTES, 32, 32]}
"""For each label of a key log's line, the size in bytes of each value that follows it."""
_ADVICE = "name the file that a node writes when its own has `key_log`"
"""The advice that is added to an error about the key log's file."""


class KeyLog:
    """A file of session keys. It is read again when it has changed and a look-up fails, so that a
    live capture can follow new sessions."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._secrets: dict[tuple[str, bytes], list[bytes]] = {}
        self._stamp = self._file_stamp()  # the file's size and mtime when last read
        self._read()

    def find(self, label: str, index: bytes) -> list[bytes]:
        """Return the secret of each line with this label and session index. A secret is the line's
        remaining values, concatenated."""
        is_known = (label, index) in self._secrets
        if not is_known and (stamp := self._file_stamp()) and stamp != self._stamp:
            self._stamp = stamp
            with suppress(BadInputError):  # on an error, keep the secrets that were read before
                self._read()
        return self._secrets.get((label, index), [])

    def _file_stamp(self) -> tuple[int, int] | None:
        try:
            found = self._file.stat()
        except OSError:
            return None
        return (found.st_size, found.st_mtime_ns) if S_ISREG(found.st_mode) else None

    def _read(self) -> None:
        secrets: dict[tuple[str, bytes], list[bytes]] = {}
        for label, index, secret in self._parse(read_text(self._file, _ADVICE, MAX_LOG_BYTES)):
            known = secrets.setdefault((label, index), [])
            if secret not in known and len(known) < MAX_PER_INDEX:
                known.append(secret)
        self._secrets = secrets

    def _parse(self, text: str) -> Iterator[tuple[str, bytes, bytes]]:
        lines, labels = text.split("\n"), set()
        for number, line in enumerate(lines, 1):
            label, *words = line.partition("#")[0].split() or [""]
            labels.add(label)
            if label not in _VALUE_BYTES:
                continue
            try:
                values = [bytes.fromhex(word) for word in words]
            except ValueError:
                values = []
            if [len(value) for value in values] == _VALUE_BYTES[label]:
                yield label, values[0], b"".join(values[1:])
            elif number < len(lines):  # the last line may be half written
                digits = ", ".join(str(2 * size) for size in _VALUE_BYTES[label])
                raise BadInputError(
                    f"{self._file}: line {number}: {label} takes values of {digits} hex digits; "
                    "mend or remove that line"
                )
        if any(labels) and labels.isdisjoint(_VALUE_BYTES):
            raise BadInputError(f"{self._file} is not a key log; {_ADVICE}")
