"""Tells the node how this host is, for the other nodes' `ferry nodes`, and answers that command."""

import asyncio
import os
import time
from contextlib import suppress

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.health import describe_vitals
from ferryd.protocol.routing.directory import Version
from ferryd.protocol.routing.heartbeat import MIN_SECONDS
from ferryd.protocol.wire.vitals import Vitals
from ferryd.store.store import Store

from . import VERSION
from .common.errors import FerryError
from .control_client import Document
from .driver import Driver
from .files.store_thread import StoreThread
from .status import Status

PAUSE_FACTOR = 200
"""The pause between two measurements is at least this many times the processor time of one."""


class VitalsMonitor:
    def __init__(self, driver: Driver, store_thread: StoreThread, status: Status) -> None:
        self._driver = driver
        self._store_thread = store_thread
        self._status = status
        self._disk_free = 0
        self._loop = asyncio.get_running_loop()
        # When each entry that the store had at the start was issued, on the loop's clock.
        self._issued_at: dict[tuple[NodeId, Version], float] = {}

    async def start(self) -> None:
        """Call this before the node meets a neighbour, so that its first entry has its vitals. It
        lists no problems, since links that are still coming up would look like some."""
        with suppress(FerryError):
            ages = await self._store_thread.ask(Store.directory_ages)
            self._issued_at = {entry: self._loop.time() - age for entry, age in ages.items()}
        await self._measure_disk()
        self._driver.node.offer_vitals(self._loop.time(), self._vitals(()))

    async def run(self) -> None:
        pause = MIN_SECONDS
        while True:
            await asyncio.sleep(pause)
            await self._measure_disk()
            began = time.thread_time()
            self._driver.offer_vitals(self._vitals(self._problems()))
            pause = max(MIN_SECONDS, PAUSE_FACTOR * (time.thread_time() - began))

    async def nodes(self, _request: Document) -> Document:
        await self._measure_disk()
        now, name = self._loop.time(), self._driver.config.settings.name
        ages = {entry: now - at for entry, at in self._issued_at.items()}
        rows = self._driver.node.health.nodes(now, ages)
        own = describe_vitals(self._vitals(self._problems()))
        return {"version": 1, "nodes": [row | own if row["name"] == name else row for row in rows]}

    async def _measure_disk(self) -> None:
        """A disk that hangs is measured no further, and shows as a problem."""
        with suppress(FerryError, OSError, TimeoutError):
            if self._store_thread.busy_since > self._loop.time() - MIN_SECONDS:
                folder = self._driver.config.state_dir
                measuring = self._store_thread.ask(lambda _store, _now: os.statvfs(folder))
                stats = await asyncio.wait_for(measuring, 1.0)
                self._disk_free = stats.f_bavail * stats.f_frsize

    def _problems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each["kind"] for each in self._status.document()["problems"]))

    def _vitals(self, problems: tuple[str, ...]) -> Vitals:
        major, minor, patch = map(int, VERSION.split("."))
        sizes = self._disk_free, self._driver.node.health.waiting_bytes()
        return Vitals((major, minor, patch), int(time.time()), *sizes, problems)
