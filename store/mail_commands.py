"""The store's operations for mail and for listeners. Each is one transaction.

They take the store and the time first, as `Store`'s own methods do.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.parcel import TransferId
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .receiving.arrivals import ArrivedFile
from .receiving.mailbox import Mail
from .sending.spool import Label
from .store import Store


class Taken(NamedTuple):
    mail: list[Mail]
    frees_room: bool  # mail that was held back may fit now, so the store needs a request


def posted(store: Store, now: float, fingerprints: list[bytes]) -> list[TransferId | None]:
    """Return the transfer that an earlier post with each fingerprint became, if any."""
    with store.transaction(now) as handler:
        return handler.outgoing_mail.posted(fingerprints)


def reserve(
    store: Store,
    now: float,
    recipient: str,
    stream: bytes,
    sizes: list[int],
    cargo_class: CargoClass,
) -> str | None:
    """Like `Store.reserve`, for the next messages of a stream."""
    with store.transaction(now) as handler:
        why = handler.outgoing_mail.why_full(node_id(recipient), stream, len(sizes), cargo_class)
    return why or store.reserve(now, recipient, len(sizes), sum(sizes), cargo_class)


def accept(store: Store, now: float, labels: list[Label]) -> list[TransferId]:
    """Like `Store.accept`. Returns each post's transfer, which for a repeated post is its first."""
    with store.transaction(now) as handler:
        return handler.outgoing_mail.accept(labels)


def take(
    store: Store,
    now: float,
    done: Collection[TransferId],
    topic_filter: str | None,
    busy: Collection[str] = (),
    count: int = 1,
) -> Taken:
    """Remove the mail that a listener has dealt with. With a filter, also return the next `count`
    of one topic that is not `busy`."""
    with store.transaction(now) as handler:
        for transfer in done:
            handler.mailbox.remove(transfer, transfer)
        mail = handler.mailbox.take(topic_filter, busy, count) if topic_filter else []
        return Taken(mail, handler.delivery.may_deliver_held_mail)


def take_arrival(
    store: Store, now: float, listener: str, done: str | None, *, wants_next: bool
) -> ArrivedFile | None:
    """Move a listener past the arrival that it has dealt with, and return its next."""
    with store.transaction(now) as handler:
        if done:
            handler.arrivals.done(listener, done)
        return handler.arrivals.take(listener) if wants_next else None


def finish_updates(
    store: Store, now: float, updates: list[Mail], files: list[tuple[str, int]]
) -> None:
    """Remove the updates that have been applied to a folder, and record the files that they brought
    by path and size."""
    with store.transaction(now) as handler:
        handler.arrivals.add(updates[-1].transfer, updates[-1].sender, files)
        for each in updates:
            handler.mailbox.remove(each.transfer, each.transfer)


def backlogs(store: Store, now: float) -> dict[str, Any]:
    """What waits in the store, for the status: mail by topic, arrivals by listener, and the number
    of files and of pieces of mail that are queued for each destination."""
    with store.transaction(now) as handler:
        return {
            "mailboxes": handler.mailbox.summary(),
            "listeners": handler.arrivals.backlogs(),
            "queued": handler.queues.transfers_by_lane(),
        }
