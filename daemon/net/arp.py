"""Speeds up the kernel's ARP and neighbour discovery retries while a new link waits for them.

A passing node is first heard at the edge of radio range, where frames are most often lost, and the
kernel asks for a link-layer address only once a second. Deleting the INCOMPLETE neighbour entry and
resending the datagram makes the kernel ask again at once.
"""

import asyncio
from contextlib import suppress

from pyroute2 import AsyncIPRoute, NetlinkError
from pyroute2.netlink.rtnl.ndmsg import NUD_INCOMPLETE

from ferryd.protocol.output import Datagram
from ferryd.protocol.security.session import is_first_of_session
from ferryd.protocol.wire.codec import SESSION_KIND

from .udp import Udp

RETRY_WAITS_SECONDS = (0.05, 0.05, 0.1, 0.1, 0.2, 0.4)
"""The wait before each retry. The waits back off, and add up to just under the kernel's own 1 s.

An early retry does no harm: a slow reply to the old request also completes the new entry.
"""
MAX_WATCHED = 64
"""The most neighbours retried at one time. The limit bounds the tasks and netlink requests that a
flood of handshakes can cause. Further neighbours get only the kernel's own retries."""


def _begins_link(data: bytes) -> bool:
    return data[0] < SESSION_KIND or (data[0] == SESSION_KIND and is_first_of_session(data))


class ArpRetrier:
    """Watches the kernel's neighbour entry for each address to which a link handshake is sent."""

    def __init__(self, netlink: AsyncIPRoute, udp: Udp) -> None:
        self._netlink = netlink
        self._udp = udp
        # The last handshake datagram sent to each watched (interface index, IP address).
        self._latest: dict[tuple[int, str], Datagram] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def sent(self, datagram: Datagram) -> None:
        """Watch the destination of a link's handshake datagram, or of its session's first datagram,
        since the handshake may have gone by broadcast. Other datagrams are ignored."""
        if datagram.to is None or datagram.avoids_arp or not _begins_link(datagram.data):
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
        # Give up if the neighbour entry is missing, or a request lacks privilege or memory.
        with suppress(NetlinkError, OSError):
            for pause in RETRY_WAITS_SECONDS:
                await asyncio.sleep(pause)
                (entry,) = await self._netlink.neigh("get", ifindex=index, dst=host)
                if entry["state"] != NUD_INCOMPLETE:
                    break
                await self._netlink.neigh("del", ifindex=index, dst=host)
                # Deleting the entry also dropped the datagram that was queued on it.
                self._udp.send(self._latest[index, host])
        del self._latest[index, host]
