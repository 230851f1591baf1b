"""The conversation in which `ferry send` hands its files in.

The client passes open descriptors and never paths, so the daemon reads nothing that its client
could not. For each group it sends a length of four bytes with the descriptors attached, and then
that many bytes of JSON: a list of names. We reply with lines of `copied` or `held`, and at last
with `results`.
"""

import json
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import count

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.control_client import MAX_DESCRIPTORS, NoAnswerError, encode
from ferryd.daemon.files.intake import Intake, NoRoomError, SubmittedFile
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.wire.parcel import MAX_PATH_BYTES, transfer_id, transfer_text
from ferryd.store.store import Store

HELD_SECONDS = 0.5
"""How often a sender that is held back looks for room."""
_MAX_NAMES_BYTES = 16 * MAX_DESCRIPTORS * MAX_PATH_BYTES


class Upload:
    def __init__(self, intake: Intake, send_id: bytes, recipient: str, *, is_patient: bool) -> None:
        self.send_id = send_id
        self.recipient = recipient
        self.cancelled = threading.Event()
        self._intake = intake
        self._is_patient = is_patient
        self._sizes: list[int] = []  # of what has been accepted

    def run(self, connection: socket.socket, *, is_known: bool) -> None:
        self._connection, send = connection, self.send_id.hex()
        first = 1 + self._intake.store_thread.call(Store.last_number, self.send_id)
        self._say(version=1, id=send, known=is_known, is_new=first == 1)
        try:
            for offers in self._groups(count(first)):
                self._take(offers)
                self._say(results=[_result(offer) for offer in offers])
        except FerryError as error:
            if self._sizes and not (self.cancelled.is_set() or isinstance(error, NoAnswerError)):
                cure = f"add `--resume {send}` to send the rest"
                raise FerryError(f"{error}; some files were accepted, so {cure}") from None
            raise
        finally:
            if self._sizes:
                what = f"{format_count(len(self._sizes), 'file')} ({format_size(sum(self._sizes))})"
                log.info("accepted %s for %s as %s", what, self.recipient, send)
            if self.cancelled.is_set():
                with suppress(BadInputError):  # nothing got in
                    self._intake.store_thread.call(
                        Store.cancel, send
                    )  # what got in at the last moment
                    self._intake.on_change()

    def _say(self, **fields: object) -> None:
        """Which is also how we learn that the client has gone."""
        if self.cancelled.is_set():
            raise FerryError("this send has been cancelled")
        self._connection.sendall(encode(fields))

    def _take(self, offers: list[SubmittedFile]) -> None:
        try:
            while True:
                try:
                    return self._intake.take(self.recipient, offers, lambda n: self._say(copied=n))
                except NoRoomError as lack:
                    if not self._is_patient:
                        raise
                    self.cancelled.wait(HELD_SECONDS)
                    self._say(held=str(lack))
        finally:
            self._sizes += [offer.seen.st_size for offer in offers if offer.is_accepted]

    def _groups(self, numbers: Iterator[int]) -> Iterator[list[SubmittedFile]]:
        while True:
            with ExitStack() as stack:
                head, descriptors, _, _ = socket.recv_fds(self._connection, 4, MAX_DESCRIPTORS)
                for descriptor in descriptors:
                    stack.callback(os.close, descriptor)
                if not head:
                    return
                try:
                    length = min(int.from_bytes(head), _MAX_NAMES_BYTES)
                    names = json.loads(self._connection.recv(length, socket.MSG_WAITALL))
                    paths = [name.encode(errors="surrogateescape") for name in names]
                    offers = [
                        SubmittedFile(descriptor, path, transfer_id(self.send_id, next(numbers)))
                        for descriptor, path in zip(descriptors, paths, strict=True)
                    ]
                except OverflowError:
                    raise FerryError("this send has no file numbers left; begin another") from None
                except (ValueError, TypeError, AttributeError, RecursionError):
                    raise FerryError("expected a list of names, each with an open file") from None
                yield offers


def _result(offer: SubmittedFile) -> dict[str, str | None]:
    accepted = transfer_text(offer.transfer) if offer.is_accepted else None
    return {"id": accepted, "remark": offer.remark}
