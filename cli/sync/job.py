"""One folder for one recipient: runs the source's passes, and tells the user of each."""

import argparse
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ferryd.cli.common.client import Daemon
from ferryd.cli.common.output import warn
from ferryd.client import BadInputError, FerryError, NoSpaceError
from ferryd.daemon.common.errors import FULL_DISK_ERRNOS, printable
from ferryd.daemon.common.units import format_count, format_size
from ferryd.sync.formats.entry import MAX_ENTRIES
from ferryd.sync.formats.index_file import NewerIndexError
from ferryd.sync.formats.update import Action, Change
from ferryd.sync.source.index import State
from ferryd.sync.source.scan import TooManyFilesError
from ferryd.sync.source.source import OtherFolderError, Source
from ferryd.sync.source.update_sender import Options, Outcome

from .courier import DaemonCourier, index_folder


class Job:
    def __init__(
        self,
        node: Daemon,
        folder: Path,
        name: bytes,
        recipient: str,
        options: Options,
        arguments: argparse.Namespace,
    ) -> None:
        self.recipient = recipient
        self.label = os.fsdecode(name)
        self.outcome = Outcome(State())  # of the last pass
        self.summary: dict[str, Any] = {"to": recipient, "changes": 0, "bytes": 0, "in_step": None}
        self.courier = DaemonCourier(
            node, recipient, name, arguments.priority, waits_for_room=arguments.wait
        )
        self._folder = folder
        self._source = Source(index_folder(node), folder, name, recipient, options)
        self._arguments = arguments
        self._warnings: set[str] = set()  # those of the last pass
        self._has_run = False
        if arguments.json and (arguments.dry_run or arguments.verbose):
            self.summary["changed"] = []

    def say(self, text: str) -> None:
        try:
            if not self._arguments.json:
                print(printable(text), flush=True)
        except OSError as error:
            if not (self._arguments.watch and error.errno in FULL_DISK_ERRNOS):
                raise  # but a log on a full disk must not end a watch

    def run(self, *, checks: bool | None) -> Outcome:
        with self._explained():
            self.outcome = outcome = self._source.run(self.courier, checks=checks, tell=self._tell)
        warnings = [f"{self._folder}: {each}" for each in outcome.remarks]
        if outcome.state.trouble and not self._arguments.wait:
            warnings.append(self.trouble_text(outcome.state))
        for each in warnings:
            if each not in self._warnings:
                warn(f"warning: {each}")
        self._warnings = set(warnings)
        self.summary["changes"] += outcome.changes
        self.summary["bytes"] += outcome.sent_bytes
        self.summary |= {"files": outcome.files, "id": outcome.state.last_transfer or None}
        if outcome.changes:
            verb = "Would send" if self._arguments.dry_run else "Accepted"
            amount = (
                f"{format_count(outcome.changes, 'change')} ({format_size(outcome.sent_bytes)})"
            )
            self.say(f"{verb} {amount} of {self.label} for {self.recipient}.")
        elif not self._has_run and (outcome.files or outcome.is_complete):
            files = format_count(outcome.files, "file")
            self.say(f"No change in {self.label} ({files}) for {self.recipient}.")
        self._has_run = True
        return outcome

    def read_reports(self) -> State:
        with self._explained():
            return self._source.read_reports(self.courier)

    def trouble_text(self, state: State) -> str:
        return f"{self.recipient} cannot write all of {self.label}: {state.trouble}"

    def _tell(self, change: Change) -> None:
        if not (self._arguments.dry_run or self._arguments.verbose):
            return
        path = os.fsdecode(change.entry.path)
        size = sum(piece.length for piece in change.pieces if piece.is_literal)
        if "changed" in self.summary:
            self.summary["changed"].append({"path": path, "change": _kind(change), "bytes": size})
        detail = f" ({format_size(size)})" if size else ""
        if change.base and change.base != change.entry.path:
            detail += f" from {os.fsdecode(change.base)}"
        if change.action is Action.GONE and not self._arguments.delete:
            detail += f" (it stays at {self.recipient}, without --delete)"
        self.say(f"{_kind(change):8} {path}{detail}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OtherFolderError as error:
            raise BadInputError(
                f"{error} is already synced to {self.recipient} as {self.label}; give this folder "
                "another --name"
            ) from None
        except TooManyFilesError:
            raise FerryError(
                f"{self._folder} has over {MAX_ENTRIES:,} files and folders; sync parts of it"
            ) from None
        except NoSpaceError as error:
            raise NoSpaceError(
                f"not all of {self.label} was accepted: {error}; the next sync goes on from here"
            ) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            where = os.fsdecode(error.filename or self._folder)
            raise FerryError(f"cannot sync {self.label}: {where}: {error.strerror}") from None
        except (sqlite3.Error, NewerIndexError) as error:
            raise FerryError(f"cannot keep the record of {self.label}: {error}") from None


def _kind(change: Change) -> str:
    if change.action is not Action.FILE:
        return change.action.name.lower()
    if change.keeps_content:
        return "same"
    return "whole" if not change.base else "copied" if change.is_copy else "changed"
