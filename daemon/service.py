"""The daemon's life cycle: opens and closes its parts, handles signals and notifies systemd."""

import asyncio
import os
import signal
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from functools import partial

from pyroute2 import AsyncIPRoute

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import FileReceived, MailReceived
from ferryd.protocol.node import Node
from ferryd.protocol.security.identity import Keys
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.wire.mail import UPDATE_PREFIX

from . import VERSION
from .backlogs import Backlogs
from .common import systemd
from .common.memory import start_collector, sweep
from .config.node_file import Config
from .control import server
from .control.file_commands import FileCommands
from .control.listen_command import ListenCommand
from .control.post_command import PostCommand
from .control.records_command import RecordsCommand
from .control.retire_command import RetireCommand
from .control.route_command import RouteCommand
from .control.stick_command import StickCommand
from .control_client import Commands
from .driver import Driver
from .files.intake import Intake
from .files.outbox import OutboxFolder
from .files.posting import Postbox
from .files.store_thread import StoreThread
from .files.synced import SyncedFolders
from .net.local_delivery import LocalDelivery
from .net.relay import Relay
from .net.sockdiag import SockDiag
from .net.tun import Tun
from .net.tun_setup import TunManager
from .net.udp import Udp
from .reload import Reloader
from .status import Status
from .telemetry.log import log
from .vitals import VitalsMonitor


async def run(config: Config, keys: Keys, credential: Credential | None) -> None:
    """Run a node until SIGTERM or SIGINT. The caller must have blocked SIGHUP, which is unblocked
    here once its handler is installed."""
    loop = asyncio.get_running_loop()
    async with AsyncExitStack() as stack:
        store_thread = stack.enter_context(closing(StoreThread(config)))
        config = replace(
            config, settings=replace(config.settings, has_store=not store_thread.why_absent)
        )
        node = Node(loop.time(), config.settings, keys, os.urandom, credential)
        driver = await _open_driver(stack, config, node, store_thread)
        for signal_number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(signal_number, driver.stop)
        intake = Intake(config.settings, store_thread, driver.store_changed)
        name = config.settings.name
        reloader = stack.enter_context(closing(Reloader(driver, intake)))
        postbox, listening = Postbox(name, intake), ListenCommand(intake, config.state_dir)
        status = Status(driver, store_thread, reloader, Backlogs(node, store_thread, listening))
        vitals = VitalsMonitor(driver, store_thread, status)
        for relay in config.relays:
            status.add_relay(stack.enter_context(closing(Relay(relay, node))))
        if not store_thread.why_absent:
            await driver.load_store()
        await vitals.start()
        commands: Commands = {
            "status": status.answer,
            "nodes": vitals.nodes,
            "post": PostCommand(name, node, postbox).post,
            "listen": listening.listen,
            "waiting": driver.waiting,
            "route": RouteCommand(node.mobile_agent, store_thread, driver.store_changed).route,
            "retire": RetireCommand(node, driver.store_changed).retire,
            "records": RecordsCommand(node, intake).records,
            "stick": StickCommand(node, intake).stick,
            **FileCommands(name, node, intake, driver.serial, listening.note_removal).commands,
        }
        serving = server.serve(config.control, commands, config.control_group)
        await stack.enter_async_context(serving)
        if config.metrics:
            from .telemetry import metrics  # imported late: most nodes never need prometheus_client

            await stack.enter_async_context(metrics.serve(config.metrics, status.document))
        if not store_thread.why_absent:
            outbox = stack.enter_context(closing(OutboxFolder(config, intake)))
            synced = _open_synced_folders(driver, intake, postbox, listening)
            status.set_folders(outbox, stack.enter_context(closing(synced)))
        loop.add_signal_handler(signal.SIGHUP, reloader.request)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        stack.callback(signal.pthread_sigmask, signal.SIG_BLOCK, [signal.SIGHUP])
        start_collector()
        _log_start(config, driver.tun_manager)
        await driver.run(reloader.run, sweep, vitals.run, partial(_notify_systemd, driver))


async def _open_driver(
    stack: AsyncExitStack, config: Config, node: Node, store_thread: StoreThread
) -> Driver:
    udp = None if config.is_serial_only else stack.enter_context(closing(Udp(config)))
    tun = stack.enter_context(closing(Tun(config))) if config.addresses else None
    netlink = await stack.enter_async_context(AsyncIPRoute())
    if not tun:
        return Driver(config, node, store_thread, udp, None, None, netlink)
    tun_manager = TunManager(config, tun)
    await tun_manager.set_up(netlink)
    sock_diag = stack.enter_context(closing(SockDiag()))
    delivery = LocalDelivery(node, tun, sock_diag, config.settings.memory_bytes // 2)
    return Driver(config, node, store_thread, udp, tun_manager, delivery, netlink)


def _open_synced_folders(
    driver: Driver, intake: Intake, postbox: Postbox, listening: ListenCommand
) -> SyncedFolders:
    """Start the thread that applies updates. Whatever arrives then wakes it, or the listeners."""
    loop = asyncio.get_running_loop()

    def note_applied(drop: Drop | None) -> None:
        with suppress(RuntimeError):  # the daemon is stopping
            loop.call_soon_threadsafe(
                partial(driver.node.dropped, drop) if drop else listening.wake
            )

    def note_arrival(event: FileReceived | MailReceived) -> None:
        is_update = isinstance(event, MailReceived) and event.topic.startswith(UPDATE_PREFIX)
        (synced if is_update else listening).wake()

    synced = SyncedFolders(driver.config, intake, postbox, note_applied)
    driver.on_arrival = note_arrival
    return synced


async def _notify_systemd(driver: Driver) -> None:
    """Report readiness to systemd, send its watchdog keep-alives, and report stopping.

    This runs in the event loop that forwards packets, so the keep-alives stop if that loop hangs.
    """
    await driver.watcher.reconciler.has_run.wait()
    systemd.notify(ready=1)
    try:
        while seconds := systemd.watchdog_seconds():
            systemd.notify(watchdog=1)
            await asyncio.sleep(seconds / 3)
        await asyncio.Event().wait()
    finally:
        systemd.notify(stopping=1)


def _log_start(config: Config, tun_manager: TunManager | None) -> None:
    settings, addresses = config.settings, ", ".join(map(str, config.addresses))
    log.info(
        "ferryd %s started: %s%s, %s, %s",
        VERSION,
        settings.role,
        f" in cluster {settings.cluster}" if settings.cluster else "",
        "no UDP port" if config.is_serial_only else f"UDP port {config.port}",
        f"{addresses} on {tun_manager.tun.name}" if tun_manager else "no address",
    )
