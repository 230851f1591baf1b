"""Hands files to the daemon, and follows them. daemon/handin.py describes the conversation."""

import json
import os
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack

from ferryd.daemon import control
from ferryd.daemon.config import check_recipient
from ferryd.daemon.control import BusyError, Document, NoAnswerError, NotRunningError
from ferryd.daemon.errors import BadInputError, printable
from ferryd.daemon.units import format_count, format_size
from ferryd.protocol.consignment import has_weight
from ferryd.protocol.names import node_id

from .client import STORE_PATIENCE_SECONDS, Daemon, list_transfers
from .gather import Item, gather
from .output import print_json, warn
from .progress import Meter, meter, state_text

POLL_SECONDS = 0.2
_DAEMON_IS_AWAY = "ferryd does not answer; waiting for it"


class Sending:
    def __init__(
        self, node: Daemon, paths: list[str], to: str, resumed: str, weight: float | None
    ) -> None:
        self._weight = weight
        self._node = node
        self._recipient = check_recipient(to, node.name)
        self._items = gather(paths)
        self._id = resumed
        self._bytes = sum(item.size for item in self._items)
        self._accepted: list[Item] = []
        self._has_begun = False

    def run(self, *, wait: bool, as_json: bool) -> int:
        """Returns the exit status: 0 only if every file was accepted, or with `wait` delivered."""

        def say(text: str) -> None:
            if not as_json:
                print(printable(text), flush=True)

        with meter() as show:
            self._hand_in(show, is_patient=wait)
        if not self._accepted:
            return 1
        count, size = len(self._accepted), sum(item.size for item in self._accepted)
        what = f"{format_count(count, 'file')} ({format_size(size)})"
        say(f"Accepted {what} for {self._recipient} as {self._id}.")
        is_done = count == len(self._items)
        if wait:
            try:
                is_done &= _follow(self._node, self._id, count)
            except KeyboardInterrupt:
                warn(f"accepted files stay on their way; see `ferry transfers {self._id}`")
                raise
            if is_done:
                say(f"Delivered to {self._recipient}.")
        if as_json:
            transfers = list_transfers(self._node, self._id)["transfers"]
            print_json({"version": 1, "id": self._id, "transfers": transfers})
        return 0 if is_done else 1

    def _hand_in(self, show: Meter, *, is_patient: bool) -> None:
        largest = max(self._items, key=lambda item: item.size)
        request = {
            "command": "send",
            "to": self._recipient,
            "files": len(self._items),
            "bytes": self._bytes,
            "largest": largest.size,
            "largest_name": str(largest.path),
            "wait": is_patient,
        } | ({"weight": self._weight} if self._weight else {})
        while True:
            try:
                with control.connect(self._node.control, request | {"id": self._id}, None) as talk:
                    return self._converse(*talk, show)
            except BusyError as busy:
                show(0, self._bytes, "waiting for a turn", news=f"waiting for a turn: {busy}")
            except (NoAnswerError, NotRunningError, KeyboardInterrupt) as error:
                if not self._has_begun:
                    raise
                if not is_patient or isinstance(error, KeyboardInterrupt):
                    warn(f"the send is cut short; repeat it with `--resume {self._id}`")
                    raise
                show(0, self._bytes, "waiting for ferryd", news=_DAEMON_IS_AWAY)
            time.sleep(POLL_SECONDS)

    def _converse(
        self, connection: socket.socket, next_reply: Callable[[], Document], show: Meter
    ) -> None:
        opening = next_reply()
        self._id = opening["id"]
        if not (opening["known"] or self._has_begun):
            self._warn_of_stranger()
        if self._weight and not has_weight(bytes.fromhex(self._id), self._weight):
            why = "the running ferryd is too old" if opening["is_new"] else "a send keeps its first"
            warn(f"warning: --weight has no effect: {why}")
        self._has_begun, self._accepted = True, []
        items = self._items if opening["is_new"] else self._not_yet_in()
        copied = sum(item.size for item in self._accepted)
        for start in range(0, len(items), control.MAX_DESCRIPTORS):
            group = _offer(connection, items[start : start + control.MAX_DESCRIPTORS])
            while "results" not in (reply := next_reply()):
                copied += reply.get("copied", 0)
                held = f"held back: {reply['held']}" if "held" in reply else ""
                show(copied, self._bytes, held or "copying into the store", news=held)
            for item, result in zip(group, reply["results"], strict=True):
                if result["id"]:
                    self._accepted.append(item)
                if result["remark"]:
                    verdict = "warning" if result["id"] else "not sent"
                    warn(f"{verdict}: {item.path}: {result['remark']}")

    def _not_yet_in(self) -> list[Item]:
        """The others count as accepted."""
        earlier = list_transfers(self._node, self._id)["transfers"]
        if node_id(earlier[0]["to"]) != node_id(self._recipient):
            raise BadInputError(f"the send {self._id} was to {earlier[0]['to']}")
        names = Counter(transfer["name"] for transfer in earlier)
        items: list[Item] = []
        for item in self._items:
            name = os.fsencode(item.name).decode(errors="backslashreplace")
            (self._accepted if names[name] > 0 else items).append(item)
            names[name] -= 1
        return items

    def _warn_of_stranger(self) -> None:
        is_address = self._recipient.replace(".", "").isdigit()
        warn(
            f"warning: no node called {self._recipient} has been heard of yet"
            f"{' (--to takes a name, not an address)' if is_address else ''}; what you send "
            f"will wait for it (`ferry cancel {self._id}` withdraws it)"
        )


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


def _follow(node: Daemon, consignment: str, files: int) -> bool:
    """Wait until all have ended, through any restart of the daemon. Returns if all arrived."""
    with meter() as show:
        while True:
            asked_at = time.monotonic()
            try:
                totals = control.ask(node.control, "totals", STORE_PATIENCE_SECONDS, id=consignment)
            except (NotRunningError, NoAnswerError, BusyError):
                show(0, 1, "waiting for ferryd", news=_DAEMON_IS_AWAY)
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
