"""What stands in the way just now, as far as the directory and the links show it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from ipaddress import ip_address

from .directory import Description, Directory
from .events import AddressUsedTwice, OutsidePrefix
from .names import NodeId
from .settings import Settings


def address_faults(
    settings: Settings, directory: Directory, is_in_reach: Callable[[NodeId], bool]
) -> Iterator[AddressUsedTwice | OutsidePrefix]:
    """A node that is out of reach may have been replaced, and its entry lingers."""
    claims: defaultdict[bytes, list[tuple[str, NodeId]]] = defaultdict(list)
    for entry in directory:
        for address in entry.node.addresses:
            claims[address].append((entry.node.name, entry.id))
        if (outside := outside_prefix(settings, entry.node)) and is_in_reach(entry.id):
            yield outside
    for address, claimants in claims.items():
        if len(claimants) > 1:
            names = sorted(name for name, node in claimants if is_in_reach(node))
            if len(names) > 1:
                yield AddressUsedTwice(str(ip_address(address)), tuple(names))


def outside_prefix(settings: Settings, node: Description) -> OutsidePrefix | None:
    theirs, ours = list(map(ip_address, node.addresses)), settings.addresses
    if theirs and ours and not any(address in own.network for address in theirs for own in ours):
        return OutsidePrefix(node.name, str(theirs[0]))
    return None
