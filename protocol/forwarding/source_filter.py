"""Refuses packets whose origin may not send them: ingress filtering, as in BCP 38.

Packets are protected only from hop to hop. So this stops a node from sending as another, but not a
relay from altering what it forwards, or from pretending to forward.
"""

from ipaddress import ip_network

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet

MAX_APPROVED = 4096
"""The most pairs of origin and source address that are remembered, to spare each packet a search
of the certificate. When the cache is full, it is emptied."""


class SourceFilter:
    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._here = identity.peer.id
        self._trust = identity.trust  # under which `_approved` holds
        self._approved: set[tuple[NodeId, bytes]] = set()

    def check_local(self, payload: bytes) -> None:
        """Raise RejectedError if other nodes would refuse a packet from this host."""
        if not self._identity.trust.has_shared_key:
            self._check_source(self._here, payload)

    def check(self, link: Link, packet: Packet) -> None:
        """Raise RejectedError unless a packet that has arrived may be delivered or forwarded."""
        trust, origin = self._identity.trust, packet.origin
        is_ours = packet.destination == self._here
        if is_ours and trust.accepted is not None and origin not in trust.accepted:
            raise RejectedError(Drop.NOT_ACCEPTED)
        if not trust.credential or packet.topic is MessageType.SHADOW:
            return
        if link.static_key and packet.hops <= 1 and origin != link.neighbour:
            raise RejectedError(Drop.BORROWED_NAME)
        if trust.has_shared_key:
            trust.check_unproven(origin, Drop.UNKNOWN_KEY)
        elif is_ours or origin in trust.roster.latest:  # a relay may not have its certificate yet
            self._check_source(origin, packet.payload)

    def _check_source(self, origin: NodeId, payload: bytes) -> None:
        trust, source = self._identity.trust, ip.source(payload)
        if trust is not self._trust or len(self._approved) >= MAX_APPROVED:
            self._trust, self._approved = trust, set()
        if (origin, source) not in self._approved:
            trust.keys_of(origin)
            if not (source and trust.roster.latest[origin].covers(ip_network(source))):
                raise RejectedError(Drop.BORROWED_ADDRESS)
            self._approved.add((origin, source))
