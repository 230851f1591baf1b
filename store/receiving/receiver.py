"""Files that are addressed to this node, from their first chunk until they are whole."""

import errno
from contextlib import suppress

from ferryd.protocol.common.drops import Drop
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
from ferryd.store.common import causes
from ferryd.store.common.disk_api import INCOMING
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues
from ferryd.store.database import settled

from .delivery import Delivery
from .incoming import Incoming, Stage
from .partial import Partial, path_of

MAX_UNFINISHED = 100_000
MIN_ROOM_BYTES = 4 * CHUNK_BYTES
_LACK_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FileReceiver:
    def __init__(
        self, store: Context, hold: CustodyQueues, incoming: Incoming, delivery: Delivery
    ) -> None:
        self._store = store
        self._disk = store.disk
        self._sql = store.database.sql
        self._effects = store.effects
        self._hold = hold
        self._incoming = incoming
        self._delivery = delivery

    # Chunks

    def takes_chunks(self) -> bool:
        """With no room for anything, we push back. With room for something, we must not let one
        file that is too large hold up the rest: it is turned away, and waits at its sender."""
        return bool(self._incoming.count) or self._disk.free_bytes() >= MIN_ROOM_BYTES

    def chunks_arrived(self, chunks: list[Parcel]) -> None:
        by_file: dict[TransferId, list[Parcel]] = {}
        for chunk in chunks:
            by_file.setdefault(chunk.transfer, []).append(chunk)
        written, has_new_files = [], False
        for transfer, some in by_file.items():
            if file := self._incoming.find(transfer)[0] or self._first_chunks(some):
                has_new_files |= not file.have
                try:
                    written += [transfer] * self._write(file, some)
                except OSError as error:
                    self._cannot_write(transfer, error)
        for transfer in written:
            try:
                self._disk.sync(path_of(transfer))
                self._store.reader.succeeded(path_of(transfer))
            except OSError as error:
                self._cannot_write(transfer, error)
        if has_new_files:
            self._disk.sync_folder(INCOMING)

    def _first_chunks(self, chunks: list[Parcel]) -> Partial | None:
        if settled.find(self._sql, chunks[0].transfer):
            self._effects.drop(Drop.SETTLED, len(chunks))
            return None
        if not (file := self._begin(min(chunks, key=lambda chunk: chunk.number))):
            self._effects.drop(Drop.NO_ROOM, len(chunks))
        return file

    def _write(self, file: Partial, chunks: list[Parcel]) -> bool:
        """Returns whether any was new."""
        pieces, whole = {}, 0
        for chunk in chunks:
            try:
                pieces[chunk.number] = file.open(chunk)
                whole += 1
            except RejectedError as rejected:
                self._effects.drop(rejected.reason)
        new = Ranges.of(pieces) - file.have
        self._effects.drop(Drop.DUPLICATE, whole - len(new))
        if new:
            self._disk.write(path_of(file.transfer), [(n * CHUNK_BYTES, pieces[n]) for n in new])
            file.have |= new
            self._incoming.save(file, Stage.WHOLE if file.is_whole else Stage.GATHERING)
        return bool(new)

    def _cannot_write(self, transfer: TransferId, error: OSError) -> None:
        """The error fails the transaction, until it is clear that it is this file's own."""
        self._store.reader.raise_unless_lasting(path_of(transfer), error)
        self._incoming.forget(transfer)
        self._store.refusals.lost(self._store.database.clock, transfer, causes.cause_of(error))
        self._effects.drop(Drop.DAMAGED)
        self._effects.warn(
            f"cannot write {path_of(transfer)} ({causes.explain(error)}), so it is discarded; "
            "the sender will find it missing"
        )

    def _begin(self, parcel: Parcel) -> Partial | None:
        """Make the file that a chunk or query is of, or else tell its sender why not."""
        file = Partial(parcel.transfer, parcel.origin, parcel.file_bytes)
        cause, why = self._objection(file), ""
        if not cause:
            try:
                self._incoming.begin(file)
            except OSError as error:
                if error.errno not in _LACK_OF_ROOM:
                    self._store.reader.raise_unless_lasting(INCOMING, error)
                cause, why = causes.cause_of(error), causes.explain(error)
            else:
                self._store.reader.succeeded(INCOMING)
                self._store.problems.clear(file.transfer)
                return file
        self._store.refusals.refused(file.transfer, self._subject(file, parcel), cause, why)
        self._answer(parcel, QueryAnswer(Verdict.NO_ROOM, cause=cause))
        return None

    def _objection(self, file: Partial) -> Cause | None:
        if self._incoming.count >= MAX_UNFINISHED:
            return Cause.TOO_MANY
        if file.size > self._disk.free_bytes():
            return Cause.NO_SPACE
        return self._store.refusals.paused(self._store.database.clock, file.transfer)

    def _subject(self, file: Partial, parcel: Parcel) -> str:
        """Only the first chunk has the file's name."""
        if not parcel.is_control:
            with suppress(RejectedError):
                file.open(parcel)
        if file.manifest:
            return file.manifest.subject()
        unnamed = f"the file {transfer_text(file.transfer)} of {file.size:,} bytes"
        return self._store.problems.subject(file.transfer) or unnamed

    # Notes

    def query_arrived(self, query: Parcel) -> None:
        """Chunks are called missing only once their file has its space. Free bytes alone do not
        show that it will get it, and the sender would send them in vain, again and again."""
        asked = Ranges.decode(query.body)
        file, _ = self._incoming.find(query.transfer)
        if file or (not self._repeat_settlement(query) and (file := self._begin(query))):
            verdict, cause = self._delivery.verdict(file.transfer)
            self._answer(query, QueryAnswer(verdict, len(file.have), asked - file.have, cause))
            self._incoming.heard_of(query.transfer)

    def cancel_arrived(self, cancel: Parcel) -> None:
        if self._incoming.find(cancel.transfer)[1] == Stage.MOVING:
            return  # too late: its receipt is the answer
        if not settled.find(self._sql, cancel.transfer):
            self._delivery.forget(cancel.transfer)
            self._incoming.settle(cancel.transfer, None)
        self._repeat_settlement(cancel)

    def _repeat_settlement(self, note: Parcel) -> bool:
        settlement = settled.find(self._sql, note.transfer)
        if settlement and settlement.digest:
            self._hold.put(OWN, note.reply(ParcelKind.RECEIPT, self._store.here, settlement.digest))
        elif settlement:
            self._answer(note, QueryAnswer(Verdict.CANCELLED))
        return bool(settlement)

    def _answer(self, parcel: Parcel, answer: QueryAnswer) -> None:
        self._hold.put(OWN, parcel.reply(ParcelKind.ANSWER, self._store.here, answer.encode()))

    # Endings

    def abandon(self, before: float) -> None:
        """Drop the unfinished files whose senders have been silent since then. Whole ones wait no
        longer for their earlier versions."""
        for transfer in self._incoming.silent_since(Stage.GATHERING, before):
            file, _ = self._incoming.find(transfer)
            self._incoming.forget(transfer)
            self._effects.drop(Drop.ABANDONED, len(file.have) if file else 0)
        for transfer in self._incoming.silent_since(Stage.HELD, before):
            self._delivery.proceed(transfer)

    def discard(self, first: TransferId, last: TransferId) -> int:
        transfers = self._incoming.between(first, last)
        for transfer in transfers:
            self._delivery.forget(transfer)
            self._incoming.forget(transfer)
        return len(transfers)
