"""A plan: one update, or several that only add data, as the replica applies them in one go.

A file is copied each time that it changes, so that no reader sees it half written. Without merging,
a bus that brings a week of hourly appends would have a large log copied 168 times.
"""

from dataclasses import replace
from typing import NamedTuple

from ferryd.sync.formats.entry import Entry
from ferryd.sync.formats.update import MAX_CHANGES, Action, Change, Update, UpdateFile, whole_copy

from .index import ReplicaIndex


class Step(NamedTuple):
    change: Change
    # The update that holds the bytes of each piece; for those of the base, any.
    files: tuple[UpdateFile, ...]


class Plan:
    def __init__(self, update: Update, file: UpdateFile) -> None:
        self.first_stamp = update.stamp
        self.update = replace(update, changes=[])  # the last of the updates, without its changes
        self.restarts = update.restarts
        self.steps = {c.entry.path: Step(c, (file,) * len(c.pieces)) for c in update.changes}

    def merge(self, update: Update, file: UpdateFile, index: ReplicaIndex) -> bool:
        """Add the next update, if both only add data. Returns whether it did."""
        last = self.update
        if (
            (update.source, update.folder) != (last.source, last.folder)
            or not index.stamp < self.first_stamp <= last.stamp < update.stamp
            or update.restarts
            or len(self.steps) + len(update.changes) > MAX_CHANGES
            or not all(_only_adds(s.change, _entry(index, s.change)) for s in self.steps.values())
            or not all(_only_adds(change, self._before(change, index)) for change in update.changes)
        ):
            return False
        for change in update.changes:
            step = Step(change, (file,) * len(change.pieces))
            if (earlier := self.steps.get(change.entry.path)) and change.base:
                pieces = earlier.change.pieces + change.pieces[1:]
                merged = change._replace(base=earlier.change.base, pieces=pieces)
                step = Step(merged, earlier.files + step.files[1:])
            self.steps[change.entry.path] = step
        self.update = replace(update, changes=[])
        return True

    def _before(self, change: Change, index: ReplicaIndex) -> Entry | None:
        earlier = self.steps.get(change.entry.path)
        return earlier.change.entry if earlier else _entry(index, change)


def _entry(index: ReplicaIndex, change: Change) -> Entry | None:
    return row.entry if (row := index.get(change.entry.path)) else None


def _only_adds(change: Change, old: Entry | None) -> bool:
    """Whether a change makes something new, or appends to the file that was there."""
    if change.action is not Action.FILE or (old and old.is_folder):
        return change.action is Action.FOLDER and not old
    if not (old and old.size):
        return not change.base
    is_append = change.base == old.path and change.pieces[:1] == whole_copy(old.size)
    return is_append and all(piece.is_literal for piece in change.pieces[1:])
