"""The states of an outgoing transfer, and what happens to the sender's copy when it ends."""

from dataclasses import replace
from enum import StrEnum

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.wire.parcel import Manifest, TransferId
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import RETURNED
from ferryd.store.context import Context

from . import spool


class State(StrEnum):
    """The values appear in the database and in `ferry transfers --json`."""

    WAITING = "waiting"  # no other node has stored any of the file's chunks yet
    UNDERWAY = "underway"
    DELIVERED = "delivered"
    CANCELLED = "cancelled"
    FAILED = "failed"


IS_OPEN = f"state IN ('{State.WAITING}', '{State.UNDERWAY}')"
"""SQL condition for the rows of `outgoing` whose transfers have not ended."""
TRAVELLING_SIZE = "coalesce(compressed_size, size)"
"""SQL for the size of the form in which an outgoing file travels. Its chunks are parts of that."""
DAMAGED = "its copy in the store is damaged or missing"
"""The reason recorded for a transfer that fails because its copy cannot be read back intact."""


def dispose(context: Context, transfer: TransferId) -> None:
    """Delete an ended transfer's copy, or move it to the folder `returned` if the user may have no
    other copy.

    A copy is returned if the transfer failed, or if it was cancelled and either came from the
    outbox or was cancelled with `--keep`. A non-NULL `fingerprint` column marks both of those
    cases.
    """
    state, reason, recipient, name, size, fingerprint = context.database.sql.execute(
        "SELECT state, reason, recipient, path, size, fingerprint FROM outgoing WHERE transfer = ?",
        (transfer,),
    ).fetchone()
    disk, path = context.disk, spool.path_of(transfer)
    publishing.remove(disk, context.problems, spool.compressed_path_of(transfer))
    if state == State.DELIVERED or (state == State.CANCELLED and not fingerprint):
        publishing.remove(disk, context.problems, path)
        return
    try:
        label = spool.read_label(context.reader, transfer)
        manifest = label.manifest if label else Manifest("", name, b"", 0)
        if reason == DAMAGED:
            manifest = replace(manifest, path=manifest.path + b".damaged")
        disk.truncate(path, label.size if label else min(size, disk.size(path)))
        disk.sync(path)
        new_path = publishing.publish_now(disk, path, f"{RETURNED}/{recipient}", transfer, manifest)
    except FileNotFoundError:
        return
    except OSError as error:
        publishing.report_unremovable(context.problems, path, error)
        return
    if state == State.FAILED:
        context.problems.set_aside(new_path, f"is what is left of a file that failed: {reason}")
    else:
        context.effects.emit(StoreNews(f"the unsent file is now {new_path}", is_bad=False))
