"""The transports that the benchmarks compare for TCP from a boat to its hub, each tuned fairly."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from support.netns.daemons import Box, Net, wait_for
from support.netns.paths import Paths

PORT = 5201
"""The TCP port of the receiver on the hub: iperf3's default."""
_KCP_PORT = 29900
"""The UDP port of kcptun's server: its default."""
_KCP_MTU = 1400
"""kcptun's largest UDP payload, in bytes. With IP and UDP headers it fits a 1,500-byte MTU."""


@dataclass(frozen=True)
class Target:
    """How a program on the boat must connect to reach `PORT` on the hub."""

    host: str
    algorithm: str = "cubic"
    is_multipath: bool = False


Contender = Callable[[Net, Paths], Target]


def ferryd(net: Net, paths: Paths) -> Target:
    net.start()
    wait_for(lambda: all(paths.boat.paths_up()), "every path")
    return Target(paths.hub.ip)


def tcp(algorithm: str) -> Contender:
    """Plain kernel TCP, on the first path, which is the best one."""
    return lambda _net, paths: Target(paths.hub_ips[0], algorithm)


def mptcp(algorithm: str) -> Contender:
    return partial(_mptcp, algorithm)


def kcptun(data: int, parity: int, mode: str = "fast2") -> Contender:
    return partial(_kcptun, data, parity, mode)


def _mptcp(algorithm: str, _net: Net, paths: Paths) -> Target:
    for box in (paths.boat, paths.hub):
        box.run("ip", "mptcp", "limits", "set", "subflows", 8, "add_addr_accepted", 8)
        box.sysctl("net.mptcp.add_addr_timeout", 1)  # by default a lost ADD_ADDR costs 2 minutes
    for address in paths.hub_ips[1:]:
        paths.hub.run("ip", "mptcp", "endpoint", "add", address, "signal")
    return Target(paths.hub_ips[0], algorithm, is_multipath=True)


def _kcptun(data: int, parity: int, mode: str, _net: Net, paths: Paths) -> Target:
    """Start kcptun on the first path. It has no congestion control, so its window is sized from
    that path's bandwidth-delay product."""
    there, back = paths.links[0].profiles
    in_flight = there.bytes_per_second * (there.delay + back.delay) * data / (data + parity)
    window = round(max(1.5 * in_flight / _KCP_MTU, 32))
    options = ["--mode", mode, "--mtu", _KCP_MTU, "--ds", data, "--ps", parity]
    options += ["--sndwnd", window, "--rcvwnd", 4096]
    start_kcptun(paths.boat, paths.hub, paths.hub_ips[0], options)
    return Target("127.0.0.1")


def start_kcptun(client: Box, server: Box, host: str, options: list[object]) -> None:
    """Start kcptun, forwarding `PORT` on the client's loopback to `PORT` on the server's."""
    here, far = f"127.0.0.1:{PORT}", f"{host}:{_KCP_PORT}"
    for box, command, port in (
        (server, ["kcptun-server", "-l", far, "-t", here], _KCP_PORT),
        (client, ["kcptun-client", "-l", here, "-r", far], PORT),
    ):
        box.spawn(*command, *options, "--nocomp", "--quiet", stderr=subprocess.DEVNULL)
        wait_for(lambda b=box, p=port: f":{p} " in b.run("ss", "-lntu").stdout, command[0])
