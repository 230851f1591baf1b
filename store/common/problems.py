"""Tracks the problems of individual files while they last, for status and the log.

A set-aside file is one that the store has left on disk for the user to inspect and remove.
"""

from collections import Counter
from enum import StrEnum
from math import inf
from typing import NamedTuple

from .disk_api import Disk
from .effects import Effects

MAX_PROBLEM_FILES = 1000
"""Files whose problems are tracked, which bounds the memory used. Beyond this the oldest file is
forgotten until its problem recurs."""
REVIEW_SECONDS = 5.0
"""How often to check whether the user has removed a set-aside file. Each check costs one stat() for
each such file, and until then status still lists the file."""


class ProblemKind(StrEnum):
    """What is wrong with a file. The values appear as `problems[].kind` in the status JSON."""

    HELD = "files_held"  # at the sender: the receiver cannot store or deliver the file
    REFUSED = "files_refused"  # at the receiver: this node cannot store the file
    MAILBOX_FULL = "mailbox_full"  # at the receiver: mail waits for room in the mailbox
    SET_ASIDE = "files_set_aside"  # the file is left on disk for the user to inspect
    STUCK = "files_stuck"  # the file has arrived, but cannot be moved into the inbox


class _Problem(NamedTuple):
    kind: ProblemKind
    text: str  # identical for all files that share a cause
    subject: str  # the words that name the file in a message
    path: str | None  # where a set-aside file is; removing the file ends the problem

    @property
    def cause(self) -> tuple[ProblemKind, str]:
        return self.kind, self.text


class Problems:
    """The current problems. They outlive failed transactions. Files that share a cause share one
    line, in status and in the log."""

    def __init__(self, disk: Disk, effects: Effects) -> None:
        self._disk = disk
        self._effects = effects
        self._by_key: dict[bytes | str, _Problem] = {}  # by transfer id or path, oldest first
        self._counts: Counter[tuple[ProblemKind, str]] = Counter()  # file count by cause
        self._lines: list[tuple[str, str]] | None = []  # cache for `lines`; None when stale
        self._review_at = inf

    def add(self, kind: ProblemKind, transfer: bytes, subject: str, text: str) -> None:
        self._record(transfer, _Problem(kind, text, subject, None))

    def set_aside(self, path: str, text: str) -> None:
        """Report a file that the user should inspect. The problem ends when the file is gone."""
        self._record(path, _Problem(ProblemKind.SET_ASIDE, text, path, path))
        self._review_at = -inf

    def subject(self, transfer: bytes) -> str | None:
        """Return the words that name the file in its current problem, if it has one."""
        return problem.subject if (problem := self._by_key.get(transfer)) else None

    def clear(self, key: bytes | str) -> None:
        if problem := self._by_key.pop(key, None):
            self._counts -= Counter([problem.cause])
            self._lines = None

    def review(self, now: float) -> float:
        """Forget the set-aside files that the user has removed. Returns when to check again."""
        if now >= self._review_at:
            for path in [problem.path for problem in self._by_key.values() if problem.path]:
                if self._is_gone(path):
                    self.clear(path)
            has_set_aside = any(kind is ProblemKind.SET_ASIDE for kind, _ in self._counts)
            self._review_at = now + REVIEW_SECONDS if has_set_aside else inf
        return self._review_at

    def _is_gone(self, path: str) -> bool:
        try:
            self._disk.size(path)
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False

    def lines(self) -> list[tuple[str, str]]:
        """Return a problem kind and a status line for each distinct cause. Each line names the file
        that has had that problem for longest."""
        if self._lines is None:
            oldest = {problem.cause: problem for problem in reversed(self._by_key.values())}
            self._lines = [(str(each.kind), self._line(each)) for each in oldest.values()]
        return self._lines

    def _record(self, key: bytes | str, problem: _Problem) -> None:
        if self._by_key.get(key) == problem:
            return
        is_new_cause = problem.cause not in self._counts
        self.clear(key)
        if len(self._by_key) >= MAX_PROBLEM_FILES:
            self.clear(next(iter(self._by_key)))
        self._by_key[key], self._lines = problem, None
        self._counts[problem.cause] += 1
        if is_new_cause:
            self._effects.warn(self._line(problem))

    def _line(self, problem: _Problem) -> str:
        others = self._counts[problem.cause] - 1
        return f"{problem.subject}{f' (and {others:,} more)' * bool(others)} {problem.text}"
