"""A lab's folder, which holds its nodes' configuration and log, and lets commands find the lab.

The lab's process holds a lock on the folder. An unlocked folder belongs to a lab that has died, and
is removed.
"""

import fcntl
import json
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ferryd.daemon.common.errors import FerryError

from .netns import processes_in

_PREFIX = "ferry-lab-"
"""Starts the name of every lab's folder. The lab's name or a random suffix follows."""
_MARKER = "made-by-ferry-lab"
"""An empty file that marks a folder as a lab's, created once the folder is locked. The clean-up of
dead labs never removes a folder without this file."""
_MANIFEST = "manifest.json"
"""The file that holds the `Manifest` of a background lab."""
LOG = "lab.log"
"""The log file that all of a lab's daemons append to."""


@dataclass(frozen=True, slots=True)
class Manifest:
    """What `ferry lab exec`, `logs` and `down` need to know about a running lab. The field names
    are JSON keys."""

    pid: int  # the lab's process id
    # The file descriptor, in the lab's process, of each node's namespace, by node name.
    namespaces: dict[str, int]
    inodes: list[int] = field(default_factory=list)  # the namespaces' inode numbers

    def write(self, folder: Path) -> None:
        draft = folder / f"{_MANIFEST}.new"
        draft.write_text(json.dumps(asdict(self)))
        draft.rename(folder / _MANIFEST)


def parent() -> Path:
    """The folder that holds the labs' folders.

    The default depends on whether we are root. It is saved in $FERRY_LAB_DIR on the first call,
    because in a user namespace every user appears to be root.
    """
    if not os.environ.get("FERRY_LAB_DIR"):
        os.environ["FERRY_LAB_DIR"] = "/run" if os.geteuid() == 0 else str(_private_folder())
    return Path(os.environ["FERRY_LAB_DIR"]).absolute()


def _private_folder() -> Path:
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    if os.access(runtime, os.W_OK):
        return Path(runtime)
    folder = Path(tempfile.gettempdir(), f"ferry-{os.geteuid()}")
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    if folder.is_symlink() or folder.stat().st_uid != os.geteuid():
        raise FerryError(f"{folder} is another user's; set FERRY_LAB_DIR to a folder of your own")
    return folder


def named_folder(name: str) -> Path:
    """The folder of a lab that `lab up` starts."""
    return parent() / f"{_PREFIX}{name}"


def node_file(folder: Path, node: str) -> Path:
    return folder / f"{node}.toml"


def serial_port(folder: Path, node: int, interface: str) -> Path:
    """The path of a node's port on a serial line. `node` is the node's number."""
    return folder / f"{node}.{interface}"


@contextmanager
def _lock(folder: Path, mode: int) -> Iterator[bool]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            yield False
        else:
            yield True
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Whether a running lab holds the lock on this folder."""
    try:
        with _lock(folder, fcntl.LOCK_SH) as is_free:
            return not is_free
    except FileNotFoundError:
        return False
    except PermissionError:
        raise FerryError(f"no permission to use {folder}; run as root, with sudo") from None


def clear_dead_labs() -> None:
    for marker in parent().glob(f"{_PREFIX}*/{_MARKER}"):
        with suppress(OSError), _lock(marker.parent, fcntl.LOCK_SH) as is_free:
            if is_free:
                _kill_leftovers(marker.parent)
                shutil.rmtree(marker.parent)


def _kill_leftovers(folder: Path) -> None:
    """Kill the processes that `ferry lab exec` started, which outlive a lab that was killed.

    Namespace inode numbers are reused, so a process is killed only if its $FERRYD_CONFIG also
    points into the lab's folder.
    """
    with suppress(FileNotFoundError):
        for process in processes_in(_manifest(folder).inodes):
            with suppress(OSError):
                if os.fsencode(f"FERRYD_CONFIG={folder}/") in (process / "environ").read_bytes():
                    os.kill(int(process.name), signal.SIGKILL)


def _manifest(folder: Path) -> Manifest:
    return Manifest(**json.loads((folder / _MANIFEST).read_text()))


@contextmanager
def claim(name: str | None) -> Iterator[Path]:
    """Create and lock the folder of a new lab, and remove it when the lab ends."""
    clear_dead_labs()
    try:
        with suppress(FileExistsError):
            parent().mkdir(parents=True)
        if name:
            folder = named_folder(name)
            folder.mkdir(mode=0o700)
        else:
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent()))
    except FileExistsError:
        raise FerryError(
            f"a lab is already up, in {folder}; end it with `ferry lab down --lab {name}`, "
            "or name another with --lab"
        ) from None
    except OSError as error:
        raise FerryError(
            f"cannot make a folder in {parent()} ({error.strerror}); set FERRY_LAB_DIR to another"
        ) from None
    with _lock(folder, fcntl.LOCK_EX):
        try:
            (folder / _MARKER).touch()
            yield folder
        finally:
            shutil.rmtree(folder)


def read_manifest(name: str) -> Manifest:
    folder = named_folder(name)
    with suppress(FileNotFoundError):
        if is_locked(folder):
            return _manifest(folder)
    raise FerryError(hint_at_other_labs(name) or "no lab is up; start one with `ferry lab up demo`")


def hint_at_other_labs(name: str) -> str | None:
    """A hint that lists the running labs, for a user who gave a wrong name. None if none runs."""
    folders = (manifest.parent for manifest in parent().glob(f"{_PREFIX}*/{_MANIFEST}"))
    names = ", ".join(
        sorted(each.name.removeprefix(_PREFIX) for each in folders if is_locked(each))
    )
    return f"no lab is called '{name}'; with --lab, name one of: {names}" if names else None
