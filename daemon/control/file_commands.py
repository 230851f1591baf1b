"""The control socket's commands for files: `send`, `transfers`, `totals`, `cancel` and `resend`.

A send is the set of files that one `ferry send`, or the outbox, hands in for one recipient. A
transfer is one of those files. An upload passes a send's files from the client to the daemon.
"""

import asyncio
import re
import socket
from collections.abc import Callable
from functools import partial
from hashlib import blake2s

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config import routing
from ferryd.daemon.config.node_file import check_recipient
from ferryd.daemon.control_client import BusyError, Commands, Conversation, Document, NoSpaceError
from ferryd.daemon.files.intake import Intake
from ferryd.daemon.serial.links import SerialLinks
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.names import node_id
from ferryd.protocol.node import Node
from ferryd.protocol.wire.parcel import SEND_ID_BYTES
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.sending.spool import SHARE_KEY_BYTES
from ferryd.store.sending.states import State
from ferryd.store.store import Store

from .request import cargo_class as asked_class
from .request import checked, field
from .upload import Upload

SAMPLE_TRANSFERS = 32
"""How many of a send's first open files `totals` looks at for a reason and an expected arrival.
`ferry send --wait` asks several times a second, so it cannot look at them all."""
_OPEN_STATES = {State.WAITING, State.UNDERWAY}
"""The states of a transfer that has not ended."""


class FileCommands:
    def __init__(
        self,
        name: str,
        node: Node,
        intake: Intake,
        serial: SerialLinks,
        on_removed: Callable[[], None],
    ) -> None:
        """`on_removed` is called when a message has been cancelled in the mailbox."""
        self.commands: Commands = {
            "send": self._send,
            "transfers": self._transfers,
            "totals": self._totals,
            "cancel": self._cancel,
            "resend": self._resend,
        }
        self._name = name
        self._node = node
        self._intake = intake
        self._serial = serial
        self._on_removed = on_removed
        self._store_thread = intake.store_thread
        self._uploads: dict[str, Upload] = {}  # the uploads in progress, by send id in hex

    async def _transfers(self, request: Document) -> Document:
        chosen_id = None if request.get("id") is None else field(request, "id", str)
        after, max_open = field(request, "after", int, 0), field(request, "open", int, 0)
        page = await self._store_thread.ask(Store.transfers, chosen_id, after, max_open)
        self._explain(page["transfers"])
        if field(request, "digests", bool, False):
            ids = [transfer["id"] for transfer in page["transfers"]]
            digests = await self._store_thread.ask(Store.digests, ids)
            for transfer, digest in zip(page["transfers"], digests, strict=True):
                transfer["sha256"] = digest.hex() if digest else None
        for each in page.get("mail", ()):
            each |= await self._outlook(each["id"], each["states"])
        return {"version": 1} | page

    async def _totals(self, request: Document) -> Document:
        chosen_id = field(request, "id", str)
        totals = await self._store_thread.ask(Store.totals, chosen_id)
        outlook = await self._outlook(chosen_id, totals["states"], totals["send"])
        return {"version": 1} | totals | outlook | {"reason": totals["reason"] or outlook["reason"]}

    async def _outlook(self, chosen_id: str, states: Document, send: str = "") -> Document:
        """Why a send's open transfers wait, and when they should all have arrived."""
        sample = []
        if count := sum(states.get(state, 0) for state in _OPEN_STATES):
            sample = await self._sample(chosen_id, send or chosen_id, count)
        times = [each["expected_seconds"] for each in sample]
        return {
            "reason": next((each["reason"] for each in sample if each["reason"]), None),
            "expected_seconds": None if None in times else max(times, default=None),
            "overdue": any(each["overdue"] for each in sample),
        }

    async def _sample(self, chosen_id: str, send: str, count: int) -> list[Document]:
        """List the first and the last of a send's `count` open transfers. Its files go in order,
        so those tell why it waits and when it should all have arrived."""
        ask = self._store_thread.ask
        sample = (await ask(Store.transfers, chosen_id, 0, SAMPLE_TRANSFERS))["transfers"]
        if count > SAMPLE_TRANSFERS:
            last = await ask(Store.last_number, bytes.fromhex(send))
            sample += (await ask(Store.transfers, f"{send}-{last}", 0, 1))["transfers"]
        self._explain(sample)
        return list(sample)

    def _explain(self, transfers: list[Document]) -> None:
        now = asyncio.get_running_loop().time()
        self._node.outlook.explain(now, transfers)
        self._serial.explain_waits(now, transfers)

    async def _resend(self, request: Document) -> Document:
        chosen_id = field(request, "id", str)
        result = await self._store_thread.ask(Store.resend, chosen_id)
        if count := result["resent"]:
            what = f"{format_size(result['bytes_resent'])} of {format_count(count, 'file')}"
            log.info("resending %s, as asked: %s for %s", chosen_id, what, result["to"])
        self._intake.on_change()
        return {"version": 1} | result

    async def _cancel(self, request: Document) -> Document:
        """Cancel one file or a whole send. Cancelling a send also stops its upload, even if the
        store has accepted none of its files yet."""
        chosen_id, keep = field(request, "id", str), field(request, "keep", bool, False)
        upload = self._uploads.get(chosen_id)
        try:
            result = await self._store_thread.ask(Store.cancel, chosen_id, keep=keep)
        except BadInputError:
            if not upload:
                raise
            result = {"to": upload.recipient, "states": {}, "cancelled": 0}
        if "-" not in chosen_id and (upload := self._uploads.get(result.get("send", chosen_id))):
            upload.cancel()
            result["stopped"] = True
        if count := result.get("cancelled"):
            noun = "message" if result["is_mail"] else "file"
            log.info("cancelled %s: %s", chosen_id, format_count(count, noun))
        if count := result.get("removed"):
            log.info("removed %s from the mailbox, as asked", format_count(count, "message"))
            self._on_removed()
        self._intake.on_change()
        return {"version": 1} | result

    async def _send(self, request: Document) -> Conversation:
        """Check a request to send files. Return a function that takes over the client's connection
        and receives the files."""
        recipient = check_recipient(field(request, "to", str), self._name)
        files, size = field(request, "files", int), field(request, "bytes", int)
        waits_for_space = field(request, "wait", bool, False)
        resumed_id = field(request, "id", str, "")
        if not re.fullmatch(f"([0-9a-f]{{{2 * SEND_ID_BYTES}}})?", resumed_id):
            raise BadInputError("to resume a send, give all of its id, and no file's number")
        weight = (
            checked("weight", routing.weight, request["weight"]) if "weight" in request else None
        )
        token = field(request, "group", str, "").encode(errors="surrogatepass")
        group = token and blake2s(token, digest_size=SHARE_KEY_BYTES // 2).digest()
        cargo_class = await self._class_of(request, resumed_id)
        ask = self._store_thread.ask
        has_copies = await ask(Store.has_shared_copies, group) if group else False
        if has_copies:
            size = 0  # any file that needs a copy after all is checked in its turn
        why_no_space = await ask(Store.why_no_space, recipient, files, size, cargo_class)
        if why_too_large := self._intake.why_too_large(field(request, "largest", int)):
            raise FerryError(f"{field(request, 'largest_name', str, 'a file')}: {why_too_large}")
        if why_no_space:
            self._intake.on_change()  # an idle store has not noticed that its disk is full
        if why_no_space and not (waits_for_space or resumed_id):
            refusal = f"cannot accept {format_count(files, 'file')} ({format_size(size)})"
            if why_never := self._intake.why_never_at_once(files, size, cargo_class):
                raise NoSpaceError(
                    f"{refusal}: {why_never}; they can never fit at once, so use --wait, which "
                    "sends them in turn"
                )
            if not await ask(Store.why_no_space, recipient, files, size, CargoClass.URGENT):
                why_no_space += " (what is left is kept for urgent files)"
            is_normal = cargo_class is CargoClass.NORMAL  # the outbox has no other class
            ways = "--wait or the outbox, which go" if is_normal else "--wait, which goes"
            raise NoSpaceError(
                f"{refusal}: {why_no_space}; try later, or use {ways} on as room comes free"
            )
        send_id = bytes.fromhex(resumed_id) or self._intake.new_send_id(recipient, weight)
        upload = Upload(
            self._intake,
            send_id,
            recipient,
            cargo_class,
            waits_for_space=waits_for_space,
            group=group,
        )
        run = partial(self._run_upload, upload, is_known=self._node.knows(node_id(recipient)))
        return Conversation(run, is_urgent=cargo_class is CargoClass.URGENT)

    async def _class_of(self, request: Document, resumed_id: str) -> CargoClass:
        """Return the class of a send. One that is resumed keeps the class of its earlier files."""
        asked = asked_class(request)
        if not resumed_id:
            return asked
        try:
            earlier = (await self._store_thread.ask(Store.totals, resumed_id))["priority"]
        except BadInputError:  # it was cut short before any file was accepted
            return asked
        if "priority" in request and earlier != str(asked):
            raise BadInputError(
                f"the send {resumed_id} is {earlier}, and cannot become {asked}; leave out "
                "--priority, or cancel it and send its files again"
            )
        return routing.cargo_class(earlier)

    def _run_upload(self, upload: Upload, connection: socket.socket, *, is_known: bool) -> None:
        send = upload.send_id.hex()
        if self._uploads.setdefault(send, upload) is not upload:
            raise BusyError("that send is still going on")
        try:
            upload.run(connection, is_known=is_known)
        finally:
            del self._uploads[send]
