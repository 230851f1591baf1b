"""Builds trains (TSO super-packets) with scapy, as Linux hands them to a TUN device."""

import random

from scapy.layers.inet import IP, TCP, in4_pseudoheader
from scapy.layers.inet6 import in6_pseudoheader
from scapy.utils import checksum

from ferryd.protocol.wire.train import TrainShape

from .network import ip

SEGMENT_BYTES = 1300


def make_train(network, tcp, data, segment_bytes=SEGMENT_BYTES):
    """Return a train's bytes and its `TrainShape`."""
    pseudo_header = in4_pseudoheader if isinstance(network, IP) else in6_pseudoheader
    train = network / tcp / data
    train[TCP].chksum = 0xFFFF - checksum(bytes(pseudo_header(6, network, len(tcp / data))))
    return bytes(train), TrainShape(len(network), segment_bytes)


class Trains:
    """One simulated TCP flow that is sent as trains."""

    def __init__(self, world, source, destination):
        self.sent = b""
        self._world, self._source, self._destination = world, source, destination
        self._rng = random.Random(1)

    def send(self, count, segments=40, spacing=0.005):
        network = IP(src=str(ip(self._source)), dst=str(ip(self._destination)))
        for _ in range(count):
            data = self._rng.randbytes(segments * SEGMENT_BYTES - 7)
            train = make_train(network, TCP(seq=len(self.sent), flags="A"), data)
            self.sent += data
            self._source._wake_node().packet_received(self._source.clock, *train)
            self._world.run(spacing)
        return self

    @property
    def longest(self):
        """The number of segments in the longest train that was delivered."""
        return max(-((40 - len(each)) // SEGMENT_BYTES) for _, each in self._destination.delivered)

    def arrived(self, *, in_order=True):
        """Return the delivered data in arrival order or, unless `in_order`, in sequence order."""
        parts = [(each[24:28], each[40:]) for _, each in self._destination.delivered]
        return b"".join(data for _, data in (parts if in_order else sorted(parts)))
