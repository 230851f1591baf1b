"""Turns the paths of `ferry send` into a list of files, before any is sent."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ferryd.daemon.errors import BadInputError

from .output import warn


class Item(NamedTuple):
    path: Path
    name: str  # that it travels under: its own, after those of its folders from the given one down
    size: int


def gather(paths: list[str]) -> list[Item]:
    try:
        items = [item for path in paths for item in _given(path)]
    except OSError as error:
        raise BadInputError(f"cannot read {error.filename}: {error.strerror}") from None
    if not items:
        raise BadInputError(f"there are no files in {', '.join(paths)}")
    return items


def _given(written: str) -> Iterator[Item]:
    seen = os.stat(written)  # noqa: PTH116 - Path("") would mean the current folder
    path = Path(written)
    name = path.name if path.name not in ("", "..") else path.resolve().name
    if stat.S_ISDIR(seen.st_mode):
        yield from _folder(path, name)
    elif stat.S_ISREG(seen.st_mode):
        yield _item(path, name)
    else:
        raise BadInputError(f"{written} is neither a file nor a folder; save it to a file first")


def _folder(top: Path, top_name: str) -> Iterator[Item]:
    folders = [(top, top_name)]
    while folders:
        folder, prefix = folders.pop()
        below = []
        for path in sorted(folder.iterdir()):
            name = f"{prefix}/{path.name}"
            if path.is_file():
                yield _item(path, name)
            elif path.is_symlink():
                warn(f"warning: skipping {path}: it is a link to something other than a file")
            elif path.is_dir():
                below.append((path, name))
            else:
                warn(f"warning: skipping {path}: it is neither a file nor a folder")
        folders += reversed(below)


def _item(path: Path, name: str) -> Item:
    with path.open("rb") as file:
        return Item(path, name, os.fstat(file.fileno()).st_size)
