"""The files that have a problem of their own, for as long as it lasts. Status names them."""

from collections import Counter
from enum import StrEnum
from math import inf
from typing import NamedTuple

from .disk_api import Disk
from .effects import Effects

MAX_FILES = 1000
"""Past this the oldest is forgotten, until its problem shows again."""
REVIEW_SECONDS = 5.0
"""How often we look whether a file that was set aside is still there."""


class ProblemKind(StrEnum):
    """The values are those of `problems[].kind` in status."""

    HELD = "files_held"
    REFUSED = "files_refused"
    SET_ASIDE = "files_set_aside"
    STUCK = "files_stuck"


class _Problem(NamedTuple):
    kind: ProblemKind
    text: str  # the same for all files with that cause
    subject: str  # which file
    path: str | None  # the problem ends when nothing is there any more


class Problems:
    """It outlasts failed transactions. Files with one cause make one line, in the log too."""

    def __init__(self, disk: Disk, effects: Effects) -> None:
        self._disk = disk
        self._effects = effects
        self._by_key: dict[bytes | str, _Problem] = {}
        self._counts: Counter[tuple[ProblemKind, str]] = Counter()
        self._lines: list[tuple[str, str]] | None = []
        self._review_at = inf

    def add(self, kind: ProblemKind, transfer: bytes, subject: str, text: str) -> None:
        self._put(transfer, _Problem(kind, text, subject, None))

    def set_aside(self, path: str, text: str) -> None:
        """Something lies at that path for a person to look at."""
        self._put(path, _Problem(ProblemKind.SET_ASIDE, text, path, path))
        self._review_at = -inf

    def subject(self, transfer: bytes) -> str | None:
        return problem.subject if (problem := self._by_key.get(transfer)) else None

    def clear(self, key: bytes | str) -> None:
        if problem := self._by_key.pop(key, None):
            self._counts -= Counter([problem[:2]])
            self._lines = None

    def review(self, now: float) -> float:
        """Forget what people have cleared away. Returns when to look again."""
        if now >= self._review_at:
            for path in [problem.path for problem in self._by_key.values() if problem.path]:
                if self._is_gone(path):
                    self.clear(path)
            is_any = any(kind is ProblemKind.SET_ASIDE for kind, _ in self._counts)
            self._review_at = now + REVIEW_SECONDS if is_any else inf
        return self._review_at

    def _is_gone(self, path: str) -> bool:
        try:
            self._disk.size(path)
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False

    def lines(self) -> list[tuple[str, str]]:
        """A kind and a text for each cause."""
        if self._lines is None:
            oldest = {problem[:2]: problem for problem in reversed(self._by_key.values())}
            self._lines = [(str(each.kind), self._line(each)) for each in oldest.values()]
        return self._lines

    def _put(self, key: bytes | str, problem: _Problem) -> None:
        if self._by_key.get(key) == problem:
            return
        is_news = problem[:2] not in self._counts
        self.clear(key)
        if len(self._by_key) >= MAX_FILES:
            self.clear(next(iter(self._by_key)))
        self._by_key[key], self._lines = problem, None
        self._counts[problem[:2]] += 1
        if is_news:
            self._effects.warn(self._line(problem))

    def _line(self, problem: _Problem) -> str:
        others = self._counts[problem[:2]] - 1
        return f"{problem.subject}{f' (and {others:,} more)' * bool(others)} {problem.text}"
