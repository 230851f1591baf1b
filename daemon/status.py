"""The node's status, with what only Linux can add, and what is wrong in words."""

import asyncio
from collections.abc import Iterator

from ferryd.protocol.common.events import NoLinkReason

from . import VERSION
from .common.units import format_duration, format_size
from .control_client import Document
from .driver import Driver
from .files.outbox import OutboxFolder
from .files.store_thread import StoreThread
from .net.interface_text import describe_interface
from .net.interfaces import State
from .net.relay import Relay
from .reload import Reloader
from .telemetry.event_names import event_name
from .telemetry.event_text import IF_SILENT, describe

MAX_PROBLEMS = 100
SLOW_DISK_SECONDS = 10.0
"""A step of the store takes milliseconds. One that takes this long is a problem."""

_Problem = tuple[str, str]
"""Its kind, and a text that names the cause and the cure."""


class Status:
    def __init__(self, driver: Driver, store_thread: StoreThread, reloader: Reloader) -> None:
        self.outbox: OutboxFolder | None = None
        self.relays: list[Relay] = []
        self._driver = driver
        self._node = driver.node
        self._store_thread = store_thread
        self._reloader = reloader
        self._loop = asyncio.get_running_loop()
        self._started_at = self._loop.time()

    async def answer(self, _request: Document) -> Document:
        return self.document()

    def document(self) -> Document:
        now, driver = self._loop.time(), self._driver
        status: Document = self._node.status(now) | {
            "release": VERSION,
            "uptime": round(now - self._started_at, 3),
            "file": str(driver.config.file.resolve()),
            "state_dir": str(driver.config.state_dir),
            "device": driver.device.tun.name if driver.device else None,
            "addresses": list(map(str, driver.device.addresses if driver.device else ())),
            "interfaces": [
                {
                    "name": name,
                    "state": each.state,
                    "trouble": self._node.trouble(now, name),
                    "master": each.master,
                }
                for name, each in driver.watcher.interfaces.items()
            ],
            "subnets": list(self._subnets()),
            "relays": [relay.status() for relay in self.relays],
            "outbox": self.outbox.status() if self.outbox else None,
        }
        if waiting := driver.undelivered:
            status["queues"].append({"destination": status["name"], "packets": waiting})
        for path in (p for each in status["tunnels"] for p in each["paths"] if not p["up"]):
            failure = driver.exits.trouble(path["interface"] or "", path["remote"])
            path["trouble"] = failure or path["trouble"]
        if absence := self._store_thread.absence:
            empty = {"bytes": 0, "quota": 0, "full": False, "chunks": {}}
            status["store"] = empty | {"trouble": absence}
        problems = list(dict.fromkeys(self._problems(now, status)))[:MAX_PROBLEMS]
        return status | {"problems": [{"kind": kind, "text": text} for kind, text in problems]}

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
        yield from self._of_kernel()
        yield from self._of_links(status)
        yield from _of_store(status["store"])
        yield from self._of_files(now)
        for complaint in self._node.health.problems(now):
            yield event_name(complaint), describe(complaint)[1]
        for fault in self._driver.routes.forwarding_faults() if self._driver.routes else ():
            yield "forwarding_off", fault

    def _of_kernel(self) -> Iterator[_Problem]:
        driver = self._driver
        for each in (driver.watcher.reconciler, *driver.reconcilers):
            if each.trouble:
                yield "kernel_trouble", each.trouble
        for text in driver.device.problems() if driver.device else ():
            yield "device_trouble", text

    def _of_files(self, now: float) -> Iterator[_Problem]:
        if (seconds := now - self._store_thread.busy_since) > SLOW_DISK_SECONDS:
            took = f"one step has taken {format_duration(seconds)} so far"
            why = "the disk of 'state_dir' or of the inbox is very slow, or out of reach"
            yield "store_trouble", f"store: all files wait, since {took}; {why}"
        for recipient, obstacle in self._node.health.obstacles():
            yield "files_held", f"files for {recipient} cannot leave: {obstacle}"
        yield from self._node.health.file_problems()
        if self.outbox and (problem := self.outbox.problem()):
            yield "outbox_stuck", problem

    def _of_links(self, status: Document) -> Iterator[_Problem]:
        """One link that is quiet beside others that work is no fault: its mobile may be away."""
        is_alone = not any(each["up"] for each in status["neighbours"])
        for each in status["interfaces"]:
            interface = self._driver.watcher.interfaces[name := each["name"]]
            if interface.state is State.SHARED:
                continue
            if interface.state is State.UP:
                if interface.foreign_master and each["trouble"] is NoLinkReason.SILENCE:
                    yield "interface_down", describe_interface(interface)[1]
                elif is_alone and each["trouble"] is NoLinkReason.SILENCE:
                    yield "no_beacon_heard", f"no beacon heard on {name}; {IF_SILENT}"
            elif is_alone or interface.state not in (State.DOWN, State.NO_CARRIER):
                yield "interface_down", describe_interface(interface)[1]
        for tunnel in status["tunnels"]:
            if not tunnel["up"]:
                causes = [p["trouble"] for p in tunnel["paths"] if p["trouble"] != "no answer"]
                why = "; ".join(dict.fromkeys([tunnel["trouble"], *filter(None, causes)]))
                yield "tunnel_down", f"the tunnel to {tunnel['peer']} is down: {why}"


def _of_store(store: Document) -> Iterator[_Problem]:
    if store["trouble"]:
        yield "store_trouble", f"store: {store['trouble']}"
    elif store["full"]:
        used = f"{format_size(store['bytes'])} of {format_size(store['quota'])}"
        yield (
            "store_full",
            f"the store is full ({used}), so senders are held back until files move on; "
            "if that is too often, raise 'quota' under [store]",
        )
