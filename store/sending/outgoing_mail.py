"""What the sender does for mail alone: repeated posts, the limits on backlogs, and lifetimes.

A *stream* is the mail that must reach a mailbox in order; see `stream_of`. A post's *key* makes it
safe to repeat. Its hash is kept in the column `fingerprint`.
"""

from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.parcel import TransferId
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.context import Context

from .sender import MAX_OPEN_TRANSFERS, FileSender
from .spool import Label
from .states import EXPIRED, IS_OPEN

MAX_STREAM_MESSAGES = 20_000
"""The most undelivered messages of one stream. One topic that nobody listens to then takes only a
fifth of the transfers that may be open here, or arriving at its recipient."""
RESERVED_TRANSFERS = MAX_OPEN_TRANSFERS // 4
"""Mail that is not urgent leaves this many of the open transfers to files and alarms."""
MAX_EXPIRED_PER_REQUEST = 256
"""The most messages that one request ends for their lifetime, so that its commit is not delayed."""


class OutgoingMail:
    def __init__(self, context: Context, sender: FileSender) -> None:
        self._database = context.database
        self._sql = context.database.sql
        self._effects = context.effects
        self._sender = sender

    def posted(self, fingerprints: list[bytes]) -> list[TransferId | None]:
        """Return the transfer that was accepted with each fingerprint, if any."""
        select = "SELECT transfer FROM outgoing WHERE fingerprint = ?"
        found = (self._sql.execute(select, (each,)).fetchone() for each in fingerprints)
        return [row[0] if row else None for row in found]

    def accept(self, labels: list[Label]) -> list[TransferId]:
        """Accept the drafts that repeat no earlier post. Returns the transfer of each post."""
        first = {each.fingerprint: each for each in reversed(labels)}
        earlier = dict(zip(first, self.posted(list(first)), strict=True))
        transfers = [earlier[e.fingerprint] or first[e.fingerprint].transfer for e in labels]
        self._sender.accept([e for e, t in zip(labels, transfers, strict=True) if e.transfer == t])
        return transfers

    def why_full(
        self, destination: NodeId, stream: bytes, count: int, cargo_class: CargoClass
    ) -> str | None:
        """Return why `count` more messages of a stream must wait, or None."""
        if self._sender.versions.count(destination, stream) + count > MAX_STREAM_MESSAGES:
            return (
                f"at most {MAX_STREAM_MESSAGES:,} messages of a topic can be on their way at once"
            )
        limit = MAX_OPEN_TRANSFERS - RESERVED_TRANSFERS
        if cargo_class is not CargoClass.URGENT and self._sender.count + count > limit:
            return f"only urgent messages are taken while {limit:,} transfers are on their way"
        return None

    def expire(self) -> float:
        """Cancel the mail whose lifetime is over. Returns when the next one's is."""
        select = f"SELECT transfer, expires_at FROM outgoing WHERE expires_at NOTNULL AND {IS_OPEN}"
        for _ in range(MAX_EXPIRED_PER_REQUEST):
            if not (found := self._sql.execute(f"{select} ORDER BY expires_at LIMIT 1").fetchone()):
                return inf
            if found[1] > self._database.clock:
                return float(found[1])
            self._sender.cancel(found[0], EXPIRED)
            self._effects.drop(Drop.EXPIRED)
        return self._database.clock
