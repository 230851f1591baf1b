"""The control socket's commands about files."""

import re
import socket
from functools import partial
from typing import Any, TypeVar

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config import routing
from ferryd.daemon.config.node_file import check_recipient
from ferryd.daemon.control_client import BusyError, Commands, Conversation, Document
from ferryd.daemon.files.intake import Intake, NoRoomError
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.names import node_id
from ferryd.protocol.node import Node
from ferryd.protocol.wire.parcel import SEND_ID_BYTES
from ferryd.store.sending.endings import State
from ferryd.store.store import Store

from .upload import Upload

T = TypeVar("T")

_OPEN = {State.WAITING, State.UNDERWAY}


class FileCommands:
    def __init__(self, name: str, node: Node, intake: Intake) -> None:
        self.commands: Commands = {
            "send": self._send,
            "transfers": self._transfers,
            "totals": self._totals,
            "cancel": self._cancel,
        }
        self._name = name
        self._node = node
        self._intake = intake
        self._store_thread = intake.store_thread
        self._hand_ins: dict[str, Upload] = {}  # under way, by id

    async def _transfers(self, request: Document) -> Document:
        chosen = None if request.get("id") is None else _field(request, "id", str)
        after, most_open = _field(request, "after", int, 0), _field(request, "open", int, 0)
        page = await self._store_thread.ask(Store.transfers, chosen, after, most_open)
        for transfer in page["transfers"]:
            self._explain(transfer, is_open=transfer["state"] in _OPEN)
        if _field(request, "digests", bool, False):
            digests = await self._store_thread.ask(
                Store.digests, [t["id"] for t in page["transfers"]]
            )
            for transfer, digest in zip(page["transfers"], digests, strict=True):
                transfer["sha256"] = digest.hex() if digest else None
        return {"version": 1} | page

    async def _totals(self, request: Document) -> Document:
        totals = await self._store_thread.ask(Store.totals, _field(request, "id", str))
        self._explain(totals, is_open=bool(totals["states"].keys() & _OPEN))
        return {"version": 1} | totals

    def _explain(self, progress: Document, *, is_open: bool) -> None:
        if is_open and not progress["reason"] and (progress["bytes_here"] or not progress["bytes"]):
            progress["reason"] = self._node.obstacle(node_id(progress["to"]))

    async def _cancel(self, request: Document) -> Document:
        """A whole send may still be handing its files in, or be yet to have any accepted."""
        chosen, keep = _field(request, "id", str), _field(request, "keep", bool, False)
        hand_in = self._hand_ins.get(chosen)
        try:
            result = await self._store_thread.ask(Store.cancel, chosen, keep=keep)
        except BadInputError:
            if not hand_in:
                raise
            result = {"to": hand_in.recipient, "states": {}, "cancelled": 0}
        if "-" not in chosen and (hand_in := self._hand_ins.get(result.get("send", chosen))):
            hand_in.cancelled.set()
            result["stopped"] = True
        if count := result.get("cancelled"):
            log.info("cancelled %s: %s", chosen, format_count(count, "file"))
        self._intake.on_change()
        return {"version": 1} | result

    async def _send(self, request: Document) -> Conversation:
        recipient = check_recipient(_field(request, "to", str), self._name)
        files, size = _field(request, "files", int), _field(request, "bytes", int)
        is_patient, resumed = _field(request, "wait", bool, False), _field(request, "id", str, "")
        if not re.fullmatch(f"([0-9a-f]{{{2 * SEND_ID_BYTES}}})?", resumed):
            raise BadInputError("to resume a send, give all of its id, and no file's number")
        try:
            weight = routing.weight(request["weight"]) if "weight" in request else None
        except ValueError as error:
            raise BadInputError(f"the weight {error}") from None
        lack = await self._store_thread.ask(Store.lack_of_room, recipient, files, size)
        if objection := self._intake.objection_to_size(_field(request, "largest", int)):
            raise FerryError(f"{_field(request, 'largest_name', str, 'a file')}: {objection}")
        if lack:
            self._intake.on_change()  # an idle store has not noticed that its disk is full
        if lack and not (is_patient or resumed):
            raise NoRoomError(
                f"cannot accept {format_count(files, 'file')} ({format_size(size)}): {lack}; "
                "try later, or use --wait or the outbox, which go on as room comes free"
            )
        send_id = bytes.fromhex(resumed) or self._intake.new_send_id(recipient, weight)
        hand_in = Upload(self._intake, send_id, recipient, is_patient=is_patient)
        return partial(self._converse, hand_in, is_known=self._node.knows(node_id(recipient)))

    def _converse(self, hand_in: Upload, connection: socket.socket, *, is_known: bool) -> None:
        send = hand_in.send_id.hex()
        if self._hand_ins.setdefault(send, hand_in) is not hand_in:
            raise BusyError("that send is still going on")
        try:
            hand_in.run(connection, is_known=is_known)
        finally:
            del self._hand_ins[send]


def _field(request: Document, key: str, kind: type[T], default: Any = None) -> T:
    value = request.get(key, default)
    if not isinstance(value, kind) or (isinstance(value, int) and not 0 <= value < 1 << 62):
        raise BadInputError(f"the request needs a proper '{key}'")
    return value
