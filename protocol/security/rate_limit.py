"""Bounds the work that one sender can cause with beacons, greetings and calls.

Each of those takes a key of its own to check, which costs many times what a session's datagram
does. Senders are hashed onto a fixed row of allowances, so a flood adds nothing to any table. The
hash has a secret, so nobody can pick an address that shares another's allowance.
"""

import hmac
from hashlib import blake2s
from math import inf

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import DatagramKind, RejectedError

COSTLY_KINDS = frozenset(
    bytes([kind]) for kind in (DatagramKind.BEACON, DatagramKind.GREETING, DatagramKind.CALL)
)

PER_PORT = 400
PER_HOST = 1600
"""In a second; also the largest burst. A neighbour needs a tenth of the first. The second leaves
room for the others behind a NAT or a relay."""
SLOTS = 1021


class HandshakeRateLimiter:
    def __init__(self, network_key: bytes) -> None:
        self._hash = blake2s(key=hmac.digest(network_key, b"ferryd turnstile", "sha256"))
        self._hosts = [-inf] * SLOTS  # until when each allowance is spent
        self._ports = [-inf] * SLOTS

    def admit(self, now: float, sender: Address) -> None:
        """Raises RejectedError if the sender has had its share."""
        hashed = self._hash.copy()
        hashed.update(sender.host.encode())
        number = int.from_bytes(hashed.digest()[:4])
        host, port = number % SLOTS, (number // SLOTS + sender.port) % SLOTS
        if self._ports[port] > now + 1 or self._hosts[host] > now + 1:
            raise RejectedError(Drop.FLOOD)
        self._hosts[host] = max(self._hosts[host], now) + 1 / PER_HOST
        self._ports[port] = max(self._ports[port], now) + 1 / PER_PORT
