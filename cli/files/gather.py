"""Turns the paths of `ferry send` into a list of files, before any is sent."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ferryd.cli.common.output import warn
from ferryd.daemon.common.errors import BadInputError, why_unreadable


class Item(NamedTuple):
    path: Path
    name: str  # that it travels under: its own, after those of its folders from the given one down
    size: int


class Gathering:
    """A path that was named must be readable. Within a folder, one bad file holds up no other."""

    def __init__(self, paths: list[str]) -> None:
        self.is_complete = True
        self._empty_folders: list[Path] = []
        try:
            self.items = [item for path in paths for item in self._given(path)]
        except OSError as error:
            raise BadInputError(f"cannot read {error.filename}: {why_unreadable(error)}") from None
        if not self.items:
            raise BadInputError(f"there are no files in {', '.join(paths)}")
        if empty := self._empty_folders:
            others = f" and {len(empty) - 1:,} more" if len(empty) > 1 else ""
            warn(f"warning: empty folders are not carried: {empty[0]}{others}")

    def warn_of_clashes(self) -> None:
        first: dict[str, Item] = {}
        for item in self.items:
            if (other := first.setdefault(item.name, item)) is not item:
                warn(
                    f"warning: {other.path} and {item.path} both travel as {item.name}, so the "
                    "later gets a number in its name; send their folders to keep them apart"
                )

    def _given(self, written: str) -> Iterator[Item]:
        seen = os.stat(written)  # noqa: PTH116 - Path("") would mean the current folder
        path = Path(written)
        name = path.name if path.name not in ("", "..") else path.resolve().name
        if stat.S_ISDIR(seen.st_mode):
            yield from self._folder(path, name)
        elif stat.S_ISREG(seen.st_mode):
            yield _item(path, name)
        else:
            raise BadInputError(
                f"{written} is neither a file nor a folder; save it to a file first"
            )

    def _folder(self, top: Path, top_name: str) -> Iterator[Item]:
        folders = [(top, top_name, sorted(top.iterdir()))]
        while folders:
            folder, prefix, paths = folders.pop()
            if not paths:
                self._empty_folders.append(folder)
            below = []
            for path in paths:
                name = f"{prefix}/{path.name}"
                try:
                    if path.is_file():
                        yield _item(path, name)
                    elif path.is_symlink():
                        warn(
                            f"warning: skipping {path}: it is a link to something other than a file"
                        )
                    elif path.is_dir():
                        below.append((path, name, sorted(path.iterdir())))
                    else:
                        warn(f"warning: skipping {path}: it is neither a file nor a folder")
                except OSError as error:
                    warn(f"not sent: {path}: {why_unreadable(error)}")
                    self.is_complete = False
            folders += reversed(below)


def _item(path: Path, name: str) -> Item:
    with path.open("rb") as file:
        return Item(path, name, os.fstat(file.fileno()).st_size)
