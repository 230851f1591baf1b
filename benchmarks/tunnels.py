"""Compares a tunnel at its default settings with TCP, MPTCP and kcptun, on emulated paths."""

import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from statistics import fmean, median, quantiles

from contenders import PORT, Contender, Target, ferryd, kcptun, mptcp, tcp
from rig import NEW_LINE, network
from support.netns.daemons import ping_seconds
from support.netns.paths import FADING, Paths, path
from support.sim.tunnels import repair_share

TRANSFER_SECONDS = 30
"""The length of each bulk transfer. It spans 150 base RTTs of the slowest path."""
START_SECONDS = 5
"""The start-up period that is left out of the steady-state rate."""
MESSAGES_A_SECOND = 50
"""The sending rate in `messages`: a sparse flow, which leaves the path almost idle."""
MESSAGE_BYTES = 100
"""The size of each message in `messages`: a timestamp and padding."""
MESSAGES = 1500
"""How many messages are sent: 30 s of them, so that 15 lie beyond the 99th percentile."""
OUTAGE_START_SECONDS = 5
"""Seconds into the `dark` benchmark at which the first path starts to drop everything."""
OUTAGE_END_SECONDS = 10
"""Seconds into the `dark` benchmark at which the first path works again."""
OUTAGE_RUN_SECONDS = 16
"""The length of the `dark` benchmark, which leaves 6 s for the path to come back into use."""

LOSSY = path(10, 100, 'loss = "5%"')
"""A path of 10 Mbit/s, with an RTT of 100 ms, that loses 5% in each direction."""
KERNEL = {"cubic": tcp("cubic"), "BBR": tcp("bbr")}
"""The single-path TCP contenders, by their printed names."""
MPTCP = {"MPTCP, cubic": mptcp("cubic"), "MPTCP, BBR": mptcp("bbr")}
"""The Multipath TCP contenders, by their printed names."""
KCPTUN = {"kcptun 10+3": kcptun(10, 3), "kcptun, no FEC": kcptun(10, 0)}
"""The kcptun contenders, by their printed names: with 3 parity packets for every 10, and with
none."""


def _each(
    airs: Sequence[str], peers: Mapping[str, Contender], measure: Callable[[Paths, Target], str]
) -> str:
    lines = []
    for name, contender in {"ferryd": ferryd, **peers}.items():
        with network() as net:
            paths = Paths(net, *airs)
            lines.append(f"{name}: {measure(paths, contender(net, paths))}")
    return NEW_LINE.join(lines)


def _transfer(
    paths: Paths, target: Target, seconds: int, port: int = PORT
) -> Callable[[], list[float]]:
    """Start a TCP transfer. Return a function that waits for it to end, and returns the Mbit/s
    received in each tenth of a second."""
    wrapper = ["mptcpize", "run"] * target.is_multipath
    options = ("-t", seconds, "-C", target.algorithm)
    report = paths.boat.iperf(paths.hub, *options, host=target.host, port=port, wrapper=wrapper)
    return lambda: report()["received_mbit"][: 10 * seconds]


def _is_ours(paths: Paths, target: Target) -> bool:
    return target.host == paths.hub.ip


def _rates(airs: Sequence[str], peers: Mapping[str, Contender]) -> str:
    ours: list[float] = []

    def measure(paths: Paths, target: Target) -> str:
        pinged = target.host if _is_ours(paths, target) else paths.hub_ips[0]
        ping = paths.boat.spawn("ping", "-n", "-i0.1", pinged, stdout=subprocess.PIPE)
        tenths = _transfer(paths, target, TRANSFER_SECONDS)()
        ping.send_signal(signal.SIGINT)
        times = [1000 * seconds for seconds in ping_seconds(ping.communicate()[0])]
        mbit, later, ceiling = (
            fmean(tenths),
            fmean(tenths[10 * START_SECONDS :]),
            paths.ceiling_mbit,
        )
        ours.append(mbit)
        summary = (
            f"{mbit:.2f} Mbit/s, {mbit / ceiling:.1%} of the ceiling ({later / ceiling:.1%} after "
            f"{START_SECONDS} s); ping median {median(times):.0f} ms, "
            f"95% {quantiles(times, n=20)[-1]:.0f} ms"
        )
        if _is_ours(paths, target):
            return f"{summary}; repair and resends {repair_share(paths.boat.paths()):.1%}"
        return f"{summary}; ratio {ours[0] / mbit:.2f}"

    return _each(airs, peers, measure)


def noisy() -> str:
    """TCP on one path of 10 Mbit/s and 100 ms that loses 5% each way"""
    return _rates([LOSSY], KERNEL | KCPTUN)


def fading() -> str:
    """TCP on four fading paths of 5 Mbit/s, and 100 to 200 ms"""
    return _rates([path(5, ms, FADING) for ms in (100, 133, 167, 200)], KERNEL | MPTCP | KCPTUN)


def clean() -> str:
    """TCP on a clean path of 10 Mbit/s and 100 ms"""
    return _rates([path(10, 100)], KERNEL | KCPTUN)


def uneven() -> str:
    """TCP on 20 Mbit/s at 20 ms, plus 2 Mbit/s at 200 ms"""
    airs = [path(20, 20), path(2, 200)]
    both = _rates(airs, KERNEL | MPTCP | {"kcptun, no FEC": kcptun(10, 0)})
    return f"{both}{NEW_LINE}on the first path alone, {_rates(airs[:1], {})}"


def dark() -> str:
    """TCP on two paths of 10 Mbit/s and 50 ms, of which the first goes dark for 5 s"""

    def sent_bytes(paths: Paths) -> int:
        counters = paths.boat.run("cat", "/proc/net/dev").stdout
        return int(counters.partition(f"{paths.interfaces[0]}:")[2].split()[8])

    def measure(paths: Paths, target: Target) -> str:
        arrivals = _transfer(paths, target, OUTAGE_RUN_SECONDS)
        time.sleep(OUTAGE_START_SECONDS)
        paths.set_stalled(0)
        time.sleep(OUTAGE_END_SECONDS - OUTAGE_START_SECONDS)
        paths.set_stalled(0, is_stalled=False)
        returned_at, enough = time.monotonic(), sent_bytes(paths) + 50_000
        timeout = OUTAGE_RUN_SECONDS - OUTAGE_END_SECONDS
        while (waited := time.monotonic() - returned_at) < timeout and sent_bytes(paths) < enough:
            time.sleep(0.05)
        tenths = arrivals()[10:]
        stalls = [len(list(run)) for has_any, run in groupby(tenths, bool) if not has_any]
        return (
            f"longest stall under {(max(stalls, default=0) + 2) / 10:.1f} s; the path had carried "
            f"50 kB {'after' if waited < timeout else 'not even after'} {waited:.1f} s; "
            f"{fmean(tenths):.1f} Mbit/s"
        )

    return _each([path(10, 50)] * 2, KERNEL | MPTCP | {"kcptun 10+3": kcptun(10, 3)}, measure)


def messages() -> str:
    """50 messages of 100 bytes a second, by TCP, on the path that loses 5% and delays by 50 ms"""

    def measure(paths: Paths, target: Target) -> str:
        delays = _delays_ms(paths, target)
        on_time = sum(delay <= 70 for delay in delays) / MESSAGES
        return (
            f"{len(delays)} of {MESSAGES} arrived, {on_time:.1%} within 70 ms; median "
            f"{median(delays):.0f} ms, 99% {quantiles(delays, n=100)[-1]:.0f} ms"
        )

    doubled = {"kcptun 1+1": kcptun(1, 1, "fast3"), "kcptun 1+2": kcptun(1, 2, "fast3")}
    return _each([LOSSY], KERNEL | doubled, measure)


def _delays_ms(paths: Paths, target: Target) -> list[float]:
    with paths.hub.namespace.entered():
        listener = socket.create_server(("", PORT))
    with paths.boat.namespace.entered():
        sender = socket.socket()
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, target.algorithm.encode())
    delays = []

    def read() -> None:
        with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
            while message := stream.read(MESSAGE_BYTES):
                delays.append((time.monotonic() - float(message)) * 1000)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    with listener, sender:
        sender.connect((target.host, PORT))
        began = time.monotonic() + 1  # allow time for a proxy's own connection
        for number in range(MESSAGES):
            time.sleep(max(began + number / MESSAGES_A_SECOND - time.monotonic(), 0))
            sender.sendall(str(time.monotonic()).encode().ljust(MESSAGE_BYTES))
        sender.shutdown(socket.SHUT_WR)
        reader.join(10)
    return delays


def rival() -> str:
    """TCP beside a plain cubic flow, on a path of 10 Mbit/s and 50 ms"""

    def measure(paths: Paths, target: Target) -> str:
        other = _transfer(paths, Target(paths.hub_ips[0]), TRANSFER_SECONDS, PORT + 1)
        ours, theirs = fmean(_transfer(paths, target, TRANSFER_SECONDS)()), fmean(other())
        return f"{ours:.2f} Mbit/s, and the rival {theirs:.2f}; ratio {ours / theirs:.2f}"

    return _each([path(10, 50)], KERNEL | {"kcptun 10+3": kcptun(10, 3)}, measure)


EVERY = (noisy, fading, clean, uneven, dark, messages, rival)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
