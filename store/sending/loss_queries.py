"""End-to-end loss detection: how a sender finds out which chunks to resend.

Until a file's receipt (delivery confirmation) arrives, its sender keeps sending queries toward the
receiver. A query lists chunks, and each node on the route removes those that it holds. The receiver
answers with the chunks that remain, or a relay answers as soon as none remain. So a chunk that is
only delayed is never resent, however long it takes, and a timer that fires early costs only a small
control message.

A chunk may have taken another route than the query, so it counts as lost only when two answers
report it missing. Between the answers it is a suspect, and is kept in the column `suspects`.

The pause between a file's queries starts short, and doubles up to the query interval, which the
node derives from the quickest route to the receiver. If there are slower routes, it goes on growing
to suit those.
"""

from collections.abc import Iterable, Mapping
from math import ceil, inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import ChunksLost
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN, Departure, QueryTiming
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.envelope import Envelope, class_of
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
from ferryd.store.common import error_causes, problems
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues

from .sender import FileSender
from .states import IS_OPEN, TRAVELLING_SIZE, State

MIN_PAUSE_SECONDS = 1.0
"""The shortest pause between two queries for one file. Each query costs a commit at every node that
it passes, so even a fast network is not asked more often."""
FIRST_PAUSE_SHARE = 1 / 16
"""The first pause between a file's queries, as a fraction of the query interval. Pauses start short
because in a new network the interval is only a guess."""
DEPARTED_PAUSE_SHARE = 1 / 4
"""After chunks have left, their file's next query waits for this share of their expected journey.
Otherwise a mobile that has just taken them would be asked about them until it leaves."""
EARLY_PAUSE_SECONDS_PER_FILE = 0.1
"""Multiplied by the number of unfinished outgoing files, this gives a minimum pause between one
file's queries, capped at the query interval. It holds the early, frequent queries of all files
together to about ten a second."""
MIN_PAUSE_SECONDS_PER_FILE = 0.002
"""Multiplied by the number of unfinished outgoing files, this gives a minimum pause between one
file's queries, even if that exceeds the query interval. It holds all files together to 500 queries
a second, so that queries for many small files do not crowd out the data."""
STUCK_PAUSE_SHARE = 1 / 8
"""If the receiver cannot deliver a file, or a cancellation gets no answer, the pause before asking
again is at least this fraction of the time waited so far. Such a wait may last until a person acts,
so queries slow down."""
MAX_STUCK_PAUSE_SECONDS = 3600.0
"""The longest pause that STUCK_PAUSE_SHARE can cause, so that the sender notices within an hour
when the receiver's problem is fixed."""
MAX_QUERIES_PER_REQUEST = 256
"""The most queries created for one destination in one transaction, so that the commit is not
delayed for long. The rest stay due for the next transaction."""
TICK_SECONDS = 0.25
"""Query times are rounded up to a multiple of this, so that queries share commits here and at each
relay. It is short beside MIN_PAUSE_SECONDS, so it adds little delay."""

OVERDUE_ROUND_TRIPS = 2.0
"""A file is overdue when its receipt has taken this many times as long as expected."""
MIN_OVERDUE_SECONDS = 60.0
"""The least time after a file's departure at which it is overdue, however quick its route."""
_NO_ROOM = "the receiver's disk has no room for it"
"""The reason shown to the user while the receiver's disk is full. The code recognises a refused
file by finding this text in the database, so do not reword it."""
_REFUSED = "the receiver cannot store it"
"""The start of the reason shown when the receiver refuses a file for any cause but a full disk. The
code recognises a refused file by finding this text in the database, so do not reword it."""
_AWAITS_EARLIER = "the receiver has all of it, and waits for an earlier version of that name"
"""The reason shown while the receiver waits for an earlier file of the same name. That wait is
normal, so it is not reported as a problem."""
_AWAITS_EARLIER_MAIL = "the receiver has it, and waits for an earlier one"
"""The same for a message, or an update of a synced folder."""
_DOWNGRADED = "it now runs a release that cannot decompress"
"""The reason logged when a compressed file is sent again as it is, to such a recipient."""


def _why_uncompressed(answer: QueryAnswer) -> str:
    if answer.cause == Cause.NO_SPACE:
        return "its disk has no room for both forms of the file"
    return "it could not decompress the file"


def _reason(answer: QueryAnswer, *, is_mail: bool) -> str | None:
    """Explain to the user why the receiver has not delivered the file, if its answer says why."""
    cause = f": {error_causes.TEXTS[answer.cause]}" if answer.cause in error_causes.TEXTS else ""
    match answer.verdict:
        case Verdict.NO_ROOM:
            return _NO_ROOM if answer.cause in (Cause.NONE, Cause.NO_SPACE) else _REFUSED + cause
        case Verdict.INBOX_FAILS:
            return f"the receiver has all of it, but cannot write to its inbox{cause}"
        case Verdict.AWAITS_EARLIER:
            return _AWAITS_EARLIER_MAIL if is_mail else _AWAITS_EARLIER
        case Verdict.MAILBOX_FULL:
            return "the receiver's mailbox is full, until a listener there takes some messages"
    return None


class LossQueries:
    """Sends queries and cancellations when they are due, and acts on the answers.

    Its state is in the table `outgoing`: `ask_at` is when a file's next query is due, and `asked`
    and `answered` are the sequence numbers of the file's latest query and latest answer.
    """

    def __init__(self, context: Context, queues: CustodyQueues, sender: FileSender) -> None:
        self._here = context.here
        self._database = context.database
        self._sql = context.database.sql
        self._queues = queues
        self._sender = sender
        self._effects = context.effects
        self._problems = context.problems
        self._timings: dict[NodeId, QueryTiming] = {}  # for each reachable recipient

    def restart(self) -> None:
        """Make every query due, since the store cannot tell how long the daemon was stopped. Also
        list again, as problems, the saved reasons why receivers have not delivered files."""
        self.ask_now()
        select = f"SELECT transfer, reason FROM outgoing WHERE reason NOTNULL AND {IS_OPEN} LIMIT ?"
        for transfer, reason in self._sql.execute(select, (problems.MAX_PROBLEM_FILES,)).fetchall():
            self._report_problem(transfer, reason)

    def ask_now(self) -> None:
        update = "UPDATE outgoing SET ask_at = ? WHERE ask_at NOTNULL"
        self._sql.execute(update, (self._database.clock,))

    def set_timings(self, timings: dict[NodeId, QueryTiming]) -> None:
        """Set the query interval of each reachable recipient. If an interval is new or has shrunk,
        reschedule that recipient's queries so that none is more than one interval away."""
        for destination, timing in timings.items():
            before = self._timings.get(destination, QueryTiming(inf))
            if timing.interval < before.interval or timing.slowest < before.slowest:
                self._sql.execute(
                    "UPDATE outgoing SET ask_at = :by WHERE destination = :to AND ask_at > :by",
                    {"by": self._database.clock + timing.interval, "to": destination},
                )
        self._timings = timings

    def chunks_leased(self, destinations: Mapping[TransferId, NodeId]) -> None:
        """Start the query timers of these files, since the node has been given chunks of them to
        send."""
        now = self._database.clock
        self._sql.executemany(
            "UPDATE outgoing SET sent_at = ?, ask_at = ? WHERE transfer = ? AND ask_at ISNULL",
            [(now, now + self._pause(to, 0), transfer) for transfer, to in destinations.items()],
        )

    def chunks_departed(self, departures: Iterable[Departure]) -> None:
        """Note when our own files among these should arrive, and when their receipts are overdue. A
        receipt is allowed as long for its way back as the chunks are for theirs."""
        now, latest = self._database.clock, dict[TransferId, tuple[float, float]]()
        for each in departures if self._sender.count else ():
            times = (each.seconds, each.late_seconds)
            latest[each.transfer] = max(times, latest.get(each.transfer, times))
        self._sql.executemany(
            f"""UPDATE outgoing SET expected_at = max(coalesce(expected_at, 0), ?),
            overdue_at = max(coalesce(overdue_at, 0), ?), ask_at = max(ask_at, ?)
            WHERE transfer = ? AND {IS_OPEN}""",
            [
                (
                    now + seconds,
                    now + max(OVERDUE_ROUND_TRIPS * late, MIN_OVERDUE_SECONDS),
                    now + DEPARTED_PAUSE_SHARE * seconds,
                    transfer,
                )
                for transfer, (seconds, late) in latest.items()
            ],
        )

    def overdue_at(self, destination: NodeId) -> float | None:
        """When the first of a recipient's files is overdue, or None if none has left."""
        select = "SELECT min(overdue_at) FROM outgoing WHERE destination = ? AND overdue_at NOTNULL"
        at: float | None = self._sql.execute(select, (destination,)).fetchone()[0]
        return at

    def resend(self, first: TransferId, last: TransferId) -> dict[str, int]:
        """Queue again all that has left of the open transfers in an inclusive range of ids. Returns
        the number of those files, and of their bytes."""
        files = total = 0
        for transfer, destination, size in self._sql.execute(
            f"""SELECT transfer, destination, {TRAVELLING_SIZE} FROM outgoing
            WHERE transfer BETWEEN ? AND ? AND {IS_OPEN} AND ask_at NOTNULL""",
            (first, last),
        ).fetchall():
            if departed := Ranges.below(chunk_count(size)) - self._queues.whole_chunks(transfer):
                resent = min(len(departed) * CHUNK_BYTES, size)
                self._queues.departures.forget(transfer)
                self._requeue(destination, transfer, departed)
                update = "UPDATE outgoing SET resent = resent + ? WHERE transfer = ?"
                self._sql.execute(update, (resent, transfer))
                files, total = files + 1, total + resent
        return {"resent": files, "bytes_resent": total}

    def start_afresh(self, recipient: NodeId) -> None:
        """Queue again the whole of each file that has begun to leave for a node that now has other
        keys. It cannot open what was sealed for the old ones, and may have a new store."""
        for transfer, size in self._sql.execute(
            f"""SELECT transfer, {TRAVELLING_SIZE} FROM outgoing
            WHERE destination = ? AND ask_at NOTNULL AND {IS_OPEN}""",
            (recipient,),
        ).fetchall():
            self._queues.withdraw(transfer, ParcelKind.QUERY)
            self._update(transfer, arrived=0, reason=None)
            self._problems.clear(transfer)
            self._requeue(recipient, transfer, Ranges.below(chunk_count(size)))

    def send_due_queries(self) -> None:
        now = self._database.clock
        for destination in self._timings:
            self._ask(destination, now - now % TICK_SECONDS, MAX_QUERIES_PER_REQUEST)

    def ask_everyone(self) -> None:
        """Ask about every file now, whether or not a route is known."""
        for destination in self._sender.recipients:
            self._ask(destination, inf, -1)

    def _ask(self, destination: NodeId, due_by: float, limit: int) -> None:
        """Queue a query for each due file, or a cancellation if the file is cancelled or failed."""
        now = self._database.clock
        for transfer, size, state, asked, sent_at, reason, cargo_class in self._sql.execute(
            f"""SELECT transfer, {TRAVELLING_SIZE}, state, asked + 1, sent_at, reason, class
            FROM outgoing WHERE destination = ? AND ask_at <= ? ORDER BY ask_at LIMIT ?""",
            (destination, due_by, limit),
        ).fetchall():
            age, has_ended = now - (sent_at or 0), state in (State.CANCELLED, State.FAILED)
            pause = self._pause(destination, age)
            if reason or has_ended:
                pause = max(pause, min(age * STUCK_PAUSE_SHARE, MAX_STUCK_PAUSE_SECONDS))
            self._update(transfer, asked=asked, ask_at=now + pause)
            header = (destination, self._here, transfer, asked, size)
            envelope, chunks = Envelope(class_of(cargo_class)), Ranges.below(chunk_count(size))
            if has_ended:
                self._queues.put(OWN, Parcel.make(ParcelKind.CANCEL, *header, b"", envelope))
            elif departed := chunks - self._queues.accounted_chunks(transfer):
                body = departed.encode(MAX_RANGES)
                self._queues.put(OWN, Parcel.make(ParcelKind.QUERY, *header, body, envelope))

    def next_query_at(self, destination: NodeId) -> float | None:
        """Return when the next query to a node is due: inf while the node is unreachable, and None
        if no query timer is set for it."""
        (at,) = self._sql.execute(
            "SELECT min(ask_at) FROM outgoing WHERE destination = ? AND ask_at NOTNULL",
            (destination,),
        ).fetchone()
        if at is None:
            return None
        return ceil(at / TICK_SECONDS) * TICK_SECONDS if destination in self._timings else inf

    def answer_arrived(self, parcel: Parcel) -> None:
        """Record the receiver's progress, and requeue the chunks that are confirmed lost."""
        answer, transfer = QueryAnswer.decode(parcel.body), parcel.transfer
        select = "SELECT 1 FROM outgoing WHERE transfer = ? AND destination != ?"
        is_from_relay = self._sql.execute(select, (transfer, parcel.origin)).fetchone()
        if is_from_relay and answer.verdict not in (Verdict.NONE, Verdict.LOST):
            raise RejectedError(Drop.BORROWED_NAME)  # only the recipient may give such a verdict
        if answer.verdict == Verdict.CANCELLED:
            # Cancel here too, in case database damage has erased our record of the cancellation.
            self._sender.cancel(transfer)
            self._update(transfer, ask_at=None)
            self._queues.withdraw(transfer, ParcelKind.CANCEL)
            return
        found = self._sql.execute(
            f"""SELECT destination, {TRAVELLING_SIZE}, answered, asked, suspects, reason,
            stream NOTNULL FROM outgoing WHERE transfer = ? AND {IS_OPEN}""",
            (transfer,),
        ).fetchone()
        # An answer with another size is about a compressed form that has been given up.
        if found is None or 0 < parcel.number <= found[2] or parcel.file_bytes != found[1]:
            self._effects.drop(Drop.SETTLED)
            return
        destination, size, answered, asked, suspects, reason, is_mail = found
        if answer.verdict == Verdict.SEND_UNCOMPRESSED:
            self._send_uncompressed(destination, transfer, _why_uncompressed(answer))
            return
        missing = answer.missing & Ranges.below(chunk_count(size))
        if answer.verdict == Verdict.LOST:
            if missing := missing - self._queues.whole_chunks(transfer):
                self._requeue(destination, transfer, missing)
                self._report_loss(transfer, min(len(missing) * CHUNK_BYTES, size))
            return
        lost = missing & Ranges.decode(suspects)
        # Cap at `asked`, which database damage may have set back below this answer's number.
        answered = min(max(answered, parcel.number), asked)
        self._update(transfer, answered=answered, suspects=(lost or missing).encode())
        if parcel.origin == destination:
            new_reason = _reason(answer, is_mail=is_mail)
            # A file that is still arriving is slow, but not overdue.
            self._sql.execute(
                """UPDATE outgoing SET overdue_at = max(overdue_at, :now + (:now - sent_at) / 2)
                WHERE transfer = :transfer AND arrived < :arrived AND sent_at NOTNULL""",
                {"now": self._database.clock, "transfer": transfer, "arrived": answer.arrived},
            )
            self._update(transfer, arrived=answer.arrived, reason=new_reason)
            self._report_problem(transfer, new_reason)
        if answer.verdict == Verdict.AWAITS_EARLIER and not self._sender.versions.before(transfer):
            self._queues.put(OWN, parcel.reply(ParcelKind.PROCEED, self._here, b""))
        was_refused = bool(reason and reason.startswith((_NO_ROOM, _REFUSED)))
        # A recipient that has gone back to release 0.1 discards a compressed file once it has all
        # of it, for its digest. Only then may the form change: it would mix the chunks of the two.
        is_discarded = destination in self._sender.cannot_decompress and len(lost) == chunk_count(
            size
        )
        if is_discarded and self._send_uncompressed(destination, transfer, _DOWNGRADED):
            return
        if answer.verdict == Verdict.NO_ROOM:
            self._queues.withdraw(transfer)  # unqueue the chunks until the receiver has space
        elif missing and parcel.origin == destination and was_refused:
            self._requeue(destination, transfer, missing)
        elif lost and lost == Ranges.decode(suspects):
            # All chunks that the last answer reported missing are still missing, so resend them. If
            # some had turned up, the rest might still be on their way.
            self._requeue(destination, transfer, lost)
            self._report_loss(transfer, min(len(lost) * CHUNK_BYTES, size))
        elif missing:
            self._sql.execute(
                "UPDATE outgoing SET ask_at = min(ask_at, ?) WHERE transfer = ?",
                (self._database.clock + self._pause(destination, 0), transfer),
            )

    def _send_uncompressed(self, destination: NodeId, transfer: TransferId, why: str) -> bool:
        """Start a file afresh as it is. Returns whether it was compressed."""
        if was_compressed := self._sender.send_uncompressed(transfer, why):
            self._requeue(destination, transfer, Ranges())
            self._update(transfer, reason=None)
            self._problems.clear(transfer)
            self._sender.suspect_copy(transfer)
        return was_compressed

    def _report_problem(self, transfer: TransferId, reason: str | None) -> None:
        """List the file in the status as undeliverable for this reason. If there is no reason, or
        the file only waits for an earlier version, remove it from that list."""
        if reason in (None, _AWAITS_EARLIER, _AWAITS_EARLIER_MAIL):
            self._problems.clear(transfer)
            return
        select = "SELECT path, recipient, stream NOTNULL FROM outgoing WHERE transfer = ?"
        path, recipient, is_mail = self._sql.execute(select, (transfer,)).fetchone()
        text = f"cannot be delivered to {recipient}: {reason}"
        subject = "mail on " * is_mail + display_path(path)
        self._problems.add(problems.ProblemKind.HELD, transfer, subject, text)

    def _requeue(self, destination: NodeId, transfer: TransferId, chunks: Ranges) -> None:
        """Queue chunks to be resent, and ignore any further answers to the queries sent so far."""
        now = self._database.clock
        self._sql.execute(
            """UPDATE outgoing SET answered = asked, suspects = x'', sent_at = ?, ask_at = ?,
            expected_at = NULL, overdue_at = NULL WHERE transfer = ?""",
            (now, now + self._pause(destination, 0), transfer),
        )
        self._sender.requeue(transfer, chunks)

    def _report_loss(self, transfer: TransferId, size: int) -> None:
        update = (
            "UPDATE outgoing SET resent = resent + ? WHERE transfer = ? RETURNING recipient, path"
        )
        ((recipient, path),) = self._sql.execute(update, (size, transfer)).fetchall()
        self._sender.suspect_copy(transfer)
        self._effects.emit(ChunksLost(recipient, display_path(path), size))

    def _update(self, transfer: TransferId, **values: object) -> None:
        columns = ", ".join(f"{column} = ?" for column in values)
        update = f"UPDATE outgoing SET {columns} WHERE transfer = ?"
        self._sql.execute(update, (*values.values(), transfer))

    def _pause(self, destination: NodeId, age: float) -> float:
        """Return the seconds until a file's next query. `age` is the time since the file's chunks
        left. Waiting that long again makes each pause twice the one before."""
        interval, slowest = self._timings.get(destination, QueryTiming(0.0))
        interval = max(interval, min(age * STUCK_PAUSE_SHARE, slowest))
        files = self._sender.count
        early = max(age, interval * FIRST_PAUSE_SHARE, files * EARLY_PAUSE_SECONDS_PER_FILE)
        return max(min(early, interval), files * MIN_PAUSE_SECONDS_PER_FILE, MIN_PAUSE_SECONDS)
