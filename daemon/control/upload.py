"""The exchange on the control socket in which `ferry send` passes its files to the daemon.

The client passes open descriptors and never paths, so the daemon reads nothing that the client
could not. docs/control-protocol.md has the layout.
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
from ferryd.daemon.control_client import MAX_DESCRIPTORS, NoAnswerError, NoSpaceError, encode
from ferryd.daemon.files.intake import Intake, SubmittedFile
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.wire.manifest import MAX_PATH_BYTES
from ferryd.protocol.wire.parcel import transfer_id, transfer_text
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.store import Store

SPACE_RETRY_SECONDS = 0.5
"""How often an upload that waits for space tries again. Each try is a job for the store's thread,
and a longer interval would leave freed space unused for longer."""
_MAX_NAMES_BYTES = 16 * MAX_DESCRIPTORS * MAX_PATH_BYTES
"""The most JSON that is read for one group's names. The factor of 16 leaves ample space for
escapes, which take up to 6 bytes for each byte of a name."""


class Upload:
    """The daemon's side of one `ferry send`. It runs on a thread of its own."""

    def __init__(
        self,
        intake: Intake,
        send_id: bytes,
        recipient: str,
        cargo_class: CargoClass,
        *,
        waits_for_space: bool,
        group: bytes,
    ) -> None:
        """Sends with the same `group`, unless that is empty, share their copies."""
        self._group = group
        self.send_id = send_id
        self.recipient = recipient
        self.cargo_class = cargo_class
        self._cancelled = threading.Event()
        self._intake = intake
        self._waits_for_space = waits_for_space
        self._accepted_sizes: list[int] = []

    def cancel(self) -> None:
        """Make the upload stop when it next replies to the client. Any thread may call this."""
        self._cancelled.set()

    def run(self, connection: socket.socket, *, is_known: bool) -> None:
        """Receive files until the client has no more. `is_known` is passed on to the client, and
        says whether the recipient is in this node's link-state database."""
        self._connection, send = connection, self.send_id.hex()
        first = 1 + self._intake.store_thread.call(Store.last_number, self.send_id)
        self._reply(
            version=1, id=send, known=is_known, is_new=first == 1, priority=str(self.cargo_class)
        )
        try:
            for files in self._receive_groups(count(first)):
                self._submit(files)
                self._reply(results=[_result(file) for file in files])
        except FerryError as error:
            is_stopped = self._cancelled.is_set() or isinstance(error, NoAnswerError)
            if self._accepted_sizes and not is_stopped:
                remedy = f"add `--resume {send}` to send the rest"
                raise FerryError(f"{error}; some files were accepted, so {remedy}") from None
            raise
        finally:
            if sizes := self._accepted_sizes:
                what = f"{format_count(len(sizes), 'file')} ({format_size(sum(sizes))})"
                if self.cargo_class is not CargoClass.NORMAL:
                    what += f" of {self.cargo_class} priority"
                log.info("accepted %s for %s as %s", what, self.recipient, send)
            if self._cancelled.is_set():
                # Cancel any files that were accepted while the cancellation was under way.
                with suppress(BadInputError):  # the store has no file of this send
                    self._intake.store_thread.call(Store.cancel, send)
                    self._intake.on_change()

    def _reply(self, **fields: object) -> None:
        """Send one line to the client. Raises if the send is cancelled or the client has gone."""
        if self._cancelled.is_set():
            raise FerryError("this send has been cancelled")
        self._connection.sendall(encode(fields))

    def _submit(self, files: list[SubmittedFile]) -> None:
        """Copy a group of files into the store, waiting for space if the client asked to wait."""
        try:
            while True:
                try:
                    return self._intake.submit(
                        self.recipient, files, lambda n: self._reply(copied=n)
                    )
                except NoSpaceError as error:
                    if not self._waits_for_space:
                        raise
                    self._cancelled.wait(SPACE_RETRY_SECONDS)
                    self._reply(held=str(error))
        finally:
            self._accepted_sizes += [file.stat.st_size for file in files if file.is_accepted]

    def _receive_groups(self, numbers: Iterator[int]) -> Iterator[list[SubmittedFile]]:
        """Yield each group of files from the client, and close its descriptors afterwards."""
        while True:
            with ExitStack() as stack:
                header, descriptors, _, _ = socket.recv_fds(self._connection, 4, MAX_DESCRIPTORS)
                for descriptor in descriptors:
                    stack.callback(os.close, descriptor)
                if not header:
                    return
                try:
                    length = min(int.from_bytes(header), _MAX_NAMES_BYTES)
                    names = json.loads(self._connection.recv(length, socket.MSG_WAITALL))
                    paths = [name.encode(errors="surrogateescape") for name in names]
                    files = [
                        SubmittedFile(
                            descriptor,
                            path,
                            transfer_id(self.send_id, next(numbers)),
                            cargo_class=self.cargo_class,
                            group=self._group,
                        )
                        for descriptor, path in zip(descriptors, paths, strict=True)
                    ]
                except OverflowError:
                    raise FerryError("this send has no file numbers left; begin another") from None
                except (ValueError, TypeError, AttributeError, RecursionError):
                    raise FerryError("expected a list of names, each with an open file") from None
                yield files


def _result(file: SubmittedFile) -> dict[str, str | None]:
    accepted = transfer_text(file.transfer) if file.is_accepted else None
    return {"id": accepted, "remark": file.remark or None}
