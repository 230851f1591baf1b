"""Reading the kernel's addresses, and keeping what we have set up there as it should be."""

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
RTN_LOCAL = 2
RTM_F_FIB_MATCH = 0x2000  # asks for the route as it stands in a table, and never an assumed one

RETRY_SECONDS = 1.0
"""After a task has failed, since no event need come to make it try again."""
TOLERATED_FAILURES = 2
"""In a row. Any change in the kernel may interrupt a dump, so the first few are no news."""
PAUSE_FACTOR = 3
"""A paced task rests so many times as long as it took, lest a storm of events take the core."""


class HostAddress(NamedTuple):
    interface: int
    ip: IPv4Address | IPv6Address
    network: Subnet  # that it reaches directly; on a point-to-point link, its peer's
    flags: int


async def addresses(netlink: AsyncIPRoute, interface: int | None = None) -> list[HostAddress]:
    """The kernel leaves out an address that is all zeros, and lists other families besides IP."""
    found = []
    async for entry in await netlink.addr("dump"):
        is_ip = entry["family"] in (socket.AF_INET, socket.AF_INET6)
        local, peer = entry.get("IFA_LOCAL"), entry.get("IFA_ADDRESS")
        if is_ip and (local or peer) and interface in (None, entry["index"]):
            network = ip_interface((peer, entry["prefixlen"]) if peer else local).network
            ip = ip_address(local or peer)
            found.append(HostAddress(entry["index"], ip, network, entry["flags"]))
    return found


async def route_to(netlink: AsyncIPRoute, host: str, source: object = None, **more: int) -> Any:
    """As `ip route get` gives it; None if there is none."""
    request: dict[str, Any] = {"dst": host, **more} | ({"src": str(source)} if source else {})
    request["family"] = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(NetlinkError):
        return (await netlink.route("get", **request))[0]
    return None


def explain(error: Exception) -> str:
    return os.strerror(abs(error.code)) if isinstance(error, NetlinkError) else repr(error)


class Reconciler:
    """Runs a task at the start, and again after each cue. No failure of it stops the daemon.

    An event is only a cue to look again, so events that are lost or merged do no harm.
    """

    def __init__(
        self, purpose: str, task: Callable[[], Awaitable[None]], pause_seconds: float = 0.0
    ) -> None:
        """`purpose` ends the sentence "cannot ..."."""
        self.trouble: str | None = None
        self.has_run = asyncio.Event()
        self._purpose = purpose
        self._task = task
        self._pause_seconds = pause_seconds
        self._cue = asyncio.Event()
        self._failures = 0

    def cue(self) -> None:
        self._cue.set()

    async def run(self) -> None:
        while True:
            self._cue.clear()
            began = time.process_time()
            await self._attempt()
            self.has_run.set()
            if self._pause_seconds:
                took = time.process_time() - began
                await asyncio.sleep(max(self._pause_seconds, PAUSE_FACTOR * took))
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS if self._failures else None):
                    await self._cue.wait()

    async def _attempt(self) -> None:
        try:
            await self._task()
        except Exception as error:  # the library raises many kinds for a message that is new to it
            self._failures += 1
            if self._failures > TOLERATED_FAILURES and not self.trouble:
                self.trouble = f"cannot {self._purpose} ({explain(error)}); trying every second"
                log.warning("%s", self.trouble)
        else:
            self._failures, self.trouble = 0, None
