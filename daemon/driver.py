"""Drives one node with asyncio: the sockets, the TUN device, the store and one timer."""

import asyncio
import logging
import socket
from collections.abc import Callable, Coroutine
from functools import partial
from math import inf

from pyroute2 import AsyncIPRoute

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import (
    CloseReason,
    LinkBegan,
    LinkEnded,
    PathChanged,
    SubnetsAnnounced,
)
from ferryd.protocol.node import Node
from ferryd.protocol.output import Output
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.store.store import Store

from . import control_client
from .common.errors import BadInputError
from .config.node_file import Config
from .files.store_thread import StoreThread
from .net.arp import Resolver
from .net.gso import runs
from .net.interface_text import describe_interface
from .net.interfaces import Interface, State, Watcher
from .net.local_delivery import LocalDelivery
from .net.subnet_routes import SubnetRoutes
from .net.tun import DeviceGoneError, Tun
from .net.tun_setup import Device
from .net.udp import Udp
from .telemetry.event_text import log_event, log_handshakes
from .telemetry.log import DropSummary, log

DATAGRAM_BATCH = 128
PACKET_BATCH = 256
"""The most to read in one wake-up, so that no source starves the others or the timers."""


class Driver:
    def __init__(
        self,
        config: Config,
        node: Node,
        store_thread: StoreThread,
        udp: Udp,
        device: Device | None,
        handover: LocalDelivery | None,
        netlink: AsyncIPRoute,
    ) -> None:
        self.config = config
        self.node = node
        self.device = device
        self.exits = udp.exits
        self.routes = SubnetRoutes(config, node, device) if device else None
        self.watcher = Watcher(
            config,
            netlink,
            self._interface_changed,
            self._review_kernel,
            node.health.neighbours_on,
        )
        self.reconcilers = [each.reconciler for each in (device, self.routes, self.exits) if each]
        self._store_thread = store_thread
        self._udp = udp
        self._tun = device.tun if device else None
        self._handover = handover
        self._netlink = netlink
        self._loop = asyncio.get_running_loop()
        self._resolver = Resolver(netlink, udp)
        self._drop_summary = DropSummary(self.node.drops, log.log)
        self._timer: asyncio.TimerHandle | None = None
        self._tun_was_full = asyncio.Event()
        self._stopped = self._loop.create_future()

    async def run(self, *companions: Callable[[], Coroutine[None, None, None]]) -> None:
        """Until `stop`, or until any of these tasks fails."""
        self._step(self._store_changed)
        for source in self._udp.sockets:
            self._loop.add_reader(source, self._step, self._read_datagrams, source)
        jobs = [self.watcher.run, *(each.run for each in self.reconcilers), *companions]
        tasks = [asyncio.create_task(each()) for each in jobs]
        if self.device:
            self.device.on_new_descriptor = partial(self._listen_to, self.device.tun)
            self._listen_to(self.device.tun)
            tasks.append(asyncio.create_task(self._count_overflows(self.device.tun)))
        try:
            done, _ = await asyncio.wait([self._stopped, *tasks], return_when="FIRST_COMPLETED")
            done.pop().result()
        finally:
            self.stop()
            for source in self._udp.sockets:
                self._loop.remove_reader(source)
            if self._tun:
                self._loop.remove_reader(self._tun)
            for task in tasks:
                task.cancel()
            self._resolver.close()
            now = self._loop.time()
            self._act(now, self.node.shut_down(now))
            self.node.dropped(Drop.SHUTDOWN, self.undelivered)
            self._drop_summary.tell(now)
            await self.watcher.lender.take_back_all()
            log.info("stopped")

    async def load_store(self) -> None:
        """Before any neighbour is met, so that the node starts with its directory."""
        outcome = await self._store_thread.ask(Store.work, StoreRequest())
        self.node.store_finished(self._loop.time(), outcome)

    def store_changed(self) -> None:
        """From any thread."""
        self._loop.call_soon_threadsafe(self._step, self._store_changed)

    def reconfigure(self, config: Config, keys: Keys) -> None:
        self.config = config
        self.exits.configure(config.settings)
        self._step(self.node.reconfigure, config.settings, keys)
        self.watcher.follow(config.links)
        if self.routes:
            self.routes.config = config
        self._review_kernel()

    @property
    def undelivered(self) -> int:
        """Packets that wait for a slow program."""
        return self._handover.waiting if self._handover else 0

    async def waiting(self, request: control_client.Document) -> control_client.Document:
        """For a sender that paces itself by its own queue. It gives its packets' header, in hex."""
        try:
            return {"version": 1, "packets": self.node.waiting(bytes.fromhex(request["header"]))}
        except (KeyError, TypeError, ValueError):
            raise BadInputError(
                'give "header": the IP and UDP headers of a packet, in hex'
            ) from None

    def stop(self, error: Exception | None = None) -> None:
        if self._stopped.done():
            return
        if error:
            self._stopped.set_exception(error)
        else:
            self._stopped.set_result(None)

    # Each of these tells the node something. `_step` runs it, and then polls the node.

    def _read_datagrams(self, _now: float, source: socket.socket) -> None:
        """Each run gets a time of its own. One from before it came would hide a path's delay."""
        for interface, sender, run in self._udp.receive(source, DATAGRAM_BATCH):
            self.node.batch_received(self._loop.time(), interface, sender, run)

    def _read_packets(self, now: float, tun: Tun) -> None:
        try:
            packets, has_more = tun.read(PACKET_BATCH)
        except DeviceGoneError:
            self._loop.remove_reader(tun)  # until it has been made anew
            self._review_kernel()
            return
        if has_more:
            self._tun_was_full.set()
        for packet, shape in packets:
            self.node.packet_received(now, packet, shape)

    def _use_interface(self, now: float, old: Interface | None, new: Interface) -> None:
        if new.state is not State.UP or (old and old.index != new.index):
            self.node.interface_down(now, new.name)
        if new.state is State.UP:
            self.node.interface_up(now, new.name, new.mtu)

    def _store_changed(self, _now: float) -> None:
        self.node.store_changed()

    def _store_answered(self, now: float, work: "asyncio.Future[StoreResult]") -> None:
        self.node.store_finished(now, work.result())

    def _timer_fired(self, _now: float) -> None:
        self._timer = None

    def _step(self, inform: Callable[..., None], *arguments: object) -> None:
        if self._stopped.done():
            return
        try:
            inform(self._loop.time(), *arguments)
            now = self._loop.time()
            retry_at = self._act(now, self.node.poll(now))
            self._drop_summary.poll(now)
        except Exception as error:  # asyncio would log it and carry on with a node half changed
            self.stop(error)
            return
        # Waking early is harmless, and cheaper than moving the timer with every packet.
        deadline = min(self.node.deadline, retry_at, self._drop_summary.due_at)
        if deadline < (self._timer.when() if self._timer else inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(deadline, self._step, self._timer_fired)

    def _act(self, now: float, output: Output) -> float:
        """Returns when to try again with the packets that programs had no room for."""
        for run in runs(output.datagrams):
            failures = self._udp.send_batch(run)
            for failure in failures:
                self.node.dropped(failure)
            if not failures:
                self._resolver.sent(run[0])
        if log.isEnabledFor(logging.DEBUG):
            log_handshakes(output.datagrams)
        for event in output.events:
            log_event(event)
            if isinstance(event, SubnetsAnnounced | PathChanged | LinkBegan):
                self._review_routes()
            elif isinstance(event, LinkEnded) and self.watcher.lender.lends_ipv4:
                self.watcher.reconciler.cue()  # that neighbour may have been the last to need it
        if output.store_request:
            work = self._store_thread.ask(Store.work, output.store_request)
            work.add_done_callback(partial(self._step, self._store_answered))
        if self._handover is None:
            self.node.dropped(Drop.TUN_REFUSED, sum(each.count for each in output.packets))
            return inf
        for packet in output.packets:
            self._handover.add(packet)
        return self._handover.flush(now)

    def _interface_changed(self, old: Interface | None, new: Interface) -> None:
        if old is None or (old.state, old.master) != (new.state, new.master):
            log.log(*describe_interface(new))
        if new.state is State.UNUSED:  # while the goodbye can still leave by it
            self._step(self.node.interface_down, new.name, CloseReason.RECONFIGURED)
            self._udp.forget(new.name)
        else:
            self._udp.update(new)
            self._step(self._use_interface, old, new)

    def _review_routes(self) -> None:
        if self.routes:
            self.routes.reconciler.cue()

    def _review_kernel(self) -> None:
        for each in self.reconcilers:
            each.cue()

    def _listen_to(self, tun: Tun) -> None:
        self._loop.remove_reader(tun)
        self._loop.add_reader(tun, self._step, self._read_packets, tun)

    async def _count_overflows(self, tun: Tun) -> None:
        """The kernel can have dropped packets only if we have found its queue long."""
        while True:
            await self._tun_was_full.wait()
            await asyncio.sleep(1)
            self._tun_was_full.clear()
            self.node.dropped(Drop.TUN_OVERFLOW, await tun.newly_overflowed(self._netlink))
