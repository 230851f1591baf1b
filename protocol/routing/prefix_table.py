"""Maps an IP address to a node: by the nodes' own addresses, then by longest-prefix match."""

from collections import defaultdict
from collections.abc import Callable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Subnet

from .directory import Directory

MAX_CACHED_MATCHES = 4096
"""The most addresses whose longest-prefix match is cached. The cache is cleared when full, so an
address scan cannot make it grow without limit."""


class PrefixTable:
    """The addresses and subnets in one revision of the directory (the link-state database).

    If several nodes advertise an address, the nearest owns it. So a renamed node wins over its old
    entry, which stays in the directory but is unreachable.
    """

    def __init__(
        self, directory: Directory, here: NodeId, distance: Callable[[NodeId], float]
    ) -> None:
        self._directory = directory
        self._here = here
        self._distance = distance
        self._hosts: dict[bytes, list[NodeId]] = {}  # the other nodes that advertise each address
        # The nodes that announce each subnet, by (address length in bytes, host bits, network
        # number).
        self._subnets: defaultdict[tuple[int, int, int], list[NodeId]] = defaultdict(list)
        self._matches: dict[bytes, NodeId | None] = {}  # cached longest-prefix matches
        for entry in directory:
            for address in entry.node.addresses if entry.id != here else ():
                self._hosts.setdefault(address, []).append(entry.id)
            for subnet in entry.node.subnets:
                self._subnets[_key(subnet)].append(entry.id)
        # Each subnet size in use, as (address length in bytes, host bits), longest prefixes first.
        self._prefix_sizes = sorted({key[:2] for key in self._subnets})

    def owner(self, address: bytes) -> NodeId | None:
        if advertisers := self._hosts.get(address):
            return advertisers[0] if len(advertisers) == 1 else min(advertisers, key=self._distance)
        if address not in self._matches:
            if len(self._matches) >= MAX_CACHED_MATCHES:
                self._matches.clear()
            self._matches[address] = self._longest_match(address)
        return self._matches[address]

    def may_be_replaced(self, node: NodeId) -> bool:
        """Whether another node may have taken over some of this node's addresses or subnets, as
        happens after a renaming."""
        if not (entry := self._directory.get(node)):
            return False
        if entry.node.subnets and self._distance(node) == inf:
            return any(len(self._subnets[_key(subnet)]) > 1 for subnet in entry.node.subnets)
        return any(self.current_owner(node, address) != node for address in entry.node.addresses)

    def current_owner(self, node: NodeId, address: bytes) -> NodeId:
        """The node that should get a packet queued for `node`: the address's owner if that is
        nearer, and otherwise `node` itself."""
        owner = self.owner(address)
        is_nearer = owner and owner != node and self._distance(owner) < self._distance(node)
        return owner if owner and is_nearer else node

    def _longest_match(self, address: bytes) -> NodeId | None:
        """The reachable node with the longest matching prefix (the nearest, if several), or failing
        that an unreachable one. The search stops at a subnet that this node announces, and never
        returns this node."""
        number, out_of_reach = int.from_bytes(address), None
        for size, host_bits in self._prefix_sizes:
            advertisers = size == len(address) and self._subnets.get(
                (size, host_bits, number >> host_bits)
            )
            if not advertisers:
                continue
            if self._here in advertisers:
                break
            nearest = min(advertisers, key=self._distance)
            if self._distance(nearest) < inf:
                return nearest
            out_of_reach = out_of_reach or nearest
        return out_of_reach


def _key(subnet: Subnet) -> tuple[int, int, int]:
    """A subnet's address length in bytes, its number of host bits, and its network number."""
    host_bits = subnet.max_prefixlen - subnet.prefixlen
    return subnet.max_prefixlen // 8, host_bits, int(subnet.network_address) >> host_bits
