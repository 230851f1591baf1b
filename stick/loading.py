"""Fills a stick with copies of what waits at this node, by priority.

The parcels stay queued until a note says that another node has them. So any crate may be lost, or
removed to make room, at no cost but time.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import Lease
from ferryd.protocol.wire.envelope import Lane
from ferryd.protocol.wire.parcel import MAX_PARCEL_BYTES, Parcel, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store import stick_commands
from ferryd.store.stick_commands import FIRST_CHUNK, FIRST_CONTROL, Position, Selection, Waiting

from . import files
from .files import MAX_PARCELS, Kind, Label
from .hold import Hold, Item
from .round import Round
from .site import Site

CRATE_BYTES = 8_000_000
"""The most cargo in one crate. A pulled stick loses the crate that is being written, and a node
holds a few copies of one in memory. Smaller ones would cost a slow stick more syncs."""
LABEL_BYTES = 1024
"""The room left for a crate's header and label, beside that which each parcel is charged."""
MAX_COMPRESSING_SECONDS = 60.0
"""The longest wait for files that are being compressed for a slow route. They then go as they
are."""
POLL_SECONDS = 0.2  # how often to look whether that is done
MAX_REMEMBERED_RUNS = 100_000
"""The most runs of row ids that are remembered as being on some stick. Beyond that, all are
forgotten, and the next stick may get the same cargo as the last."""


class Rank(NamedTuple):
    """A crate's claim to room. The smallest is the strongest."""

    is_cargo: bool  # control parcels are small, and other nodes wait for them
    is_guess: bool  # no stop is known to be of use, and it is not urgent
    cargo_class: CargoClass


NEWS_RANK = Rank(False, False, CargoClass.URGENT)  # nothing on a stick is of use without its news


class Memory:
    """What a node remembers from one stick to the next, while its daemon runs."""

    def __init__(self) -> None:
        self.store_id = b""
        self.loaded = Ranges()  # the rows that some stick has taken


class Loading:
    def __init__(
        self, site: Site, hold: Hold, round: Round, store_id: bytes, memory: Memory
    ) -> None:
        self.has_news = False  # the stick has this node's news
        self.bytes: Counter[NodeId] = Counter()  # of cargo loaded at this call, by destination
        self.left: dict[NodeId, str] = {}  # why some cargo for a destination is not aboard
        self._site = site
        self._hold = hold
        self._round = round
        self._store_id = store_id
        self._memory = memory
        self._aboard = Ranges()  # the rows that are on this stick
        self._total_bytes = 0
        if memory.store_id != store_id or len(memory.loaded.runs) > MAX_REMEMBERED_RUNS:
            memory.store_id, memory.loaded = store_id, Ranges()

    def run(self, arrived: Mapping[TransferId, Parcel]) -> None:
        """`arrived` has a chunk of each file whose receipt should go aboard."""
        self._await_compression()
        self._site.store(stick_commands.ask)
        self._remove_stale()
        self._write_news()
        chunks = list(arrived.values())
        for at in range(0, len(chunks), MAX_PARCELS):
            self._load_receipts(chunks[at : at + MAX_PARCELS])
        lanes = self._site.store(stick_commands.lanes)
        self._total_bytes = min(sum(each.cargo_bytes for each in lanes), self._hold.room())
        for each in sorted(lanes, key=lambda each: each.lane.cargo_class):
            if each.has_control:
                self._load(each.lane, self._aboard, is_control=True)
        lanes = sorted((each for each in lanes if each.cargo_bytes), key=self._lane_rank)
        for _, equals in groupby(lanes, self._lane_rank):
            self._load_equals(list(equals))

    def ours(self) -> list[Item]:
        mine = (self._round.here, self._store_id)
        crates = (each for each in self._hold if each.label.is_crate)
        return [each for each in crates if (each.label.author_id, each.label.store_id) == mine]

    def _await_compression(self) -> None:
        for _ in range(round(MAX_COMPRESSING_SECONDS / POLL_SECONDS)):
            if not self._site.store(stick_commands.is_compressing):
                return
            self._site.show("compressing", 0, 0)
            self._site.pause(POLL_SECONDS)

    def _remove_stale(self) -> None:
        """Remove our crates of which a parcel has since been delivered, cancelled or passed on, or
        which their stop cannot open. What is still wanted of them is loaded again."""
        for name, _, key, label in self.ours():
            stop = self._round.best_stop(label.about)
            is_readable = stop not in self._round.stops or self._round.can_open(stop, key)
            if not (is_readable and self._site.store(stick_commands.are_queued, label.rows)):
                self._hold.remove(name)
        self._aboard = Ranges(run[1:] for each in self.ours() for run in each.label.rows)

    def _write_news(self) -> None:
        """The old news goes only once the new is there, unless both do not fit."""
        round, hold = self._round, self._hold
        old = [e for e in hold if e.label.kind == Kind.NEWS and e.label.author_id == round.here]
        label, body = round.news()
        for key in round.keys:
            while not hold.add(key, round.trust, label, body):
                if old:
                    hold.remove(old.pop().name)
                elif not self._evict(NEWS_RANK):
                    return
        for each in old:
            hold.remove(each.name)
        self.has_news = True

    # Choosing

    def _rank(
        self, holder: NodeId, node: NodeId, cargo_class: CargoClass, *, is_cargo: bool
    ) -> Rank:
        is_guess = cargo_class is not CargoClass.URGENT and not self._round.helps(holder, node)
        return Rank(is_cargo, is_guess, cargo_class)

    def _lane_rank(self, waiting: Waiting) -> Rank:
        lane = waiting.lane
        return self._rank(self._round.here, lane.destination, lane.cargo_class, is_cargo=True)

    def _evict(self, for_rank: Rank) -> bool:
        """Remove the crate with the weakest claim, if that is weaker than this. Of equals, it is
        the one that its loader would send last."""

        def claim(crate: Item) -> tuple[Rank, list[int]]:
            label = crate.label
            rank = self._rank(
                label.author_id, label.about, label.cargo_class, is_cargo=label.kind == Kind.CRATE
            )
            return rank, [run.start for run in label.rows[:1]]

        weakest = max((each for each in self._hold if each.label.is_crate), key=claim, default=None)
        if self._hold.fault or not weakest or claim(weakest)[0] <= for_rank:
            return False
        if weakest in self.ours():
            self._aboard -= Ranges(run[1:] for run in weakest.label.rows)
        self._hold.remove(weakest.name)
        return True

    def _load_equals(self, lanes: list[Waiting]) -> None:
        """Load what no stick has had, and then what another stick may have lost. Lanes of one rank
        share the room: the smallest goes first, and each takes at most its part of what is left."""
        lanes.sort(key=lambda each: each.cargo_bytes)
        for each in lanes:
            if each.lacks_key:
                self.left[each.lane.destination] = "no_key"
        for number, each in enumerate(lanes):
            share = self._hold.room() // (len(lanes) - number) if number + 1 < len(lanes) else None
            self._load(each.lane, self._aboard | self._memory.loaded, share)
        for each in lanes:
            if not self._load(each.lane, self._aboard):
                self.left.setdefault(each.lane.destination, "stick_full")

    # Writing crates

    def _load(
        self, lane: Lane, skipped: Ranges, share: int | None = None, *, is_control: bool = False
    ) -> bool:
        """Load a lane's parcels, but for the `skipped` rows. Returns whether they all fitted.

        What came by stick goes back onto it only if another stop is nearer to its destination.
        """
        round, destination = self._round, lane.destination
        rank = self._rank(round.here, destination, lane.cargo_class, is_cargo=not is_control)
        sources = () if round.helps(round.here, destination) else tuple(round.stops)
        selection = Selection(lane, is_control, skipped, sources)
        position: Position | None = FIRST_CONTROL if is_control else FIRST_CHUNK
        limit = CRATE_BYTES
        while position:
            room = min(self._hold.room() - LABEL_BYTES, limit, limit if share is None else share)
            leases, after = self._site.store(stick_commands.load, selection, position, room)
            if leases and (crate := self._write(leases)):
                share = share and max(share - crate.size, 0)
            elif leases and room > MAX_PARCEL_BYTES and not self._hold.fault:
                limit = room // 2  # the file system had less room than it said
                continue
            elif leases or after == position:
                if share is not None or not self._evict(rank):
                    return False
                limit = CRATE_BYTES
                continue
            position = after
        return True

    def _load_receipts(self, chunks: list[Parcel]) -> None:
        by_lane: defaultdict[Lane, list[Lease]] = defaultdict(list)
        leases = self._site.store(stick_commands.repeat_receipts, chunks)
        new = set(Ranges.of(each.row or 0 for each in leases) - self._aboard)
        for lease in (each for each in leases if each.row in new):
            by_lane[lease.lane].append(lease)
        for each in by_lane.values():
            self._write(each)

    def _write(self, leases: list[Lease]) -> Item | None:
        round, first = self._round, leases[0].parcel
        destination, kind = first.destination, Kind.CONTROL if first.is_control else Kind.CRATE
        rows = files.as_runs((each.parcel.transfer, each.row or 0) for each in leases)
        label = Label(kind, round.name, round.visit, destination, self._store_id)
        label = replace(label, cargo_class=first.envelope.cargo_class, rows=rows)
        key = round.key_for(round.best_stop(destination))
        body = files.encode_crate(each.parcel for each in leases)
        if crate := self._hold.add(key, round.trust, label, body):
            self._aboard |= (added := Ranges(run[1:] for run in rows))
            if kind == Kind.CRATE:
                self._memory.loaded |= added
                self._site.store(stick_commands.note_loaded, {run.transfer for run in rows})
                self.bytes[destination] += sum(each.parcel.data_bytes for each in leases)
                self._site.show("loading", self.bytes.total(), self._total_bytes)
        return crate
