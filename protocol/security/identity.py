"""A node's identity during one boot (one run of the daemon): its keys, and whom it trusts."""

import hmac
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed

from . import introduction
from .record import MAX_RECORDS, Record
from .roster import Roster
from .session import Secrets
from .trust import Credential, Trust

Keys: TypeAlias = tuple[bytes, ...]
"""The network key, followed by the old key while a key change is under way. With a credential,
the first is the credential's, and any other is a shared key."""

BOOT_BYTES = 12
"""The length of a boot, the random instance id of one run. Beacon keys are derived from it, so it
must be long enough never to repeat."""
KEY_FINGERPRINT_BYTES = 4
"""The length of a key's fingerprint, which only has to tell a network's few keys apart."""
MAX_REFUSED = 64
"""The most refused names that are remembered for the operator. Any member can make up more."""


def key_fingerprint(key: bytes) -> bytes:
    """A short hash that identifies a key without revealing it."""
    return hmac.digest(key, b"ferryd key mark", "sha256")[:KEY_FINGERPRINT_BYTES]


@dataclass(frozen=True, slots=True)
class Peer:
    """A node's name and role, and the id of one run (boot) of its daemon."""

    name: str
    role: Role
    boot: bytes  # random, so that no clock or disk is needed to tell one boot from another
    id: NodeId = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", node_id(self.name))

    def encode(self) -> bytes:
        """Encode the role and name. The boot is left out, since a beacon has it in its header."""
        return bytes([self.role]) + length_prefixed(self.name.encode())

    @classmethod
    def read(cls, reader: Reader, boot: bytes) -> "Peer":
        role = reader.role()
        return cls(reader.name(), role, boot)


class Identity:
    """This node's name, role, boot, keys and trust, and the counter that numbers its beacons and
    handshake messages."""

    def __init__(
        self,
        settings: Settings,
        keys: Keys,
        random: RandomBytes,
        credential: Credential | None = None,
    ) -> None:
        self.peer = Peer(settings.name, settings.role, random(BOOT_BYTES))
        self.mode = settings.mode
        # If set, receives each new session's keys.
        self.key_log: Callable[[Secrets], None] | None = None
        # Gives the serial number up to which a node is known to have the authority's records.
        self.heard_by: Callable[[NodeId], int] = lambda _node: 0
        self.random = random
        self.last_serial = 0
        self.trust = Trust(random)
        self._introductions = introduction.Reassembly()
        self._unanswered: set[NodeId] = set()  # members whose last handshake with us is unfinished
        self._refused: dict[NodeId, Drop] = {}  # why each node's last proof failed
        self._unreported: dict[str, Drop] = {}  # the same by name, until `take_refusals`
        self.reconfigure(settings, keys, credential)

    def reconfigure(self, settings: Settings, keys: Keys, credential: Credential | None) -> None:
        """Take new keys. The records learnt so far stay, unless the authority is another."""
        old, names = self.trust, settings.accept_from
        roster = credential.roster if credential else Roster()
        if credential and old.credential and credential.authority == old.credential.authority:
            roster = old.roster.extended(roster)
        self.keys = keys
        self.trust = replace(
            old,
            credential=credential,
            roster=roster,
            has_shared_key=not credential or keys != (credential.network_key,),
            accepted=None if names is None else frozenset(map(node_id, names)),
        )

    # Certificates

    def learn(self, encoded: Iterable[bytes]) -> list[Record]:
        """Add records to the roster, and return those that were new. Raises RejectedError, and
        adds none, unless our authority has signed them all."""
        credential, roster = self.trust.credential, self.trust.roster
        if not credential:
            return []
        new = [Record.verified(credential.authority, e) for e in encoded if e not in roster]
        if len(roster) + len(new) > 2 * MAX_RECORDS:  # only many copies of an authority sign more
            raise RejectedError(Drop.TABLE_FULL)
        if new:
            self.trust = replace(self.trust, roster=roster.extended(new))
        return new

    def note_uncertified(self, nodes: frozenset[NodeId]) -> None:
        if nodes != self.trust.uncertified:
            self.trust = replace(self.trust, uncertified=nodes)

    def static_key(self, network_key: bytes) -> X25519PrivateKey | None:
        """Our static key for a handshake under this network key, unless that is a shared one."""
        credential = self.trust.credential
        is_certified = credential and network_key == credential.network_key
        return credential.keys.handshake if credential and is_certified else None

    def check_peer(self, peer: Peer, static: bytes) -> None:
        """Raise RejectedError unless a peer may link under its name and this static key."""
        try:
            self.trust.check_peer(peer.id, static)
        except RejectedError as rejected:
            self.note_refused(peer.name, rejected.reason)
            raise
        self._refused.pop(peer.id, None)

    def still_trusts(self, node: NodeId, static: bytes) -> bool:
        try:
            self.trust.check_peer(node, static)
        except RejectedError:
            return False
        return True

    def note_refused(self, name: str, reason: Drop) -> None:
        """An unknown key is reported only the second time, since an introduction follows."""
        if len(self._refused) >= MAX_REFUSED:
            self._refused.clear()
        is_repeat, self._refused[node_id(name)] = node_id(name) in self._refused, reason
        if (is_repeat or reason is not Drop.UNKNOWN_KEY) and len(self._unreported) < MAX_REFUSED:
            self._unreported[name] = reason

    def has_refused(self, node: NodeId) -> bool:
        return node in self._refused

    def take_refusals(self) -> Iterable[tuple[str, Drop]]:
        refusals, self._unreported = self._unreported, {}
        return refusals.items()

    # Introductions

    def introduce(self, peer: NodeId, preamble: bytes, limit: int) -> list[bytes]:
        """The datagrams that must precede a handshake message for a peer that may lack our
        certificate. One that has had it may have lost its store, so a repeat always has them."""
        credential, theirs = self.trust.credential, self.trust.roster.latest.get(peer)
        if not (credential and theirs and theirs.keys):
            return []
        ours, is_repeat = credential.certificate, peer in self._unanswered
        self._unanswered.add(peer)
        if theirs.serial > ours.serial or (self.heard_by(peer) >= ours.serial and not is_repeat):
            return []
        salt = self.random(introduction.SALT_BYTES)
        return introduction.seal(credential.network_key, preamble, salt, ours.encoded, limit)

    def introduction_received(self, datagram: bytes) -> None:
        if not self.trust.credential:
            raise RejectedError(Drop.WRONG_KEY)
        if record := self._introductions.add(self.trust.credential.network_key, datagram):
            self.learn([record])

    def note_linked(self, peer: NodeId) -> None:
        self._unanswered.discard(peer)

    # Sessions

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Have the keys of each later handshake passed to `key_log`."""
        self.key_log = key_log

    def next_serial(self) -> int:
        """Number the next beacon or handshake message, so that receivers can detect a replay."""
        self.last_serial += 1
        return self.last_serial
