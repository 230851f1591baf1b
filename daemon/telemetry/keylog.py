"""Writes the key log, with which `ferry decode` decrypts sessions. See docs/decode.md."""

import os
import stat
from pathlib import Path

from ferryd.daemon.common.errors import FerryError
from ferryd.protocol.security.session import Secrets

from .log import log

SESSION = "SESSION"
"""The label of a line that gives a session's key for one direction. The line names the session by
the receiver's session id, which the datagrams carry in their header."""
WELCOME = "WELCOME"
"""The label of a line that gives the key and hash that decrypt a handshake response. The line names
the handshake by the initiator's session id."""
MAX_BYTES = 10_000_000
"""The size at which the key log stops growing, so that a forgotten one cannot fill the disk."""
_OPEN_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
"""Append to the file or create it, without following a symbolic link or blocking on a FIFO."""


def lines(secrets: Secrets) -> str:
    """Return the key log's lines for one completed handshake."""
    reply = f"{secrets.keys.reply_key.hex()} {secrets.keys.reply_hash.hex()}"
    sessions = (f"{SESSION} {i.hex()} {key.hex()}\n" for i, key in secrets.by_index().items())
    return f"{WELCOME} {secrets.initiator.hex()} {reply}\n" + "".join(sessions)


class KeyLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._last_error = ""  # kept so that a repeated write error is logged only once
        try:
            self._descriptor = os.open(path, _OPEN_FLAGS, 0o600)
        except OSError as error:
            raise FerryError(
                f"cannot write the key log {path} ({error.strerror}); set 'key_log' to a file "
                "that the daemon may write, such as one in its 'state_dir'"
            ) from None
        file_stat = os.fstat(self._descriptor)
        if (
            not stat.S_ISREG(file_stat.st_mode)
            or file_stat.st_uid != os.geteuid()
            or file_stat.st_mode & 0o077
        ):
            self.close()
            raise FerryError(
                f"the key log {path} must be a plain file that only the daemon's user can read; "
                "remove it, and it will be made so"
            )

    def close(self) -> None:
        os.close(self._descriptor)

    def write(self, secrets: Secrets) -> None:
        try:
            if os.fstat(self._descriptor).st_size >= MAX_BYTES:
                raise OSError(0, f"it has reached {MAX_BYTES:,} bytes")
            os.write(self._descriptor, lines(secrets).encode())
            self._last_error = ""
        except OSError as error:
            if error.strerror != self._last_error:
                self._last_error = str(error.strerror)
                log.warning("new keys are not logged to %s: %s", self._path, self._last_error)
