"""Builds simulated tunnels, and loads them with a TCP-like sender."""

from dataclasses import replace

from ferryd.protocol.common.settings import PathSettings, TunnelMode, TunnelSettings
from ferryd.testbed.channel.parameters import Fading

from .network import MBIT, TCP, Channel, ip, ip_packet, status

FADING = Fading(losses=(0.0, 0.7), chances=(0.9, 0.1), min_hold=0.1, max_hold=0.2)
PACKET_BYTES = 1380
"""The size of a full packet of a `Transfer`."""
PAYLOAD_BYTES = 1328
"""A full packet's TCP payload, after 20 bytes of IP header and 32 of TCP header."""


def path_profile(mbit, rtt_ms, **more):
    """Return a path's `Channel` options. By default its queue holds one RTT, at least 60 kB."""
    more.setdefault("queue_bytes", max(round(mbit * rtt_ms * 125), 60_000))
    return {"bytes_per_second": mbit * MBIT, "delay": rtt_ms / 2000, **more}


def add_tunnel(host, peer, *paths, mode=TunnelMode.ADAPTIVE, redundancy=0.0):
    """Add a tunnel to the host's settings, and restart its node."""
    name = peer if isinstance(peer, str) else peer.settings.name
    tunnels = (*host.settings.tunnels, TunnelSettings(name, mode, paths, redundancy))
    host.settings = replace(host.settings, tunnels=tunnels)
    host.start()


def path_to(host, channel, *, is_metered=False):
    return PathSettings(host.address.host, host.address.port, channel.name, is_metered)


def add_paths(world, hosts, profiles):
    """Join `hosts` by one channel for each profile, and return the channels."""
    names = (f"path{world.next_port()}" for _ in profiles)
    channels = [Channel(name=name, **each) for name, each in zip(names, profiles, strict=True)]
    return [world.join(channel, *hosts, is_path=True) for channel in channels]


def tunnel(world, *profiles, ends=None, is_metered=False, settle=3, **mode):
    """Set up a tunnel with one path for each profile. Returns initiator, responder and channels."""
    boat, hub = ends or (world.node("boat"), world.node("hub"))
    channels = add_paths(world, (boat, hub), profiles)
    add_tunnel(boat, hub, *(path_to(hub, c, is_metered=is_metered) for c in channels), **mode)
    add_tunnel(hub, boat, **mode)
    world.run(settle)
    return boat, hub, channels


def police(world, host, mbit, bucket_bytes):
    """Police what `host` sends with a token bucket, which drops the excess and queues nothing."""
    transmit, tokens, filled_at = host.transmit, bucket_bytes, world.now

    def policed(datagram):
        nonlocal tokens, filled_at
        tokens = min(tokens + (world.now - filled_at) * mbit * MBIT, bucket_bytes)
        filled_at = world.now
        if tokens >= len(datagram.data):
            tokens -= len(datagram.data)
            transmit(datagram)

    host.transmit = policed


def paths(host):
    return status(host)["tunnels"][0]["paths"]


def paths_up(host):
    return [path["up"] for path in paths(host)]


def repair_share(path_stats):
    """Return the share of sent bytes that were FEC repairs or resends, from the paths' status."""
    repair = sum(path["repair_bytes"] + path["resent_bytes"] for path in path_stats)
    return repair / sum(path["sent_bytes"] for path in path_stats)


class Transfer:
    """A TCP-like sender that keeps a fixed window of full packets in flight, and never resends."""

    def __init__(self, world, source, sink, window):
        self.window = window
        self.arrivals = []  # of (time, number)
        self._world, self._source, self._sink = world, source, sink
        self._port, self._sent = world.next_port(), 0
        for host, take in ((sink, self._take_data), (source, self._take_ack)):
            host.deliver = self._listening(host.deliver, take)
        self._fill(0)

    def mbit(self, start, end):
        count = sum(start <= at < end for at, _ in self.arrivals)
        return count * PAYLOAD_BYTES / (end - start) / MBIT

    def longest_stall(self):
        return max(b[0] - a[0] for a, b in zip(self.arrivals, self.arrivals[1:], strict=False))

    def is_in_order(self):
        numbers = [number for _, number in self.arrivals]
        return bool(numbers) and numbers == sorted(set(numbers))

    def _listening(self, other, take):
        def deliver(packet):
            if packet[20:22] == self._port.to_bytes(2):
                self._world.at(self._world.now, take, int.from_bytes(packet[24:28]))
            else:
                other(packet)

        return deliver

    def _send(self, host, to, number, size):
        packet = bytearray(ip_packet(ip(host), ip(to), number, size, self._port, TCP, ecn=1))
        packet[32] = 8 << 4  # a header of 32 bytes
        host.send(bytes(packet))

    def _fill(self, acknowledged):
        while self._sent < acknowledged + self.window:
            self._send(self._source, self._sink, self._sent, PACKET_BYTES)
            self._sent += 1

    def _take_data(self, number):
        self.arrivals.append((self._world.now, number))
        if number % 2:
            self._send(self._sink, self._source, number + 1, PACKET_BYTES - PAYLOAD_BYTES)

    def _take_ack(self, acknowledged):
        self._fill(acknowledged)
