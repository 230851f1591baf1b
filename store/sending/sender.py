"""Tracks this node's outgoing files until they are delivered, cancelled or failed.

A transfer is one file on its way to one recipient, and is open until it ends in one of those ways.
The store sends from its own copy of the file, which ends with a label: metadata from which the
database record can be rebuilt. A draft is a copy that still has its temporary name. A file from the
outbox has a fingerprint, a hash of its path and metadata. Queries ask along the route which chunks
are lost. A file may travel compressed; see compressor.py.
"""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import FileDelivered, MailDelivered
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.security.cargo import CHECK_BYTES
from ferryd.protocol.store_api import OWN, Lease
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.envelope import class_of
from ferryd.protocol.wire.parcel import (
    DIGEST_BYTES,
    TRANSFER_BYTES,
    Parcel,
    ParcelKind,
    TransferId,
    chunk_count,
    display_path,
)
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import OUTGOING
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues
from ferryd.store.database import settled
from ferryd.store.database.connection import DamageError
from ferryd.store.guard import Guard
from ferryd.store.parcel_rows import Row

from . import spool
from .deferred import DeferredFiles, first_envelope, own_envelope
from .disposal import dispose
from .quota import QuotaUse
from .scrub import CopyScrub
from .shared_copies import SharedCopies
from .spool import COMPRESSED_SUFFIX, DRAFT_SUFFIX, OVERHEAD_BYTES, SHARED_SUFFIX, Label
from .states import DAMAGED, IS_OPEN, TRAVELLING_SIZE, State
from .versions import Versions

MAX_OPEN_TRANSFERS = 100_000
"""Outgoing files that may be undelivered at once. It bounds their memory, and the time that
recovery takes to go through them. Further files are refused as if the quota were full."""
MAX_ENDED_TRANSFERS = 100_000
"""A delivered file stays listed in `ferry transfers` until there are this many newer transfers,
which bounds the table. A cancelled or failed file stays until there are twice as many. Files and
mail are counted apart."""

_USE = "id, destination, coalesce(stream, path), size, coalesce(compressed_size, 0), class, shared"
"""SQL for the arguments of `_count`, after its first."""


def _record_fields(label: Label) -> tuple[NodeId, str, bytes, int]:
    """Return the label's values for the columns destination, recipient, path and size."""
    return node_id(label.recipient), label.recipient, label.manifest.path, label.size


class FileSender:
    def __init__(self, context: Context, queues: CustodyQueues, guard: Guard) -> None:
        self.count = 0  # the number of open transfers
        self.quota = QuotaUse()
        self.shared = SharedCopies(context)
        self.recipients: dict[NodeId, str] = {}  # names of the nodes with transfers pending
        self.versions = Versions(context.database.sql)
        self.deferred = DeferredFiles(context, queues)
        self.cannot_decompress: frozenset[NodeId] = frozenset()  # recipients, as the node last said
        self._context = context
        self._here = context.here
        self._disk = context.disk
        self._reader = context.reader
        self._database = context.database
        self._sql = context.database.sql
        self._queues = queues
        self._guard = guard
        self._effects = context.effects
        self._problems = context.problems
        self._scrub = CopyScrub(context.reader)
        self._sharers: Counter[bytes] = Counter()  # the open transfers of each shared copy

    # Recovery and acceptance

    def recover(self, *, is_first: bool) -> None:
        """Reconcile the database's records with the copies on disk, after a crash or damage.

        `is_first` is true when the daemon starts, and false after a failed transaction.
        """
        names = set(self._disk.names(OUTGOING))
        select = f"SELECT transfer, compressed_size, shared, {_USE} FROM outgoing WHERE {IS_OPEN}"
        for transfer, compressed_size, shared, *use in self._sql.execute(select).fetchall():
            self._count(1, *use)
            if compressed_size:
                names.discard(transfer.hex() + COMPRESSED_SUFFIX)
            drafts = {transfer.hex() + end + DRAFT_SUFFIX for end in ("", SHARED_SUFFIX)}
            if drafts & names:
                self._rename_drafts([(transfer, shared)])
            if is_first:
                self._scrub.add(transfer, was_reported_lost=False)
            names -= {transfer.hex(), *drafts}
        for name in sorted(names):
            if name.endswith(COMPRESSED_SUFFIX):
                publishing.remove(self._disk, self._problems, f"{OUTGOING}/{name}")
            elif not name.endswith(DRAFT_SUFFIX):
                self._recover_orphan(name)
            elif is_first:  # at any other time, a thread may still be writing the draft
                publishing.remove(self._disk, self._problems, f"{OUTGOING}/{name}")
        self._effects.run_after_commit(self.shared.release_all)
        select = f"SELECT destination, recipient FROM outgoing WHERE {IS_OPEN} OR ask_at NOTNULL"
        self.recipients.update(self._sql.execute(select))

    def repair_after_salvage(self) -> None:
        """After a damaged database is rebuilt, requeue all chunks of the files that have not begun
        to leave. For the other files, queries will find the chunks that the rebuild lost."""
        self._queues.checker.remove_invalid_rows()
        self.deferred.release_all()  # any of their chunks may have been lost
        select = f"SELECT transfer, {TRAVELLING_SIZE} FROM outgoing WHERE state = ?"
        for transfer, size in self._sql.execute(select, (State.WAITING,)).fetchall():
            self.requeue(transfer, Ranges.below(chunk_count(size)))

    def requeue(self, transfer: TransferId, chunks: Ranges) -> None:
        """Queue chunks of a file again, as single copies."""
        destination, size, *kind = self._sql.execute(
            f"""SELECT destination, {TRAVELLING_SIZE}, class, stream NOTNULL
            FROM outgoing WHERE transfer = ?""",
            (transfer,),
        ).fetchone()
        self._queues.put_own(destination, transfer, size, chunks, own_envelope(*kind))

    def _count(
        self,
        sign: int,
        row: int,
        destination: NodeId,
        name: bytes,
        size: int,
        compressed_size: int,
        cargo_class: int,
        shared: bytes | None,
    ) -> None:
        """Count a transfer among the open ones and against the quota, or with -1 stop that."""
        (self.versions.add if sign > 0 else self.versions.remove)(row, destination, name)
        self.count += sign
        own_bytes = OVERHEAD_BYTES + (0 if shared else size)
        self.quota.charge(destination, class_of(cargo_class), sign * own_bytes)
        self.quota.charge_compressed(destination, class_of(cargo_class), sign * compressed_size)
        if shared:
            was_used = self._sharers[shared] > 0
            self._sharers[shared] += sign
            if not (was_used and self._sharers[shared]):
                self.quota.charge_shared(sign * size)
            if not self._sharers[shared]:
                del self._sharers[shared]

    def _recover_orphan(self, name: str) -> None:
        """Deal with a file in store/outgoing that has no open transfer: dispose of it if its
        transfer has ended, send it again if it has a label, or else move it to the user's folder
        `returned`."""
        try:
            transfer = bytes.fromhex(name)
        except ValueError:
            transfer = b""
        if len(transfer) != TRANSFER_BYTES or transfer.hex() != name:
            return  # the name is not a transfer id, so leave the file alone
        if self._sql.execute("SELECT 1 FROM outgoing WHERE transfer = ?", (transfer,)).fetchone():
            self._effects.run_after_commit(partial(dispose, self._context, transfer))
        elif label := spool.read_label(self._reader, transfer):
            self._queues.withdraw(transfer)  # any chunks that remain may be deferred or compressed
            chunks = Ranges.below(chunk_count(label.size))
            envelope = first_envelope(label.cargo_class, label.manifest.is_mail, label.size)
            self._queues.put_own(self._record(label), transfer, label.size, chunks, envelope)
            self._effects.warn(
                f"the record of {display_path(label.manifest.path)} for {label.recipient} is lost; "
                "sending it again from its copy"
            )
        else:
            why = "was to be sent, but has lost its record and its label"
            publishing.set_aside(self._disk, self._problems, f"{OUTGOING}/{name}", why)

    def accept(self, labels: list[Label]) -> None:
        """Record and queue synced drafts. They get their final names after the commit."""
        self._disk.sync_folder(OUTGOING)
        for label in labels:
            self.deferred.queue_draft(self._record(label), label)
        self._effects.run_after_commit(
            partial(self._rename_drafts, [(each.transfer, each.shared) for each in labels])
        )

    def already_accepted(self, fingerprints: list[bytes]) -> dict[bytes, bytes | None]:
        """Return the digest, by fingerprint, of each outbox file that was accepted earlier.

        The caller will delete the originals, so a record is not enough: the file must be delivered,
        or have a copy with a readable label. An open transfer without such a copy is marked as
        failed.
        """
        taken = {}
        select = f"SELECT transfer, state, {IS_OPEN} FROM outgoing WHERE fingerprint = ?"
        for fingerprint in fingerprints:
            for transfer, state, is_open in self._sql.execute(select, (fingerprint,)).fetchall():
                digest = self.digest(transfer)
                if state == State.DELIVERED or (is_open and digest):
                    taken[fingerprint] = digest
                else:
                    self._fail(transfer)
        return taken

    def forget_fingerprint(self, fingerprint: bytes) -> None:
        """Replace a fingerprint by one that matches no file. It must not become NULL, because a
        cancelled file's copy is given back to the user only if its record has a fingerprint."""
        update = "UPDATE outgoing SET fingerprint = transfer WHERE fingerprint = ?"
        self._sql.execute(update, (fingerprint,))

    def digest(self, transfer: TransferId) -> bytes | None:
        """Return a file's SHA-256, or None if that is unknown: the copy is damaged or gone, and no
        digest was saved at delivery. A store written by release 0.1 lacks such digests."""
        if digest := settled.digest(self._sql, transfer):
            return digest
        label = spool.read_label(self._reader, transfer)
        return label.manifest.digest if label else None

    def forget_recipient(self, destination: NodeId) -> None:
        del self.recipients[destination]

    def _record(self, label: Label) -> NodeId:
        """Record a new transfer, and return its destination. Every 1,000th transfer also prunes the
        oldest records of ended transfers."""
        destination = node_id(label.recipient)
        if label.fingerprint:  # an earlier outbox file may have had the same fingerprint
            self.forget_fingerprint(label.fingerprint)
        lifetime = label.manifest.lifetime
        (use,) = self._sql.execute(
            f"""INSERT INTO outgoing (transfer, destination, recipient, path, size, fingerprint,
            class, stream, shared, expires_at, accepted_time)
            VALUES (?, ?, ?, ?, ?, nullif(?, x''), ?, ?, nullif(?, x''), ?, ?) RETURNING {_USE}""",
            (label.transfer, *_record_fields(label), label.fingerprint, label.cargo_class,
             label.stream, label.shared, self._database.clock + lifetime if lifetime else None,
             self._context.time_of_day()),
        ).fetchall()  # fmt: skip
        self._count(1, *use)
        self.recipients[destination] = label.recipient
        if not use[0] % 1000:
            self._prune()
        return destination

    def _prune(self) -> None:
        for kind in ("stream ISNULL", "stream NOTNULL"):
            nth_newest = f"SELECT id FROM outgoing WHERE {kind} ORDER BY id DESC LIMIT 1 OFFSET"
            self._sql.execute(
                f"""DELETE FROM outgoing WHERE id <= ({nth_newest} :kept) AND {kind}
                AND NOT {IS_OPEN} AND ask_at ISNULL
                AND (state = '{State.DELIVERED}' OR id <= ({nth_newest} 2 * :kept))""",
                {"kept": MAX_ENDED_TRANSFERS},
            )

    def _rename_drafts(self, drafts: list[tuple[TransferId, bytes | None]]) -> None:
        """Give drafts their final names. Each comes with the key of its shared copy, if any."""
        for transfer, shared in drafts:
            renames = {spool.path_of(transfer) + DRAFT_SUFFIX: spool.path_of(transfer)}
            if shared:
                renames[spool.shared_draft_of(transfer)] = spool.shared_path_of(shared)
            for old, new in renames.items():
                with suppress(FileNotFoundError):  # it has been renamed, or another wrote the copy
                    self._disk.rename(old, new)
        self._disk.sync_folder(OUTGOING)

    # Sending and scrubbing

    def read_chunks(self, rows: list[Row]) -> list[Lease]:
        """Read queued chunks from their files' copies, ready for the node to send. If a copy is
        damaged, its transfer fails. If a compressed copy is, the file is queued as it is."""
        leases = []
        for transfer, group in groupby(rows, key=lambda row: row.transfer):
            label = spool.read_label(self._reader, transfer)
            ids = {row.number: row for row in group}
            if label and (compressed_size := self._compressed_size(transfer)):
                label = spool.as_compressed(label, compressed_size)
            if label and not 0 <= min(ids) <= max(ids) < chunk_count(label.size):
                raise DamageError("a queue holds a chunk that its file has not")
            expires_at = self._expires_at(transfer) if label and label.manifest.lifetime else 0.0
            if label and 0 in ids and (earlier := self.versions.before(transfer)):
                lead = expires_at and max(int(expires_at - self._expires_at(earlier)), 0)
                manifest = replace(label.manifest, follows=earlier, lead=int(lead))
                label = replace(label, manifest=manifest)
            if label and 0 in ids:
                label = replace(label, manifest=self._guard.as_ours(label.manifest))
            bodies = spool.read_chunks(self._reader, label, Ranges.of(ids)) if label else None
            if label is None or bodies is None:
                if not (
                    label and self.send_uncompressed(transfer, "its compressed copy is damaged")
                ):
                    self._fail(transfer)
                continue
            lifetime = expires_at and max(expires_at - self._database.clock, 1.0)
            for number, row in ids.items():
                header = (row.lane.destination, self._here, transfer, number, label.size)
                envelope = row.envelope._replace(lifetime=lifetime)
                empty = Parcel.make(ParcelKind.CHUNK, *header, b"", envelope)
                parcel = self._guard.seals.seal(empty, bodies[number])
                leases.append(Lease(parcel, OWN, row.id, row.lane))
        return leases

    def _expires_at(self, transfer: TransferId) -> float:
        select = "SELECT expires_at FROM outgoing WHERE transfer = ?"
        return next((at or 0.0 for (at,) in self._sql.execute(select, (transfer,))), 0.0)

    def _compressed_size(self, transfer: TransferId) -> int | None:
        select = "SELECT compressed_size FROM outgoing WHERE transfer = ?"
        return next((size for (size,) in self._sql.execute(select, (transfer,))), None)

    def note_recipients(self, cannot_decompress: frozenset[NodeId]) -> None:
        """If a recipient has gone back to an earlier release, give up the compressed copies that
        have not begun to leave. The others must first be found lost: see `LossQueries`."""
        new, self.cannot_decompress = cannot_decompress - self.cannot_decompress, cannot_decompress
        select = f"""SELECT transfer, destination FROM outgoing
            WHERE compressed_size NOTNULL AND ask_at ISNULL AND {IS_OPEN}"""
        for transfer, destination in self._sql.execute(select).fetchall() if new else ():
            if destination in new:
                self.send_uncompressed(transfer, None)

    def send_uncompressed(self, transfer: TransferId, why: str | None) -> bool:
        """Give up a file's compressed copy, and queue the whole file as it is. Returns whether it
        had one. The receiver tells the two forms apart by their sizes."""
        found = self._sql.execute(
            f"""SELECT destination, class, size, compressed_size, recipient, path FROM outgoing
            WHERE transfer = ? AND compressed_size NOTNULL AND {IS_OPEN}""",
            (transfer,),
        ).fetchone()
        if not found:
            return False
        destination, cargo_class, size, compressed_size, recipient, path = found
        self._sql.execute(
            """UPDATE outgoing SET compressed_size = NULL, arrived = 0, suspects = x'',
            expected_at = NULL, overdue_at = NULL WHERE transfer = ?""",
            (transfer,),
        )
        self.quota.charge_compressed(destination, class_of(cargo_class), -compressed_size)
        self._queues.withdraw(transfer, ParcelKind.QUERY)
        self.requeue(transfer, Ranges.below(chunk_count(size)))
        copy = spool.compressed_path_of(transfer)
        self._effects.run_after_commit(partial(publishing.remove, self._disk, self._problems, copy))
        if why:
            self._effects.warn(f"sending {display_path(path)} to {recipient} uncompressed: {why}")
        return True

    def handed_on(self, transfers: Iterable[TransferId]) -> None:
        """Mark transfers as under way, once another node has stored one of their chunks."""
        self._sql.executemany(
            "UPDATE outgoing SET state = ? WHERE transfer = ? AND state = ?",
            [(State.UNDERWAY, transfer, State.WAITING) for transfer in transfers],
        )

    def suspect_copy(self, transfer: TransferId) -> None:
        """Schedule a copy for verification, because chunks were reported lost. A corrupt copy looks
        like loss too: the receiver discards a file that fails its digest."""
        self._scrub.add(transfer, was_reported_lost=True)

    def scrub(self) -> bool:
        """Hash the next part of a copy that awaits a check for corruption. Returns whether any
        checking remains."""
        if not (transfer := self._scrub.first()):
            return False
        select = "SELECT destination, recipient, path, size FROM outgoing WHERE transfer = ?"
        recorded = self._sql.execute(select, (transfer,)).fetchone()
        label = spool.read_label(self._reader, transfer)
        if label and _record_fields(label) != recorded:  # trust the label, which has a checksum
            self._remove_from_open(transfer)
            self._sql.execute("DELETE FROM outgoing WHERE transfer = ?", (transfer,))
            self._recover_orphan(transfer.hex())
            return True
        if (finding := self._scrub.step(transfer, label)) and not finding.is_intact:
            if finding.was_reported_lost or self._queues.held_chunks(transfer):
                self._fail(transfer)
            else:
                self._effects.warn(f"{display_path(recorded[2])} has left, but {DAMAGED}")
        return bool(self._scrub.first())

    # Ending transfers

    def receipt_arrived(self, receipt: Parcel) -> None:
        """Mark a file as delivered, even if it was cancelled or failed: it has arrived anyway."""
        found = self._sql.execute(
            "SELECT recipient, path, size, stream FROM outgoing WHERE transfer = ? AND state != ?",
            (receipt.transfer, State.DELIVERED),
        ).fetchone()
        if found is None:
            self._effects.drop(Drop.DUPLICATE)
            return
        if receipt.origin != node_id(found[0]):
            raise RejectedError(Drop.BORROWED_NAME)
        label = spool.read_label(self._reader, receipt.transfer)
        if label and not self._guard.seals.confirms(receipt, label.manifest.digest):
            self._fail(receipt.transfer, "its receipt is for other content")
            self._sql.execute(
                "UPDATE outgoing SET ask_at = NULL WHERE transfer = ?", (label.transfer,)
            )
            return
        self._end(receipt.transfer)
        digest = receipt.body[:DIGEST_BYTES] if len(receipt.body) > CHECK_BYTES else None
        settled.add(
            self._sql, receipt.transfer, label.manifest.digest if label else digest, self._here
        )
        self._queues.withdraw(receipt.transfer, ParcelKind.CANCEL)
        self._sql.execute(
            """UPDATE outgoing SET state = ?, reason = NULL, ask_at = NULL, ended_time = ?
            WHERE transfer = ?""",
            (State.DELIVERED, self._context.time_of_day(), receipt.transfer),
        )
        event = MailDelivered if found[3] else FileDelivered
        self._effects.emit(event(found[0], display_path(found[1]), found[2]))

    def cancel(self, transfer: TransferId, reason: str | None = None) -> bool:
        return self._stop(transfer, State.CANCELLED, reason)

    def cancel_all(self, first: TransferId, last: TransferId, *, keep: bool) -> dict[str, int]:
        """Cancel the open transfers in an inclusive range of ids.

        With `keep`, their copies go to the user's folder `returned`, as those of outbox files
        always do. The result's `left` counts the files of which some chunk may already have left
        this node.
        """
        where = f"WHERE transfer BETWEEN ? AND ? AND {IS_OPEN}"
        if keep:
            update = "UPDATE outgoing SET fingerprint = coalesce(fingerprint, transfer)"
            self._sql.execute(f"{update} {where}", (first, last))
        select = "SELECT transfer, fingerprint NOTNULL AND stream ISNULL, ask_at NOTNULL"
        rows = self._sql.execute(f"{select} FROM outgoing {where}", (first, last)).fetchall()
        for transfer, _, _ in rows:
            self.cancel(transfer)
        returned, left = sum(row[1] for row in rows), sum(row[2] for row in rows)
        return {"cancelled": len(rows), "returned": returned, "left": left}

    def _fail(self, transfer: TransferId, reason: str = DAMAGED) -> None:
        if self._stop(transfer, State.FAILED, reason):
            recipient, path = self._sql.execute(
                "SELECT recipient, path FROM outgoing WHERE transfer = ?", (transfer,)
            ).fetchone()
            self._effects.warn(f"sending {display_path(path)} to {recipient} has failed: {reason}")

    def _stop(self, transfer: TransferId, state: State, reason: str | None) -> bool:
        """End a transfer as cancelled or failed. Returns whether the transfer was open.

        If any chunk may have left this node, the receiver must be told. Only such a transfer has a
        query timer (`ask_at`), so that timer is made due now, and sends a cancellation in place of
        a query.
        """
        if not self._end(transfer):
            return False
        self._sql.execute(
            """UPDATE outgoing SET state = :state, reason = :reason, sent_at = :now,
            ask_at = min(ask_at, :now) WHERE transfer = :transfer""",
            {"state": state, "reason": reason, "now": self._database.clock, "transfer": transfer},
        )
        return True

    def _end(self, transfer: TransferId) -> bool:
        """End a transfer, and dispose of its copy after the commit. Returns whether it was open."""
        if was_open := self._remove_from_open(transfer):
            self._effects.run_after_commit(partial(dispose, self._context, transfer))
        return was_open

    def _remove_from_open(self, transfer: TransferId) -> bool:
        """Unqueue a transfer's chunks and queries, and stop counting it among the open transfers
        and against the quota. Returns whether it was open."""
        select = f"SELECT {_USE} FROM outgoing WHERE transfer = ? AND {IS_OPEN}"
        found = self._sql.execute(select, (transfer,)).fetchone()
        self._queues.withdraw(transfer, ParcelKind.QUERY, ParcelKind.PROCEED)
        self._problems.clear(transfer)
        if found:
            self._count(-1, *found)
            self._sql.execute(
                """UPDATE outgoing SET overdue_at = NULL, deferred_turn = NULL, ended_time = ?
                WHERE id = ?""",
                (self._context.time_of_day(), found[0]),
            )
            self._scrub.discard(transfer)
        return bool(found)
