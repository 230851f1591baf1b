"""Detects outbox files that are still being written: by name, work file or open writer.

A work file, such as `map.zip.part`, is one that a program keeps beside a file while writing it.
"""

import fcntl
import signal
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ferryd.store.linux import mounts

STABLE_SECONDS = 2.0
"""How long a file must stay unchanged to count as finished. FAT's timestamps have steps of 2 s, so
a shorter wait could miss a change."""
NETWORK_STABLE_SECONDS = 10.0
"""How long a file on a network file system must stay unchanged. A writer on another machine shows
only by its changes, so a longer wait tolerates longer pauses, but delays every file."""

_WORK_FILE_SUFFIXES = (
    ".tmp", ".temp", ".part", ".partial",  # many programs; Firefox, yt-dlp, rclone
    ".crdownload", ".download", ".opdownload",  # Chrome, Safari, Opera
    ".!qb", ".!ut", ".bc!", ".!sync",  # qBittorrent, uTorrent, BitComet, Resilio
    ".filepart", ".gstmp",  # WinSCP, gsutil
    ".aria2", ".lftp-pget-status", ".ytdl",  # download progress, kept beside the real file
)  # fmt: skip
"""Suffixes, in lower case, that programs add to the name of a file that they have yet to finish."""
_BACKUP_SUFFIX = "~"
"""The suffix of an editor's backup copy."""
_HIDDEN_PREFIXES = (".", "~$")
"""The prefixes of hidden files (".") and of Microsoft Office's lock files ("~$")."""


def is_temporary(name: str) -> bool:
    """Return whether a name marks a file or folder as hidden, unfinished or a backup."""
    return name.startswith(_HIDDEN_PREFIXES) or name.lower().endswith(
        (*_WORK_FILE_SUFFIXES, _BACKUP_SUFFIX)
    )


class WorkFiles:
    """An index of the work files in one folder. A program may reserve a name such as `map.zip`, and
    write the content to a work file beside it, such as `map.zip.part`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_target: dict[str, str] = {}
        self._by_stem: dict[str, str] = {}
        for name in names:
            if is_temporary(name) and not name.endswith(_BACKUP_SUFFIX):
                self._by_stem[_stem(name)] = name
            if name.lower().endswith(_WORK_FILE_SUFFIXES):
                self._by_target[name.rpartition(".")[0]] = name

    def beside(self, name: str, size: int) -> str | None:
        """Return the name of a file's work file, if any. For an empty file, only the part before
        the first dot must match, since a work file's name may have random letters, as in Firefox's
        `map.Qx3f.zip.part`."""
        return self._by_target.get(name) or (None if size else self._by_stem.get(_stem(name)))


def _stem(name: str) -> str:
    return name.lstrip(".").partition(".")[0]


def stable_seconds(folder: int) -> float:
    """Return how long a file in this open folder must stay unchanged to count as finished."""
    return NETWORK_STABLE_SECONDS if mounts.is_shared(folder) else STABLE_SECONDS


def has_writer(descriptor: int) -> bool:
    """Return whether any process has this file open for writing.

    The kernel grants a read lease (see fcntl(2)) only on a file with no writer. That test fails
    unless we own the file or have CAP_LEASE. Also, NFS and SMB refuse any lease that their server
    has not backed, with the same error as for a writer. In both cases we search /proc instead.
    """
    try:
        # A broken lease raises SIGIO, which would kill the daemon. SIGURG is ignored by default.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        if isinstance(error, BlockingIOError) and not mounts.is_shared(descriptor):
            return True
        return _is_open_for_writing(descriptor)
    return False


def _is_open_for_writing(descriptor: int) -> bool:
    """Search the processes that we may inspect for a writer of this file. The permissions of a link
    in /proc/PID/fd show how the file was opened."""
    path = Path(f"/proc/self/fd/{descriptor}").readlink()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # the process has ended, or is another user's
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.readlink() == path and link.lstat().st_mode & stat.S_IWUSR:
                        return True
    return False
