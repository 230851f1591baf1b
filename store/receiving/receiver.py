"""Writes the chunks of files addressed to this node, and answers queries and cancellations.

A query is a sender's question about which of a file's chunks are missing. A receipt confirms to the
sender that the whole file is in the inbox.

A file travels in one of two forms: as it is, or compressed. A sender that gives up the compressed
form starts again with the other. That one is larger, and so the larger form always wins.
"""

import errno
from contextlib import suppress

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import (
    CHUNK_BYTES,
    Cause,
    Parcel,
    ParcelKind,
    QueryAnswer,
    TransferId,
    Verdict,
    transfer_text,
)
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store.common import error_causes
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.common.refusals import CompressedRefusal
from ferryd.store.compression import blocks
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues
from ferryd.store.database import settled
from ferryd.store.guard import Guard

from .delivery import Delivery
from .fragments import Reassembly
from .incoming import IncomingFiles, Stage
from .partial import PartialFile, path_of

MAX_INCOMING_FILES = 100_000
"""Files that may be arriving at once, which bounds their records and memory. Further files are
refused, and wait at their senders."""
MIN_FREE_BYTES = 4 * CHUNK_BYTES
"""If less disk space than this is free, and no file is partly received, the node refuses all chunks
addressed to it. The value is small so that a nearly full disk still receives small files."""
_NO_SPACE_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""Errors which mean that a new file does not fit. The file is refused at once, without retries."""


class FileReceiver:
    def __init__(
        self,
        context: Context,
        queues: CustodyQueues,
        incoming: IncomingFiles,
        delivery: Delivery,
        guard: Guard,
    ) -> None:
        self._context = context
        self._disk = context.disk
        self._sql = context.database.sql
        self._effects = context.effects
        self._queues = queues
        self._incoming = incoming
        self._delivery = delivery
        self._guard = guard
        self._reassembly = Reassembly(context)

    # Chunks

    def takes_chunks(self) -> bool:
        """Whether to accept chunks addressed to this node.

        The answer is no only if nothing at all fits, because back-pressure for one oversized file
        would block all other files too. Such a file is refused on its own, and waits at its sender.
        """
        return bool(self._incoming.count) or self._disk.free_bytes() >= MIN_FREE_BYTES

    def chunks_arrived(self, parcels: list[Parcel]) -> None:
        """Write chunks into their files, and sync them before the transaction commits. No space is
        set aside on the word of a chunk that has not proved genuine."""
        by_file: dict[tuple[TransferId, NodeId], list[Parcel]] = {}
        for chunk in self._guard.opened(self._joined(parcels)):
            by_file.setdefault((chunk.transfer, chunk.origin), []).append(chunk)
        written, has_new_files = [], False
        for (transfer, _), file_chunks in by_file.items():
            if self._turns_away(min(file_chunks, key=lambda chunk: chunk.number), len(file_chunks)):
                continue
            size = max(chunk.file_bytes for chunk in file_chunks)
            file = self._find(transfer, size)
            file_chunks = self._of_size(file_chunks, file.size if file else size)
            if file := file or self._first_chunks(file_chunks):
                has_new_files |= not file.received
                try:
                    written += [transfer] * self._write(file, file_chunks)
                except OSError as error:
                    self._write_failed(transfer, error)
        for transfer in written:
            try:
                self._disk.sync(path_of(transfer))
                self._context.reader.succeeded(path_of(transfer))
            except OSError as error:
                self._write_failed(transfer, error)
        if has_new_files:
            self._disk.sync_folder(INCOMING)

    def _find(self, transfer: TransferId, size: int) -> PartialFile | None:
        """Return an incoming file, unless it is incomplete and gives way to a form of this size."""
        file, stage = self._incoming.find(transfer)
        may_be_compressed = file and (file.is_compressed or not file.manifest)
        if file and may_be_compressed and stage == Stage.RECEIVING and size > file.size:
            self._incoming.forget(transfer)
            self._incoming.remove_original(transfer)
            return None
        return file

    def _of_size(self, chunks: list[Parcel], size: int) -> list[Parcel]:
        """Keep the chunks of one form of a file."""
        kept = [chunk for chunk in chunks if chunk.file_bytes == size]
        self._effects.drop(Drop.SETTLED, len(chunks) - len(kept))
        return kept

    def _first_chunks(self, chunks: list[Parcel]) -> PartialFile | None:
        """Start receiving a file that has no database record. If the file was already delivered or
        cancelled, or is refused, drop the chunks instead."""
        if settled.find(self._sql, chunks[0].transfer):
            self._effects.drop(Drop.SETTLED, len(chunks))
            return None
        if not (file := self._begin(min(chunks, key=lambda chunk: chunk.number))):
            self._effects.drop(Drop.NO_ROOM, len(chunks))
        return file

    def _joined(self, parcels: list[Parcel]) -> list[Parcel]:
        """Keep the fragments among these parcels. Returns the whole chunks, with any that the
        fragments complete."""
        chunks = []
        for parcel in parcels:
            if parcel.kind == ParcelKind.CHUNK:
                chunks.append(parcel)
                continue
            file, _ = self._incoming.find(parcel.transfer)
            if not file and settled.find(self._sql, parcel.transfer):
                self._effects.drop(Drop.SETTLED)
            elif (
                file
                and file.size == parcel.file_bytes
                and Ranges.of([parcel.number]) & file.received
            ):
                self._effects.drop(Drop.DUPLICATE)
            else:
                self._incoming.touch(parcel.transfer)
                chunks += filter(None, [self._reassembly.add(parcel)])
        return chunks

    def _is_borrowed(self, parcel: Parcel) -> bool:
        """Is a genuine parcel about a transfer that is another node's? Any relay sees the ids."""
        if self._guard.trust.has_shared_key:
            return False
        known = self._incoming.find(parcel.transfer)[0] or settled.find(self._sql, parcel.transfer)
        return bool(known and known.origin not in (None, parcel.origin))

    def _turns_away(self, parcel: Parcel, count: int) -> bool:
        """Refuse `count` chunks, or a query, if their origin may not send this file."""
        if self._is_borrowed(parcel):
            self._effects.drop(Drop.BORROWED_NAME, count)
            self._answer(parcel, QueryAnswer(Verdict.NO_ROOM, cause=Cause.ID_TAKEN))
            return True
        is_accepted = self._guard.trust.accepts_from(parcel.origin)
        if is_accepted or settled.find(self._sql, parcel.transfer):
            return False
        self._effects.drop(Drop.NOT_ACCEPTED, count)
        self._answer(parcel, QueryAnswer(Verdict.NO_ROOM, cause=Cause.NOT_ACCEPTED))
        return True

    def _write(self, file: PartialFile, chunks: list[Parcel]) -> bool:
        """Write those of `chunks` that the file still lacks. Returns whether any were written."""
        extents, valid, was_compressed = {}, 0, file.is_compressed
        for chunk in chunks:
            try:
                extents[chunk.number] = file.unpack(chunk)
                valid += 1
            except RejectedError as rejected:
                self._effects.drop(rejected.reason)
        if file.is_compressed and not was_compressed and not self._admit_compressed(file, chunks):
            return False
        new = Ranges.of(extents) - file.received
        self._effects.drop(Drop.DUPLICATE, valid - len(new))
        if new and file.manifest and (lifetime := file.manifest.lifetime):
            # Release 0.1 passes no envelope on, and with it goes the count of the time used so far.
            self._incoming.set_lifetime(file.transfer, chunks[0].envelope.lifetime or lifetime)
        if new:
            self._disk.write(path_of(file.transfer), [(n * CHUNK_BYTES, extents[n]) for n in new])
            file.mark_received(new)
            self._incoming.save(file, Stage.COMPLETE if file.is_complete else Stage.RECEIVING)
        return bool(new)

    def _admit_compressed(self, file: PartialFile, chunks: list[Parcel]) -> bool:
        """Reserve space for the original that a file's manifest declares, or discard the file."""
        if not (file.manifest and blocks.is_plausible(file.manifest, file.size)):
            self._queues.put(OWN, self._incoming.reject_compressed(file, Cause.CORRUPTED))
            return False
        try:
            self._incoming.reserve_original(file.transfer, file.original_bytes)
        except OSError as error:
            if error.errno not in _NO_SPACE_ERRNOS:
                raise
            self._incoming.forget(file.transfer)
            self._effects.drop(Drop.NO_ROOM, len(chunks) + len(file.received))
            refusal = CompressedRefusal(file.original_bytes)
            self._context.refusals.record_compressed(file.transfer, file.size, refusal)
            self._refuse(file, chunks[0], error_causes.cause_of(error), error_causes.explain(error))
            return False
        return True

    def _write_failed(self, transfer: TransferId, error: OSError) -> None:
        """Fail the transaction, or discard the file once its write error has proved permanent."""
        self._context.reader.raise_unless_permanent(path_of(transfer), error)
        self._incoming.forget(transfer)
        self._context.refusals.record_loss(
            self._context.database.clock, transfer, error_causes.cause_of(error)
        )
        self._effects.drop(Drop.DAMAGED)
        self._effects.warn(
            f"cannot write {path_of(transfer)} ({error_causes.explain(error)}), "
            "so it is discarded; the sender will find it missing"
        )

    def _begin(self, parcel: Parcel) -> PartialFile | None:
        """Allocate the file that a chunk or query belongs to, or send its sender a refusal."""
        file = PartialFile(parcel.transfer, parcel.origin, parcel.file_bytes)
        original_bytes, cause = self._context.refusals.of_compressed(file.transfer, file.size)
        if original_bytes and 0 <= self._disk.free_bytes() - original_bytes < file.size:
            cause = Cause.NO_SPACE  # the file fits, but not beside its compressed form
        if cause:
            self._answer(parcel, QueryAnswer(Verdict.SEND_UNCOMPRESSED, cause=cause))
            return None
        cause, why = self._refusal_cause(file, original_bytes), ""
        if not cause:
            try:
                self._incoming.begin(file, parcel.envelope.cargo_class, original_bytes)
            except OSError as error:
                if error.errno not in _NO_SPACE_ERRNOS:
                    self._context.reader.raise_unless_permanent(INCOMING, error)
                cause, why = error_causes.cause_of(error), error_causes.explain(error)
            else:
                self._context.reader.succeeded(INCOMING)
                self._context.problems.clear(file.transfer)
                return file
        self._refuse(file, parcel, cause, why)
        return None

    def _refuse(self, file: PartialFile, parcel: Parcel, cause: Cause, why: str) -> None:
        self._context.refusals.report(file.transfer, self._subject(file, parcel), cause, why)
        self._answer(parcel, QueryAnswer(Verdict.NO_ROOM, cause=cause))

    def _refusal_cause(self, file: PartialFile, original_bytes: int) -> Cause:
        if self._incoming.count >= MAX_INCOMING_FILES:
            return Cause.TOO_MANY
        if file.size + original_bytes > self._disk.free_bytes():
            return Cause.NO_SPACE
        now = self._context.database.clock
        return self._context.refusals.pause_cause(now, file.transfer) or Cause.NONE

    def _subject(self, file: PartialFile, parcel: Parcel) -> str:
        """Describe a file for a problem report: by its name if known, and otherwise by its id."""
        if parcel.kind == ParcelKind.CHUNK:
            with suppress(RejectedError):
                file.unpack(parcel)
        if file.manifest:
            return file.manifest.subject()
        unnamed = f"the file {transfer_text(file.transfer)} of {file.size:,} bytes"
        return self._context.problems.subject(file.transfer) or unnamed

    # Control parcels

    def query_arrived(self, query: Parcel) -> None:
        """Answer a query with the chunks that are missing, after allocating the file if it is new.

        Chunks are reported missing only once the allocation has worked, which free bytes alone do
        not guarantee. Otherwise the sender could resend them in vain for ever.
        """
        asked = Ranges.decode(query.body)
        if self._turns_away(query, 1):
            return
        file = self._find(query.transfer, query.file_bytes)
        if file or (not self._reply_if_settled(query) and (file := self._begin(query))):
            verdict, cause = self._delivery.verdict(file.transfer)
            if query.file_bytes != file.size:  # it is about the other form, whose chunks are no use
                asked, verdict = (
                    Ranges(),
                    verdict if file.is_complete else Verdict.SEND_UNCOMPRESSED,
                )
            self._answer(
                query, QueryAnswer(verdict, len(file.received), asked - file.received, cause)
            )
            self._incoming.touch(query.transfer)

    def proceed_arrived(self, proceed: Parcel) -> None:
        if self._is_borrowed(proceed):
            raise RejectedError(Drop.BORROWED_NAME)
        self._delivery.proceed(proceed.transfer)

    def repeat_receipt(self, chunk: Parcel) -> None:
        """Queue the receipt of a chunk's file, if that has been delivered."""
        if settled.digest(self._sql, chunk.transfer) and not self._is_borrowed(chunk):
            self._reply_if_settled(chunk)

    def cancel_arrived(self, cancel: Parcel) -> None:
        if self._is_borrowed(cancel):
            raise RejectedError(Drop.BORROWED_NAME)
        if self._incoming.find(cancel.transfer)[1] == Stage.MOVING:
            return  # too late to cancel; the sender will get a receipt instead
        if not settled.find(self._sql, cancel.transfer):
            self._delivery.forget(cancel.transfer)
            self._incoming.settle(cancel.transfer, cancel.origin, None)
        self._reply_if_settled(cancel)

    def _reply_if_settled(self, parcel: Parcel) -> bool:
        """If the transfer has ended, send its receipt or confirm its cancellation. Returns whether
        it has ended."""
        settlement = settled.find(self._sql, parcel.transfer)
        if settlement and settlement.digest:
            self._queues.put(
                OWN, parcel.reply(ParcelKind.RECEIPT, self._context.here, settlement.digest)
            )
        elif settlement:
            self._answer(parcel, QueryAnswer(Verdict.CANCELLED))
        return bool(settlement)

    def _answer(self, parcel: Parcel, answer: QueryAnswer) -> None:
        self._queues.put(OWN, parcel.reply(ParcelKind.ANSWER, self._context.here, answer.encode()))

    # Expiry and discarding

    def abandon(self, before: float) -> None:
        """Expire files whose senders have been silent since `before`. Incomplete files are dropped,
        and complete ones stop waiting for earlier files of the same name."""
        for transfer in self._incoming.silent_since(Stage.RECEIVING, before):
            file, _ = self._incoming.find(transfer)
            self._incoming.forget(transfer)
            self._effects.drop(Drop.ABANDONED, len(file.received) if file else 0)
        for transfer in self._incoming.silent_since(Stage.HELD, before):
            self._delivery.proceed(transfer)

    def discard(self, first: TransferId, last: TransferId) -> int:
        """Discard the incoming files in an inclusive range of ids. Returns how many there were."""
        transfers = self._incoming.between(first, last)
        for transfer in transfers:
            self._delivery.forget(transfer)
            self._incoming.forget(transfer)
        return len(transfers)
