"""Tells whether a file in the outbox is still being written: by its name, its folder, its use."""

import fcntl
import signal
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ferryd.store.linux import mounts

REST_SECONDS = 2.0
"""A finished file has not changed for this long. FAT keeps times in steps of as much."""
SHARED_REST_SECONDS = 10.0
"""The same on a network file system, where only its changes give away another machine's writer."""

_WORK_FILES = (
    ".tmp", ".temp", ".part", ".partial",  # many programs; Firefox, yt-dlp, rclone
    ".crdownload", ".download", ".opdownload",  # Chrome, Safari, Opera
    ".!qb", ".!ut", ".bc!", ".!sync",  # qBittorrent, uTorrent, BitComet, Resilio
    ".filepart", ".gstmp",  # WinSCP, gsutil
    ".aria2", ".lftp-pget-status", ".ytdl",  # these hold the progress of the file beside them
)  # fmt: skip
"""Programs add these to the name of a file that they have yet to finish."""
_BACKUP = "~"
_HIDDEN = (".", "~$")  # the second is Microsoft Office's lock


def is_temporary(name: str) -> bool:
    return name.startswith(_HIDDEN) or name.lower().endswith((*_WORK_FILES, _BACKUP))


class WorkFiles:
    """Those in one folder. A program may reserve a name, and write the content beside it."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_target: dict[str, str] = {}
        self._by_stem: dict[str, str] = {}
        for name in names:
            if is_temporary(name) and not name.endswith(_BACKUP):
                self._by_stem[_stem(name)] = name
            if name.lower().endswith(_WORK_FILES):
                self._by_target[name.rpartition(".")[0]] = name

    def beside(self, name: str, size: int) -> str | None:
        """The work file of that file. An empty one's may have random letters in its name, as
        Firefox's `map.Qx3f.zip.part` has."""
        return self._by_target.get(name) or (None if size else self._by_stem.get(_stem(name)))


def _stem(name: str) -> str:
    return name.lstrip(".").partition(".")[0]


def rest_seconds(folder: int) -> float:
    return SHARED_REST_SECONDS if mounts.is_shared(folder) else REST_SECONDS


def has_writer(descriptor: int) -> bool:
    """The kernel grants a read lease only on a file that nobody has open for writing.

    It does not tell those who neither own the file nor have CAP_LEASE. And NFS and SMB refuse any
    lease that their server has not backed, with the same error as for a writer.
    """
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # unlike SIGIO, it would not kill us
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        if isinstance(error, BlockingIOError) and not mounts.is_shared(descriptor):
            return True
        return _is_open_for_writing(descriptor)
    return False


def _is_open_for_writing(descriptor: int) -> bool:
    """By a process that we may look into. A link in /proc/PID/fd has the mode of its opening."""
    path = Path(f"/proc/self/fd/{descriptor}").readlink()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended, or is another user's
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.readlink() == path and link.lstat().st_mode & stat.S_IWUSR:
                        return True
    return False
