"""Drives one node with asyncio: the sockets, the TUN device, the store and one timer."""

import asyncio
import os
import signal
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from math import inf

from pyroute2 import AsyncIPRoute

from ferryd.protocol.events import Drop
from ferryd.protocol.node import Node
from ferryd.protocol.outbox import Output
from ferryd.protocol.storage import Batch, Outcome
from ferryd.store.store import Store

from . import control
from .arp import Resolver
from .bridge import Bridge
from .config import Config
from .desk import Desk
from .dropfolder import DropFolder
from .errors import BadInputError
from .handover import Handover
from .intake import Intake
from .interfaces import Interface, State, Watcher
from .keeper import Keeper
from .log import DropSummary, describe, log, log_interface
from .relay import Relay
from .sockdiag import SockDiag
from .tun import Tun
from .udp import Udp

DATAGRAM_BATCH = 64
PACKET_BATCH = 256
"""The most to read in one wake-up, so that no source starves the others or the timers."""


async def run(config: Config, key: bytes) -> None:
    """Run a node until SIGTERM or SIGINT."""
    async with AsyncExitStack() as stack:
        keeper = stack.enter_context(closing(Keeper(config)))
        udp = stack.enter_context(closing(Udp(config)))
        tun = stack.enter_context(closing(Tun(config))) if config.addresses else None
        netlink = await stack.enter_async_context(AsyncIPRoute())
        settings = replace(config.settings, has_store=not keeper.absence)
        node = Node(asyncio.get_running_loop().time(), settings, key, os.urandom)
        handover = None
        if tun:
            await tun.configure(netlink)
            sockets = stack.enter_context(closing(SockDiag(tun.name)))
            handover = Handover(node, tun, sockets, config.settings.memory_bytes // 2)
        driver = _Driver(config, node, keeper, udp, tun, handover, netlink)
        for relay in config.relays:
            driver.relays.append(stack.enter_context(closing(Relay(relay, key, node.dropped))))
        intake = Intake(settings, keeper, driver.store_changed)
        desk = Desk(settings.name, node, intake)
        if not keeper.absence:
            await driver.load_store()
        commands = {"status": driver.status, "waiting": driver.waiting, **desk.commands}
        commands["route"] = Bridge(node.helm, keeper, driver.store_changed).route
        await stack.enter_async_context(control.serve(config.control, commands))
        if not keeper.absence:
            driver.outbox = stack.enter_context(closing(DropFolder(config, intake)))
        await driver.run()


class _Driver:
    def __init__(
        self,
        config: Config,
        node: Node,
        keeper: Keeper,
        udp: Udp,
        tun: Tun | None,
        handover: Handover | None,
        netlink: AsyncIPRoute,
    ) -> None:
        self.outbox: DropFolder | None = None
        self.relays: list[Relay] = []
        self._config = config
        self._node = node
        self._keeper = keeper
        self._udp = udp
        self._tun = tun
        self._handover = handover
        self._netlink = netlink
        self._loop = asyncio.get_running_loop()
        self._watcher = Watcher(config, netlink, self._interface_changed)
        self._resolver = Resolver(netlink, udp)
        self._drop_summary = DropSummary(self._node.drops, log.log)
        self._timer: asyncio.TimerHandle | None = None
        self._tun_was_full = asyncio.Event()
        self._stopped = self._loop.create_future()
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._stop, None)
        self._loop.add_signal_handler(signal.SIGHUP, log.info, "ignoring SIGHUP: restart to reload")

    async def run(self) -> None:
        self._log_start()
        self._step(self._store_changed)
        for source in self._udp.sockets:
            self._loop.add_reader(source, self._step, self._read_datagrams, source)
        tasks = [asyncio.create_task(self._watcher.run())]
        if self._tun:
            self._loop.add_reader(self._tun, self._step, self._read_packets, self._tun)
            tasks.append(asyncio.create_task(self._count_overflows(self._tun)))
        try:
            done, _ = await asyncio.wait([self._stopped, *tasks], return_when="FIRST_COMPLETED")
            done.pop().result()
        finally:
            self._stop(None)
            for source in self._udp.sockets:
                self._loop.remove_reader(source)
            if self._tun:
                self._loop.remove_reader(self._tun)
            for task in tasks:
                task.cancel()
            self._resolver.close()
            now = self._loop.time()
            self._act(now, self._node.shut_down(now))
            self._node.dropped(Drop.SHUTDOWN, self._handover.waiting if self._handover else 0)
            self._drop_summary.tell(now)
            await self._watcher.take_back_addresses()
            log.info("stopped")

    async def load_store(self) -> None:
        """Before any neighbour is met, so that the node starts with its directory."""
        outcome = await self._keeper.ask(Store.work, Batch())
        self._node.store_answered(self._loop.time(), outcome)

    def store_changed(self) -> None:
        """From any thread."""
        self._loop.call_soon_threadsafe(self._step, self._store_changed)

    async def status(self, _request: control.Document) -> control.Document:
        now = self._loop.time()
        interfaces = [
            {"name": name, "state": each.state, "trouble": self._node.trouble(now, name)}
            for name, each in self._watcher.interfaces.items()
        ]
        status = self._node.status(now)
        if self._handover and (waiting := self._handover.waiting):
            status["queues"].append({"destination": status["name"], "packets": waiting})
        for path in (
            path for each in status["tunnels"] for path in each["paths"] if not path["up"]
        ):
            failure = self._udp.exits.trouble(path["interface"] or "", path["remote"])
            path["trouble"] = failure or path["trouble"]
        if self._keeper.absence:
            status["store"] = {
                "bytes": 0,
                "quota": 0,
                "trouble": self._keeper.absence,
                "chunks": {},
            }
        return status | {
            "device": self._tun.name if self._tun else None,
            "addresses": [str(address) for address in self._config.addresses],
            "interfaces": interfaces,
            "relays": [relay.status() for relay in self.relays],
            "outbox": self.outbox.status() if self.outbox else None,
        }

    async def waiting(self, request: control.Document) -> control.Document:
        """For a sender that paces itself by its own queue. It gives its packets' header, in hex."""
        try:
            return {"version": 1, "packets": self._node.waiting(bytes.fromhex(request["header"]))}
        except (KeyError, TypeError, ValueError):
            raise BadInputError(
                'give "header": the IP and UDP headers of a packet, in hex'
            ) from None

    def _stop(self, error: Exception | None) -> None:
        if self._stopped.done():
            return
        if error:
            self._stopped.set_exception(error)
        else:
            self._stopped.set_result(None)

    def _log_start(self) -> None:
        settings = self._config.settings
        addresses = ", ".join(map(str, self._config.addresses))
        log.info(
            "ferryd %s started: %s%s, UDP port %d, %s",
            version("ferryd"),
            settings.role,
            f" in cluster {settings.cluster}" if settings.cluster else "",
            self._config.port,
            f"{addresses} on {self._tun.name}" if self._tun else "no address",
        )

    # Each of these tells the node something. `_step` runs it, and then polls the node.

    def _read_datagrams(self, _now: float, source: socket.socket) -> None:
        """Each gets a time of its own. One from before it came would hide a path's true delay."""
        for interface, sender, data in self._udp.receive(source, DATAGRAM_BATCH):
            self._node.datagram_received(self._loop.time(), interface, sender, data)

    def _read_packets(self, now: float, tun: Tun) -> None:
        packets = tun.read(PACKET_BATCH)
        if len(packets) == PACKET_BATCH:
            self._tun_was_full.set()
        for packet in packets:
            self._node.packet_received(now, packet)

    def _use_interface(self, now: float, old: Interface | None, new: Interface) -> None:
        if new.state is not State.UP or (old and old.index != new.index):
            self._node.interface_down(now, new.name)
        if new.state is State.UP:
            self._node.interface_up(now, new.name, new.mtu)

    def _store_changed(self, _now: float) -> None:
        self._node.store_changed()

    def _store_answered(self, now: float, work: "asyncio.Future[Outcome]") -> None:
        self._node.store_answered(now, work.result())

    def _timer_fired(self, _now: float) -> None:
        self._timer = None

    def _step(self, tell: Callable[..., None], *arguments: object) -> None:
        if self._stopped.done():
            return
        try:
            tell(self._loop.time(), *arguments)
            now = self._loop.time()
            retry_at = self._act(now, self._node.poll(now))
            self._drop_summary.poll(now)
        except Exception as error:  # asyncio would log it and carry on with a node half changed
            self._stop(error)
            return
        # Waking early is harmless, and cheaper than moving the timer with every packet.
        deadline = min(self._node.deadline, retry_at, self._drop_summary.due_at)
        if deadline < (self._timer.when() if self._timer else inf):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(deadline, self._step, self._timer_fired)

    def _act(self, now: float, output: Output) -> float:
        """Returns when to try again with the packets that programs had no room for."""
        for datagram in output.datagrams:
            if failure := self._udp.send(datagram):
                self._node.dropped(failure)
            else:
                self._resolver.sent(datagram)
        for event in output.events:
            log.log(*describe(event))
        if output.batch:
            work = self._keeper.ask(Store.work, output.batch)
            work.add_done_callback(partial(self._step, self._store_answered))
        if self._handover is None:
            self._node.dropped(Drop.TUN_REFUSED, len(output.packets))
            return inf
        for packet in output.packets:
            self._handover.add(packet)
        return self._handover.flush(now)

    def _interface_changed(self, old: Interface | None, new: Interface) -> None:
        if old is None or old.state != new.state:
            log_interface(new)
        self._udp.update(new)
        self._step(self._use_interface, old, new)

    async def _count_overflows(self, tun: Tun) -> None:
        """The kernel can have dropped packets only if we have found its queue long."""
        while True:
            await self._tun_was_full.wait()
            await asyncio.sleep(1)
            self._tun_was_full.clear()
            self._node.dropped(Drop.TUN_OVERFLOW, await tun.newly_overflowed(self._netlink))
