"""Which node takes the packets for an address: its own, or one in a subnet behind it."""

from collections import defaultdict
from collections.abc import Callable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Subnet

from .directory import Directory

MAX_CACHED = 4096


class PrefixTable:
    """A view of one revision of the directory.

    Of several that claim an address, the nearest has it: a renamed node's old entry lingers, but
    out of reach.
    """

    def __init__(
        self, directory: Directory, here: NodeId, distance: Callable[[NodeId], float]
    ) -> None:
        self._directory = directory
        self._here = here
        self._distance = distance
        self._hosts: dict[bytes, list[NodeId]] = {}
        self._subnets: defaultdict[tuple[int, int, int], list[NodeId]] = defaultdict(list)
        self._behind: dict[bytes, NodeId | None] = {}
        for entry in directory:
            for address in entry.node.addresses if entry.id != here else ():
                self._hosts.setdefault(address, []).append(entry.id)
            for subnet in entry.node.subnets:
                self._subnets[_key(subnet)].append(entry.id)
        self._shapes = sorted({key[:2] for key in self._subnets})  # longest prefixes first

    def owner(self, address: bytes) -> NodeId | None:
        if claims := self._hosts.get(address):
            return claims[0] if len(claims) == 1 else min(claims, key=self._distance)
        if address not in self._behind:
            if len(self._behind) >= MAX_CACHED:
                self._behind.clear()
            self._behind[address] = self._longest_match(address)
        return self._behind[address]

    def has_heirs(self, node: NodeId) -> bool:
        """May another have taken over some of its addresses, as after a renaming?"""
        if not (entry := self._directory.get(node)):
            return False
        if entry.node.subnets and self._distance(node) == inf:
            return any(len(self._subnets[_key(subnet)]) > 1 for subnet in entry.node.subnets)
        return any(self.heir(node, address) != node for address in entry.node.addresses)

    def heir(self, node: NodeId, address: bytes) -> NodeId:
        owner = self.owner(address)
        is_nearer = owner and owner != node and self._distance(owner) < self._distance(node)
        return owner if owner and is_nearer else node

    def _longest_match(self, address: bytes) -> NodeId | None:
        """Among the nodes in reach, if any of those has one. None for a subnet of our own."""
        number, out_of_reach = int.from_bytes(address), None
        for size, host_bits in self._shapes:
            claims = size == len(address) and self._subnets.get(
                (size, host_bits, number >> host_bits)
            )
            if not claims:
                continue
            if self._here in claims:
                break
            nearest = min(claims, key=self._distance)
            if self._distance(nearest) < inf:
                return nearest
            out_of_reach = out_of_reach or nearest
        return out_of_reach


def _key(subnet: Subnet) -> tuple[int, int, int]:
    host_bits = subnet.max_prefixlen - subnet.prefixlen
    return subnet.max_prefixlen // 8, host_bits, int(subnet.network_address) >> host_bits
