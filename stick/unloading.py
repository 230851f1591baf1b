"""Takes from a stick what is for this node, or is best passed on from here."""

from collections import Counter, defaultdict
from dataclasses import replace

from ferryd.protocol.common.drops import ROUTINE_DROPS, Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import Parcel, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store import stick_commands
from ferryd.store.sending.sender import MAX_OPEN_TRANSFERS

from . import files
from .files import Kind, Label
from .hold import Hold, Item
from .round import Round
from .site import Site

POLL_SECONDS = 0.05  # how often to look whether the receipts are ready
MAX_ONWARD_SECONDS = 60.0
"""The longest wait for the receipts of other nodes at this site. Later ones go on the next walk."""
ONWARD_PATIENCE_SECONDS = 3.0
"""That wait ends once nothing has moved for this long, and for as long as it did move: the
recipient takes less time to check a file than to receive it."""


class Unloading:
    def __init__(self, site: Site, hold: Hold, round: Round, store_id: bytes) -> None:
        self.bytes = 0  # of cargo
        self.no_room_bytes = 0  # of cargo that stays aboard for want of room here
        self.refusals: Counter[Drop] = Counter()  # counts parcels
        # The header of one chunk of each transfer for this node, from which to make its receipt.
        self.arrived: dict[TransferId, Parcel] = {}
        self._onward: dict[TransferId, NodeId] = {}  # the destinations of the other transfers
        self._repeated: set[TransferId] = set()  # those of `arrived` that an earlier call delivered
        self._site = site
        self._hold = hold
        self._round = round
        self._store_id = store_id
        # The rows that an earlier call here has taken, by their loader and its store's id.
        self._taken: defaultdict[tuple[NodeId, bytes], Ranges] = defaultdict(Ranges)

    def run(self) -> None:
        """Chunks go before control parcels, so that no query finds them missing."""
        here = self._round.here
        noted: defaultdict[tuple[NodeId, bytes], list[tuple[int, int]]] = defaultdict(list)
        for name, _, _, label in self._hold:
            if label.kind == Kind.NOTE and label.about == here:
                if label.store_id == self._store_id:
                    self._site.store(stick_commands.confirm, label.rows)
                self._hold.remove(name)
            elif label.kind == Kind.NOTE and label.author_id == here:
                noted[label.about, label.store_id] += (run[1:] for run in label.rows)
        self._taken.update({loader: Ranges(runs) for loader, runs in noted.items()})
        crates = sorted(
            (each for each in self._hold if each.label.is_crate and self._is_for_us(each.label)),
            key=lambda each: (
                each.label.kind,
                each.label.cargo_class,
                [r.start for r in each.label.rows[:1]],
            ),
        )
        done, total = 0, sum(each.size for each in crates)
        for crate in crates:
            self._site.show("unloading", done, total)
            try:
                self._unload(crate)
            except RejectedError as rejected:
                self._hold.discard(crate.name, rejected.reason)
            done += crate.size

    def _is_for_us(self, label: Label) -> bool:
        round, destination = self._round, label.about
        is_best = round.best_stop(destination) == round.here
        return destination == round.here or (is_best and round.helps(label.author_id, destination))

    def _unload(self, crate: Item) -> None:
        label, round = crate.label, self._round
        parcels = files.decode_crate(label, self._hold.body(crate))
        earlier = self._taken[label.author_id, label.store_id]
        untaken = set(Ranges(run[1:] for run in label.rows) - earlier)
        new = [each for each in zip(label.places(), parcels, strict=True) if each[0][1] in untaken]
        if label.about == round.here:
            unseen = {run.transfer for run in label.rows} - self.arrived.keys()
            self._repeated |= self._site.store(stick_commands.delivered, unseen)
        result = self._site.store(stick_commands.unload, label.author_id, [p for _, p in new])
        taken = [each for each, is_kept in zip(new, result.kept, strict=True) if is_kept]
        self.refusals.update({k: n for k, n in result.drops.items() if k not in ROUTINE_DROPS})
        taken_bytes = sum(parcel.data_bytes for _, parcel in taken)
        self.bytes += taken_bytes
        self.no_room_bytes += sum(parcel.data_bytes for _, parcel in new) - taken_bytes
        for parcel in (parcel for _, parcel in taken if not parcel.is_control):
            self._remember(parcel)
        if len(taken) == len(new):
            self._hold.remove(crate.name)  # first, to make room; without the note it comes again
        if taken:
            rows = files.as_runs(place for place, _ in taken)
            note = Label(Kind.NOTE, round.name, round.visit, label.author_id, label.store_id)
            self._hold.add(crate.key, round.trust, replace(note, rows=rows))

    def _remember(self, chunk: Parcel) -> None:
        if len(self.arrived) + len(self._onward) >= MAX_OPEN_TRANSFERS:
            return
        if chunk.destination != self._round.here:
            self._onward[chunk.transfer] = chunk.destination
        elif chunk.transfer not in self.arrived:
            self.arrived[chunk.transfer] = chunk.with_body(b"")

    def count_delivered(self) -> int:
        return len(self._site.store(stick_commands.delivered, self.arrived) - self._repeated)

    def await_receipts(self) -> None:
        """Wait while the files that have come are delivered, here or elsewhere at this site."""
        site = self._site
        while bool(self.arrived) and site.store(stick_commands.is_delivering):
            site.show("checking", 0, 0)
            site.pause(POLL_SECONDS)
        nodes = set(self._onward.values())
        near = site.node(lambda stop, _: set(filter(stop.is_connected, nodes)))
        transfers = [transfer for transfer, node in self._onward.items() if node in near]
        began = moved_at = now = site.node(lambda _, now: now)
        last = None
        while now < min(2 * moved_at - began + ONWARD_PATIENCE_SECONDS, began + MAX_ONWARD_SECONDS):
            if (state := site.store(stick_commands.count_relayed, transfers)) == (0, 0):
                return
            moved_at, last = moved_at if state == last else now, state
            site.show("passing on", 0, 0)
            site.pause(4 * POLL_SECONDS)
            now = site.node(lambda _, now: now)
