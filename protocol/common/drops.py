"""Drop reasons, kept out of the `events` module so that `ferry status` need not import it."""

from enum import StrEnum


class Drop(StrEnum):
    """Every reason for which a node discards something."""

    # Packets
    EXPIRED = "expired"  # the packet's lifetime ran out
    # No node announced the packet's destination address in time.
    UNKNOWN_ADDRESS = "unknown_address"
    QUEUE_FULL = "queue_full"  # the memory for packets is used up
    CONGESTION = "congestion"  # dropped by active queue management, to slow the sender down
    OVERLOAD = "overload"  # a local flow keeps sending faster than its route can carry
    DUPLICATE = "duplicate"  # a copy of the packet has already arrived
    HOP_LIMIT = "hop_limit"
    NOT_UNICAST = "not_unicast"  # multicast and broadcast are not carried
    NOT_IP = "not_ip"  # the TUN device delivered neither IPv4 nor IPv6
    TUN_OVERFLOW = "tun_overflow"  # programs wrote to the TUN device faster than we read
    TUN_REFUSED = "tun_refused"  # the TUN device is down, or the kernel refused the packet
    RECEIVER_FULL = "receiver_full"  # the receiving program did not read the packet in time
    SHUTDOWN = "shutdown"  # the node stopped with the packet still queued or unacknowledged
    SHADOW = "shadow"  # a dummy packet of the two-scale routing mode reached its destination
    # A TCP ACK waiting to enter a tunnel was made redundant by a later ACK.
    SUPERSEDED = "superseded"
    # Parcels: the chunks of files, and control messages about files
    STORE_FULL = "store_full"  # no space for a chunk, which stays with the neighbour
    STORE_FAILED = "store_failed"  # a control parcel could not be stored: the disk is failing
    NO_ROOM = "no_room"  # the receiver's disk has no space for the whole file
    # A parcel failed its checksum, or its file failed its digest or could not be written.
    DAMAGED = "damaged"
    # The chunk's file is compressed, and does not give the size and digest that it declares.
    BAD_COMPRESSION = "bad_compression"
    # The parcel's file is already delivered or cancelled, or a newer control parcel has arrived.
    SETTLED = "settled"
    # The parcel has a payload type that this node does not know, or is a fragment of a chunk whose
    # only route now leads through a node that takes no fragments.
    UNSUPPORTED = "unsupported"
    ABANDONED = "abandoned"  # the parcel has waited longer than the store keeps anything
    # Identity: handshakes, directory entries, parcels and packets
    UNKNOWN_KEY = "unknown_key"  # the certificate of its sender has not reached this node
    REVOKED = "revoked"  # the certificate of its sender is revoked or replaced
    BORROWED_NAME = "borrowed_name"  # its sender used the name, or a transfer id, of another node
    BORROWED_ADDRESS = "borrowed_address"  # its sender's certificate lacks that address or subnet
    BAD_SEAL = "bad_seal"  # a chunk was altered, is not sealed, or is sealed with a replaced key
    BAD_SIGNATURE = "bad_signature"  # a signature is wrong or missing
    OLD_ENTRY = "old_entry"  # a later entry or certificate of that node is known
    NOT_ACCEPTED = "not_accepted"  # `accept_from` leaves out its origin
    # Datagrams
    WRONG_KEY = "wrong_key"  # a beacon or a tunnel's handshake initiation failed authentication
    # During a key change, a neighbour sends each beacon under two keys, and this is the copy under
    # the key that we lack.
    OTHER_KEY = "other_key"
    OTHER_VERSION = "other_version"  # the datagram has another protocol version
    MALFORMED = "malformed"
    DUTY_CYCLE = "duty_cycle"  # a frame would have taken a radio past its legal airtime
    GARBLED = "garbled"  # a frame on a serial link failed its checksum
    FORGED = "forged"  # a handshake or session datagram failed authentication
    # The datagram was seen before, is older than the replay window, or was meant for an earlier run
    # of this daemon.
    REPLAYED = "replayed"
    FLOOD = "flood"  # the sender is over the rate limit on beacons and handshakes
    NO_SESSION = "no_session"  # the datagram's session has ended, is unknown or is another node's
    # The datagram arrived on an interface that is not configured as a [[link]].
    WRONG_INTERFACE = "wrong_interface"
    INTERFACE_DOWN = "interface_down"  # the datagram arrived while its interface was not in use
    SEND_FAILED = "send_failed"  # the kernel refused to send the datagram
    # This host's firewall refused to let the datagram out.
    BLOCKED_BY_FIREWALL = "blocked_by_firewall"
    TABLE_FULL = "table_full"  # one of the limits in docs/limits.md was reached
    # A datagram was fragmented to fit a tunnel path's MTU, and a fragment was lost.
    INCOMPLETE = "incomplete"
    NO_TUNNEL = "no_tunnel"  # we refused a tunnel's handshake initiation or response
    RELAY_FULL = "relay_full"  # the data queue of a [[relay]] (a priority router) was full
    SPARE_REPAIR = "spare_repair"  # a [[relay]] had no spare capacity for an FEC repair packet


ROUTINE_DROPS = frozenset(
    {Drop.DUPLICATE, Drop.NO_SESSION, Drop.INTERFACE_DOWN, Drop.SEND_FAILED, Drop.CONGESTION}
    | {Drop.STORE_FULL, Drop.SETTLED, Drop.SHADOW, Drop.INCOMPLETE}
    | {
        Drop.RELAY_FULL,
        Drop.SPARE_REPAIR,
        Drop.SUPERSEDED,
        Drop.OTHER_KEY,
        Drop.GARBLED,
        Drop.OLD_ENTRY,
        Drop.DUTY_CYCLE,
    }
)
"""The drops that are part of normal operation: what is dropped is either not needed, or will be
sent again."""
