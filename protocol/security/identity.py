"""Who a node is during one boot, and the secrets that it proves it with."""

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
"""The network's key; and while that is being changed, the old one after it."""

BOOT_BYTES = 12
KEY_FINGERPRINT_BYTES = 4


def key_fingerprint(key: bytes) -> bytes:
    """Tells keys apart, and gives nothing of them away."""
    return hmac.digest(key, b"ferryd key mark", "sha256")[:KEY_FINGERPRINT_BYTES]


@dataclass(frozen=True, slots=True)
class Peer:
    """One boot of one node."""

    name: str
    role: Role
    boot: bytes  # random, so that no clock or disk is needed to tell one boot from another
    id: NodeId = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", node_id(self.name))

    def encode(self) -> bytes:
        """Without the boot, which a beacon carries in the clear."""
        return bytes([self.role]) + length_prefixed(self.name.encode())

    @classmethod
    def read(cls, reader: Reader, boot: bytes) -> "Peer":
        role = reader.role()
        return cls(reader.name(), role, boot)


class Identity:
    """This node."""

    def __init__(self, settings: Settings, keys: Keys, random: RandomBytes) -> None:
        self.peer = Peer(settings.name, settings.role, random(BOOT_BYTES))
        self.mode = settings.mode
        self.keys = keys
        self.key_log: Callable[[Secrets], None] | None = None  # is told those of each handshake
        self.random = random
        self._serial = 0

    def change_keys(self, keys: Keys) -> None:
        self.keys = keys

    def log_keys(self, key_log: Callable[[Secrets], None] | None) -> None:
        """Have the keys of each later handshake passed to `key_log`."""
        self.key_log = key_log

    def next_serial(self) -> int:
        """Numbers the beacons and handshakes of this boot, so that a replay can be told."""
        self._serial += 1
        return self._serial
