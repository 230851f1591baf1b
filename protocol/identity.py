"""Who a node is during one boot, and the secrets that it proves it with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from .names import NodeId, node_id
from .settings import Role, Settings
from .wire import Reader, counted

RandomBytes: TypeAlias = Callable[[int], bytes]

BOOT_BYTES = 12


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
        return bytes([self.role]) + counted(self.name.encode())

    @classmethod
    def read(cls, reader: Reader, boot: bytes) -> "Peer":
        role = reader.role()
        return cls(reader.name(), role, boot)


class Identity:
    """This node."""

    def __init__(self, settings: Settings, network_key: bytes, random: RandomBytes) -> None:
        self.peer = Peer(settings.name, settings.role, random(BOOT_BYTES))
        self.mode = settings.mode
        self.network_key = network_key
        self.random = random
        self._serial = 0

    def next_serial(self) -> int:
        """Numbers the beacons and handshakes of this boot, so that a replay can be told."""
        self._serial += 1
        return self._serial
