"""Records: the certificates and revocations that a network's authority signs.

The authority numbers its records in one series. A name's latest record holds, and voids all that
came before it. So nothing depends on a clock, and the order in which records arrive does not
matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_network
from struct import Struct

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import MAX_ADDRESSES, MAX_SUBNETS, Subnet
from ferryd.protocol.wire.codec import SIGNATURE_BYTES, Reader, RejectedError, length_prefixed

from .keys import PrivateKeys, PublicKeys, Purpose, is_signed_by

MAX_RECORDS = 16384
"""The most records of one authority: four for each node of a full directory. Every node keeps them
all, in about 4 MB of disk."""
MAX_NETWORKS = MAX_ADDRESSES + MAX_SUBNETS  # the most addresses and subnets in one certificate
MAX_RECORD_BYTES = 1024
"""The largest record. The longest name and MAX_NETWORKS of IPv6 leave 200 bytes for later
fields."""

_HEADER = Struct("!BH")  # kind, serial number
_CERTIFICATE = 1  # the kind of record that gives a name its keys and networks
_REVOCATION = 2  # the kind of record that leaves a name with none


@dataclass(frozen=True)
class Record:
    serial: int  # from 1
    name: str
    keys: PublicKeys | None  # None in a revocation
    networks: tuple[Subnet, ...]  # the node's addresses, as networks of one, and its subnets
    encoded: bytes  # with the signature

    @cached_property
    def id(self) -> NodeId:
        return node_id(self.name)

    @property
    def rank(self) -> tuple[int, bool, bytes]:
        """Of two records for one name, the higher rank holds. Serial numbers are equal only if the
        authority's folder was restored from a backup."""
        return self.serial, self.keys is None, self.encoded

    def covers(self, network: Subnet) -> bool:
        """May the node announce this address or subnet, and send from it?"""
        first, last = int(network.network_address), int(network.broadcast_address)
        return any(
            each.version == network.version
            and int(each.network_address) <= first <= last <= int(each.broadcast_address)
            for each in self.networks
        )

    @classmethod
    def issue(
        cls,
        authority: PrivateKeys,
        serial: int,
        name: str,
        keys: PublicKeys | None,
        networks: Sequence[Subnet] = (),
    ) -> "Record":
        """Sign a certificate or, without `keys`, a revocation."""
        body = _HEADER.pack(_CERTIFICATE if keys else _REVOCATION, serial)
        body += length_prefixed(name.encode())
        if keys:
            body += keys.encode() + bytes([len(networks)])
            for each in networks:
                body += bytes([each.prefixlen]) + length_prefixed(each.network_address.packed)
        return cls.decode(body + authority.sign(Purpose.RECORD, body))

    @classmethod
    def decode(cls, encoded: bytes) -> "Record":
        """Parse a record without checking its signature. Raises RejectedError if malformed."""
        reader = Reader(encoded[:-SIGNATURE_BYTES])
        (kind, serial), name = reader.fields(_HEADER), reader.name()
        if not 0 < serial <= MAX_RECORDS or len(encoded) > MAX_RECORD_BYTES:
            raise RejectedError
        if kind == _REVOCATION:
            return cls(serial, name, None, (), encoded)
        if kind != _CERTIFICATE:
            raise RejectedError(Drop.UNSUPPORTED)
        keys = PublicKeys.read(reader)
        rows = [(reader.byte(), reader.take(reader.byte())) for _ in range(reader.byte())]
        try:
            networks = tuple(ip_network((address, prefix)) for prefix, address in rows)
        except ValueError:
            raise RejectedError from None
        return cls(serial, name, keys, networks, encoded)

    @classmethod
    def verified(cls, authority: bytes, encoded: bytes) -> "Record":
        """Parse a record. Raises RejectedError unless this authority has signed it."""
        record = cls.decode(encoded)
        body, signature = encoded[:-SIGNATURE_BYTES], encoded[-SIGNATURE_BYTES:]
        if not is_signed_by(authority, Purpose.RECORD, body, signature):
            raise RejectedError(Drop.BAD_SIGNATURE)
        return record
