"""Rate-limits the beacons and handshake initiations that are read from each sender.

Checking one takes a key derivation, which costs many times as much as decrypting a session's
datagram. Senders are hashed onto a fixed array of token buckets, so a flood makes no table grow.
The hash is keyed, so an attacker cannot pick an address that shares another sender's bucket.
"""

import hmac
from hashlib import blake2s
from math import inf

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.codec import DatagramKind, RejectedError

RATE_LIMITED_KINDS = frozenset(
    bytes([kind])
    for kind in (
        *(DatagramKind.BEACON, DatagramKind.GREETING, DatagramKind.CALL),
        *(DatagramKind.INTRODUCTION, DatagramKind.PATH_INTRODUCTION),
    )
)
"""The first bytes of the datagrams that are rate-limited, in the form that `datagram[:1]` gives."""

PORT_DATAGRAMS_PER_SECOND = 400
"""The limit on datagrams a second from one UDP port of a host, which is also the burst size. A
neighbour needs a tenth of this."""
HOST_DATAGRAMS_PER_SECOND = 1600
"""The limit on datagrams a second from one IP address, which is also the burst size. It is four
ports' worth, so that one flooding sender leaves capacity for the others behind its NAT or relay."""
BUCKETS = 1021
"""The number of token buckets in each of the two arrays, for hosts and for ports. With fewer, more
senders would share a bucket with one that floods."""


class HandshakeRateLimiter:
    def __init__(self, network_key: bytes) -> None:
        self._hash = blake2s(key=hmac.digest(network_key, b"ferryd turnstile", "sha256"))
        # Each bucket is held as the time at which it will be full again.
        self._hosts = [-inf] * BUCKETS
        self._ports = [-inf] * BUCKETS

    def admit(self, now: float, sender: Address) -> None:
        """Count one datagram. Raises RejectedError if its sender is over either limit."""
        hashed = self._hash.copy()
        hashed.update(sender.host.encode())
        number = int.from_bytes(hashed.digest()[:4])
        host, port = number % BUCKETS, (number // BUCKETS + sender.port) % BUCKETS
        if self._ports[port] > now + 1 or self._hosts[host] > now + 1:
            raise RejectedError(Drop.FLOOD)
        self._hosts[host] = max(self._hosts[host], now) + 1 / HOST_DATAGRAMS_PER_SECOND
        self._ports[port] = max(self._ports[port], now) + 1 / PORT_DATAGRAMS_PER_SECOND
