"""`ferry send -`: saves standard input in an unnamed file.

The daemon takes only regular files: it reserves their room first, and may read them more than once.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ferryd.cli.common.client import Daemon
from ferryd.client._file_set import STANDARD_INPUT, LocalFile
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.units import format_size

DEFAULT_FOLDER = "/var/tmp"
"""Where the input is saved unless $TMPDIR is set. On a small board, /tmp is often in memory."""
_BLOCK_BYTES = 1 << 20
"""The size of each read. Larger reads need fewer system calls, but more memory."""


@contextmanager
def saved_input(node: Daemon, paths: list[str], name: str | None) -> Iterator[LocalFile | None]:
    """Yield standard input as a file called `name`, or None if `paths` does not include it."""
    if STANDARD_INPUT not in paths:
        if name is not None:
            raise BadInputError("--name names standard input, so it needs the path -")
        yield None
        return
    if paths.count(STANDARD_INPUT) > 1:
        raise BadInputError("standard input can be read only once; give - once")
    if name is None or name.rpartition("/")[2].strip() in ("", ".", ".."):
        raise BadInputError("standard input needs a file's name, such as --name readings.csv")
    if ".." in name.split("/"):
        raise BadInputError("--name is a path inside the recipient's inbox, so it cannot have ..")
    if sys.stdin is None:
        raise BadInputError("standard input is closed")
    store = node.client().status()["store"]
    if not store["quota"]:
        raise FerryError(store["trouble"])
    folder = os.environ.get("TMPDIR") or (
        DEFAULT_FOLDER if os.access(DEFAULT_FOLDER, os.W_OK) else None
    )
    with ExitStack() as stack:
        try:
            file = stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))
            size = _copy_input(file.fileno(), store["quota"])
            os.umask(umask := os.umask(0))
            os.fchmod(file.fileno(), 0o666 & ~umask)  # as a shell's redirection would make it
        except OSError as error:
            raise FerryError(
                f"cannot save standard input in {folder or 'a temporary folder'} "
                f"({error.strerror}); set TMPDIR to a folder with room for it"
            ) from None
        yield LocalFile(Path(f"/proc/self/fd/{file.fileno()}"), name, size, is_input=True)


def _copy_input(descriptor: int, quota: int) -> int:
    """Copy standard input, and return its size. Endless input must not fill the disk."""
    size = 0
    with open(descriptor, "wb", closefd=False) as file:
        while block := read_input():
            if (size := size + len(block)) > quota:
                raise FerryError(
                    f"standard input is larger than the store's quota of {format_size(quota)}; "
                    "raise 'quota' under [store]"
                )
            file.write(block)
    return size


def read_input() -> bytes:
    try:
        return os.read(sys.stdin.fileno(), _BLOCK_BYTES)
    except OSError as error:
        raise BadInputError(f"cannot read standard input: {error.strerror}") from None
