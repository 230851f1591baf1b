"""Decides in which form each deferred file travels, and shares the processor among those files.

A file is compressed as soon as a route is known on which that pays, so the work is often done
before the mobile (data mule) comes. Any other file stays deferred until a link is ready for it,
since by then the route may be slower, or the store may have room for a compressed copy.

A *job* is a file that is being compressed. A *lane* here stands for a recipient and a class.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from ferryd.protocol.custody.admission import usable_quota
from ferryd.protocol.store_api import UNCOMPRESSED, ReadAhead, RouteSpeed, StoreRequest, StoreResult
from ferryd.protocol.wire.envelope import Lane
from ferryd.protocol.wire.parcel import SEND_ID_BYTES
from ferryd.store.common import publishing
from ferryd.store.common.disk_api import OUTGOING
from ferryd.store.compression import effort
from ferryd.store.compression.blocks import REQUEST_SECONDS
from ferryd.store.compression.effort import Effort
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues

from . import spool
from .compressed_copy import CompressedCopy
from .deferred import DeferredFile
from .sender import FileSender

MAX_JOBS = 16
"""The most files of one class that are being compressed, each from another send. They take turns by
the block, so only one of each class holds a codec's memory."""
LOOK_AHEAD_FILES = 64
"""The deferred files of one lane that are looked at together. It bounds the work of a request."""
DISK_SHARE = 0.5
"""The share of the free disk space that a compressed copy may be expected to take. The rest is left
for cargo, which matters more."""


class Space(NamedTuple):
    """What the store knows of its space, beside the copies of this node's own files."""

    quota_bytes: int
    relayed_bytes: int  # taken by other nodes' chunks
    reserved_bytes: int  # promised to files that are being accepted


class _Job(NamedTuple):
    lane: Lane
    file: DeferredFile
    copy: CompressedCopy


class Compressor:
    def __init__(self, context: Context, queues: CustodyQueues, sender: FileSender) -> None:
        self._context = context
        self._queues = queues
        self._sender = sender
        self._deferred = sender.deferred
        self._jobs: dict[bytes, _Job] = {}  # by send id
        self._has_more = False  # some files are left for the next request to decide
        self._awaiting_link: set[Lane] = set()  # the queues in which files wait only for a link
        # What the current request says:
        self._routes: Mapping[Lane, RouteSpeed] = {}
        self._wanted: Mapping[Lane, ReadAhead] = {}
        self._space = Space(0, 0, 0)

    def run(self, request: StoreRequest, space: Space) -> None:
        """Do one request's share of the work. Call this before any chunks are leased."""
        self._has_more, self._awaiting_link = False, set()
        if not (self._jobs or self._deferred.lanes):
            return
        self._wanted, self._space = request.wanted, space
        routes = request.route_speeds
        self._routes = dict.fromkeys(self._deferred.lanes, UNCOMPRESSED) | (routes or {})
        for job in [job for job in self._jobs.values() if job.file.transfer not in self._deferred]:
            self._discard(job)  # it has been cancelled
        for lane in list(self._deferred.lanes):
            if routes is None or lane in routes:  # or else the node has yet to hear of the lane
                self._decide(lane)
        budget, has_new_copies = REQUEST_SECONDS, False
        while self._jobs and budget > 0:
            job = min(self._jobs.values(), key=_precedence)
            budget -= job.copy.step()
            if job.copy.is_usable is not None:
                has_new_copies |= job.copy.is_usable
                self._finish(job)
                self._decide(job.lane)
        if has_new_copies:
            self._context.disk.sync_folder(OUTGOING)

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs) or self._has_more

    def report(self, result: StoreResult) -> None:
        """Tell the node which routes matter, and have it ask as soon as it could send a file."""
        result.deferred_lanes = frozenset(self._deferred.lanes)
        for lane in self._awaiting_link & result.queue_stats.keys():
            result.queue_stats[lane].has_unleased_chunks = True

    def _decide(self, lane: Lane) -> None:
        """Go through a lane's next files. Each send stops at its first file that cannot leave."""
        stopped = set(self._jobs)
        files = self._deferred.first(lane, LOOK_AHEAD_FILES)
        for file in files:
            if (send_id := file.transfer[:SEND_ID_BYTES]) in stopped:
                continue
            if self._holds_back(lane, file):
                stopped.add(send_id)
            else:
                self._deferred.release(file)
                self._has_more |= len(files) == LOOK_AHEAD_FILES

    def _holds_back(self, lane: Lane, file: DeferredFile) -> bool:
        """Start compressing a file, if that pays. Returns False if it is to leave now, as it is."""
        if not effort.is_worth_sending(file.estimate, file.size):
            return False
        if self._effort(lane, file):
            peers = [job for job in self._jobs.values() if job.file.cargo_class is file.cargo_class]
            if len(peers) >= MAX_JOBS:
                self._has_more = True
                return True
            promised = sum(max(job.file.estimate - job.copy.size, 0) for job in peers)
            if file.estimate + promised <= self._room(file):
                self._start(lane, file)
                return True
            # Receipts will free the space of other compressed copies. That is worth waiting for
            # while the links have other chunks to send.
            if file.estimate <= promised + self._sender.quota.compressed[file.destination] and (
                self._queues.has_chunks(file.lane) or any(job.lane == lane for job in peers)
            ):
                return True
        if self._is_awaited(file):
            return False
        self._awaiting_link.add(file.lane)
        return True

    def _effort(self, lane: Lane, file: DeferredFile, thorough_bytes: int = 0) -> Effort:
        route = self._routes.get(lane, UNCOMPRESSED)
        return effort.choose(route, file.size, file.ratio, thorough_bytes)

    def _is_awaited(self, file: DeferredFile) -> bool:
        """Whether a link is about to run out of chunks of this file's send."""
        want = self._wanted.get(file.lane)
        return want is not None and self._queues.unleased(file.lane, file.transfer) <= want.chunks

    # Jobs

    def _start(self, lane: Lane, file: DeferredFile) -> None:
        callbacks = partial(self._effort, lane, file), partial(self._claim, file)
        copy = CompressedCopy(self._context.disk, file, *callbacks)
        self._jobs[file.transfer[:SEND_ID_BYTES]] = _Job(lane, file, copy)

    def _finish(self, job: _Job) -> None:
        is_wanted = job.file.destination not in self._sender.cannot_decompress
        if job.copy.is_usable and is_wanted:
            del self._jobs[job.file.transfer[:SEND_ID_BYTES]]
            self._deferred.release(job.file, job.copy.size)
        else:
            self._discard(job)
            self._deferred.release(job.file)

    def _discard(self, job: _Job) -> None:
        _, file, copy = self._jobs.pop(job.file.transfer[:SEND_ID_BYTES])
        copy.close()
        self._sender.quota.charge_compressed(file.destination, file.cargo_class, -copy.size)
        path = spool.compressed_path_of(file.transfer)
        publishing.remove(self._context.disk, self._context.problems, path)

    # Space

    def _room(self, file: DeferredFile) -> float:
        """The bytes that are free for a compressed copy of this file."""
        quota, relayed, reserved = self._space
        used = relayed + reserved + self._sender.quota.total
        on_disk = DISK_SHARE * (self._context.disk.free_bytes() - reserved)
        return min(usable_quota(quota, file.cargo_class) - used, on_disk)

    def _claim(self, file: DeferredFile, size: int) -> bool:
        if fits := size <= self._room(file):
            self._sender.quota.charge_compressed(file.destination, file.cargo_class, size)
        return fits


def _precedence(job: _Job) -> tuple[int, bool, int]:
    """A higher class goes first. Within a class a block is finished, and then the file that has had
    the least work goes on, so that a small file does not wait for a large one."""
    return job.file.cargo_class, not job.copy.is_in_block, job.copy.read_bytes
