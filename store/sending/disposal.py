"""What happens to the sender's copy when a transfer ends."""

from dataclasses import replace

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import TransferId
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import RETURNED
from ferryd.store.context import Context

from . import spool
from .shared_copies import SharedCopies
from .states import DAMAGED, State


def dispose(context: Context, transfer: TransferId) -> None:
    """Delete an ended transfer's copy, or move it to the folder `returned` if the user may have no
    other copy.

    A copy is returned if the transfer failed, or if a file was cancelled and either came from the
    outbox or was cancelled with `--keep`. A non-NULL `fingerprint` column marks both of those
    cases.
    """
    state, is_kept, shared = context.database.sql.execute(
        """SELECT state, fingerprint NOTNULL AND stream ISNULL, shared
        FROM outgoing WHERE transfer = ?""",
        (transfer,),
    ).fetchone()
    disk, path = context.disk, spool.path_of(transfer)
    publishing.remove(disk, context.problems, spool.compressed_path_of(transfer))
    if state == State.DELIVERED or (state == State.CANCELLED and not is_kept):
        publishing.remove(disk, context.problems, path)
    else:
        try:
            _give_back(context, transfer)
        except FileNotFoundError:
            pass
        except OSError as error:
            publishing.report_unremovable(context.problems, path, error)
    if shared:
        SharedCopies(context).release(shared)


def _give_back(context: Context, transfer: TransferId) -> None:
    state, reason, recipient, name, size = context.database.sql.execute(
        "SELECT state, reason, recipient, path, size FROM outgoing WHERE transfer = ?", (transfer,)
    ).fetchone()
    disk, path = context.disk, spool.path_of(transfer)
    if (label := spool.read_label(context.reader, transfer)) and label.shared:
        SharedCopies(context).unshare(label)
        label = spool.read_label(context.reader, transfer)
    manifest = label.manifest if label else Manifest("", name, b"", 0)
    if reason == DAMAGED:
        manifest = replace(manifest, path=manifest.path + b".damaged")
    disk.truncate(path, label.size if label else min(size, disk.size(path)))
    disk.sync(path)
    new_path = publishing.publish_now(disk, path, f"{RETURNED}/{recipient}", transfer, manifest)
    if state == State.FAILED:
        context.problems.set_aside(new_path, f"is what is left of a file that failed: {reason}")
    else:
        context.effects.emit(StoreNews(f"the unsent file is now {new_path}", is_bad=False))
