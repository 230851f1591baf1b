"""The states in which a file of ours can end, and what then becomes of its copy."""

from dataclasses import replace
from enum import StrEnum

from ferryd.protocol.common.events import StoreNews
from ferryd.protocol.wire.parcel import Manifest, TransferId
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import RETURNED
from ferryd.store.context import Context

from . import spool


class State(StrEnum):
    WAITING = "waiting"
    UNDERWAY = "underway"
    DELIVERED = "delivered"
    CANCELLED = "cancelled"
    FAILED = "failed"


IS_OPEN = f"state IN ('{State.WAITING}', '{State.UNDERWAY}')"
DAMAGED = "its copy in the store is damaged or missing"


def dispose(store: Context, transfer: TransferId) -> None:
    """Remove a copy, unless it may be the only one: then it goes back to the user."""
    state, reason, recipient, name, size, fingerprint = store.database.sql.execute(
        "SELECT state, reason, recipient, path, size, fingerprint FROM outgoing WHERE transfer = ?",
        (transfer,),
    ).fetchone()
    disk, path = store.disk, spool.path_of(transfer)
    if state == State.DELIVERED or (state == State.CANCELLED and not fingerprint):
        publishing.remove(disk, store.problems, path)
        return
    try:
        label = spool.read_label(store.reader, transfer)
        manifest = label.manifest if label else Manifest("", name, b"", 0)
        if reason == DAMAGED:
            manifest = replace(manifest, path=manifest.path + b".damaged")
        disk.truncate(path, label.size if label else min(size, disk.size(path)))
        disk.sync(path)
        place = publishing.give_back(disk, path, f"{RETURNED}/{recipient}", transfer, manifest)
    except FileNotFoundError:
        return
    except OSError as error:
        publishing.leave(store.problems, path, error)
        return
    if state == State.FAILED:
        store.problems.set_aside(place, f"is what is left of a file that failed: {reason}")
    else:
        store.effects.events.append(StoreNews(f"the unsent file is now {place}", is_bad=False))
