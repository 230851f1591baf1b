"""The key log, with which `ferry decode` reads sessions. docs/decode.md gives its format."""

import os
import stat
from pathlib import Path

from ferryd.daemon.common.errors import FerryError
from ferryd.protocol.security.session import Secrets

from .log import log

SESSION, WELCOME = "SESSION", "WELCOME"
"""The labels of its lines."""
MAX_BYTES = 10_000_000
_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK


def lines(secrets: Secrets) -> str:
    reply = f"{secrets.keys.reply_key.hex()} {secrets.keys.reply_hash.hex()}"
    sessions = (f"{SESSION} {i.hex()} {key.hex()}\n" for i, key in secrets.by_index().items())
    return f"{WELCOME} {secrets.initiator.hex()} {reply}\n" + "".join(sessions)


class KeyLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._trouble = ""
        try:
            self._descriptor = os.open(path, _FLAGS, 0o600)
        except OSError as error:
            raise FerryError(
                f"cannot write the key log {path} ({error.strerror}); set 'key_log' to a file "
                "that the daemon may write, such as one in its 'state_dir'"
            ) from None
        seen = os.fstat(self._descriptor)
        if not stat.S_ISREG(seen.st_mode) or seen.st_uid != os.geteuid() or seen.st_mode & 0o077:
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
            self._trouble = ""
        except OSError as error:
            if error.strerror != self._trouble:
                self._trouble = str(error.strerror)
                log.warning("new keys are not logged to %s: %s", self._path, self._trouble)
