"""The ways to carry TCP from a boat to its hub, each set up as well as its users would."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from support.netns.daemons import Box, Net, wait_for
from support.netns.paths import Paths

PORT = 5201
_KCP_PORT = 29900
_KCP_MTU = 1400


@dataclass(frozen=True)
class Way:
    """What a program on the boat must do to reach `PORT` on the hub."""

    host: str
    algorithm: str = "cubic"
    is_multipath: bool = False


Contender = Callable[[Net, Paths], Way]


def ferryd(net: Net, paths: Paths) -> Way:
    net.start()
    wait_for(lambda: all(paths.boat.paths_up()), "every path")
    return Way(paths.hub.ip)


def tcp(algorithm: str) -> Contender:
    """On the first path, which is the best."""
    return lambda _net, paths: Way(paths.hub_ips[0], algorithm)


def mptcp(algorithm: str) -> Contender:
    return partial(_mptcp, algorithm)


def kcptun(data: int, parity: int, mode: str = "fast2") -> Contender:
    return partial(_kcptun, data, parity, mode)


def _mptcp(algorithm: str, _net: Net, paths: Paths) -> Way:
    for box in (paths.boat, paths.hub):
        box.run("ip", "mptcp", "limits", "set", "subflows", 8, "add_addr_accepted", 8)
        box.sysctl("net.mptcp.add_addr_timeout", 1)  # or a lost announcement costs two minutes
    for address in paths.hub_ips[1:]:
        paths.hub.run("ip", "mptcp", "endpoint", "add", address, "signal")
    return Way(paths.hub_ips[0], algorithm, is_multipath=True)


def _kcptun(data: int, parity: int, mode: str, _net: Net, paths: Paths) -> Way:
    """On the first path. It has no congestion control, so its window is fitted to that path."""
    there, back = paths.links[0].airs
    in_flight = there.bytes_per_second * (there.delay + back.delay) * data / (data + parity)
    window = round(max(1.5 * in_flight / _KCP_MTU, 32))
    options = ["--mode", mode, "--mtu", _KCP_MTU, "--ds", data, "--ps", parity]
    options += ["--sndwnd", window, "--rcvwnd", 4096]
    start_kcptun(paths.boat, paths.hub, paths.hub_ips[0], options)
    return Way("127.0.0.1")


def start_kcptun(client: Box, server: Box, host: str, options: list[object]) -> None:
    """`PORT` on the client's loopback then leads to that of the server."""
    here, far = f"127.0.0.1:{PORT}", f"{host}:{_KCP_PORT}"
    for box, command, port in (
        (server, ["kcptun-server", "-l", far, "-t", here], _KCP_PORT),
        (client, ["kcptun-client", "-l", here, "-r", far], PORT),
    ):
        box.spawn(*command, *options, "--nocomp", "--quiet", stderr=subprocess.DEVNULL)
        wait_for(lambda b=box, p=port: f":{p} " in b.run("ss", "-lntu").stdout, command[0])
