"""Benchmarks of packet forwarding through real daemons, against kernel routing where it applies."""

import re
import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

from rig import NEW_LINE, network, route_by_kernel, tcp_mbit
from support.netns.daemons import Box, Net, Stream, wait_for

LINK_MBIT = 20
"""The rate of each shaped link, in Mbit/s: low enough that the link is the limit, not the CPU."""


def beside_kernel(
    build: Callable[[Net], list[Box]], measure: Callable[[Box, Box], float], unit: str
) -> str:
    """Take one measurement through ferryd and through kernel routing, and compare them. `build`
    makes the network, and returns the nodes of a shortest route across it."""
    with network() as net:
        path = build(net)
        net.start()
        ours = measure(path[0], path[-1])
    with network() as net:
        path = build(net)
        route_by_kernel(path)
        theirs = measure(path[0], path[-1])
    return f"{ours:.4g} {unit}; kernel {theirs:.5g}; ratio {ours / theirs:.3g}"


def each_tcp(build: Callable[[Net], list[Box]]) -> str:
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    return NEW_LINE.join(
        f"{algorithm}: {beside_kernel(build, partial(tcp_mbit, algorithm), 'Mbit/s')}"
        for algorithm in ("cubic", "bbr")
        if algorithm in available
    )


def longest_gap(times: list[float]) -> float:
    return max(later - earlier for earlier, later in pairwise(times))


def delivery_counts(stream: Stream) -> str:
    stream.each_arrived_once()
    distinct = len(set(stream.numbers))
    return f"{distinct} of {stream.sent} arrived, {len(stream.numbers) - distinct} twice"


def ping() -> str:
    """Median ping across three idle hops"""

    def median_ms(one: Box, other: Box) -> float:
        return statistics.median(one.ping(other.ip, count=100)) * 1000

    return beside_kernel(lambda net: net.line("abcd"), median_ms, "ms")


def line() -> str:
    """TCP across two hops of 20 Mbit/s"""
    return each_tcp(lambda net: net.line("abc", LINK_MBIT))


def diamond() -> str:
    """TCP across a diamond of two such ways"""

    def build(net: Net) -> list[Box]:
        source, upper, _, sink = net.diamond(LINK_MBIT)
        return [source, upper, sink]

    return each_tcp(build)


def loaded() -> str:
    """Median ping beside TCP, across two hops of 20 Mbit/s"""

    def median_ms(one: Box, other: Box) -> float:
        report = one.iperf(other, "-t", 6, "-C", "cubic")
        time.sleep(1)
        delays = one.ping(other.ip, count=80)
        report()
        return statistics.median(delays) * 1000

    return beside_kernel(lambda net: net.line("abc", LINK_MBIT), median_ms, "ms")


def cut() -> str:
    """One way of the diamond goes silent at its second hop, under load"""
    with network() as net:
        source, upper, _, sink = net.diamond(LINK_MBIT)
        net.start()
        report = source.iperf(sink, "-t", 8, "-C", "cubic", "--get-server-output")
        stream = net.stream(source, sink)
        for moment in range(140):
            if moment == 60:
                net.lose([upper, sink], 100)
            stream.send(1, size=100)
            time.sleep(0.05)
        intervals = re.findall(r"-([\d.]+) +sec .* ([\d.]+) Mbits", report()["server_output_text"])
        received = [(float(end), float(mbit)) for end, mbit in intervals[:-1]]  # omit the total
        stall = longest_gap([end for end, mbit in received if mbit])
        after = statistics.fmean(mbit for end, mbit in received if end > 5.2)
        return (
            f"TCP: longest pause {stall:.1f} s; {after:.1f} Mbit/s from 2 s after the cut{NEW_LINE}"
            f"UDP beside it: longest pause {longest_gap([at for at, _ in stream.arrivals]):.2f} s; "
            f"{delivery_counts(stream)}"
        )


def lossy() -> str:
    """1,000 datagrams over three hops that each lose 20% both ways"""
    with network() as net:
        boxes = net.line("abcd")
        net.lose(boxes, 20)
        net.start()
        stream, began = net.stream(boxes[0], boxes[-1]), time.monotonic()
        stream.send(1000)
        return f"{delivery_counts(stream)}, in {stream.arrivals[-1][0] - began:.2f} s"


def contact() -> str:
    """From a contact's start to its first delivery, worst of ten"""
    results = []
    for silently in (False, True):
        with network() as net:
            bus, gateway = net.contact()
            net.start()
            stream, delays = net.stream(gateway, bus), []
            for _ in range(10):
                if silently:
                    net.lose([gateway, bus], 100)
                else:
                    bus.set_link(gateway, "down")
                wait_for(lambda: not (bus.neighbours() or gateway.neighbours()))  # noqa: B023
                stream.send(1)
                time.sleep(1)
                if silently:
                    gateway.lose(bus, 0)
                began = time.monotonic()
                bus.lose(gateway, 0) if silently else bus.set_link(gateway, "up")
                stream.wait_for_all()
                delays.append(stream.arrivals[-1][0] - began)
            results.append(max(delays))
    return f"{results[0]:.3f} s with a link event, {results[1]:.3f} s without"


def fringe() -> str:
    """The same with a link event, where 20% of all frames are lost, over 40 contacts"""
    with network() as net:
        bus, gateway = net.contact()
        net.lose([gateway, bus], 20)
        net.start()
        stream, delays = net.stream(gateway, bus), []
        for _ in range(40):
            bus.set_link(gateway, "down")
            wait_for(lambda: not gateway.neighbours())
            stream.send(1)
            began = time.monotonic()
            bus.set_link(gateway, "up")
            stream.wait_for_all()
            delays.append(stream.arrivals[-1][0] - began)
    late = sum(delay > 0.5 for delay in delays)
    return f"median {statistics.median(delays):.2f} s, worst {max(delays):.2f} s, {late} over 0.5 s"


def ferried() -> str:
    """Datagrams sent before the mobile has ever come (round trip 4 s)"""
    results = []
    for count in (1000, 1):
        with network() as net:
            west, west_gw, bus, east_gw, east = net.ferry()
            net.start(connected=False)
            stream, began = net.stream(west, east), time.monotonic()
            stream.send(count)
            for gateway in (west_gw, east_gw) * 3:
                bus.set_link(gateway, "up")
                time.sleep(1)
                bus.set_link(gateway, "down")
                time.sleep(1)
            trips = (stream.arrivals[-1][0] - began) / 4
            results.append(f"{delivery_counts(stream)}, in {trips:.2f} round trips")
    return "; ".join(results)


EVERY = (ferried, lossy, contact, fringe, ping, line, diamond, loaded, cut)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
