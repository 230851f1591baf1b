"""The control socket's commands about files.

`send` is a conversation. The client passes open descriptors and never paths, so the daemon reads
nothing that its client could not. For each group it sends a length of four bytes with the
descriptors attached, and then that many bytes of JSON: a list of names. We reply with lines of
`copied` or `held`, and at last with `results`.
"""

import json
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import count
from typing import Any, TypeVar

from ferryd.protocol.names import node_id
from ferryd.protocol.node import Node
from ferryd.protocol.parcel import CONSIGNMENT_BYTES, MAX_PATH_BYTES, transfer_id, transfer_text
from ferryd.store.sending import State
from ferryd.store.store import Store

from .config import Config, check_recipient
from .control import MAX_DESCRIPTORS, Commands, Conversation, Document, encode
from .errors import BadInputError, FerryError
from .intake import Intake, NoRoomError, Offer
from .keeper import Keeper
from .log import log
from .units import format_count, format_size

HELD_SECONDS = 0.5
"""How often a sender that is held back looks for room."""
_MAX_NAMES_BYTES = 16 * MAX_DESCRIPTORS * MAX_PATH_BYTES

T = TypeVar("T")


class Desk:
    def __init__(
        self, config: Config, node: Node, keeper: Keeper, on_change: Callable[[], None]
    ) -> None:
        self.intake = Intake(config.settings, keeper, on_change)
        self.commands: Commands = {
            "send": self._send,
            "transfers": self._transfers,
            "totals": self._totals,
            "cancel": self._cancel,
        }
        self._name = config.settings.name
        self._node = node
        self._keeper = keeper
        self._on_change = on_change

    async def _transfers(self, request: Document) -> Document:
        chosen = None if request.get("id") is None else _field(request, "id", str)
        page = await self._keeper.ask(Store.transfers, chosen, _field(request, "after", int, 0))
        for transfer in page["transfers"]:
            self._explain(transfer, is_open=transfer["state"] in (State.WAITING, State.UNDERWAY))
        return {"version": 1} | page

    async def _totals(self, request: Document) -> Document:
        totals = await self._keeper.ask(Store.totals, _field(request, "id", str))
        self._explain(totals, is_open=bool(totals["states"].keys() & {"waiting", "underway"}))
        return {"version": 1} | totals

    async def _cancel(self, request: Document) -> Document:
        transfer = _field(request, "id", str)
        result = await self._keeper.ask(Store.cancel, transfer)
        if result["cancelled"]:
            log.info("cancelled %s: %s", transfer, format_count(result["cancelled"], "file"))
        self._on_change()
        return {"version": 1} | result

    def _explain(self, progress: Document, *, is_open: bool) -> None:
        if is_open and not progress["reason"] and (progress["bytes_here"] or not progress["bytes"]):
            progress["reason"] = self._node.obstacle(node_id(progress["to"]))

    async def _send(self, request: Document) -> Conversation:
        recipient = check_recipient(_field(request, "to", str), self._name)
        files, size = _field(request, "files", int), _field(request, "bytes", int)
        is_patient = _field(request, "wait", bool, False)
        lack = await self._keeper.ask(Store.lack_of_room, recipient, files, size)
        self.intake.check_size(_field(request, "largest", int))
        if lack and not is_patient:
            raise NoRoomError(
                f"cannot accept {format_count(files, 'file')} ({format_size(size)}): {lack}; "
                "try later, or use --wait or the outbox, which go on as room comes free"
            )
        is_known = self._node.knows(node_id(recipient))
        return partial(self._converse, recipient, is_known=is_known, is_patient=is_patient)

    def _converse(
        self, recipient: str, connection: socket.socket, *, is_known: bool, is_patient: bool
    ) -> None:
        def say(**fields: object) -> None:
            connection.sendall(encode(fields))

        consignment, accepted, size = os.urandom(CONSIGNMENT_BYTES), 0, 0
        say(version=1, id=consignment.hex(), known=is_known)
        try:
            for offers in _groups(connection, consignment):
                try:
                    self._take(recipient, offers, say, is_patient=is_patient)
                finally:
                    accepted += sum(offer.is_accepted for offer in offers)
                    size += sum(offer.seen.st_size for offer in offers if offer.is_accepted)
                say(results=[_result(offer) for offer in offers])
        except FerryError as error:
            if accepted:
                see = f"`ferry transfers {consignment.hex()}`"
                raise FerryError(f"{error}; {see} shows the {accepted:,} accepted before") from None
            raise
        finally:
            if accepted:
                what = f"{format_count(accepted, 'file')} ({format_size(size)})"
                log.info("accepted %s for %s as %s", what, recipient, consignment.hex())

    def _take(
        self, recipient: str, offers: list[Offer], say: Callable[..., None], *, is_patient: bool
    ) -> None:
        while True:
            try:
                return self.intake.take(recipient, offers, lambda size: say(copied=size))
            except NoRoomError as lack:
                if not is_patient:
                    raise
                say(held=str(lack))  # which fails once the client has gone
                time.sleep(HELD_SECONDS)


def _groups(connection: socket.socket, consignment: bytes) -> Iterator[list[Offer]]:
    numbers = count(1)
    while True:
        with ExitStack() as stack:
            head, descriptors, _, _ = socket.recv_fds(connection, 4, MAX_DESCRIPTORS)
            for descriptor in descriptors:
                stack.callback(os.close, descriptor)
            if not head:
                return
            try:
                length = min(int.from_bytes(head), _MAX_NAMES_BYTES)
                names = json.loads(connection.recv(length, socket.MSG_WAITALL))
                paths = [name.encode(errors="surrogateescape") for name in names]
                offers = [
                    Offer(descriptor, path, transfer_id(consignment, next(numbers)))
                    for descriptor, path in zip(descriptors, paths, strict=True)
                ]
            except (ValueError, TypeError, AttributeError, RecursionError):
                raise FerryError("expected a list of names, with an open file for each") from None
            yield offers


def _result(offer: Offer) -> Document:
    accepted = transfer_text(offer.transfer) if offer.is_accepted else None
    return {"id": accepted, "remark": offer.remark}


def _field(request: Document, key: str, kind: type[T], default: Any = None) -> T:
    value = request.get(key, default)
    if not isinstance(value, kind) or (isinstance(value, int) and not 0 <= value < 1 << 62):
        raise BadInputError(f"the request needs a proper '{key}'")
    return value
