"""Packet captures of simulated networks, and helpers that run `ferry decode` on them."""

import base64
import io
import json
import struct
from contextlib import closing, redirect_stderr, redirect_stdout
from typing import NamedTuple

from scapy.layers.inet import UDP
from scapy.utils import RawPcapWriter, rdpcap

from ferryd.cli.main import main
from ferryd.daemon.telemetry.keylog import KeyLog
from ferryd.decode import Keys, SealedError, Session

from .network import World

RAW_IP = 101
"""The pcap link type of frames that begin with their IP header."""


class Result(NamedTuple):
    status: int
    out: str
    err: str


def decode(*arguments):
    """Run `ferry decode` in this process, since a new one takes a second to load scapy."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main(["decode", *map(str, arguments)])
    return Result(status, out.getvalue(), err.getvalue())


def document(*arguments):
    """Return what `ferry decode --json` prints, parsed."""
    result = decode(*arguments, "--json")
    assert result.status == 0, result.err
    return json.loads(result.out)


def layers(value, name=None):
    """Yield every layer within this part of the JSON output, or only those called `name`."""
    if isinstance(value, dict):
        if "layer" in value and name in (None, value["layer"]):
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for each in value:
            yield from layers(each, name)


def in_udp(data, port=7477):
    """Wrap `data` in IPv4 and UDP headers."""
    ip = struct.pack("!BxH4xBB2x4B4B", 0x45, 28 + len(data), 64, 17, 192, 0, 2, 1, 192, 0, 2, 2)
    return ip + struct.pack("!HHH2x", port, port, 8 + len(data)) + data


def write_pcap(file, frames, link_type=RAW_IP, **options):
    with closing(RawPcapWriter(str(file), linktype=link_type, **options)) as writer:
        writer.write_header(None)
        for number, frame in enumerate(frames):
            writer.write_packet(bytes(frame), sec=number, usec=500)
    return file


class CapturingWorld(World):
    """A world that keeps every datagram sent, and logs all its nodes' session keys in one file."""

    def __init__(self, folder):
        super().__init__(seed=1)
        self.datagrams = []
        self.folder, self.key_file, self.key_log = folder, folder / "key", folder / "key.log"
        self.key_file.write_bytes(base64.b64encode(self.key))
        self.with_keys = ("--key", self.key_file, "--key-log", self.key_log)

    def join(self, channel, *hosts, **options):
        channel.tap = lambda _, datagram: self.datagrams.append(datagram.data)
        return super().join(channel, *hosts, **options)

    def run(self, seconds):
        for host in self.hosts:
            host.node.log_keys(self._log)
        super().run(seconds)

    def capture(self, datagrams=None, port=7477):
        chosen = self.datagrams if datagrams is None else datagrams
        return write_pcap(self.folder / "pcap", (in_udp(data, port) for data in chosen))

    def _log(self, secrets):
        with closing(KeyLog(self.key_log)) as log:
            log.write(secrets)


def still_sealed(folder, node, frames=300):
    """Return the reason for each datagram of a lab capture that the lab's keys cannot decrypt.

    Only the first `frames` frames are read, and at least one must belong to a session.
    """
    keys, reasons = Keys(folder / "network.key", logs=[folder / "keys.log"]), []
    captured = rdpcap(str(folder / f"{node}.pcap"), frames)
    assert any(Session in frame for frame in captured)
    for datagram in (frame[UDP].payload for frame in captured if UDP in frame):
        try:
            keys.open(datagram)
        except SealedError as error:
            reasons.append(error.reason)
    return reasons
