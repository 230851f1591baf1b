"""Drop reasons. They are kept apart from the events so that `ferry status` need not load those."""

from enum import StrEnum


class Drop(StrEnum):
    """Every reason for which a node discards something."""

    # Packets
    EXPIRED = "expired"  # its lifetime ran out
    UNKNOWN_ADDRESS = "unknown_address"  # no node announced its destination address in time
    QUEUE_FULL = "queue_full"  # the memory for packets is used up
    CONGESTION = "congestion"  # dropped by active queue management, to slow its sender down
    OVERLOAD = "overload"  # a local flow keeps sending faster than its route can carry
    DUPLICATE = "duplicate"  # it has arrived before
    HOP_LIMIT = "hop_limit"
    NOT_UNICAST = "not_unicast"  # multicast and broadcast are not carried
    NOT_IP = "not_ip"  # the TUN device delivered neither IPv4 nor IPv6
    TUN_OVERFLOW = "tun_overflow"  # programs wrote to the TUN device faster than we read
    TUN_REFUSED = "tun_refused"  # the TUN device is down, or the kernel refused the packet
    RECEIVER_FULL = "receiver_full"  # the receiving program did not read it in time
    SHUTDOWN = "shutdown"  # it was still queued or unacknowledged when the node stopped
    SHADOW = "shadow"  # a dummy packet of the two-scale mode reached its destination
    SUPERSEDED = "superseded"  # a later TCP ACK made this one redundant before it entered a tunnel
    # Parcels
    STORE_FULL = "store_full"  # no space for a chunk, which stays with the neighbour
    STORE_FAILED = "store_failed"  # a control parcel could not be stored: the disk is failing
    NO_ROOM = "no_room"  # the receiver's disk has no space for the whole file
    DAMAGED = "damaged"  # it failed its checksum, or its file failed its digest or a write
    SETTLED = "settled"  # its file is delivered or cancelled, or a newer control parcel came
    ABANDONED = "abandoned"  # it has waited longer than the store keeps anything
    # Datagrams
    WRONG_KEY = "wrong_key"  # a beacon or a tunnel's call failed authentication
    OTHER_KEY = "other_key"  # a neighbour's beacon under its second key, during a key change
    OTHER_VERSION = "other_version"  # it has another protocol version
    MALFORMED = "malformed"
    FORGED = "forged"  # a handshake or session datagram failed authentication
    REPLAYED = "replayed"  # seen before, too old to tell, or meant for an earlier boot
    FLOOD = "flood"  # its sender is over the rate limit on beacons and handshakes
    NO_SESSION = "no_session"  # its session has ended, or is unknown
    WRONG_INTERFACE = "wrong_interface"  # it arrived on an interface that is not a [[link]]
    INTERFACE_DOWN = "interface_down"  # it arrived while its interface was not in use
    SEND_FAILED = "send_failed"  # the kernel refused to send it
    BLOCKED_BY_FIREWALL = "blocked_by_firewall"  # this host's firewall refused to let it out
    TABLE_FULL = "table_full"  # one of the limits in docs/limits.md was reached
    INCOMPLETE = "incomplete"  # it was fragmented for a tunnel's path, and a fragment was lost
    NO_TUNNEL = "no_tunnel"  # a tunnel's call or answer was refused
    RELAY_FULL = "relay_full"  # the data queue of a [[relay]] was full
    SPARE_REPAIR = "spare_repair"  # a [[relay]] had no spare capacity for an FEC repair packet


ROUTINE_DROPS = frozenset(
    {Drop.DUPLICATE, Drop.NO_SESSION, Drop.INTERFACE_DOWN, Drop.SEND_FAILED, Drop.CONGESTION}
    | {Drop.STORE_FULL, Drop.SETTLED, Drop.SHADOW, Drop.INCOMPLETE}
    | {Drop.RELAY_FULL, Drop.SPARE_REPAIR, Drop.SUPERSEDED, Drop.OTHER_KEY}
)
"""The drops that are part of normal operation, and lose nothing that is needed and will not be sent
again."""
