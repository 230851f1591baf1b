"""Connects the I/O-free node to asyncio: sockets, ports, the TUN device, the store and one timer.

The *node* is the protocol's state machine, and the *store* keeps files and saved state on disk.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Coroutine
from dataclasses import replace
from functools import partial
from math import inf

from pyroute2 import AsyncIPRoute

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import (
    CloseReason,
    FileReceived,
    LinkBegan,
    LinkEnded,
    MailReceived,
    PathChanged,
    SubnetsAnnounced,
)
from ferryd.protocol.node import Node
from ferryd.protocol.output import Output
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.store_api import StoreRequest, StoreResult
from ferryd.protocol.wire.vitals import Vitals
from ferryd.store.store import Store

from . import control_client
from .common.errors import BadInputError
from .config.node_file import Config
from .files.store_thread import StoreThread
from .net.arp import ArpRetrier
from .net.gso import batches
from .net.interface_text import describe_interface
from .net.interfaces import Interface, InterfaceWatcher, State
from .net.local_delivery import LocalDelivery
from .net.subnet_routes import SubnetRoutes
from .net.tun import DeviceGoneError, Tun
from .net.tun_setup import TunManager
from .net.tunnel_egress import TunnelEgress
from .net.udp import Udp
from .serial.ledger import SavedLedger
from .serial.links import SerialLinks
from .telemetry.event_text import log_event, log_handshakes
from .telemetry.log import DropSummary, log

MAX_DATAGRAMS_PER_WAKEUP = 128
"""Datagrams read from one UDP socket per wake-up. Fewer would poll the node more often for the same
traffic; more would let one socket starve the other inputs and the timer."""
MAX_PACKETS_PER_WAKEUP = 256
"""Packets read from the TUN device per wake-up. Fewer would poll the node more often for the same
traffic; more would let local programs starve the sockets and the timer."""


class Driver:
    """Feeds each input to the node, then polls the node and carries out its output."""

    def __init__(
        self,
        config: Config,
        node: Node,
        store_thread: StoreThread,
        udp: Udp | None,
        tun_manager: TunManager | None,
        delivery: LocalDelivery | None,
        netlink: AsyncIPRoute,
    ) -> None:
        """`udp` is None on a node that has only serial links."""
        self.config = config
        self.node = node
        self.tun_manager = tun_manager
        self.has_udp = udp is not None
        self.egress = udp.egress if udp else TunnelEgress(config.settings)
        ledger = SavedLedger(None if store_thread.why_absent else config.state_dir)
        self.serial = SerialLinks(node, ledger, self._step, self.stop)
        self.routes = SubnetRoutes(config, node, tun_manager) if tun_manager else None
        self.watcher = InterfaceWatcher(
            config,
            netlink,
            self._interface_changed,
            self._reconcile_all,
            node.health.neighbours_on,
        )
        self.reconcilers = [
            each.reconciler for each in (tun_manager, self.routes, self.egress) if each
        ]
        self.on_arrival: Callable[[FileReceived | MailReceived], None] = lambda _: None
        self._store_thread = store_thread
        self._udp = udp
        self._tun = tun_manager.tun if tun_manager else None
        self._delivery = delivery
        self._netlink = netlink
        self._loop = asyncio.get_running_loop()
        self._arp_retrier = ArpRetrier(netlink, udp) if udp else None
        self._drop_summary = DropSummary(self.node.drops, log.log)
        self._timer: asyncio.TimerHandle | None = None
        self._tun_backlogged = asyncio.Event()  # set when unread packets may remain in the device
        self._stopped = self._loop.create_future()

    async def run(self, *companions: Callable[[], Coroutine[None, None, None]]) -> None:
        """Run the node and the `companions`, until `stop` is called or any task ends or fails."""
        self._step(self._store_changed)
        sockets = self._udp.sockets if self._udp else []
        for source in sockets:
            self._loop.add_reader(source, self._step, self._read_datagrams, self._udp, source)
        self.serial.start(self.config.settings)
        jobs = [self.watcher.run, *(each.run for each in self.reconcilers), *companions]
        tasks = [asyncio.create_task(each()) for each in jobs]
        if self.tun_manager:
            self.tun_manager.call_on_reopen(partial(self._listen_to, self.tun_manager.tun))
            self._listen_to(self.tun_manager.tun)
            tasks.append(asyncio.create_task(self._count_overflows(self.tun_manager.tun)))
        try:
            done, _ = await asyncio.wait([self._stopped, *tasks], return_when="FIRST_COMPLETED")
            done.pop().result()
        finally:
            self.stop()
            for source in sockets:
                self._loop.remove_reader(source)
            if self._tun:
                self._loop.remove_reader(self._tun)
            for task in tasks:
                task.cancel()
            if self._arp_retrier:
                self._arp_retrier.close()
            now = self._loop.time()
            output = self.node.shut_down(now)
            self._carry_out(now, replace(output, writes=[]))
            self.serial.close(output.writes)
            self.node.dropped(Drop.SHUTDOWN, self.undelivered)
            self._drop_summary.flush(now)
            await self.watcher.link_local.remove_all()
            log.info("stopped")

    async def load_store(self) -> None:
        """Load the saved state. Call it before `run`, so that the node has its directory
        (link-state database) before it meets a neighbour."""
        result = await self._store_thread.ask(Store.work, StoreRequest())
        self.node.store_finished(self._loop.time(), result)

    def store_changed(self) -> None:
        """Notify the node that the store has changed. Safe to call from any thread."""
        self._loop.call_soon_threadsafe(self._step, self._store_changed)

    def offer_vitals(self, vitals: Vitals) -> None:
        self._step(self.node.offer_vitals, vitals)

    def reconfigure(self, config: Config, keys: Keys, credential: Credential | None) -> None:
        old, new, self.config = self.config.settings, config.settings, config
        self.egress.configure(new)
        # The node reads an interface's `rate` only when the interface comes up.
        rerated = {name for name, _ in set(old.rates) ^ set(new.rates)}
        interfaces = [each for each in self.watcher.interfaces.values() if each.name in rerated]
        for each in interfaces:
            self._step(self.node.interface_down, each.name, CloseReason.RECONFIGURED)
        with self.serial.reconfiguring(old, new):
            self._step(self.node.reconfigure, new, keys, credential)
        for each in interfaces:
            self._step(self._use_interface, None, each)
        self.watcher.set_links(config.links)
        if self.routes:
            self.routes.reconfigure(config)
        self._reconcile_all()

    @property
    def undelivered(self) -> int:
        """The number of packets held back because a local program's socket is full."""
        return self._delivery.waiting if self._delivery else 0

    async def waiting(self, request: control_client.Document) -> control_client.Document:
        """The control command "waiting": how many packets of one flow are queued at this node.

        A sender can pace itself by that number. It names the flow by a packet's headers, in hex.
        """
        try:
            return {"version": 1, "packets": self.node.waiting(bytes.fromhex(request["header"]))}
        except (KeyError, TypeError, ValueError):
            raise BadInputError(
                'give "header": the IP and UDP headers of a packet, in hex'
            ) from None

    def stop(self, error: Exception | None = None) -> None:
        """Make `run` return, or raise `error`. Only the first call has an effect."""
        if self._stopped.done():
            return
        if error:
            self._stopped.set_exception(error)
        else:
            self._stopped.set_result(None)

    # The input handlers follow. `_step` runs one handler, and then polls the node.

    def _read_datagrams(self, _now: float, udp: Udp, source: socket.socket) -> None:
        """Pass received datagrams to the node. The clock is read again for each batch, because a
        time from before the batch arrived would understate its delay."""
        for interface, sender, batch in udp.receive(source, MAX_DATAGRAMS_PER_WAKEUP):
            self.node.batch_received(self._loop.time(), interface, sender, batch)

    def _read_packets(self, now: float, tun: Tun) -> None:
        try:
            packets, has_more = tun.read(MAX_PACKETS_PER_WAKEUP)
        except DeviceGoneError:
            self._loop.remove_reader(tun)  # stop reading until the device has been recreated
            self._reconcile_all()
            return
        if has_more:
            self._tun_backlogged.set()
        for packet, shape in packets:
            self.node.packet_received(now, packet, shape)

    def _use_interface(self, now: float, old: Interface | None, new: Interface) -> None:
        if new.state is not State.UP or (old and old.index != new.index):
            self.node.interface_down(now, new.name)
        if new.state is State.UP:
            self.node.interface_up(now, new.name, new.mtu)

    def _store_changed(self, _now: float) -> None:
        self.node.store_changed()

    def _store_finished(self, now: float, future: "asyncio.Future[StoreResult]") -> None:
        self.node.store_finished(now, future.result())

    def _timer_fired(self, _now: float) -> None:
        self._timer = None

    def _step(self, handler: Callable[..., None], *arguments: object) -> None:
        """Call `handler(now, *arguments)`, poll the node, act on its output and set the timer."""
        if self._stopped.done():
            return
        try:
            handler(self._loop.time(), *arguments)
            now = self._loop.time()
            retry_at = self._carry_out(now, self.node.poll(now))
            self._drop_summary.poll(now)
        except Exception as error:
            # Stop, or asyncio would only log the error and run on with a half-updated node.
            self.stop(error)
            return
        # The timer is only ever moved earlier. Waking too soon is harmless, and cheaper than
        # moving the timer with every packet.
        deadline = min(self.node.deadline, retry_at, self._drop_summary.due_at)
        if deadline < (self._timer.when() if self._timer else inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(deadline, self._step, self._timer_fired)

    def _carry_out(self, now: float, output: Output) -> float:
        """Carry out the node's output. Returns when to retry delivery to full local sockets."""
        for batch in batches(output.datagrams):
            assert self._udp
            failures = self._udp.send_batch(batch)
            for failure in failures:
                self.node.dropped(failure)
            if self._arp_retrier and not failures:
                self._arp_retrier.sent(batch[0])
        for write in output.writes:
            self.serial.write(write)
        if log.isEnabledFor(logging.DEBUG):
            log_handshakes(output.datagrams)
        for event in output.events:
            log_event(event)
            if isinstance(event, SubnetsAnnounced | PathChanged | LinkBegan):
                self._reconcile_routes()
            elif isinstance(event, FileReceived | MailReceived):
                self.on_arrival(event)
            elif isinstance(event, LinkEnded) and self.watcher.link_local.has_added_ipv4:
                # The lost neighbour may have been the last to need our 169.254.0.0/16 address.
                self.watcher.reconciler.trigger()
        if output.store_request:
            future = self._store_thread.ask(Store.work, output.store_request)
            future.add_done_callback(partial(self._step, self._store_finished))
        if self._delivery is None:
            self.node.dropped(Drop.TUN_REFUSED, sum(each.count for each in output.packets))
            return inf
        for packet in output.packets:
            self._delivery.add(packet)
        return self._delivery.flush(now)

    def _interface_changed(self, old: Interface | None, new: Interface) -> None:
        assert self._udp
        if old is None or (old.state, old.master) != (new.state, new.master):
            log.log(*describe_interface(new))
        if new.state is State.UNUSED:
            # A reload removed the interface. Close its links first, while we can still send on it.
            self._step(self.node.interface_down, new.name, CloseReason.RECONFIGURED)
            self._udp.forget(new.name)
        else:
            self._udp.update(new)
            self._step(self._use_interface, old, new)

    def _reconcile_routes(self) -> None:
        if self.routes:
            self.routes.reconciler.trigger()

    def _reconcile_all(self) -> None:
        for each in self.reconcilers:
            each.trigger()

    def _listen_to(self, tun: Tun) -> None:
        self._loop.remove_reader(tun)
        self._loop.add_reader(tun, self._step, self._read_packets, tun)

    async def _count_overflows(self, tun: Tun) -> None:
        """Count the kernel's drops at the TUN device, at most once a second.

        The kernel drops only when the device's queue is full, so the drop counter is fetched only
        after a wake-up has found at least MAX_PACKETS_PER_WAKEUP packets waiting.
        """
        while True:
            await self._tun_backlogged.wait()
            await asyncio.sleep(1)
            self._tun_backlogged.clear()
            self.node.dropped(Drop.TUN_OVERFLOW, await tun.newly_overflowed(self._netlink))
