"""Reads and writes the file of the pre-shared network key: 32 random bytes, as a line of base64."""

import base64
import os
import shlex
from contextlib import suppress
from pathlib import Path

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.textfile import read_text
from ferryd.protocol.common.settings import KEY_BYTES


class IsCredentialError(BadInputError):
    """The file holds a credential, where a shared key was expected."""


def encode(key: bytes) -> bytes:
    return base64.b64encode(key) + b"\n"


def write_new_key(path: Path) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise FerryError(
            f"{path} already exists, and a key is never overwritten; choose another name"
        ) from None
    except OSError as error:
        raise FerryError(f"cannot create {path}: {error.strerror}") from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            os.fchmod(descriptor, 0o600)  # the umask may have cleared some of these bits
            file.write(encode(os.urandom(KEY_BYTES)))
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise FerryError(f"cannot write {path}: {error.strerror}") from None


def read_key(path: Path) -> bytes:
    remedy = f"copy it from another node, or make one with `ferry keygen {shlex.quote(str(path))}`"
    if systemd.folder("RUNTIME") and os.path.lexists(path) and not os.access(path, os.R_OK):
        raise BadInputError(
            f"the service may not read {path}; keep it in /etc/ferryd, under a name that ends in "
            ".key, and it is given to the service's user"
        )
    encoded = "".join(read_text(path, remedy).split())
    try:
        key = base64.b64decode(encoded, validate=True)
    except ValueError:
        key = b""
    if "secret:" in encoded.lower():
        raise IsCredentialError(
            f"{path} is a credential; name it as 'credential', not as a shared key"
        )
    if len(key) != KEY_BYTES:
        raise BadInputError(
            f"{path} is not a network key (44 characters of base64); name the file that "
            "`ferry keygen` wrote, or copy it again from another node"
        )
    return key


def is_exposed(path: Path) -> bool:
    """Return whether the file's mode lets every user read it."""
    with suppress(OSError):
        return bool(path.stat().st_mode & 0o004)
    return False
