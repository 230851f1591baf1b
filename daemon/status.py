"""Builds the status document: the node's own status, the host's state and a list of problems."""

import asyncio
from collections.abc import Iterator

from ferryd.protocol.common.events import NoLinkReason
from ferryd.scheduler.queueing.cargo_class import CargoClass

from . import VERSION
from .backlogs import Backlogs
from .common.units import format_duration, format_size
from .control_client import Document
from .driver import Driver
from .files.outbox import OutboxFolder
from .files.store_thread import StoreThread
from .files.synced import SyncedFolders
from .net.interface_text import describe_interface
from .net.interfaces import State
from .net.relay import Relay
from .reload import Reloader
from .serial.link import SerialLink
from .serial.port import PortState
from .telemetry.event_names import event_name
from .telemetry.event_text import NO_BEACON_HINT, SILENT_PORT_HINT, describe

MAX_PROBLEMS = 100
"""The most problems in one status document. The limit keeps the document readable when one fault
affects many destinations; a much lower limit would let that fault hide other faults."""
SLOW_DISK_SECONDS = 10.0
"""A request to the on-disk store that runs for longer than this is reported as a problem. Requests
normally take milliseconds; the wide margin keeps a brief stall of the disk from raising alarms."""

_Problem = tuple[str, str]
"""A problem's kind, and a text that gives its cause and what to do about it."""


class Status:
    """Answers the control command "status", and supplies the same document to the metrics."""

    def __init__(
        self, driver: Driver, store_thread: StoreThread, reloader: Reloader, backlogs: Backlogs
    ) -> None:
        self._backlogs = backlogs
        self._synced: SyncedFolders | None = None
        self._outbox: OutboxFolder | None = None
        self._relays: list[Relay] = []
        self._driver = driver
        self._node = driver.node
        self._store_thread = store_thread
        self._reloader = reloader
        self._loop = asyncio.get_running_loop()
        self._started_at = self._loop.time()

    def add_relay(self, relay: Relay) -> None:
        self._relays.append(relay)

    def set_folders(self, outbox: OutboxFolder, synced: SyncedFolders) -> None:
        """Add the outbox (the folder of files to send) and the synced folders to the status. They
        open after the control socket, and only on a node that can store files."""
        self._outbox, self._synced = outbox, synced

    async def answer(self, _request: Document) -> Document:
        await self._backlogs.refresh()
        return self.document()

    def document(self) -> Document:
        now, driver = self._loop.time(), self._driver
        status: Document = self._node.status(now) | {
            "release": VERSION,
            "uptime": round(now - self._started_at, 3),
            "file": str(driver.config.file.resolve()),
            "state_dir": str(driver.config.state_dir),
            "device": driver.tun_manager.tun.name if driver.tun_manager else None,
            "addresses": list(map(str, driver.tun_manager.addresses if driver.tun_manager else ())),
            "interfaces": list(self._interfaces(now)),
            "subnets": list(self._subnets()),
            "relays": [relay.status() for relay in self._relays],
            "outbox": self._outbox.status() if self._outbox else None,
        }
        if waiting := driver.undelivered:
            status["queues"].append({"destination": status["name"], "packets": waiting})
        self._backlogs.add_to(status)
        for path in (p for each in status["tunnels"] for p in each["paths"] if not p["up"]):
            failure = driver.egress.trouble(path["interface"] or "", path["remote"])
            path["trouble"] = failure or path["trouble"]
        if absence := self._store_thread.why_absent:
            empty = {"bytes": 0, "quota": 0, "full": False, "chunks": {}}
            status["store"] = empty | {"trouble": absence}
        problems = list(dict.fromkeys(self._problems(now, status)))[:MAX_PROBLEMS]
        return status | {"problems": [{"kind": kind, "text": text} for kind, text in problems]}

    def _interfaces(self, now: float) -> Iterator[Document]:
        carries = dict(self._driver.config.settings.carries)

        def entry(name: str, state: str, master: str | None) -> Document:
            return {
                "name": name,
                "state": state,
                "trouble": self._node.trouble(now, name),
                "master": master,
                "carries": str(carries.get(name, CargoClass.BULK)),
                **self._node.interface_status(now, name),
            }

        for name, interface in self._driver.watcher.interfaces.items():
            yield entry(name, interface.state, interface.master)
        for name, link in self._driver.serial.links.items():
            port = link.settings
            keys = {"baud": port.baud, "framing": str(port.framing), "duty_cycle": port.duty_cycle}
            yield entry(name, link.condition.state, None) | keys

    def _subnets(self) -> Iterator[Document]:
        routes, name = self._driver.routes, self._driver.config.settings.name
        for subnet, owner in self._node.health.subnets():
            trouble = routes.trouble(subnet) if routes and owner != name else None
            yield {"subnet": str(subnet), "behind": owner, "trouble": trouble}

    def _problems(self, now: float, status: Document) -> Iterator[_Problem]:
        if self._reloader.refusal:
            yield "reload_refused", self._reloader.refusal
        if self._reloader.deferral:
            yield "restart_needed", self._reloader.deferral
        yield from self._kernel_problems()
        yield from self._link_problems(status)
        yield from _store_problems(status["store"])
        yield from self._file_problems(now)
        for each in status["listeners"]:
            if trouble := each["trouble"]:
                what = f"on {each['topic']}" if each["topic"] else f"of files, {each['name']},"
                yield "listener_fails", f"the listener {what} fails on {each['in_hand']}: {trouble}"
        for problem in self._node.health.problems(now):
            yield event_name(problem), describe(problem)[1]
        for fault in self._driver.routes.forwarding_faults() if self._driver.routes else ():
            yield "forwarding_off", fault

    def _kernel_problems(self) -> Iterator[_Problem]:
        driver = self._driver
        for each in (driver.watcher.reconciler, *driver.reconcilers):
            if each.trouble:
                yield "kernel_trouble", each.trouble
        for text in driver.tun_manager.problems() if driver.tun_manager else ():
            yield "device_trouble", text

    def _file_problems(self, now: float) -> Iterator[_Problem]:
        if (seconds := now - self._store_thread.busy_since) > SLOW_DISK_SECONDS:
            took = f"one step has taken {format_duration(seconds)} so far"
            why = "the disk of 'state_dir' or of the inbox is very slow, or out of reach"
            yield "store_trouble", f"store: all files wait, since {took}; {why}"
        for recipient, obstacle in self._node.outlook.obstacles(now):
            yield "files_held", f"files for {recipient} cannot leave: {obstacle}"
        yield from self._node.health.file_problems()
        if self._outbox and (problem := self._outbox.problem()):
            yield "outbox_stuck", problem
        for problem in self._synced.problems() if self._synced else ():
            yield "sync_stuck", problem

    def _link_problems(self, status: Document) -> Iterator[_Problem]:
        """Yield the problems of interfaces and tunnels.

        An interface that hears no other node, is down or has no carrier may just be waiting for a
        mobile (data mule), so it counts as a problem only if this node has no neighbour up at all,
        and expects none: every mobile or stop that it knows is overdue.
        """
        is_alone = not any(each["up"] for each in status["neighbours"])
        is_alone &= all(each["overdue"] for each in status["contacts"])
        for each in status["interfaces"]:
            if link := self._driver.serial.links.get(name := each["name"]):
                yield from _serial_problems(link, each, is_alone=is_alone)
                continue
            interface = self._driver.watcher.interfaces[name]
            if interface.state is State.SHARED:
                continue
            if interface.state is State.UP:
                if interface.unusable_master and each["trouble"] is NoLinkReason.SILENCE:
                    yield "interface_down", describe_interface(interface)[1]
                elif is_alone and each["trouble"] is NoLinkReason.SILENCE:
                    yield "no_beacon_heard", f"no beacon heard on {name}; {NO_BEACON_HINT}"
            elif is_alone or interface.state not in (State.DOWN, State.NO_CARRIER):
                yield "interface_down", describe_interface(interface)[1]
        if trouble := self._driver.serial.ledger.trouble:
            yield "airtime_unsaved", trouble
        for tunnel in status["tunnels"]:
            if not tunnel["up"]:
                causes = [p["trouble"] for p in tunnel["paths"] if p["trouble"] != "no answer"]
                why = "; ".join(dict.fromkeys([tunnel["trouble"], *filter(None, causes)]))
                yield "tunnel_down", f"the tunnel to {tunnel['peer']} is down: {why}"


def _serial_problems(link: SerialLink, entry: Document, *, is_alone: bool) -> Iterator[_Problem]:
    """Yield the problems of a serial link, whose entry in the status is `entry`."""
    name = entry["name"]
    if link.condition.state not in (PortState.UP, PortState.OPENING):
        yield "interface_down", link.description
    elif wait := entry.get("waits_for_airtime"):
        used, limit = (format_duration(entry[key]) for key in ("airtime", "airtime_limit"))
        yield (
            "duty_cycle",
            f"{name} has transmitted for {used} in the last hour, and its 'duty_cycle' allows "
            f"{limit}; what waits for it goes on in {format_duration(wait)}",
        )
    elif wait := entry.get("waits_for_neighbour"):
        yield (
            "duty_cycle",
            f"a neighbour on {name} does not answer, and may have spent its 'duty_cycle'; "
            f"it is asked again in {format_duration(wait)}",
        )
    elif is_alone and entry["trouble"] is NoLinkReason.SILENCE:
        yield "no_beacon_heard", f"no beacon heard on {name}; {SILENT_PORT_HINT}"


def _store_problems(store: Document) -> Iterator[_Problem]:
    if store["trouble"]:
        yield "store_trouble", f"store: {store['trouble']}"
    elif store["full"]:
        used = f"{format_size(store['bytes'])} of {format_size(store['quota'])}"
        yield (
            "store_full",
            f"the store is full ({used}), so senders are held back until files move on; "
            "if that is too often, raise 'quota' under [store]",
        )
