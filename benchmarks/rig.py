"""Helpers that the benchmarks share: a temporary network, kernel routing and a TCP measurement."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path

from support.netns.daemons import Box, Net

TCP_SECONDS = 10
"""The length of an iperf3 run. A shorter run would give slow start more weight."""
NEW_LINE = "\n" + 9 * " "
"""A line break that indents a result under its heading, past the benchmark's name."""


@contextmanager
def network() -> Iterator[Net]:
    with tempfile.TemporaryDirectory() as folder, closing(Net(Path(folder))) as net:
        yield net


def route_by_kernel(path: list[Box]) -> None:
    """Install static kernel routes along a line of nodes, as a baseline without the daemons."""
    for number, (one, other) in enumerate(pairwise(path)):
        for here, there, host, far in ((one, other, 1, path[-1]), (other, one, 2, path[0])):
            here.sysctl("net.ipv4.ip_forward", 1)
            here.run("ip", "addr", "replace", here.ip, "dev", "lo")
            here.run("ip", "addr", "add", f"10.99.{number}.{host}/24", "dev", f"to-{there.name}")
            here.run(
                "ip", "route", "add", far.ip, "via", f"10.99.{number}.{3 - host}", "src", here.ip
            )


def tcp_mbit(algorithm: str, client: Box, server: Box) -> float:
    report = client.iperf(server, "-t", TCP_SECONDS, "-C", algorithm)()
    return report["end"]["sum_received"]["bits_per_second"] / 1e6
