"""Benchmarks of real daemons under floods of junk, under overload, and on very slow channels."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import median

from ferryd.daemon.config import keyfile
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.testbed.real.links import LabLinks
from rig import NEW_LINE, network
from support.load import delivered_bytes, resident_bytes
from support.netns.daemons import Box, Net, wait_for
from support.netns.junk import JunkTargets
from support.netns.paths import Paths, path
from support.scenarios import scenario_of

MB = 1_000_000
"""Bytes in a decimal megabyte."""
JUNK_PER_SECOND = 20_000
"""The rate of the flood, in invalid datagrams a second. The heading of `junk` quotes it."""
SLICE_SECONDS = 0.25
"""The length of one measurement with or without junk. It is short because the machine's speed
drifts, and each flood is compared with the quiet periods next to it."""
ROUNDS = 5
"""Measurements of each kind of junk. Their median is reported."""
LONG_SECONDS = 4
"""The length of one further, sustained flood, to show effects that a short slice would miss."""
UNREAD_PORT = 9
"""A UDP port whose socket is never read. Junk sent there is the control: it shows the CPU time that
the flood's sender and the kernel take."""
LINK_MBIT = 5
"""The rate of the bottleneck link in `overload`, in Mbit/s."""
LOADS = (0.8, 1, 2, 10)
"""The offered loads in `overload`, as multiples of the link's rate: from below it to far above."""
CHANNEL_BITS_PER_SECOND = 250_000
"""The rate of the shared channel in `chatter`, in bits a second."""
IDLE_FROM_SECONDS = 10
"""Seconds after the start at which `chatter` starts counting, to leave out initial discovery."""
IDLE_UNTIL_SECONDS = 70
"""Seconds after the start at which `chatter` stops counting, a minute later."""
SLOW_BITS_PER_SECOND = 9600
"""The rate of the link in `slow`, in bits a second: that of a slow serial modem."""
SLOW_FILE_BYTES = 60_000
"""The size of the file in `slow`: four chunks, which take at least 50 s on that link."""


def _mbit(sink: Box, seconds: float) -> float:
    began, before = time.monotonic(), delivered_bytes(sink)
    time.sleep(seconds)
    return (delivered_bytes(sink) - before) * 8e-6 / (time.monotonic() - began)


def _side_by_side(trials: dict[str, Callable[[], str]]) -> str:
    """Run trials in parallel processes. This suits trials that are long but use little CPU."""
    with ProcessPoolExecutor(len(trials)) as pool:
        running = {}
        for name, trial in trials.items():
            running[name] = pool.submit(trial)
            time.sleep(3)  # for its daemons to start
        return NEW_LINE.join(f"{name}: {each.result()}" for name, each in running.items())


def _emulate(net: Net, link_toml: str) -> LabLinks:
    """Connect all the nodes by an emulated link or channel, given as a scenario's TOML."""
    nodes = ", ".join(f'{{ name = "{box.name}" }}' for box in net.boxes)
    scenario = scenario_of(f"node = [{nodes}]\n{link_toml}")
    link = replace(scenario.links[0], is_emulated=True)
    boxes = dict(zip(scenario.nodes, net.boxes, strict=True))
    for node, box in boxes.items():
        box.interfaces.append(link.interface(node))
    namespaces = {node: box.namespace for node, box in boxes.items()}
    return LabLinks(replace(scenario, links=(link,)), namespaces, net.stack)


# Junk


def _junk(*, is_tunnel: bool) -> str:
    with network() as net:
        setup = JunkTargets(net, is_tunnel=is_tunnel)
        source, sink = setup.ends
        kinds, began, logged = setup.junk(2000), time.monotonic(), len(setup.log_lines())
        for box in setup.ends:
            box.udp("0.0.0.0").bind(("", UNREAD_PORT))
        source.iperf(sink, "-t", 600, "-C", "cubic")
        time.sleep(1)
        rates, baseline = [], [_mbit(sink, SLICE_SECONDS)]

        def shares(datagrams: list[bytes], port: int, seconds: float) -> list[float]:
            """Flood each end in turn. Return TCP's rate under each flood, as a share of its mean
            rate just before and after."""
            under = []
            for victim in setup.ends:
                with setup.flooding(victim, datagrams, JUNK_PER_SECOND, port) as rate:
                    under.append(_mbit(sink, seconds))
                    rates.append(rate())
            time.sleep(SLICE_SECONDS / 4)  # let TCP recover before the baseline is measured
            baseline.append(_mbit(sink, seconds))
            return [2 * mbit / sum(baseline[-2:]) for mbit in under]

        trials = {"to a port that nobody reads": (kinds["all at once"], UNREAD_PORT)}
        trials |= {name: (datagrams, DEFAULT_PORT) for name, datagrams in kinds.items()}
        rounds = [
            {name: shares(*trial, SLICE_SECONDS) for name, trial in trials.items()}
            for _ in range(ROUNDS)
        ]
        left = {
            name: [median(each[name][end] for each in rounds) for end in (0, 1)] for name in trials
        }
        baseline.append(_mbit(sink, LONG_SECONDS))
        left[f"the same for {LONG_SECONDS} s"] = shares(*trials["all at once"], LONG_SECONDS)
        stayed_up = time.monotonic() - began <= setup.linked_for()
        lines = [
            f"{name}: {at_source:.0%} if sent to TCP's source, {at_sink:.0%} to its sink"
            for name, (at_source, at_sink) in left.items()
        ]
        lines += [
            f"of {median(baseline):.0f} Mbit/s without junk",
            f"{median(rates):,.0f} a second; {len(setup.answers())} answers, "
            f"{len(setup.log_lines()) - logged} lines of log; "
            f"the link {'held' if stayed_up else 'BROKE'}",
        ]
    return NEW_LINE.join(lines)


def junk() -> str:
    """What is left of TCP's rate on an unshaped link, under 20,000 bad datagrams a second"""
    return _junk(is_tunnel=False)


def junk_tunnel() -> str:
    """The same in a tunnel"""
    return _junk(is_tunnel=True)


# Overload


def _overload(
    net: Net, source: Box, sink: Box, capacity_mbit: float, loads: Sequence[float]
) -> str:
    """Offer each load of UDP, and report the goodput. The last load runs longest, and memory is
    read halfway through it and at its end."""
    goodputs, offered = [], []
    for load in loads:
        seconds = 4 if load == loads[-1] else 1
        options = ("-u", "-l", 1000, "-b", f"{load * capacity_mbit}M", "-t", 2 + 2 * seconds)
        report = source.iperf(sink, *options)
        time.sleep(1.5)
        halves, memory = [], []
        for _ in range(2):
            halves.append(_mbit(sink, seconds))
            memory.append(max(map(resident_bytes, net.boxes)) / MB)
        goodputs.append(sum(halves) / 2)
        offered.append(report()["end"]["sum_sent"]["bits_per_second"] * 1.028e-6)  # with headers
    pairs = ", ".join(
        f"{out:.4g} of {into:.4g}" for out, into in zip(goodputs, offered, strict=True)
    )
    return (
        f"{pairs} Mbit/s; the last is {goodputs[-1] / max(goodputs):.0%} of the peak; "
        f"{memory[0]:.0f} and then {memory[1]:.0f} MB"
    )


def _overload_shaped(*, is_tunnel: bool, has_relay: bool) -> str:
    with network() as net:
        if is_tunnel:
            paths = Paths(net, path(LINK_MBIT, 40))
            source, sink = paths.boat, paths.hub
        else:
            source, sink = net.line("ab", LINK_MBIT)
        if has_relay:
            relay, source = source, net.box("source")
            net.wire(source, relay)
        net.start()
        return _overload(net, source, sink, LINK_MBIT, LOADS)


def overload() -> str:
    """UDP at up to ten times the 5 Mbit/s of the last hop; the largest daemon's memory"""
    return NEW_LINE.join(
        f"{kind}{' after a relay' * has_relay}: "
        + _overload_shaped(is_tunnel=kind == "tunnel", has_relay=has_relay)
        for kind in ("link", "tunnel")
        for has_relay in (False, True)
    )


def swamped() -> str:
    """The same on an unshaped link, up to all that iperf3 can send"""
    with network() as net:
        source, sink = net.line("ab")
        net.start()
        report = source.iperf(sink, "-u", "-l", 1000, "-b", 0, "-t", 3)
        time.sleep(1.5)
        capacity = _mbit(sink, 1)
        report()
        return _overload(net, source, sink, capacity, (1, 1.5, 2, 3, 100))


# Slow channels


def _idle_share(*, has_ipv4: bool = False, has_mobile: bool = False, keys: int = 1) -> str:
    with network() as net:
        boxes = [net.box(f"station{number}") for number in range(1, 7)]
        if has_mobile:
            boxes[0].settings["role"], boxes[1].settings["role"] = "mobile", "gateway"
        if keys > 1:
            keyfile.write_new_key(net.folder / "old.key")
        channel = (
            f'name = "air"\nnodes = ["station{{1..6}}"]\nrate = "{CHANNEL_BITS_PER_SECOND}bit"'
        )
        lab_links = _emulate(net, f"[[channel]]\n{channel}")
        for number, box in enumerate(boxes, start=1):
            box.settings |= {"old_key_file": "old.key"} if keys > 1 else {}
            if has_ipv4:
                box.namespace.add_address("on-air", f"192.0.2.{number}", 24)
        net.start(connected=False)
        time.sleep(IDLE_FROM_SECONDS)
        before = lab_links.counters()["air"]["bytes"]
        time.sleep(IDLE_UNTIL_SECONDS - IDLE_FROM_SECONDS)
        bits = (
            8
            * (lab_links.counters()["air"]["bytes"] - before)
            / (IDLE_UNTIL_SECONDS - IDLE_FROM_SECONDS)
        )
        assert all(one.reaches(other) for one in boxes for other in boxes)
    return f"{bits:.0f} bit/s, {bits / CHANNEL_BITS_PER_SECOND:.2%} of the channel"


def chatter() -> str:
    """All frames of six idle nodes on one channel of 250 kbit/s, in seconds 10 to 70"""
    return _side_by_side(
        {
            name + ", with IPv4 too" * has_ipv4: partial(_idle_share, has_ipv4=has_ipv4, **how)
            for name, how in {
                "plain": {},
                "two keys": {"keys": 2},
                "a mobile at its gateway": {"has_mobile": True},
            }.items()
            for has_ipv4 in (False, True)
        }
    )


def _slow_file(*, is_tunnel: bool, queue_bytes: int) -> str:
    with network() as net:
        if is_tunnel:
            paths = Paths(net, path(SLOW_BITS_PER_SECOND / 1e6, 2000, f"queue = {queue_bytes}"))
            source, sink = paths.boat, paths.hub
        else:
            source, sink = net.box("a"), net.box("b")
            link_toml = f'rate = "{SLOW_BITS_PER_SECOND}bit"\ndelay = "1s"\nqueue = {queue_bytes}'
            _emulate(net, f'[[link]]\nbetween = ["a", "b"]\n{link_toml}')
        net.start(connected=False)
        began = time.monotonic()
        wait_for(lambda: time.sleep(0.2) or source.reaches(sink), "a route", timeout=120)
        linked, file = time.monotonic(), net.file("log", SLOW_FILE_BYTES)
        source.send(sink, file)
        sent = time.monotonic()
        wait_for(lambda: time.sleep(0.2) or sink.inbox(), "the file", timeout=600)
        seconds = time.monotonic() - sent
        wait_for(lambda: time.sleep(0.2) or source.has_receipts(), "its receipt", timeout=120)
        assert sink.inbox() == {f"{source.name}/log": file.read_bytes()}
        ages = [box.status()["neighbours"][0]["for_seconds"] for box in net.boxes]
        stayed_up = min(ages) >= time.monotonic() - linked - 0.1
    return (
        f"a route in {linked - began:.0f} s; the file in {seconds:.0f} s, "
        f"{8 * SLOW_FILE_BYTES / seconds / SLOW_BITS_PER_SECOND:.0%} of the rate; "
        f"the link {'held' if stayed_up else 'BROKE'}"
    )


def slow() -> str:
    """A file of 60 kB at 9,600 bit/s, with a round trip of 2 s"""
    return _side_by_side(
        {
            f"{kind}, queue of {queue // 1000} kB": partial(
                _slow_file, is_tunnel=kind == "tunnel", queue_bytes=queue
            )
            for kind in ("link", "tunnel")
            for queue in (3000, 64_000)
        }
    )


EVERY = (junk, junk_tunnel, overload, swamped, chatter, slow)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
