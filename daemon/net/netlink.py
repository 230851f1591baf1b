"""Netlink queries for addresses and routes, and the loop that reconciles kernel state."""

import asyncio
import os
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_interface
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.settings import Subnet

# From linux/rtnetlink.h.
RTN_LOCAL = 2  # the type of a route to one of this host's own addresses
RTM_F_FIB_MATCH = 0x2000  # return the matching table entry, never an assumed on-link route

RETRY_SECONDS = 1.0
"""The wait before a Reconciler retries a failed task without being triggered, since a trigger might
never come. If you change this, change "every second" in the text of `Reconciler.trouble` too."""
TOLERATED_FAILURES = 2
"""How many times in a row a Reconciler's task may fail without a report. Any change in the kernel
can interrupt a netlink dump, so one or two failures are normal."""
PAUSE_FACTOR = 3
"""A Reconciler with `pause_seconds` pauses after each run for at least this multiple of the run's
CPU time, so that a storm of events uses at most a quarter of a core."""


class HostAddress(NamedTuple):
    """An IP address on one of this host's interfaces."""

    interface: int  # ifindex
    ip: IPv4Address | IPv6Address
    network: Subnet  # the on-link prefix; on a point-to-point link, the peer's prefix
    flags: int  # IFA_F_*


async def addresses(netlink: AsyncIPRoute, interface: int | None = None) -> list[HostAddress]:
    """The IP addresses of one interface, or of all.

    Entries of other families are skipped. So are entries without an address attribute, which the
    kernel omits if the address is all zeros.
    """
    found = []
    async for entry in await netlink.addr("dump"):
        is_ip = entry["family"] in (socket.AF_INET, socket.AF_INET6)
        local, peer = entry.get("IFA_LOCAL"), entry.get("IFA_ADDRESS")
        if is_ip and (local or peer) and interface in (None, entry["index"]):
            network = ip_interface((peer, entry["prefixlen"]) if peer else local).network
            ip = ip_address(local or peer)
            found.append(HostAddress(entry["index"], ip, network, entry["flags"]))
    return found


async def route_to(
    netlink: AsyncIPRoute, host: str, source: object = None, **attributes: int
) -> Any:
    """The route to `host`, as `ip route get` gives it, or None if there is none."""
    request: dict[str, Any] = {"dst": host, **attributes} | ({"src": str(source)} if source else {})
    request["family"] = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(NetlinkError):
        return (await netlink.route("get", **request))[0]
    return None


def explain(error: Exception) -> str:
    return os.strerror(abs(error.code)) if isinstance(error, NetlinkError) else repr(error)


class Reconciler:
    """Runs a task at the start, and again after each trigger. A failed task is retried.

    The task reads the kernel's whole state each time, so lost or merged events do no harm.
    """

    def __init__(
        self, purpose: str, task: Callable[[], Awaitable[None]], pause_seconds: float = 0.0
    ) -> None:
        """`purpose` completes the message "cannot ...". `pause_seconds`, if given, is the minimum
        pause between two runs."""
        self.trouble: str | None = None  # the message to show while the task keeps failing
        self.has_run = asyncio.Event()  # set after the first attempt, even a failed one
        self._purpose = purpose
        self._task = task
        self._pause_seconds = pause_seconds
        self._triggered = asyncio.Event()
        self._failures = 0  # how many times in a row the task has failed

    def trigger(self) -> None:
        self._triggered.set()

    async def run(self) -> None:
        while True:
            self._triggered.clear()
            began = time.process_time()
            await self._attempt()
            self.has_run.set()
            if self._pause_seconds:
                took = time.process_time() - began
                await asyncio.sleep(max(self._pause_seconds, PAUSE_FACTOR * took))
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS if self._failures else None):
                    await self._triggered.wait()

    async def _attempt(self) -> None:
        try:
            await self._task()
        except Exception as error:  # pyroute2 raises all kinds of errors on unfamiliar messages
            self._failures += 1
            if self._failures > TOLERATED_FAILURES and not self.trouble:
                self.trouble = f"cannot {self._purpose} ({explain(error)}); trying every second"
                log.warning("%s", self.trouble)
        else:
            self._failures, self.trouble = 0, None
