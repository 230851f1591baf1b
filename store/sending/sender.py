"""Our own files, from their acceptance to their end: delivered, cancelled or failed."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import groupby

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import FileDelivered
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.store_api import OWN, Lease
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
from ferryd.store.common.digest import IncrementalDigest
from ferryd.store.common.disk_api import OUTGOING
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues, Row
from ferryd.store.database import settled
from ferryd.store.database.connection import DamageError

from . import spool
from .endings import DAMAGED, IS_OPEN, State, dispose
from .spool import DRAFT, OVERHEAD_BYTES, Label
from .versions import Versions

MAX_OPEN = 100_000
MAX_ENDED = 100_000
"""Delivered files stay in the list until there are this many newer ones; others, twice as many."""


def _particulars(label: Label) -> tuple[NodeId, str, bytes, int]:
    return node_id(label.recipient), label.recipient, label.manifest.path, label.size


class FileSender:
    def __init__(self, store: Context, hold: CustodyQueues) -> None:
        self.count = 0  # of open transfers
        self.used_bytes: Counter[NodeId] = Counter()
        self.recipients: dict[NodeId, str] = {}
        self.versions = Versions(store.database.sql)
        self._store = store
        self._here = store.here
        self._disk = store.disk
        self._reader = store.reader
        self._database = store.database
        self._sql = store.database.sql
        self._hold = hold
        self._effects = store.effects
        self._problems = store.problems
        self._doubted: dict[TransferId, bool] = {}  # copies to read through, and if needed again
        self._digesting: IncrementalDigest | None = None

    # Beginnings

    def recover(self, *, is_first: bool) -> None:
        """Make the records and the copies agree, wherever a crash or damage has left them."""
        names = set(self._disk.names(OUTGOING))
        for row, transfer, destination, path, size in self._sql.execute(
            f"SELECT id, transfer, destination, path, size FROM outgoing WHERE {IS_OPEN}"
        ).fetchall():
            self.versions.add(row, destination, path)
            self.count += 1
            self.used_bytes[destination] += size + OVERHEAD_BYTES
            if transfer.hex() + DRAFT in names:
                self._confirm([transfer])
            if is_first:
                self._doubted[transfer] = False
            names -= {transfer.hex(), transfer.hex() + DRAFT}
        for name in sorted(names):
            if not name.endswith(DRAFT):
                self._recover_stray(name)
            elif is_first:  # later ones are being written
                publishing.remove(self._disk, self._problems, f"{OUTGOING}/{name}")
        select = f"SELECT destination, recipient FROM outgoing WHERE {IS_OPEN} OR ask_at NOTNULL"
        self.recipients.update(self._sql.execute(select))

    def mend(self) -> None:
        """After a salvage. What is missing of files that have begun to leave, queries will find."""
        self._hold.remove_strays()
        for transfer, destination, size in self._sql.execute(
            "SELECT transfer, destination, size FROM outgoing WHERE state = ?", (State.WAITING,)
        ).fetchall():
            self._hold.put_own(destination, transfer, Ranges.below(chunk_count(size)))

    def _recover_stray(self, name: str) -> None:
        try:
            transfer = bytes.fromhex(name)
        except ValueError:
            transfer = b""
        if len(transfer) != TRANSFER_BYTES or transfer.hex() != name:
            return  # none of ours
        if self._sql.execute("SELECT 1 FROM outgoing WHERE transfer = ?", (transfer,)).fetchone():
            self._effects.afterwards.append(partial(dispose, self._store, transfer))
        elif label := spool.read_label(self._reader, transfer):
            self._record(label)
            self._effects.warn(
                f"the record of {display_path(label.manifest.path)} for {label.recipient} is lost; "
                "sending it again from its copy"
            )
        else:
            why = "was to be sent, but has lost its record and its label"
            publishing.set_aside(self._disk, self._problems, f"{OUTGOING}/{name}", why)

    def accept(self, labels: list[Label]) -> None:
        """Take over drafts that are synced."""
        self._disk.sync_folder(OUTGOING)
        for label in labels:
            self._record(label)
        self._effects.afterwards.append(partial(self._confirm, [each.transfer for each in labels]))

    def taken(self, fingerprints: list[bytes]) -> dict[bytes, bytes | None]:
        """With their digests. Their originals will be removed, so a mere record is not enough."""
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
        """Replace it by one that matches nothing. NULL would not do: a file that has any is known
        to be from the outbox, so its copy is kept if it is cancelled."""
        update = "UPDATE outgoing SET fingerprint = transfer WHERE fingerprint = ?"
        self._sql.execute(update, (fingerprint,))

    def digest(self, transfer: TransferId) -> bytes | None:
        """Unknown for a copy that is damaged, and for what release 0.1 has delivered."""
        if digest := settled.digest(self._sql, transfer):
            return digest
        label = spool.read_label(self._reader, transfer)
        return label.manifest.digest if label else None

    def _record(self, label: Label) -> None:
        destination = node_id(label.recipient)
        if label.fingerprint:  # an earlier file of the outbox may have had the same
            self.forget_fingerprint(label.fingerprint)
        inserted = self._sql.execute(
            """INSERT INTO outgoing (transfer, destination, recipient, path, size, fingerprint)
            VALUES (?, ?, ?, ?, ?, nullif(?, x''))""",
            (label.transfer, *_particulars(label), label.fingerprint),
        )
        row = inserted.lastrowid or 0
        self.versions.add(row, destination, label.manifest.path)
        self._hold.put_own(destination, label.transfer, Ranges.below(chunk_count(label.size)))
        self.count += 1
        self.used_bytes[destination] += label.size + OVERHEAD_BYTES
        self.recipients[destination] = label.recipient
        if not row % 1000:
            self._sql.execute(
                f"""DELETE FROM outgoing WHERE id <= :newest AND NOT {IS_OPEN} AND ask_at ISNULL
                AND (state = '{State.DELIVERED}' OR id <= :newest - {MAX_ENDED})""",
                {"newest": row - MAX_ENDED},
            )

    def _confirm(self, transfers: list[TransferId]) -> None:
        for path in map(spool.path_of, transfers):
            self._disk.rename(path + DRAFT, path)
        self._disk.sync_folder(OUTGOING)

    # On the way

    def read_chunks(self, destination: NodeId, rows: list[Row]) -> list[Lease]:
        leases = []
        for transfer, group in groupby(rows, key=lambda row: row.transfer):
            label = spool.read_label(self._reader, transfer)
            ids = {row.number: row.id for row in group}
            if label and not 0 <= min(ids) <= max(ids) < chunk_count(label.size):
                raise DamageError("a queue holds a chunk that its file has not")
            if label and 0 in ids and (earlier := self.versions.before(transfer)):
                label = replace(label, manifest=replace(label.manifest, follows=earlier))
            bodies = spool.read_chunks(self._reader, label, Ranges.of(ids)) if label else None
            if label is None or bodies is None:
                self._fail(transfer)
                continue
            ends = (destination, self._here)
            for number, row in ids.items():
                parcel = Parcel.make(
                    ParcelKind.CHUNK, *ends, transfer, number, label.size, bodies[number]
                )
                leases.append(Lease(parcel, OWN, row))
        return leases

    def handed_on(self, transfers: Iterable[TransferId]) -> None:
        self._sql.executemany(
            "UPDATE outgoing SET state = ? WHERE transfer = ? AND state = ?",
            [(State.UNDERWAY, transfer, State.WAITING) for transfer in transfers],
        )

    def doubt(self, transfer: TransferId) -> None:
        """Chunks have gone missing. That is also how a copy that fails its digest looks."""
        self._doubted[transfer] = True

    def scrub(self) -> bool:
        """Read a little of a copy that is in doubt. Returns whether any are left."""
        if not self._doubted:
            return False
        transfer = next(iter(self._doubted))
        select = "SELECT destination, recipient, path, size FROM outgoing WHERE transfer = ?"
        recorded = self._sql.execute(select, (transfer,)).fetchone()
        label = spool.read_label(self._reader, transfer)
        if label and _particulars(label) != recorded:  # only the label has a checksum
            self._strike(transfer)
            self._sql.execute("DELETE FROM outgoing WHERE transfer = ?", (transfer,))
            self._recover_stray(transfer.hex())
            return True
        if label:
            if self._digesting is None or self._digesting.path != spool.path_of(transfer):
                self._digesting = IncrementalDigest(
                    self._reader, spool.path_of(transfer), label.size
                )
            if (digest := self._digesting.step()) is None:
                return True
        is_needed, self._digesting = self._doubted.pop(transfer), None
        if not label or digest != label.manifest.digest:
            if is_needed or self._hold.held(transfer):
                self._fail(transfer)
            else:
                self._effects.warn(f"{display_path(recorded[2])} has left, but {DAMAGED}")
        return bool(self._doubted)

    # Endings

    def receipt_arrived(self, receipt: Parcel) -> None:
        """It outranks a cancellation or a failure, which have come too late."""
        found = self._sql.execute(
            "SELECT recipient, path, size FROM outgoing WHERE transfer = ? AND state != ?",
            (receipt.transfer, State.DELIVERED),
        ).fetchone()
        if found is None:
            self._effects.drop(Drop.DUPLICATE)
            return
        label = spool.read_label(self._reader, receipt.transfer)
        if label and not receipt.body.startswith(label.manifest.digest):
            self._fail(receipt.transfer, "its receipt is for other content")
            self._sql.execute(
                "UPDATE outgoing SET ask_at = NULL WHERE transfer = ?", (label.transfer,)
            )
            return
        self._end(receipt.transfer)
        settled.add(self._sql, receipt.transfer, receipt.body[:DIGEST_BYTES])
        self._hold.withdraw(receipt.transfer, ParcelKind.CANCEL)
        self._sql.execute(
            "UPDATE outgoing SET state = ?, reason = NULL, ask_at = NULL WHERE transfer = ?",
            (State.DELIVERED, receipt.transfer),
        )
        self._effects.events.append(FileDelivered(found[0], display_path(found[1]), found[2]))

    def cancel(self, transfer: TransferId) -> bool:
        return self._stop(transfer, State.CANCELLED, None)

    def cancel_all(self, first: TransferId, last: TransferId, *, keep: bool) -> dict[str, int]:
        """With `keep` the copies are returned, as those from the outbox always are."""
        where = f"WHERE transfer BETWEEN ? AND ? AND {IS_OPEN}"
        if keep:
            update = "UPDATE outgoing SET fingerprint = coalesce(fingerprint, transfer)"
            self._sql.execute(f"{update} {where}", (first, last))
        select = "SELECT transfer, fingerprint NOTNULL, ask_at NOTNULL FROM outgoing"
        rows = self._sql.execute(f"{select} {where}", (first, last)).fetchall()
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
        """If any of it has left, the time to ask stays set, and is now the time to say so."""
        if not self._end(transfer):
            return False
        self._sql.execute(
            """UPDATE outgoing SET state = :state, reason = :reason, sent_at = :now,
            ask_at = min(ask_at, :now) WHERE transfer = :transfer""",
            {"state": state, "reason": reason, "now": self._database.clock, "transfer": transfer},
        )
        return True

    def _end(self, transfer: TransferId) -> bool:
        """Returns whether it was open."""
        if was_open := self._strike(transfer):
            self._effects.afterwards.append(partial(dispose, self._store, transfer))
        return was_open

    def _strike(self, transfer: TransferId) -> bool:
        """From the queue and the counts."""
        select = "SELECT id, destination, path, size FROM outgoing WHERE transfer = ?"
        found = self._sql.execute(f"{select} AND {IS_OPEN}", (transfer,)).fetchone()
        self._hold.withdraw(transfer, ParcelKind.QUERY, ParcelKind.PROCEED)
        self._problems.clear(transfer)
        if found:
            row, destination, path, size = found
            self.versions.remove(row, destination, path)
            self.count -= 1
            self.used_bytes -= Counter({destination: size + OVERHEAD_BYTES})
            self._doubted.pop(transfer, None)
        return bool(found)
