"""A stick's round: the stops at which it calls, and what each is worth to some cargo.

Nobody says where a stick goes. Each stop leaves its news on it, and those files are its round.
"""

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.security.keys import Purpose
from ferryd.protocol.stick_stop import UNREACHABLE, Remoteness
from ferryd.protocol.wire.codec import RejectedError

from . import files
from .files import Kind, Label
from .hold import Hold, Item
from .site import Site

FORGET_ROUNDS = 4
"""A stop is forgotten once the stick has made this many calls for each of its stops without calling
there. Until then, cargo stays aboard for that stop if it is the best."""
MAX_STOPS = 64
"""The most stops that a stick remembers. Each keeps a copy of the directory on it."""
_LAST_VISIT = (1 << 32) - 1  # the most that a label's count of visits holds


class Round:
    def __init__(self, site: Site, hold: Hold) -> None:
        """Take in the stick's news, and refuse the files that do not prove their authors."""
        self._site = site
        self._hold = hold
        self._remoteness: dict[NodeId, dict[NodeId, Remoteness]] = {}
        for item in self._news():
            self._take(item, is_trusted=False)
        self.name, self.keys, self.trust = site.node(lambda stop, _: stop.standing())
        self.here = node_id(self.name)
        for item in hold:
            self._check_author(item)
        self._forget_old_stops()
        for item in self._news():
            if item.label.author_id != self.here:
                self._take(item, is_trusted=True)
        news_items = self._news()
        news = [each.label for each in news_items]
        self.stops = {each.author_id: each.author for each in news if each.author_id != self.here}
        self._stop_keys = {
            stop: {each.key for each in news_items if each.label.author_id == stop}
            for stop in self.stops
        }
        visit = news[-1].visit + (news[-1].author_id != self.here) if news else 1
        self.visit = min(visit, _LAST_VISIT)
        site.node(lambda stop, now: stop.note_stops(now, self.stops))

    def _news(self) -> list[Item]:
        """Oldest first."""
        news = (each for each in self._hold if each.label.kind == Kind.NEWS)
        return sorted(news, key=lambda each: each.label.visit)

    def _take(self, item: Item, *, is_trusted: bool) -> None:
        """Records prove themselves, and must be known before any author is judged. Entries are
        taken only from an author that is trusted."""
        try:
            records, entries = files.decode_news(self._hold.body(item))
            if is_trusted:
                self._site.node(lambda stop, now: stop.take_entries(now, entries))
            else:
                self._site.node(lambda stop, _: stop.take_records(records))
        except RejectedError as rejected:
            self._hold.discard(item.name, rejected.reason)

    def _check_author(self, item: Item) -> None:
        label = item.label
        try:
            signed = label.signed_part()
            self.trust.check_signature(label.author_id, Purpose.STICK, signed, label.signature)
        except RejectedError as rejected:
            if rejected.reason is Drop.UNKNOWN_KEY:
                self._hold.set_aside(item.name, rejected.reason)
            else:
                self._hold.discard(item.name, rejected.reason)

    def _forget_old_stops(self) -> None:
        visits = {each.label.author_id: each.label.visit for each in self._news()}
        oldest = max(visits.values(), default=0) - FORGET_ROUNDS * len(visits)
        recent = sorted((n for n in visits if visits[n] >= oldest), key=visits.__getitem__)
        kept = {*recent[-MAX_STOPS:], self.here}
        for name, _, _, label in self._hold:
            is_old = label.author_id not in kept or label.visit < visits.get(label.author_id, 0)
            if (label.kind == Kind.NEWS and is_old) or (
                label.kind == Kind.NOTE and label.about not in kept
            ):
                self._hold.remove(name)

    def news(self) -> tuple[Label, bytes]:
        """What this node has to tell the other stops."""
        entries = self._site.node(lambda stop, now: stop.entries(now))
        body = files.encode_news((each.encoded for each in self.trust.roster), entries)
        return Label(Kind.NEWS, self.name, self.visit), body

    # What the stops are worth

    def _from(self, node: NodeId, destination: NodeId) -> Remoteness:
        if destination not in self._remoteness:
            nodes = {self.here, *self.stops, *(each.label.author_id for each in self._hold)}
            self._remoteness[destination] = self._site.node(
                lambda stop, _: stop.remoteness(destination, nodes)
            )
        return self._remoteness[destination].get(node, UNREACHABLE)

    def best_stop(self, destination: NodeId) -> NodeId:
        """The stop that is nearest to a destination. In a tie, that is this node."""
        return min((self.here, *self.stops), key=lambda stop: self._from(stop, destination))

    def helps(self, holder: NodeId, destination: NodeId) -> bool:
        """Is the stick known to call anywhere nearer to a destination than this holder is?"""
        best = self._from(self.best_stop(destination), destination)
        return best < self._from(holder, destination)

    def can_open(self, stop: NodeId, key: bytes) -> bool:
        return key in self._stop_keys.get(stop, ())

    def key_for(self, node: NodeId) -> bytes:
        """The newest of our network keys under which a stop has left news. For any other node, it
        is the oldest, which is the last to be given up."""
        return next((key for key in self.keys if self.can_open(node, key)), self.keys[-1])
