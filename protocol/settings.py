"""What a node is told about itself."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Interface, IPv6Interface

KEY_BYTES = 32
MAX_ADDRESSES = 16


class Role(IntEnum):
    NODE = 0
    GATEWAY = 1
    MOBILE = 2

    def __str__(self) -> str:
        return self.name.lower()


def can_link(one: Role, other: Role) -> bool:
    """A mobile deals with gateways only."""
    return Role.MOBILE not in (one, other) or Role.GATEWAY in (one, other)


def is_contact(one: Role, other: Role) -> bool:
    return {one, other} == {Role.GATEWAY, Role.MOBILE}


@dataclass(frozen=True, slots=True)
class Settings:
    name: str
    role: Role = Role.NODE
    cluster: str = "default"  # empty on a mobile
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()  # the host routes their prefixes here
    lifetime_seconds: float = 3600.0
    local_lifetime_seconds: float = 10.0
    memory_bytes: int = 64_000_000
    quota_bytes: int = 2_000_000_000
    has_store: bool = True
