"""Applies one plan (one or more updates) to a replica.

All new files are staged first. Then whatever they would destroy is kept, and only then do they take
their places. Every step can be repeated, so after a crash the same plan is simply applied again.
"""

import errno
import os
import stat
from contextlib import suppress
from functools import partial

from ferryd.protocol.wire.ranges import Ranges
from ferryd.sync.formats.entry import Entry, signature
from ferryd.sync.formats.update import Action, Change

from .index import ReplicaIndex, Row
from .kept import Keeper, Reason
from .plan import Plan, Step
from .staging import Staging
from .tree import NAME_ERRNOS, Tree

_ONE_FILE_ERRNOS = (*NAME_ERRNOS, errno.EXDEV)
"""Errors that concern only one file, and that waiting would not mend. Any other holds up the whole
folder, and is tried again."""


class Applier:
    def __init__(self, tree: Tree, index: ReplicaIndex, staging: Staging, keeper: Keeper) -> None:
        self._tree = tree
        self._index = index
        self._staging = staging
        self._keeper = keeper
        self._clear = partial(keeper.take_away, tree, reason=Reason.EDITED)

    def apply(self, plan: Plan) -> None:
        if plan.restarts:
            self._index.mark_all_stale()
        changes = [step.change for step in plan.steps.values()]
        moved = {each.entry.path for each in changes if each.action is Action.MOVED}
        rows = {each.entry.path: Row(each.entry) for each in changes if each.action is Action.FILE}
        staged = []
        for step in [plan.steps[path] for path in rows]:
            if self.holds(entry := step.change.entry):
                rows[entry.path] = self.matched(entry)
                continue
            try:
                staged += [step.change] * self._stage(step, moved)
            except OSError as error:
                rows[entry.path] = Row(entry, refusal=_refusal(error))
        self._staging.seal([each.entry for each in staged])
        surviving = _surviving_bytes(staged)
        for change in staged:
            self._keep_old(change.entry.path, surviving.get(change.entry.path, 0))
        self._keeper.sync()
        for change in changes:
            if change.action is Action.FOLDER:
                self._index.put(Row(change.entry, refusal=self.make_folder(change.entry.path)))
        for change in staged:
            rows[change.entry.path] = self._publish(change.entry, self._tree)
        self._tree.sync()
        self._remove_old_names(
            changes, {row.entry.digest for row in rows.values() if row.signature}
        )
        for row in rows.values():
            self._index.put(row)
        self._keeper.sync()
        self._tree.sync()

    def keep_overtaken(self, plan: Plan) -> None:
        """Save what can be built of an update that a newer one has overtaken. Its sender may have
        been wiped, and then no other copy exists."""
        for step in plan.steps.values():
            entry, is_file = step.change.entry, step.change.action is Action.FILE
            if is_file and not self.holds(entry) and self._stage(step, set()):
                self._staging.seal([entry])
                if self._publish(entry, self._keeper.tree(Reason.OVERTAKEN)).signature:
                    self._keeper.counts[Reason.OVERTAKEN] += 1
        self._keeper.sync()

    def holds(self, entry: Entry) -> bool:
        """Whether the file on disk has an entry's content. It is read only if it has been
        touched."""
        status, row = self._tree.status(entry.path), self._index.get(entry.path)
        if not (status and stat.S_ISREG(status.st_mode) and status.st_size == entry.size):
            return False
        if row and row.signature == signature(status):
            return row.entry.digest == entry.digest
        return self._tree.digest(entry.path) == entry.digest

    def matched(self, entry: Entry) -> Row:
        """Give a file that has the right content its time and mode, and return its row."""
        with self._tree.file(entry.path) as descriptor:
            if descriptor is None:
                return Row(entry)
            self._staging.set_attributes(descriptor, entry)
            status = os.fstat(descriptor)
        return Row(entry, signature(status) if status.st_size == entry.size else b"")

    def make_folder(self, path: bytes) -> str:
        """Returns why the file system refuses it, if it does."""
        try:
            with self._tree.folder(path, create=True, clear=self._clear):
                return ""
        except OSError as error:
            return _refusal(error)

    def _stage(self, step: Step, moved: set[bytes]) -> bool:
        """Returns whether the file could be built."""
        change = step.change
        as_base = change.entry._replace(path=change.base)
        may_link = change.is_copy and change.base in moved and self.holds(as_base)
        return self._staging.build(step, may_link=may_link)

    def _keep_old(self, path: bytes, surviving_bytes: int) -> None:
        """Keep what a new file is to replace, unless all of it lives on in the new files."""
        if not (status := self._tree.status(path)):
            return
        if not stat.S_ISREG(status.st_mode):
            self._clear(path)
        elif status.st_size > surviving_bytes:
            is_as_sent = (row := self._index.get(path)) and self.holds(row.entry)
            self._keeper.copy(self._tree, path, Reason.REPLACED if is_as_sent else Reason.EDITED)

    def _publish(self, entry: Entry, tree: Tree) -> Row:
        try:
            clear = self._clear if tree is self._tree else None
            with tree.place(entry.path, create=True, clear=clear) as place:
                return Row(entry, self._staging.publish(entry, place))
        except OSError as error:
            return Row(entry, refusal=_refusal(error))

    def _remove_old_names(self, changes: list[Change], digests: set[bytes]) -> None:
        """Forget the entries that are gone. A renamed one also leaves the disk, if it is an empty
        folder, or a file whose content is now in place under its new name."""
        for action, (path, *_), *_ in changes:
            if action is Action.MOVED and (row := self._index.get(path)):
                if row.entry.is_folder:
                    with suppress(OSError):
                        self._tree.remove(path, is_folder=True)
                elif row.entry.digest in digests and self.holds(row.entry):
                    self._tree.remove(path)
            if action in (Action.MOVED, Action.GONE):
                self._index.remove(path)


def _surviving_bytes(changes: list[Change]) -> dict[bytes, int]:
    """For each base, how many of its first bytes one new file holds."""
    surviving: dict[bytes, int] = {}
    for change in changes:
        copies = (p for p in change.pieces if not p.is_literal)
        runs = Ranges((piece.offset, piece.offset + piece.length) for piece in copies).runs
        if runs and not runs[0][0]:
            surviving[change.base] = max(runs[0][1], surviving.get(change.base, 0))
    return surviving


def _refusal(error: OSError) -> str:
    if error.errno not in _ONE_FILE_ERRNOS:
        raise error
    if error.errno == errno.EXDEV:
        return "a folder inside a synced folder must not be a mount point"
    return "the file system refuses its " + ("size" if error.errno == errno.EFBIG else "name")
