"""Whom a node believes, and from whom it accepts cargo and packets.

A node is *certified* if it has a credential. While a network moves from a shared key to
credentials, a certified node holds the shared key too, and so still believes whoever has that.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.wire.codec import RejectedError

from .keys import PrivateKeys, PublicKeys, Purpose, is_signed_by
from .record import Record
from .roster import Roster


@dataclass(frozen=True)
class Credential:
    """All that a node needs to join a network that has an authority."""

    keys: PrivateKeys
    authority: bytes  # the public key that signs records
    network_key: bytes  # hides beacons and handshakes from strangers, and proves nothing
    roster: Roster  # the records issued so far

    @cached_property
    def certificate(self) -> Record:
        """The latest record of these keys. There must be one."""
        return [each for each in self.roster if each.keys == self.keys.public][-1]


@dataclass(frozen=True, slots=True)
class Trust:
    """An immutable view, which the node passes to its store with each request."""

    random: RandomBytes = field(compare=False)
    credential: Credential | None = None
    roster: Roster = field(default_factory=Roster)
    has_shared_key: bool = True
    # The nodes whose directory entries show that they have no credential yet.
    uncertified: frozenset[NodeId] = frozenset()
    accepted: frozenset[NodeId] | None = None  # the setting `accept_from`; None for any node

    def accepts_from(self, node: NodeId) -> bool:
        return self.accepted is None or node in self.accepted

    def keys_of(self, node: NodeId) -> PublicKeys:
        """Raises RejectedError if the node has no certificate in force."""
        record = self.roster.latest.get(node)
        if not (record and record.keys):
            raise RejectedError(Drop.REVOKED if record else Drop.UNKNOWN_KEY)
        return record.keys

    def seals_for(self, node: NodeId) -> bool:
        """Must what goes to this node be sealed and signed?"""
        is_certified = node in self.roster.latest and node not in self.uncertified
        return is_certified or self.roster.is_revoked(node) or not self.has_shared_key

    def check_unproven(self, node: NodeId, otherwise: Drop) -> None:
        """Raise RejectedError unless a node's word counts without proof, as that of any holder of
        a shared key does."""
        if self.roster.is_revoked(node):
            raise RejectedError(Drop.REVOKED)
        if not self.has_shared_key:
            raise RejectedError(otherwise)

    def check_signature(
        self, node: NodeId, purpose: Purpose, data: bytes, signature: bytes
    ) -> None:
        """Raise RejectedError unless the node has signed the data, or need not."""
        if not signature:
            self.check_unproven(node, Drop.BAD_SIGNATURE)
        elif node not in self.roster.latest:
            self.check_unproven(node, Drop.UNKNOWN_KEY)
        elif not is_signed_by(self.keys_of(node).signing, purpose, data, signature):
            raise RejectedError(Drop.BAD_SIGNATURE)

    def check_peer(self, node: NodeId, static: bytes) -> None:
        """Raise RejectedError unless a node may link under this static key, which is empty after a
        handshake with a shared key."""
        if not static:
            self.check_unproven(node, Drop.UNKNOWN_KEY)
            return
        record = self.roster.latest.get(node)
        if record and record.keys and record.keys.handshake == static:
            return
        owners = {each.id for each in self.roster if each.keys and each.keys.handshake == static}
        if node in owners:
            raise RejectedError(Drop.REVOKED)
        raise RejectedError(Drop.BORROWED_NAME if owners else Drop.UNKNOWN_KEY)

    def sign(self, purpose: Purpose, data: bytes) -> bytes:
        """Returns no bytes on a node without a credential."""
        return self.credential.keys.sign(purpose, data) if self.credential else b""
