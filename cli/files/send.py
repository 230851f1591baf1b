"""`ferry send`: submits files to the daemon, and with `--wait` waits for their delivery.

A *send* is the files of one command for one recipient, and a *transfer* is one of those files. The
daemon *accepts* a file by copying it into its on-disk store.
"""

import argparse
from collections import Counter
from contextlib import suppress

from ferryd.cli.common.client import Daemon, recipients
from ferryd.cli.common.output import print_json, warn
from ferryd.client import BadInputError, Client, FerryError, NoAnswerError, NotRunningError
from ferryd.client._file_set import FileSet
from ferryd.client._upload import ProgressDisplay, Upload, new_uploads
from ferryd.daemon import control_client
from ferryd.daemon.common.errors import printable
from ferryd.daemon.control_client import Document

from .progress import expected_text, progress_display, state_text
from .standard_input import saved_input

MIN_TOLD_SECONDS = 5.0
"""An expected arrival is told only if it is at least this far off. A file that is due sooner has
arrived by the time that the line is read."""


def send(node: Daemon, arguments: argparse.Namespace) -> int:
    """Run the command. Return 0 only if every file was accepted and, with --wait, delivered."""
    names = recipients(node, arguments)
    with saved_input(node, arguments.paths, arguments.name) as saved:
        return _send_files(node, arguments, FileSet(arguments.paths, warn, saved), names)


def _send_files(
    node: Daemon, arguments: argparse.Namespace, files: FileSet, names: list[str]
) -> int:
    def say(text: str) -> None:
        if not arguments.json:
            print(printable(text), flush=True)

    options = (arguments.weight, arguments.priority, list(filter(None, arguments.resume)))
    sends, client = new_uploads(node.connection(), files.items, names, *options), node.client()
    for each in sends:
        _submit(each, sends, should_wait=arguments.wait)
        if each.accepted:
            before = f" {each.skipped:,} had been accepted before." if each.skipped else ""
            say(f"Accepted {each.amount()} for {each.recipient} as {each.id}.{before}")
            if not arguments.json and (expected := ask_expected(node, each.id)):
                say(f"Expected to arrive {expected}.")
    is_done = files.is_complete and all(each.is_complete for each in sends)
    if not (sends := [each for each in sends if each.accepted]):
        return 1
    files.warn_of_clashes()
    for each in sends if arguments.wait else ():
        try:
            is_delivered = wait_for_delivery(client, each.id, set(each.accepted.values()))
        except KeyboardInterrupt:
            which = f" {each.id}" if len(sends) == 1 else ""
            warn(f"accepted files stay on their way; see `ferry transfers{which}`")
            raise
        if is_delivered and files.is_complete and each.is_complete:
            say(f"Delivered to {each.recipient}.")
        is_done &= is_delivered
    if arguments.json:
        transfers = [t for each in sends for t in client.transfers(each.id)["transfers"]]
        every_id = {each.recipient: each.id for each in sends}
        print_json({"version": 1, "id": sends[0].id, "ids": every_id, "transfers": transfers})
    return 0 if is_done else 1


def ask_expected(node: Daemon, send_id: str) -> str:
    with suppress(FerryError):  # the files are safe, whatever has become of the daemon since
        return _expected(control_client.ask(node.control, "totals", id=send_id))
    return ""


def _expected(totals: Document) -> str:
    """When a send should have arrived, such as "in 25 min"; empty if not known or not worth it."""
    is_told = (totals.get("expected_seconds") or 0) >= MIN_TOLD_SECONDS
    return expected_text(totals) if is_told and not totals["overdue"] else ""


def _submit(current: Upload, sends: list[Upload], *, should_wait: bool) -> None:
    """Submit one recipient's files. If there are several recipients, the daemon's refusal of
    `current` is only a warning, so that the other recipients still get their files."""
    try:
        with progress_display() as show:
            current.submit(show, should_wait=should_wait)
    except (NoAnswerError, NotRunningError, KeyboardInterrupt):
        if any(each.has_begun for each in sends):
            flags = " ".join(f"--resume {each.id}" for each in sends if each.id)
            warn(f"the send is cut short; repeat it with `{flags}`")
        raise
    except FerryError as error:
        if len(sends) == 1 or isinstance(error, BadInputError):
            raise
        warn(f"not all was accepted for {current.recipient}: {error}")


def wait_for_delivery(client: Client, send_id: str, ids: set[str]) -> bool:
    """Wait until no file of the send is pending, even across restarts of the daemon. Return whether
    all the transfers in `ids` were delivered."""
    notices = _Notices()
    with progress_display() as show:
        for progress in client.follow(send_id):
            totals, states = dict(progress.json), progress.states
            if not progress.is_finished:
                _show_totals(show, totals, sum(states.values()), notices)
    if states == {"delivered": len(ids)}:
        return True
    # The totals may include other files, such as an earlier version of one, or lack files that the
    # store has lost. So check the transfers one by one.
    listed = {each["id"]: each["state"] for each in client.transfers(send_id)["transfers"]}
    states = Counter(listed.get(each, "no longer listed") for each in ids)
    if states.keys() != {"delivered"}:
        ended = ", ".join(f"{count:,} {state}" for state, count in states.items())
        reason = f" ({totals['reason']})" if totals["reason"] else ""
        warn(f"not all was delivered: {ended}{reason}")
    return bool(states.keys() == {"delivered"})


class _Notices:
    """Words the lines of `--wait` without a terminal. The time of arrival counts down, so it is
    worded anew only when the state changes, or when it first becomes known."""

    def __init__(self) -> None:
        self._subject: tuple[str, bool] | None = None
        self._text = ""

    def text(self, state: str, outlook: str) -> str:
        subject = (state, outlook == "overdue")
        if subject != self._subject or (outlook and self._text == state):
            self._subject, self._text = subject, "; ".join(filter(None, (state, outlook)))
        return self._text


def _show_totals(show: ProgressDisplay, totals: Document, files: int, notices: _Notices) -> None:
    """Update the display. The bar counts the bytes that have left this node, and the caption says
    what is known of their delivery."""
    states = totals["states"]
    state = "waiting" if states.keys() == {"waiting"} else "underway"
    text = state_text(totals | {"state": state, "bytes_here": 0})
    if files > 1:
        text += f" ({states.get('delivered', 0):,} of {files:,} delivered)"
    expected = _expected(totals)
    outlook = "overdue" if totals.get("overdue") else expected and f"expected {expected}"
    text += f"; {outlook}" if outlook else ""
    notice = notices.text(state_text(totals | {"state": state, "bytes": 0}), outlook)
    show(totals["bytes"] - totals["bytes_here"], totals["bytes"], text, notice=notice)
