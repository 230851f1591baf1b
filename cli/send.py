"""Hands files to the daemon, and follows them. daemon/desk.py describes the conversation."""

import json
import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack

from ferryd.daemon import control
from ferryd.daemon.config import Config, check_recipient
from ferryd.daemon.control import BusyError, Document, NoAnswerError, NotRunningError
from ferryd.daemon.errors import printable
from ferryd.daemon.units import format_count, format_size

from .client import STORE_PATIENCE_SECONDS, list_transfers
from .gather import Item, gather
from .progress import Meter, meter, state_text, warn

POLL_SECONDS = 0.2


def send(node: Config, paths: list[str], to: str, *, wait: bool, as_json: bool) -> int:
    """Returns the exit status: 0 only if every file was accepted, or with `wait` delivered."""
    recipient = check_recipient(to, node.settings.name)
    sending = _Sending(node, recipient, gather(paths))

    def say(text: str) -> None:
        if not as_json:
            print(printable(text), flush=True)

    with meter() as show:
        sending.hand_over(show, is_patient=wait)
    is_done = sending.accepted == len(sending.items)
    if sending.accepted:
        what = f"{format_count(sending.accepted, 'file')} ({format_size(sending.accepted_bytes)})"
        say(f"Accepted {what} for {recipient} as {sending.id}.")
        try:
            if wait and _follow(node, sending.id, sending.accepted):
                say(f"Delivered to {recipient}.")
            elif wait:
                is_done = False
        except KeyboardInterrupt:
            warn(f"accepted files stay on their way; see `ferry transfers {sending.id}`")
            raise
        if as_json:
            transfers = list_transfers(node, sending.id)["transfers"]
            print(json.dumps({"version": 1, "id": sending.id, "transfers": transfers}, indent=2))
    return 0 if is_done else 1


class _Sending:
    def __init__(self, node: Config, recipient: str, items: list[Item]) -> None:
        self.items = items
        self.id = ""
        self.accepted = self.accepted_bytes = 0
        self._node = node
        self._recipient = recipient
        self._bytes = sum(item.size for item in items)
        self._copied = 0

    def hand_over(self, show: Meter, *, is_patient: bool) -> None:
        request = {
            "command": "send",
            "to": self._recipient,
            "files": len(self.items),
            "bytes": self._bytes,
            "largest": max(item.size for item in self.items),
            "wait": is_patient,
        }
        while not self.id:
            try:
                with control.connect(self._node.control, request, None) as (connection, next_reply):
                    self._converse(connection, next_reply, show)
            except BusyError as busy:
                show(0, self._bytes, "waiting for a turn", news=f"waiting for a turn: {busy}")
                time.sleep(POLL_SECONDS)
            except (NoAnswerError, KeyboardInterrupt):
                if self.id:
                    warn(f"the send is cut short; `ferry transfers {self.id}` shows what got in")
                raise

    def _converse(
        self, connection: socket.socket, next_reply: Callable[[], Document], show: Meter
    ) -> None:
        opening = next_reply()
        self.id = opening["id"]
        if not opening["known"]:
            warn(
                f"warning: no node called {self._recipient} has been heard of yet; what you send "
                f"will wait for it (`ferry cancel {self.id}` withdraws it)"
            )
        for start in range(0, len(self.items), control.MAX_DESCRIPTORS):
            group = _offer(connection, self.items[start : start + control.MAX_DESCRIPTORS])
            while "results" not in (reply := next_reply()):
                self._copied += reply.get("copied", 0)
                held = f"held back: {reply['held']}" if "held" in reply else ""
                show(self._copied, self._bytes, held or "copying into the store", news=held)
            for item, result in zip(group, reply["results"], strict=True):
                if result["id"]:
                    self.accepted += 1
                    self.accepted_bytes += item.size
                if result["remark"]:
                    verdict = "warning" if result["id"] else "not sent"
                    warn(f"{verdict}: {item.path}: {result['remark']}")


def _offer(connection: socket.socket, items: list[Item]) -> list[Item]:
    """Returns those that could still be opened."""
    with ExitStack() as stack:
        opened, descriptors = [], []
        for item in items:
            try:
                descriptors.append(os.open(item.path, os.O_RDONLY | os.O_NONBLOCK))
            except OSError as error:
                warn(f"not sent: {item.path}: {error.strerror}")
            else:
                stack.callback(os.close, descriptors[-1])
                opened.append(item)
        names = [os.fsencode(item.name).decode(errors="surrogateescape") for item in opened]
        body = json.dumps(names).encode()
        socket.send_fds(connection, [len(body).to_bytes(4)], descriptors)
        connection.sendall(body)
        return opened


def _follow(node: Config, consignment: str, files: int) -> bool:
    """Wait until all have ended, through any restart of the daemon. Returns if all arrived."""
    with meter() as show:
        while True:
            asked_at = time.monotonic()
            try:
                totals = control.ask(node.control, "totals", STORE_PATIENCE_SECONDS, id=consignment)
            except (NotRunningError, NoAnswerError, BusyError):
                show(0, 1, "waiting for ferryd", news="ferryd does not answer; waiting for it")
            else:
                states = totals["states"]
                if not states.keys() & {"waiting", "underway"}:
                    break
                _show_totals(show, totals, files)
            time.sleep(max(POLL_SECONDS, 5 * (time.monotonic() - asked_at)))
    if states.keys() != {"delivered"}:
        ended = ", ".join(f"{count:,} {state}" for state, count in states.items())
        reason = f" ({totals['reason']})" if totals["reason"] else ""
        warn(f"not all was delivered: {ended}{reason}")
    return bool(states.keys() == {"delivered"})


def _show_totals(show: Meter, totals: Document, files: int) -> None:
    """The bar shows what has left this node, and the words what is known beyond that."""
    states = totals["states"]
    state = "waiting" if states.keys() == {"waiting"} else "underway"
    text = state_text(totals | {"state": state, "bytes_here": 0})
    if files > 1:
        text += f" ({states.get('delivered', 0):,} of {files:,} delivered)"
    news = state_text(totals | {"state": state, "bytes": 0})
    show(totals["bytes"] - totals["bytes_here"], totals["bytes"], text, news=news)
