"""Measures CPU-bound throughput on an unshaped veth pair, against other user-space tunnels.

The machine's speed drifts, so the contenders alternate, and each result is the median of the
rounds.
"""

import filecmp
import os
import subprocess
import time
from collections.abc import Callable
from functools import partial
from statistics import median

from contenders import PORT, start_kcptun
from ferryd.protocol.wire.parcel import CHUNK_BYTES, chunk_count
from rig import NEW_LINE, network
from support.netns.daemons import Box, Net, cable, wait_for
from support.netns.wireguard import wireguard_go, wireguard_go_version

ROUNDS = 3
"""Runs of each contender. Three are the fewest whose median discards an outlier."""
TCP_SECONDS = 6
"""The length of each iperf3 run. A shorter run would give slow start more weight."""
FILE_BYTES = 500_000_000
"""The size of the file in `haul`: large enough that setting up the contact matters little."""
_ENDS = ("192.0.2.1", "192.0.2.2")
"""The addresses of the veth pair's two ends, from the documentation range of RFC 5737."""
_WIREGUARD_PORT = 51820
"""WireGuard's customary UDP port."""
_KCP_FOR_SPEED = [
    "--mode", "fast", "--mtu", 1400, "--ds", 0, "--ps", 0, "--crypt", "aes-128",
    "--sndwnd", 2048, "--rcvwnd", 2048, "--sockbuf", 1 << 24, "--smuxbuf", 1 << 24,
]  # fmt: skip
"""kcptun's options for the highest throughput: no FEC, and large windows and buffers."""

Trial = Callable[[Net], float]
"""One measurement on a fresh network. It returns Mbit/s."""


def _tcp(client: Box, server: Box, host: str) -> float:
    report = client.iperf(server, "-t", TCP_SECONDS, "-C", "cubic", host=host, port=PORT)()
    return report["end"]["sum_received"]["bits_per_second"] / 1e6


def _pair(net: Net, **settings: object) -> tuple[Box, Box]:
    one, other = net.box("one", **settings), net.box("other", **settings)
    cable(one, "wire", f"{_ENDS[0]}/24", other, "wire", f"{_ENDS[1]}/24")
    return one, other


def by_link(net: Net, **settings: object) -> float:
    one, other = _pair(net, **settings)
    one.interfaces = other.interfaces = ["wire"]
    net.start()
    return _tcp(one, other, other.ip)


def by_tunnel(net: Net) -> float:
    one, other = _pair(net)
    one.tunnel(other, {"remote": _ENDS[1]})
    other.tunnel(one)
    net.start()
    return _tcp(one, other, other.ip)


def by_wireguard(net: Net) -> float:
    boxes, public_keys = _pair(net), []
    # wireguard-go's control sockets are shared by all namespaces, so device names must be unique.
    devices = [f"wg{os.getpid()}{box.name[:2]}" for box in boxes]
    for box, device in zip(boxes, devices, strict=True):
        daemon = box.spawn(
            wireguard_go(), "-f", device, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        net.stack.callback(daemon.wait)
        net.stack.callback(daemon.terminate)
        wait_for(lambda b=box, d=device: not b.run("wg", "show", d, check=False).returncode)
        (key := net.folder / f"{device}.key").write_text(box.run("wg", "genkey").stdout)
        box.run("wg", "set", device, "private-key", key, "listen-port", _WIREGUARD_PORT)
        public_keys.append(box.run("wg", "show", device, "public-key").stdout.strip())
    for here, there in ((0, 1), (1, 0)):
        box, device = boxes[here], devices[here]
        peer = ["endpoint", f"{_ENDS[there]}:{_WIREGUARD_PORT}", "allowed-ips", boxes[there].ip]
        box.run("wg", "set", device, "peer", public_keys[there], *peer)
        box.run("ip", "addr", "add", f"{box.ip}/16", "dev", device)
        box.run("ip", "link", "set", device, "up")
    return _tcp(*boxes, boxes[1].ip)


def by_kcptun(net: Net) -> float:
    one, other = _pair(net)
    start_kcptun(one, other, _ENDS[1], _KCP_FOR_SPEED)
    return _tcp(one, other, "127.0.0.1")


def file_to_inbox(net: Net) -> float:
    """Return a file's Mbit/s, timed from link up until it is verified and in the inbox."""
    bus, gateway = net.contact()
    net.start()
    bus.set_link(gateway, "down")
    gateway.send(bus, original := net.file("season", FILE_BYTES))
    copy = bus.state / "inbox" / gateway.name / original.name
    mbit = _contact(bus, gateway, copy.exists)
    assert filecmp.cmp(original, copy, shallow=False)
    return mbit


def file_to_receipt(net: Net) -> float:
    """Return a file's Mbit/s over all of `ferry send --wait`, including the copy into the store."""
    bus, gateway = net.contact()
    net.start()
    original = net.file("season", FILE_BYTES)
    return _mbit(
        lambda: gateway.ferry("send", original, "--to", bus.name, "--wait").check_returncode()
    )


def file_to_custody(net: Net) -> float:
    """Return a file's Mbit/s, timed from link up until a relaying mobile has custody of it all."""
    (bus, gateway), far = net.contact(), net.box("far", role="gateway", cluster="far")
    net.wire(bus, far)
    net.start()
    for each in (gateway, far):
        bus.set_link(each, "down")
    gateway.send(far, net.file("season", FILE_BYTES))
    whole = chunk_count(FILE_BYTES) - 1
    return _contact(
        bus, gateway, lambda: bus.stored_bytes() > whole * CHUNK_BYTES and not gateway.queued()
    )


def _contact(bus: Box, gateway: Box, is_done: Callable[[], bool]) -> float:
    def meet() -> None:
        bus.set_link(gateway, "up")
        wait_for(lambda: time.sleep(0.04) or is_done(), timeout=300)

    return _mbit(meet)


def _mbit(move_the_file: Callable[[], object]) -> float:
    os.sync()  # finish writing the original, so that the disk is idle when timing starts
    began = time.monotonic()
    move_the_file()
    return FILE_BYTES * 8 / (time.monotonic() - began) / 1e6


def _in_turns(trials: dict[str, Trial]) -> dict[str, list[float]]:
    rates: dict[str, list[float]] = {name: [] for name in trials}
    for _ in range(ROUNDS):
        for name, trial in trials.items():
            with network() as net:
                rates[name].append(trial(net))
    return rates


def _beside(trials: dict[str, Trial]) -> str:
    """Run the trials, and report each rate and its ratio to the first trial's."""
    rates, peer = _in_turns(trials), next(iter(trials))
    return NEW_LINE.join(
        f"{name}: {median(each):.0f} Mbit/s ({min(each):.0f} to {max(each):.0f})"
        + f"; {median(map(float.__truediv__, each, rates[peer])):.2f} of {peer}" * (name != peer)
        for name, each in rates.items()
    )


def hop() -> str:
    """TCP across one bare veth pair, encrypted"""
    peer = f"the peer is wireguard-go {wireguard_go_version()}"
    rates = _beside(
        {
            "wireguard-go": by_wireguard,
            "a link": by_link,
            "a tunnel": by_tunnel,
            "kcptun": by_kcptun,
            "a link with offload = false": partial(by_link, offload=False),
        }
    )
    return peer + NEW_LINE + rates


def haul() -> str:
    """A file of 500 MB across one such contact, from disk to disk"""
    return _beside(
        {
            "TCP": by_link,
            "to the inbox": file_to_inbox,
            "into custody": file_to_custody,
            "`ferry send --wait`": file_to_receipt,
        }
    )


EVERY = (hop, haul)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
