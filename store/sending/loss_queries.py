"""How a sender finds out what has been lost.

Until a file's receipt is back, its sender keeps sending queries along its way. A query names
chunks, and each holder strikes out those that it has. The receiver answers with what is left, or a
relay does once nothing is. So cargo that is merely slow is never sent twice, however long it takes,
and a timer that fires early costs only a note.

A chunk may be on another way than the query took, so it takes two answers to give it up.
"""

from collections.abc import Iterable
from math import ceil, inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import ChunksLost
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN
from ferryd.protocol.wire.parcel import (
    CHUNK_BYTES,
    MAX_RANGES,
    Cause,
    Parcel,
    ParcelKind,
    QueryAnswer,
    TransferId,
    Verdict,
    chunk_count,
    display_path,
)
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store.common import causes, problems
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues

from .endings import IS_OPEN, State
from .sender import FileSender

MIN_PAUSE_SECONDS = 1.0
FIRST_PAUSE_SHARE = 1 / 16
"""Pauses between queries start at this share of the patience that the way calls for, and double
until they reach it. For in a new network that patience is only a guess."""
EARLY_QUERY_SECONDS = 0.1
QUERY_SECONDS = 0.002
"""For each file on its way, pauses are at least this long: the first while they are short of the
patience, the second always. So queries for many small files crowd out no cargo."""
STUCK_PAUSE_SHARE = 1 / 8
MAX_STUCK_PAUSE_SECONDS = 3600.0
"""Where only a person can help, or a cancellation finds nobody, pauses go on growing with age."""
QUERIES_PER_BATCH = 256
TICK_SECONDS = 0.25
"""Queries fall due together, so that they share their commits here and at each holder."""

_NO_ROOM = "the receiver's disk has no room for it"
_REFUSED = "the receiver cannot store it"
_AWAITS_EARLIER = "the receiver has all of it, and waits for an earlier version of that name"


def _reason(answer: QueryAnswer) -> str | None:
    cause = f": {causes.TEXTS[answer.cause]}" if answer.cause in causes.TEXTS else ""
    match answer.verdict:
        case Verdict.NO_ROOM:
            return _NO_ROOM if answer.cause in (Cause.NONE, Cause.NO_SPACE) else _REFUSED + cause
        case Verdict.INBOX_FAILS:
            return f"the receiver has all of it, but cannot write to its inbox{cause}"
        case Verdict.AWAITS_EARLIER:
            return _AWAITS_EARLIER
    return None


class LossQueries:
    def __init__(self, store: Context, hold: CustodyQueues, sending: FileSender) -> None:
        self._here = store.here
        self._database = store.database
        self._sql = store.database.sql
        self._hold = hold
        self._sending = sending
        self._effects = store.effects
        self._problems = store.problems
        self._query_intervals: dict[NodeId, float] = {}

    def restart(self) -> None:
        """Nobody knows how long we were off, so every query is due."""
        update = "UPDATE outgoing SET ask_at = ? WHERE ask_at NOTNULL"
        self._sql.execute(update, (self._database.clock,))
        select = f"SELECT transfer, reason FROM outgoing WHERE reason NOTNULL AND {IS_OPEN} LIMIT ?"
        for transfer, reason in self._sql.execute(select, (problems.MAX_FILES,)).fetchall():
            self._note_reason(transfer, reason)

    def set_query_intervals(self, query_intervals: dict[NodeId, float]) -> None:
        for destination, seconds in query_intervals.items():
            if seconds < self._query_intervals.get(destination, inf):
                self._sql.execute(
                    "UPDATE outgoing SET ask_at = :by WHERE destination = :to AND ask_at > :by",
                    {"by": self._database.clock + seconds, "to": destination},
                )
        self._query_intervals = query_intervals

    def left(self, destination: NodeId, transfers: Iterable[TransferId]) -> None:
        """Some of their chunks may have left, as from now."""
        now = self._database.clock
        self._sql.executemany(
            "UPDATE outgoing SET sent_at = ?, ask_at = ? WHERE transfer = ? AND ask_at ISNULL",
            [(now, now + self._pause(destination, 0), transfer) for transfer in transfers],
        )

    def ask(self) -> None:
        now = self._database.clock
        for destination in self._query_intervals:
            for transfer, size, state, asked, sent_at, reason in self._sql.execute(
                """SELECT transfer, size, state, asked + 1, sent_at, reason FROM outgoing
                WHERE destination = ? AND ask_at <= ? ORDER BY ask_at LIMIT ?""",
                (destination, now - now % TICK_SECONDS, QUERIES_PER_BATCH),
            ).fetchall():
                age, has_ended = now - (sent_at or 0), state in (State.CANCELLED, State.FAILED)
                pause = self._pause(destination, age)
                if reason or has_ended:
                    pause = max(pause, min(age * STUCK_PAUSE_SHARE, MAX_STUCK_PAUSE_SECONDS))
                self._update(transfer, asked=asked, ask_at=now + pause)
                header = (destination, self._here, transfer, asked, size)
                if has_ended:
                    self._hold.put(OWN, Parcel.make(ParcelKind.CANCEL, *header))
                elif gone := Ranges.below(chunk_count(size)) - self._hold.held(transfer):
                    self._hold.put(
                        OWN, Parcel.make(ParcelKind.QUERY, *header, gone.encode(MAX_RANGES))
                    )

    def next_at(self, destination: NodeId) -> float | None:
        """When a query for a node is due, if it is in reach; None if none will ever be."""
        (at,) = self._sql.execute(
            "SELECT min(ask_at) FROM outgoing WHERE destination = ? AND ask_at NOTNULL",
            (destination,),
        ).fetchone()
        if at is None:
            return None
        return (
            ceil(at / TICK_SECONDS) * TICK_SECONDS if destination in self._query_intervals else inf
        )

    def answer_arrived(self, note: Parcel) -> None:
        answer, transfer = QueryAnswer.decode(note.body), note.transfer
        if answer.verdict == Verdict.CANCELLED:
            self._sending.cancel(transfer)  # in case damage has made us forget that we did
            self._update(transfer, ask_at=None)
            self._hold.withdraw(transfer, ParcelKind.CANCEL)
            return
        found = self._sql.execute(
            f"""SELECT destination, size, answered, asked, suspects, reason FROM outgoing
            WHERE transfer = ? AND {IS_OPEN}""",
            (transfer,),
        ).fetchone()
        if found is None or 0 < note.number <= found[2]:
            self._effects.drop(Drop.SETTLED)
            return
        destination, size, answered, asked, suspects, reason = found
        missing = answer.missing & Ranges.below(chunk_count(size))
        lost = missing & Ranges.decode(suspects)
        answered = min(max(answered, note.number), asked)  # damage may have set our count back
        self._update(transfer, answered=answered, suspects=(lost or missing).encode())
        if note.origin == destination:
            new_reason = _reason(answer)
            self._update(transfer, arrived=answer.arrived, reason=new_reason)
            self._note_reason(transfer, new_reason)
        if answer.verdict == Verdict.AWAITS_EARLIER and not self._sending.versions.before(transfer):
            self._hold.put(OWN, note.reply(ParcelKind.PROCEED, self._here, b""))
        was_refused = bool(reason and reason.startswith((_NO_ROOM, _REFUSED)))
        if answer.verdict == Verdict.NO_ROOM:
            self._hold.withdraw(transfer)  # until an answer says that it has
        elif missing and note.origin == destination and was_refused:
            self._requeue(destination, transfer, missing)
        elif lost and lost == Ranges.decode(suspects):  # while some turn up, so may the others
            self._requeue(destination, transfer, lost)
            self._tell_loss(transfer, min(len(lost) * CHUNK_BYTES, size))
        elif missing:
            self._sql.execute(
                "UPDATE outgoing SET ask_at = min(ask_at, ?) WHERE transfer = ?",
                (self._database.clock + self._pause(destination, 0), transfer),
            )

    def _note_reason(self, transfer: TransferId, reason: str | None) -> None:
        if reason in (None, _AWAITS_EARLIER):
            self._problems.clear(transfer)
            return
        select = "SELECT path, recipient FROM outgoing WHERE transfer = ?"
        path, recipient = self._sql.execute(select, (transfer,)).fetchone()
        text = f"cannot be delivered to {recipient}: {reason}"
        self._problems.add(problems.ProblemKind.HELD, transfer, display_path(path), text)

    def _requeue(self, destination: NodeId, transfer: TransferId, chunks: Ranges) -> None:
        """Answers to the queries that are out by now can say nothing of these chunks."""
        now = self._database.clock
        self._sql.execute(
            """UPDATE outgoing SET answered = asked, suspects = x'', sent_at = ?, ask_at = ?
            WHERE transfer = ?""",
            (now, now + self._pause(destination, 0), transfer),
        )
        self._hold.put_own(destination, transfer, chunks)

    def _tell_loss(self, transfer: TransferId, size: int) -> None:
        update = (
            "UPDATE outgoing SET resent = resent + ? WHERE transfer = ? RETURNING recipient, path"
        )
        ((recipient, path),) = self._sql.execute(update, (size, transfer)).fetchall()
        self._sending.doubt(transfer)
        self._effects.events.append(ChunksLost(recipient, display_path(path), size))

    def _update(self, transfer: TransferId, **values: object) -> None:
        columns = ", ".join(f"{column} = ?" for column in values)
        update = f"UPDATE outgoing SET {columns} WHERE transfer = ?"
        self._sql.execute(update, (*values.values(), transfer))

    def _pause(self, destination: NodeId, age: float) -> float:
        interval = self._query_intervals.get(destination, 0.0)
        files = self._sending.count
        early = max(age, interval * FIRST_PAUSE_SHARE, files * EARLY_QUERY_SECONDS)
        return max(min(early, interval), files * QUERY_SECONDS, MIN_PAUSE_SECONDS)
