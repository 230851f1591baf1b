"""A node's identity during one boot (one run of the daemon), and its network keys."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.wire.codec import Reader, length_prefixed

from .session import Secrets

Keys: TypeAlias = tuple[bytes, ...]
"""The network key, followed by the old key while a key change is under way."""

BOOT_BYTES = 12
"""The length of a boot, the random instance id of one run. Beacon keys are derived from it, so it
must be long enough never to repeat."""
KEY_FINGERPRINT_BYTES = 4
"""The length of a key's fingerprint, which only has to tell a network's few keys apart."""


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
    """This node's name, role, boot and keys, and the counter that numbers its beacons and handshake
    messages."""

    def __init__(self, settings: Settings, keys: Keys, random: RandomBytes) -> None:
        self.peer = Peer(settings.name, settings.role, random(BOOT_BYTES))
        self.mode = settings.mode
        self.keys = keys
        # If set, receives each new session's keys.
        self.key_log: Callable[[Secrets], None] | None = None
        self.random = random
        self.last_serial = 0

    def change_keys(self, keys: Keys) -> None:
        self.keys = keys

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Have the keys of each later handshake passed to `key_log`."""
        self.key_log = key_log

    def next_serial(self) -> int:
        """Number the next beacon or handshake message, so that receivers can detect a replay."""
        self.last_serial += 1
        return self.last_serial
