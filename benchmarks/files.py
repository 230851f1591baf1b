"""Benchmarks of file transfer: through real daemons and disks, and through simulated crashes."""

import os
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from ferryd.protocol.wire.parcel import CHUNK_BYTES
from rig import NEW_LINE, network, route_by_kernel, tcp_mbit
from support.netns.daemons import Box, wait_for
from support.netns.ferried_files import FerryNetwork, disk_bytes, peak_memory_bytes
from support.sim.crashes import run_crash_storm

MB = 1_000_000
"""Bytes in a decimal megabyte."""
CONTACT_SECONDS = 10
"""The length of each contact in `filled`. It includes the time to find the neighbour."""
CONTACT_MBIT = 50
"""The link's rate in `filled`, in Mbit/s."""
STORMS = 200
"""How many seeded simulations `storms` runs. More try more fault sequences, and take longer."""


def killed() -> str:
    """20 MB by a 20 Mbit/s ferry, while each of the five daemons is killed six times"""
    with network() as net:
        setup = FerryNetwork(net, mbit=20)
        setup.send(net.file("season", 20 * MB))
        early = setup.kill_each(6, seed=int.from_bytes(os.urandom(4)))
        setup.finish()
        trips = setup.round_trips
        setup.wait_for_empty_stores()
    return (
        f"intact, once, with its receipt in {trips:.1f} round trips; {early} kills came before it"
    )


def wiped() -> str:
    """20 MB by ferry, with the mobile's state wiped while it has some aboard"""
    with network() as net:
        setup = FerryNetwork(net, mbit=100)
        setup.send(net.file("season", 20 * MB))
        aboard = setup.wipe_the_loaded_bus()
        setup.shuttle.until(lambda: "went missing" in setup.west.log)
        found = setup.round_trips
        setup.finish()
        resent = setup.west.transfers()[0]["bytes_resent"]
        return (
            f"intact, once; found out after {found:.1f} round trips, receipt after "
            f"{setup.round_trips:.1f}; {aboard / MB:.1f} MB lost, {resent / MB:.1f} resent"
        )


def cramped() -> str:
    """20 MB by a mobile with a quota of 2 MB"""
    with network() as net:
        setup, peak = FerryNetwork(net, quota="2MB"), Counter[str]()

        def sample() -> None:
            nonlocal peak
            peak |= Counter(store=setup.bus.stored_bytes(), disk=disk_bytes(setup.bus.state))

        setup.send(net.file("season", 20 * MB))
        setup.finish(sample)
        return (
            f"intact, once, in {setup.round_trips:.1f} round trips; the mobile had at most "
            f"{peak['store'] / MB:.2f} MB in store, and {peak['disk'] / MB:.2f} MB on disk"
        )


def small() -> str:
    """A folder of 2,000 files of 1 kB, by ferry"""
    with network() as net:
        setup = FerryNetwork(net)
        for number in range(2000):
            folder = net.file(f"logs/{number}.csv", 1000).parent
        began = time.monotonic()
        setup.send(folder)
        accepted = time.monotonic() - began
        setup.finish()
        return f"accepted in {accepted:.1f} s; all receipts in {setup.round_trips:.1f} round trips"


def _contact(bus: Box, gateway: Box, receiver: Box, peer: Box) -> float:
    """Make one contact, and return the Mbit/s of file data that reached the receiver's disk."""
    before = _payload_bytes(receiver)
    bus.set_link(gateway, "up")
    time.sleep(CONTACT_SECONDS)
    bus.set_link(gateway, "down")
    wait_for(lambda: peer.name not in receiver.neighbours())
    time.sleep(0.2)
    return (_payload_bytes(receiver) - before) * 8 / CONTACT_SECONDS / 1e6


def _payload_bytes(box: Box) -> int:
    return CHUNK_BYTES * sum(box.status()["store"]["chunks"].values())


def filled() -> str:
    """Payload in a contact of 10 s at 50 Mbit/s, from link up to link down"""
    with network() as net:
        setup = FerryNetwork(net, mbit=CONTACT_MBIT)
        west_gw, bus, east_gw = setup.west_gw, setup.bus, setup.east_gw
        for gateway in (west_gw, east_gw):
            bus.set_link(gateway, "down")
        setup.send(net.file("season", 150 * MB))
        wait_for(lambda: not setup.west.queued())
        setup.east.kill()  # so that what is unloaded stays to be counted
        loading = _contact(bus, west_gw, bus, west_gw)
        _contact(bus, west_gw, bus, west_gw)
        unloading = _contact(bus, east_gw, east_gw, bus)
    with network() as net:
        path = net.line("ab", CONTACT_MBIT)
        route_by_kernel(path)
        tcp = tcp_mbit("cubic", *path)
    return NEW_LINE.join(
        f"{what}: {mbit / CONTACT_MBIT:.1%} full; kernel TCP {tcp / CONTACT_MBIT:.1%}; "
        f"ratio {mbit / tcp:.2f}"
        for what, mbit in (("loading", loading), ("unloading", unloading))
    )


def waiting() -> str:
    """A gateway with much waiting: its peak memory, and the time from SIGKILL to its status"""
    results, measured = [], []
    for size in (100 * MB, 1000 * MB):
        with network() as net:
            setup = FerryNetwork(net)
            for gateway in (setup.west_gw, setup.east_gw):
                setup.bus.set_link(gateway, "down")
            gateway = setup.west_gw
            setup.send(net.file("season", size))
            wait_for(lambda v=setup: not v.west.queued(), timeout=600)
            chunks, memory, seconds = gateway.queued(), peak_memory_bytes(gateway), []
            for _ in range(3):
                gateway.kill()
                _forget_cached(gateway)
                began = time.monotonic()
                gateway.restart()
                seconds.append(time.monotonic() - began)
                assert gateway.queued() == chunks >= size // CHUNK_BYTES
            setup.bus.set_link(gateway, "up")
            wait_for(lambda g=gateway: not g.queued(), timeout=600)
            memory = max(memory, peak_memory_bytes(gateway))
        measured.append((memory, max(seconds)))
        results.append(f"{size // MB} MB: {memory / MB:.0f} MB, {max(seconds):.2f} s")
    memory, restart = (large / little for little, large in zip(*measured, strict=True))
    return "; ".join(results) + f"; ratios {memory:.2f} and {restart:.2f}"


def _forget_cached(box: Box) -> None:
    """Evict the store's database from the page cache, as a power cut would."""
    for path in (box.state / "store").glob("store.db*"):
        with path.open("rb") as file:
            os.fsync(file)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def beside() -> str:
    """Median ping across two hops of 20 Mbit/s that a file is filling"""
    with network() as net:
        a, _, c = net.line("abc", 20)
        net.start()
        idle = statistics.median(a.ping(c.ip, count=100))
        a.send(c, net.file("season", 40 * MB))
        loaded = statistics.median(a.ping(c.ip, count=100))
        assert not a.has_receipts()
    with network() as net:
        path = net.line("abc", 20)
        route_by_kernel(path)
        report = path[0].iperf(path[-1], "-t", 7, "-C", "cubic")
        time.sleep(1)
        theirs = statistics.median(path[0].ping(path[-1].ip, count=100))
        report()
    return (
        f"{loaded * 1000:.0f} ms, and {idle * 1000:.1f} idle; beside the kernel's TCP "
        f"{theirs * 1000:.0f} ms; ratio {loaded / theirs:.2f}"
    )


def storms() -> str:
    """Seeded storms of crashes, loss, duplication and reordering, in virtual time"""
    with ProcessPoolExecutor() as pool:
        counts = sum(pool.map(run_crash_storm, range(STORMS)), Counter[str]())
    return (
        f"{STORMS} storms, {counts['crashes']:,} crashes, {counts['wipes']} wiped mobiles: each of "
        f"{counts['files']:,} files arrived once, and every store was left empty"
    )


EVERY = (killed, wiped, cramped, small, filled, beside, waiting, storms)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
