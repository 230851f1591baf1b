"""A lab's folder: its node files and log, and the means for other commands to find it.

The lab's process holds a lock on the folder. One that nobody holds is a dead lab's, and is cleared.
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

from .netns import inhabitants

_PREFIX = "ferry-lab-"
_MARKER = "made-by-ferry-lab"  # written under the lock; nothing without it is ever removed
_MANIFEST = "manifest.json"
LOG = "lab.log"


@dataclass(frozen=True, slots=True)
class Manifest:
    """What a running lab tells `exec`, `logs` and `down`."""

    pid: int
    namespaces: dict[str, int]  # for each node, a descriptor in that process
    inodes: list[int] = field(default_factory=list)  # of those namespaces

    def write(self, folder: Path) -> None:
        draft = folder / f"{_MANIFEST}.new"
        draft.write_text(json.dumps(asdict(self)))
        draft.rename(folder / _MANIFEST)


def parent() -> Path:
    """It is noted in the environment, since in a user namespace we shall seem to be root."""
    if not os.environ.get("FERRY_LAB_DIR"):
        os.environ["FERRY_LAB_DIR"] = "/run" if os.geteuid() == 0 else str(_users_own_folder())
    return Path(os.environ["FERRY_LAB_DIR"]).absolute()


def _users_own_folder() -> Path:
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    if os.access(runtime, os.W_OK):
        return Path(runtime)
    folder = Path(tempfile.gettempdir(), f"ferry-{os.geteuid()}")
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    if folder.is_symlink() or folder.stat().st_uid != os.geteuid():
        raise FerryError(f"{folder} is another user's; set FERRY_LAB_DIR to a folder of your own")
    return folder


def standing_folder(name: str) -> Path:
    """The folder of a lab that `lab up` starts."""
    return parent() / f"{_PREFIX}{name}"


def node_file(folder: Path, node: str) -> Path:
    return folder / f"{node}.toml"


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


def is_held(folder: Path) -> bool:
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
                _end_guests(marker.parent)
                shutil.rmtree(marker.parent)


def _end_guests(folder: Path) -> None:
    """What `exec` started outlives a lab that is killed. The number of a namespace is used again,
    so a process must bear the lab's mark in its environment too."""
    with suppress(FileNotFoundError):
        for process in inhabitants(_manifest(folder).inodes):
            with suppress(OSError):
                if os.fsencode(f"FERRYD_CONFIG={folder}/") in (process / "environ").read_bytes():
                    os.kill(int(process.name), signal.SIGKILL)


def _manifest(folder: Path) -> Manifest:
    return Manifest(**json.loads((folder / _MANIFEST).read_text()))


@contextmanager
def claim(name: str | None) -> Iterator[Path]:
    """A folder for a new lab, which is removed when the lab ends."""
    clear_dead_labs()
    try:
        with suppress(FileExistsError):
            parent().mkdir(parents=True)
        if name:
            folder = standing_folder(name)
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
    folder = standing_folder(name)
    with suppress(FileNotFoundError):
        if is_held(folder):
            return _manifest(folder)
    raise FerryError(others_than(name) or "no lab is up; start one with `ferry lab up demo`")


def others_than(name: str) -> str | None:
    """What to tell someone who may have meant another lab."""
    folders = (manifest.parent for manifest in parent().glob(f"{_PREFIX}*/{_MANIFEST}"))
    names = ", ".join(sorted(each.name.removeprefix(_PREFIX) for each in folders if is_held(each)))
    return f"no lab is called '{name}'; with --lab, name one of: {names}" if names else None
