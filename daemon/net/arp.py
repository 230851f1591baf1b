"""Hurries the kernel's ARP and neighbour discovery while a handshake waits for them.

A contact begins at the edge of radio range, where frames are most often lost, and the kernel asks
for a link-layer address only once a second. Deleting its unfinished entry makes it ask again.
"""

import asyncio
from contextlib import suppress

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import NUD_INCOMPLETE

from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import DatagramKind

from .udp import Udp

PAUSES_SECONDS = (0.05, 0.05, 0.1, 0.1, 0.2, 0.4)
"""An answer that is merely slow still counts: it finishes the entry that took the first's place."""
MAX_WATCHED = 64
"""Further neighbours are left to the kernel's own pace."""


class Resolver:
    def __init__(self, netlink: AsyncIPRoute, udp: Udp) -> None:
        self._netlink = netlink
        self._udp = udp
        self._latest: dict[tuple[int, str], Datagram] = {}  # by interface index and address
        self._tasks: set[asyncio.Task[None]] = set()

    def sent(self, datagram: Datagram) -> None:
        if datagram.to is None or datagram.data[0] >= DatagramKind.SESSION:  # or a tunnel's
            return
        neighbour = (self._udp.index_of(datagram.interface), datagram.to.host)
        if neighbour not in self._latest:
            if len(self._latest) >= MAX_WATCHED:
                return
            task = asyncio.create_task(self._watch(*neighbour))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        self._latest[neighbour] = datagram

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _watch(self, index: int, host: str) -> None:
        with suppress(NetlinkError, OSError):  # no such entry, no privilege, or no memory
            for pause in PAUSES_SECONDS:
                await asyncio.sleep(pause)
                (entry,) = await self._netlink.neigh("get", ifindex=index, dst=host)
                if entry["state"] != NUD_INCOMPLETE:
                    break
                await self._netlink.neigh("del", ifindex=index, dst=host)
                self._udp.send(self._latest[index, host])  # the first went with the entry
        del self._latest[index, host]
