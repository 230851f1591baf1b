"""All of a node's serial links, as the node file and its reloads have them."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ferryd.daemon.common.units import format_duration
from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import SerialSettings, Settings
from ferryd.protocol.node import Node
from ferryd.protocol.output import SerialWrite

from .ledger import SavedLedger
from .link import SerialLink, Step


class SerialLinks:
    def __init__(
        self, node: Node, ledger: SavedLedger, step: Step, fail: Callable[[Exception], None]
    ) -> None:
        """`fail` gets any error that a link's task ends with."""
        self.links: dict[str, SerialLink] = {}  # by device
        self.ledger = ledger
        self._node = node
        self._step = step
        self._fail = fail
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._recalled: set[str] = set()  # the devices whose earlier airtime the node has been told
        ledger.call_when_saved(self._write_held)

    def start(self, settings: Settings) -> None:
        """Begin to open each port that has no link yet."""
        for each in settings.serial_links:
            if each.device not in self.links:
                self._add(each)
            if warning := each.airtime_warning(settings.rates):
                log.warning("%s", warning)

    @contextmanager
    def reconfiguring(self, old: Settings, new: Settings) -> Iterator[None]:
        """Hold down each link whose settings change, while the caller reconfigures the node. A port
        is reopened only for a new speed, since that resets some modems."""
        wanted = {each.device: each for each in new.serial_links}
        old_rates, new_rates = dict(old.rates), dict(new.rates)
        changed = []
        for device, link in list(self.links.items()):
            settings = wanted.get(device)
            if settings == link.settings and old_rates.get(device) == new_rates.get(device):
                continue
            link.take_down()
            if settings and settings.baud == link.settings.baud:
                link.settings = settings
                changed.append(link)
            else:
                self._remove(device)
            if not settings:
                log.info("serial port %s is no longer a [[link]]", device)
        yield
        for link in changed:
            link.bring_up()
        self.start(new)

    def write(self, write: SerialWrite) -> None:
        self.links[write.device].write(write)

    def explain_waits(self, now: float, transfers: list[dict[str, Any]]) -> None:
        """Give the duty cycle as the reason why listed files are still here, if it holds up every
        link to their recipient, or every link of this node."""
        statuses = {device: self._node.interface_status(now, device) for device in self.links}
        waits = {
            device: wait
            for device, each in statuses.items()
            if (wait := each.get("waits_for_airtime") or each.get("waits_for_neighbour"))
        }
        if not waits:
            return
        neighbours = (each for each in self._node.status(now)["neighbours"] if each["links"])
        by_neighbour = {
            node_id(n["name"]): {k["interface"] for k in n["links"]} for n in neighbours
        }
        in_use = set().union(*by_neighbour.values())
        for each in transfers:
            interfaces = by_neighbour.get(node_id(each["to"]), in_use)
            is_held = interfaces and interfaces <= waits.keys()
            if is_held and each["bytes_here"] and not each["reason"]:
                wait, device = min((waits[device], device) for device in interfaces)
                each["reason"] = (
                    f"the duty cycle of {device} allows more in {format_duration(wait)}"
                )
                if each["expected_seconds"] is not None:
                    each["expected_seconds"] = max(each["expected_seconds"], wait)

    def close(self, last_writes: list[SerialWrite]) -> None:
        """Save the ledger, write the node's last frames, and close the ports."""
        for write in last_writes:
            if self.links[write.device].settings.duty_cycle < 1:
                self.ledger.note(write.device, write.airtime)
        self.ledger.close()
        for write in last_writes:
            self.links[write.device].write_last(write)
        for device in list(self.links):
            self._remove(device)

    def _add(self, settings: SerialSettings) -> None:
        if (device := settings.device) not in self._recalled:
            self._recalled.add(device)
            if spent := self.ledger.recall(device, settings.duty_cycle):
                self._step(self._node.recall_airtime, device, spent)
        link = self.links[device] = SerialLink(settings, self._node, self._step, self.ledger)
        task = self._tasks[device] = asyncio.create_task(link.run())
        task.add_done_callback(self._task_ended)

    def _remove(self, device: str) -> None:
        self._tasks.pop(device).cancel()
        self.links.pop(device).close()

    def _task_ended(self, task: "asyncio.Task[None]") -> None:
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self._fail(error)

    def _write_held(self) -> None:
        for link in self.links.values():
            link.write_held()
