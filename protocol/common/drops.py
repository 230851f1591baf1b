"""Why a node discards things. Apart from the events, so that `ferry status` need not load those."""

from enum import StrEnum


class Drop(StrEnum):
    """Every reason for which a node discards something."""

    # Packets
    EXPIRED = "expired"
    UNKNOWN_ADDRESS = "unknown_address"
    QUEUE_FULL = "queue_full"
    CONGESTION = "congestion"
    OVERLOAD = "overload"
    DUPLICATE = "duplicate"
    HOP_LIMIT = "hop_limit"
    NOT_UNICAST = "not_unicast"
    NOT_IP = "not_ip"
    TUN_OVERFLOW = "tun_overflow"
    TUN_REFUSED = "tun_refused"
    RECEIVER_FULL = "receiver_full"
    SHUTDOWN = "shutdown"
    SHADOW = "shadow"
    SUPERSEDED = "superseded"
    # Parcels
    STORE_FULL = "store_full"
    STORE_FAILED = "store_failed"
    NO_ROOM = "no_room"
    DAMAGED = "damaged"
    SETTLED = "settled"
    ABANDONED = "abandoned"
    # Datagrams
    WRONG_KEY = "wrong_key"
    OTHER_KEY = "other_key"
    OTHER_VERSION = "other_version"
    MALFORMED = "malformed"
    FORGED = "forged"
    REPLAYED = "replayed"
    FLOOD = "flood"
    NO_SESSION = "no_session"
    WRONG_INTERFACE = "wrong_interface"
    INTERFACE_DOWN = "interface_down"
    SEND_FAILED = "send_failed"
    BLOCKED_BY_FIREWALL = "blocked_by_firewall"
    TABLE_FULL = "table_full"
    INCOMPLETE = "incomplete"
    NO_TUNNEL = "no_tunnel"
    RELAY_FULL = "relay_full"
    SPARE_REPAIR = "spare_repair"


ROUTINE_DROPS = frozenset(
    {Drop.DUPLICATE, Drop.NO_SESSION, Drop.INTERFACE_DOWN, Drop.SEND_FAILED, Drop.CONGESTION}
    | {Drop.STORE_FULL, Drop.SETTLED, Drop.SHADOW, Drop.INCOMPLETE}
    | {Drop.RELAY_FULL, Drop.SPARE_REPAIR, Drop.SUPERSEDED, Drop.OTHER_KEY}
)
"""These are part of normal work, and lose nothing that will not be sent again."""
