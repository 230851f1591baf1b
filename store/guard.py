"""Seals and signs this node's parcels as they leave the store, and checks those that arrive.

Everything between those two points deals in plain parcels. The guard also keeps the authority's
records (certificates and revocations) on disk.
"""

from dataclasses import replace

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.security.cargo import CargoSeals, is_sealed
from ferryd.protocol.security.roster import Roster
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import OWN
from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Parcel

from .context import Context


class Guard:
    def __init__(self, context: Context) -> None:
        self.seals = CargoSeals(Trust(bytes))  # until the node has said: a shared key, and no rule
        self._here = context.here
        self._sql = context.database.sql
        self._effects = context.effects

    @property
    def trust(self) -> Trust:
        return self.seals.trust

    # The authority's records

    def saved_records(self) -> list[bytes]:
        """The node checks their signatures, which also reveals damage."""
        return [record for (record,) in self._sql.execute("SELECT record FROM records")]

    def adopt(self, trust: Trust) -> set[NodeId]:
        """Take the node's latest view, and save its new records. Returns the nodes that those give
        other keys than they had."""
        known = self.trust
        if (trust.roster, trust.credential) == (known.roster, known.credential):
            self.seals.trust = trust
            return set()
        self.seals = CargoSeals(trust)
        insert = "INSERT OR IGNORE INTO records VALUES (?)"
        unsaved = (each for each in trust.roster if each.encoded not in known.roster)
        new = [each for each in unsaved if self._sql.execute(insert, (each.encoded,)).rowcount]
        added = {each.encoded for each in new}
        before = Roster(each for each in trust.roster if each.encoded not in added).latest
        return {
            each.id
            for each in new
            if each.keys and each.id in before and before[each.id].keys != each.keys
        }

    # Leaving

    def lacks_key(self, node: NodeId) -> bool:
        """Whether what goes to a node must be sealed, and cannot be yet."""
        record = self.trust.roster.latest.get(node)
        return self.trust.seals_for(node) and not (record and record.keys)

    def as_ours(self, manifest: Manifest) -> Manifest:
        """A file that was accepted before this node was renamed must go under its certified
        name."""
        credential = self.trust.credential
        is_renamed = credential and node_id(manifest.sender) != self._here
        return (
            replace(manifest, sender=credential.certificate.name)
            if credential and is_renamed
            else manifest
        )

    # Arriving

    def verify(self, source: NodeId, control: Parcel) -> None:
        """Raise RejectedError unless a control parcel for this node is its origin's. One that the
        origin itself has handed over needs no signature: the link, or the stick's file, proves
        it."""
        if source == control.origin and not self.trust.roster.is_revoked(source):
            return
        if source != OWN:
            self.seals.verify(control)

    def opened(self, chunks: list[Parcel]) -> list[Parcel]:
        """Return those chunks for this node that prove genuine, with their plain bodies."""
        genuine = []
        for chunk in chunks:
            try:
                plain = self.seals.open(chunk)
                if not chunk.number and is_sealed(chunk):
                    _check_sender(plain)
            except RejectedError as rejected:
                self._effects.drop(rejected.reason)
            else:
                genuine.append(plain)
        return genuine


def _check_sender(first_chunk: Parcel) -> None:
    if node_id(Manifest.read(Reader(first_chunk.body)).sender) != first_chunk.origin:
        raise RejectedError(Drop.BORROWED_NAME)
