"""One serial [[link]]: keeps its port open whenever it is there, and joins it to the node."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ferryd.daemon.telemetry.log import log
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CloseReason
from ferryd.protocol.common.settings import SerialSettings
from ferryd.protocol.node import Node
from ferryd.protocol.output import SerialWrite

from .ledger import SavedLedger
from .port import ABSENT, Condition, Port, PortError, PortState, open_serial

RETRY_SECONDS = 1.0
"""Seconds between attempts to open a port, and between checks that its path still leads to it. A
modem takes about as long to start."""
STEADY_SECONDS = 30.0
"""A port that keeps its state for this many seconds is no longer flapping."""
MAX_LOGGED_CHANGES = 10
"""The changes of a flapping port that are logged, before the log falls silent until it is steady.
That is enough for someone who tries a few sockets."""
MAX_HELD_FRAMES = 64
"""The most frames that wait for the airtime ledger to be saved. It is above any burst."""
MAX_HELD_SECONDS = 2.0
"""A frame that has waited for the ledger for longer than this many seconds is dropped. The node
would have given up its turn, and counted the airtime at the wrong time."""

Step = Callable[..., None]
"""Calls a function with the time and the further arguments, and then polls the node."""


class SerialLink:
    def __init__(
        self, settings: SerialSettings, node: Node, step: Step, ledger: SavedLedger
    ) -> None:
        self.settings = settings  # only the `baud` must stay the same
        self.condition = Condition(PortState.OPENING, "is being opened")
        self._device = settings.device
        self._node = node
        self._step = step
        self._ledger = ledger
        self._loop = asyncio.get_running_loop()
        self._port: Port | None = None
        self._held: deque[tuple[float, SerialWrite]] = deque()  # each with the time that it came
        self._changed_at = self._loop.time()
        self._changes = 0  # since the port was last steady

    @property
    def description(self) -> str:
        return f"serial port {self._device} {self.condition.text}"

    async def run(self) -> None:
        while True:
            try:
                serial = await asyncio.to_thread(open_serial, self._device, self.settings.baud)
            except PortError as error:
                self._set_condition(error.condition)
            else:
                on_read = partial(self._step, self._node.bytes_received, self._device)
                self._port = Port(serial, on_read, self._count_drops)
                await self._use(self._port)
            await asyncio.sleep(RETRY_SECONDS)

    async def _use(self, port: Port) -> None:
        """Let the node use the port until it goes away."""
        up = Condition(PortState.UP, f"is open at {self.settings.baud} baud")
        self._set_condition(up)
        self.bring_up()
        while not port.has_hung_up.is_set() and port.is_at(self._device):
            self._set_condition(up)
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_SECONDS):
                    await port.has_hung_up.wait()
        self.close()
        self._set_condition(ABSENT)
        self._step(self._node.interface_down, self._device)

    def bring_up(self) -> None:
        if self._port:
            self._step(self._node.serial_up, self._device)

    def take_down(self) -> None:
        """End the node's use of the port for a reload. The port stays open, for the goodbyes."""
        self._step(self._node.interface_down, self._device, CloseReason.RECONFIGURED)

    def close(self) -> None:
        self._drop_held()
        if port := self._port:
            self._port = None
            self._loop.run_in_executor(None, port.release().close)

    def write(self, write: SerialWrite) -> None:
        if self._port and len(self._held) < MAX_HELD_FRAMES:
            self._held.append((self._loop.time(), write))
            self.write_held()
        else:
            self._count_drops(1)

    def write_held(self) -> None:
        """Write as many of the waiting frames as the ledger covers."""
        duty_cycle = self.settings.duty_cycle
        while self._held and self._port:
            came_at, write = self._held[0]
            if self._loop.time() - came_at > MAX_HELD_SECONDS:
                self._count_drops(1)
            elif duty_cycle == 1 or self._ledger.spend(self._device, duty_cycle, write.airtime):
                self._port.write(write.data)
            else:
                return
            self._held.popleft()

    def write_last(self, write: SerialWrite) -> None:
        """Write a frame that the closed ledger already has."""
        self._drop_held()
        if self._port:
            self._port.write(write.data)

    def _drop_held(self) -> None:
        self._count_drops(len(self._held))
        self._held.clear()

    def _count_drops(self, frames: int) -> None:
        if frames:
            self._node.dropped(Drop.SEND_FAILED, frames)

    def _set_condition(self, condition: Condition) -> None:
        """Log a change, unless the port is flapping. Then log its state once it is steady."""
        now = self._loop.time()
        if condition != self.condition:
            self.condition, self._changed_at = condition, now
            self._changes += 1
            if self._changes <= MAX_LOGGED_CHANGES:
                self._log_condition()
            elif self._changes == MAX_LOGGED_CHANGES + 1:
                log.warning(
                    "serial port %s keeps coming and going; check its cable and its power. "
                    "Nothing more is logged until it is steady",
                    self._device,
                )
        elif now - self._changed_at > STEADY_SECONDS:
            if self._changes > MAX_LOGGED_CHANGES:
                self._log_condition()
            self._changes = 0

    def _log_condition(self) -> None:
        is_routine = self.condition.state in (PortState.UP, PortState.ABSENT)
        log.log(logging.INFO if is_routine else logging.WARNING, "%s", self.description)
