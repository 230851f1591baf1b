"""A lab's folder: its node files and log, and the means for other commands to find it.

The lab's process holds a lock on the folder. One that nobody holds is a dead lab's, and is cleared.
"""

import fcntl
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ferryd.daemon.errors import FerryError

_PREFIX = "ferry-lab-"
_MARKER = "made-by-ferry-lab"  # written under the lock; nothing without it is ever removed
_MANIFEST = "manifest.json"
LOG = "lab.log"
LOG_LINE = re.compile(r"\d\S+ \S+ (?P<level>[A-Z]+) +(?P<node>\S+): (?P<text>.*)")
"""What a daemon logs. Anything else in the file is an error that one printed."""


@dataclass(frozen=True, slots=True)
class Manifest:
    """What a running lab tells `exec`, `logs` and `down`."""

    pid: int
    namespaces: dict[str, int]  # for each node, a descriptor in that process

    def write(self, folder: Path) -> None:
        draft = folder / f"{_MANIFEST}.new"
        draft.write_text(json.dumps(asdict(self)))
        draft.rename(folder / _MANIFEST)


def _parent() -> Path:
    return Path(os.environ.get("FERRY_LAB_DIR") or "/run").absolute()


def standing_folder() -> Path:
    """The folder of the lab that `lab up` starts."""
    return _parent() / f"{_PREFIX}up"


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
    for marker in _parent().glob(f"{_PREFIX}*/{_MARKER}"):
        with suppress(OSError), _lock(marker.parent, fcntl.LOCK_SH) as is_free:
            if is_free:
                shutil.rmtree(marker.parent)


@contextmanager
def claim(*, standing: bool) -> Iterator[Path]:
    """A folder for a new lab, which is removed when the lab ends."""
    clear_dead_labs()
    try:
        with suppress(FileExistsError):
            _parent().mkdir(parents=True)
        if standing:
            folder = standing_folder()
            folder.mkdir(mode=0o700)
        else:
            folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_parent()))
    except FileExistsError:
        raise FerryError(
            f"a lab is already up, in {folder}; end it with `ferry lab down`"
        ) from None
    except OSError as error:
        raise FerryError(
            f"cannot make a folder in {_parent()} ({error.strerror}); set FERRY_LAB_DIR to another"
        ) from None
    with _lock(folder, fcntl.LOCK_EX):
        try:
            (folder / _MARKER).touch()
            yield folder
        finally:
            shutil.rmtree(folder)


def read_manifest() -> Manifest:
    folder = standing_folder()
    with suppress(FileNotFoundError):
        if is_held(folder):
            return Manifest(**json.loads((folder / _MANIFEST).read_text()))
    raise FerryError("no lab is up; start one with `ferry lab up demo`")
