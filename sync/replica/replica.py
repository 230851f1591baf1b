"""The replicas of one node: applies the updates of each, and answers their checks."""

import os
import sqlite3
import stat
from collections.abc import Sequence
from contextlib import ExitStack, closing
from hashlib import blake2s
from pathlib import Path
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import RejectedError
from ferryd.store.common.disk_api import SYNCED
from ferryd.store.database.schema import is_damage
from ferryd.store.linux import posix
from ferryd.sync.formats import index_file
from ferryd.sync.formats.entry import (
    MAX_ENTRIES,
    SHORT_HASH_BYTES,
    WORK_FOLDER,
    path_hash,
    signature,
)
from ferryd.sync.formats.report import Finding, Report
from ferryd.sync.formats.update import MAX_CHANGES, Action, Check, Update, UpdateFile

from .applying import Applier
from .index import ReplicaIndex
from .kept import Keeper, Kept, Reason
from .plan import Plan
from .staging import Staging
from .tree import Tree

PRIVATE = "replicas"
"""The folder, in the state folder, for the replicas' indexes and staged files. It is outside the
store, so that a replica cannot go backward even when the store is wiped."""


class Applied(NamedTuple):
    """What has become of the first of the waiting updates."""

    updates: int  # how many have been dealt with
    update: Update  # the last of them
    files: list[tuple[str, int]]  # those that have new content: path in the state folder, and size
    kept: dict[Reason, int]
    report: Report | None


class Replicas:
    def __init__(self, state_dir: Path, old_versions_bytes: int, group: int | None = None) -> None:
        """A file that belongs to `group` gives it the same permissions as its owner."""
        self.kept = Kept(state_dir, old_versions_bytes)
        self._state_dir = state_dir
        self._group = group
        self._umask = _umask()

    def apply(self, sender: str, first: Update, files: Sequence[UpdateFile]) -> Applied:
        """Apply the `first` of a sender's waiting updates, with any that can be merged into it.

        Raises RejectedError if that one is malformed, and OSError or an SQLite error if it is to be
        tried again later.
        """
        below = os.fsencode(sender) + b"/" + first.folder
        name = blake2s(below, digest_size=12).hexdigest()
        posix.make_folder(private := self._state_dir / PRIVATE, 0o700)
        try:
            with ExitStack() as stack:
                index = stack.enter_context(closing(ReplicaIndex(private / f"{name}.index")))
                plan, count = Plan(first, files[0]), 1
                while (later := _read(files, count)) and plan.merge(later, files[count], index):
                    count += 1
                tree = stack.enter_context(closing(Tree(self._state_dir / SYNCED, below)))
                staging = Staging(private, name.encode(), tree, self._umask, self._group)
                stack.enter_context(closing(staging))
                keeper = stack.enter_context(closing(Keeper(self.kept, below)))
                replica = _Replica(tree, index, Applier(tree, index, staging, keeper), keeper)
                # A check says little while the source's next update is already here.
                is_last = not later or (later.source, later.folder) != (first.source, first.folder)
                report = replica.follow(plan, checks=is_last)
                staging.clear()
                prefix = f"{SYNCED}/{os.fsdecode(below)}/"
                brought = [(prefix + os.fsdecode(p), size) for p, size in replica.brought(plan)]
                return Applied(count, plan.update, brought, keeper.counts, report)
        except sqlite3.DatabaseError as error:
            if is_damage(error):
                index_file.discard(private / f"{name}.index")
            raise


class _Replica:
    def __init__(self, tree: Tree, index: ReplicaIndex, applier: Applier, keeper: Keeper) -> None:
        self._tree = tree
        self._index = index
        self._applier = applier
        self._keeper = keeper

    def follow(self, plan: Plan, *, checks: bool) -> Report | None:
        """Apply a plan, unless the replica has a later version. Returns the answer to its check."""
        index, update = self._index, plan.update
        if update.stamp > index.stamp:
            if index.count() > 2 * MAX_ENTRIES - MAX_CHANGES and not plan.restarts:
                raise RejectedError(Drop.TABLE_FULL)
            self._applier.apply(plan)
            if update.check:
                index.drop_stale()
            index.source, index.stamp = update.source, update.stamp
            index.commit()
        elif update.source != index.source:
            self._applier.keep_overtaken(plan)
        if not (update.check and checks):
            return None
        is_latest = (update.source, update.stamp) == (index.source, index.stamp)
        if is_latest and index.totals() == update.check[:2]:
            return self._verify(update.stamp, update.check)
        return Report(Finding.DIFFERS, update.stamp, index.stamp, rows=self._listing())

    def brought(self, plan: Plan) -> list[tuple[bytes, int]]:
        """The path and size of each file to which a plan has given new content."""
        changes = (step.change for step in plan.steps.values())
        entries = (c.entry for c in changes if c.action is Action.FILE and not c.keeps_content)
        rows = ((entry, self._index.get(entry.path)) for entry in entries)
        return [(e.path, e.size) for e, row in rows if row and row.entry == e and row.signature]

    def _verify(self, stamp: int, check: Check) -> Report:
        """Compare the disk with the index, and mend what needs no data."""
        wanted, refusals = [], []
        for row in self._index:
            entry = row.entry
            if row.refusal:
                refusals.append(row)
            elif entry.is_folder:
                self._applier.make_folder(entry.path)
            elif (status := self._tree.status(entry.path)) and signature(status) == row.signature:
                pass
            elif self._applier.holds(entry):
                self._index.put(self._applier.matched(entry))
            else:
                wanted.append(path_hash(entry.path))
        if check.mirrors and not wanted:
            for path, _ in self._tree.walk(enters=lambda path: bool(self._index.get(path))):
                if path != WORK_FOLDER and not self._index.get(path):
                    self._keeper.take_away(self._tree, path, Reason.DELETED)
        self._keeper.sync()
        self._tree.sync()
        self._index.commit()
        trouble = ""
        if refusals:
            others = f" (and {len(refusals) - 1:,} more)" * (len(refusals) > 1)
            trouble = f"{os.fsdecode(refusals[0].entry.path)}{others}: {refusals[0].refusal}"
        return Report(Finding.AGREES, stamp, stamp, trouble, tuple(sorted(wanted)))

    def _listing(self) -> tuple[bytes, ...]:
        """List the files that are on disk, whether the index knows them or not."""
        rows = []
        for path, status in self._tree.walk(enters=lambda path: path != WORK_FOLDER):
            if stat.S_ISREG(status.st_mode):
                row = self._index.get(path)
                is_known = row and row.signature == signature(status)
                if digest := row.entry.digest if row and is_known else self._tree.digest(path):
                    rows.append(path_hash(path) + digest[:SHORT_HASH_BYTES])
        return tuple(sorted(rows))


def _read(files: Sequence[UpdateFile], number: int) -> Update | None:
    """Read a later update, if there is one. If it is malformed, that is dealt with in its turn."""
    try:
        return files[number].read() if number < len(files) else None
    except RejectedError:
        return None


def _umask() -> int:
    """Read the umask without setting it, which other threads would notice."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1], 8) for line in lines if line.startswith("Umask:"))
