"""Turns the paths of a send into a list of files, before any is sent."""

import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError, why_unreadable

STANDARD_INPUT = "-"
"""The path that stands for standard input. A file of that name is written ./-."""


class LocalFile(NamedTuple):
    """One local file that is to be sent."""

    path: Path
    # The file's path in the recipient's inbox. It starts with the name of the file or folder that
    # was given on the command line.
    name: str
    size: int
    is_input: bool = False  # it is a saved copy of standard input

    @property
    def label(self) -> str:
        """What messages call the file."""
        return "standard input" if self.is_input else str(self.path)


class FileSet:
    """The files that some paths name, with folders expanded recursively.

    An unreadable path among those is an error. An unreadable file inside a folder is
    skipped with a warning, and the others are still sent.
    """

    def __init__(
        self, paths: list[str], warn: Callable[[str], None], saved_input: LocalFile | None = None
    ) -> None:
        self._warn = warn
        self._saved_input = saved_input
        self.is_complete = True  # False if anything inside a folder was unreadable
        self._empty_folders: list[Path] = []
        try:
            self.items = [item for path in paths for item in self._expand_path(path)]
        except OSError as error:
            raise BadInputError(f"cannot read {error.filename}: {why_unreadable(error)}") from None
        if not self.items:
            raise BadInputError(f"there are no files in {', '.join(paths)}")
        if empty := self._empty_folders:
            others = f" and {len(empty) - 1:,} more" if len(empty) > 1 else ""
            self._warn(f"warning: empty folders are not carried: {empty[0]}{others}")

    def warn_of_clashes(self) -> None:
        """Warn about files that would have the same name in the recipient's inbox."""
        first: dict[str, LocalFile] = {}
        for item in self.items:
            if (other := first.setdefault(item.name, item)) is not item:
                self._warn(
                    f"warning: {other.label} and {item.label} both travel as {item.name}, so the "
                    "later gets a number in its name; send their folders to keep them apart"
                )

    def _expand_path(self, argument: str) -> Iterator[LocalFile]:
        if argument == STANDARD_INPUT and self._saved_input:
            yield self._saved_input
            return
        status = os.stat(argument)  # noqa: PTH116 - Path("") would mean the current folder
        path = Path(argument)
        name = path.name if path.name not in ("", "..") else path.resolve().name
        if stat.S_ISDIR(status.st_mode):
            yield from self._expand_folder(path, name)
        elif stat.S_ISREG(status.st_mode):
            yield _local_file(path, name)
        else:
            raise BadInputError(
                f"{argument} is neither a file nor a folder; pipe it to `ferry send - --name NAME`"
            )

    def _expand_folder(self, top: Path, top_name: str) -> Iterator[LocalFile]:
        folders = [(top, top_name, sorted(top.iterdir()))]
        while folders:
            folder, prefix, paths = folders.pop()
            if not paths:
                self._empty_folders.append(folder)
            subfolders = []
            for path in paths:
                name = f"{prefix}/{path.name}"
                try:
                    if path.is_file():
                        yield _local_file(path, name)
                    elif path.is_symlink():
                        self._warn(
                            f"warning: skipping {path}: it is a link to something other than a file"
                        )
                    elif path.is_dir():
                        subfolders.append((path, name, sorted(path.iterdir())))
                    else:
                        self._warn(f"warning: skipping {path}: it is neither a file nor a folder")
                except OSError as error:
                    self._warn(f"not sent: {path}: {why_unreadable(error)}")
                    self.is_complete = False
            folders += reversed(subfolders)


def _local_file(path: Path, name: str) -> LocalFile:
    with path.open("rb") as file:
        return LocalFile(path, name, os.fstat(file.fileno()).st_size)
