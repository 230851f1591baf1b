"""The process that sends and receives all UDP flows, on ordinary sockets that the lab hands it."""

import asyncio
import socket
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import asyncio_dgram

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import FerryError
from ferryd.testbed import packets
from ferryd.testbed.elastic import ElasticSender
from ferryd.testbed.packets import STAMP
from ferryd.testbed.scenario.model import Flow, FlowKind

from .processes import line_to_lab

REPORT_SECONDS = 0.02
STOP = "stop"


class Order(NamedTuple):
    flow: Flow
    sender: int  # descriptors of bound sockets
    receiver: int
    control: Path  # of the source's daemon


class Report(NamedTuple):
    sent: dict[str, int]  # so far
    arrivals: list[tuple[str, float, int, float]]  # since the last: flow, time, number, delay
    worst_lag: float  # of a packet behind its time, on the real clock
    is_last: bool


class _Traffic:
    def __init__(self, seed: int, speed: float, began: float) -> None:
        self._seed = seed
        self._speed = speed
        self._began = began  # on the clock that namespaces share
        self._sent: dict[str, int] = {}
        self._arrivals: list[tuple[str, float, int, float]] = []
        self._worst_lag = 0.0

    @property
    def _now(self) -> float:
        return (time.monotonic() - self._began) * self._speed

    async def _sleep_until(self, seconds: float) -> None:
        await asyncio.sleep((seconds - self._now) / self._speed)

    async def run(self, orders: list[Order], line: "Connection[Any, Any]") -> None:
        async with asyncio.TaskGroup() as group:
            senders = [group.create_task(self._send(order)) for order in orders]
            for order in orders:
                group.create_task(self._receive(order))
            while True:
                await asyncio.sleep(REPORT_SECONDS)
                if is_last := line.poll() and line.recv() == STOP:
                    for sender in senders:
                        sender.cancel()
                arrivals, self._arrivals = self._arrivals, []
                line.send(Report(self._sent, arrivals, self._worst_lag, is_last))

    async def _send(self, order: Order) -> None:
        flow, udp = order.flow, socket.socket(fileno=order.sender)
        address = (flow.destination.address(ipv6=flow.ipv6), flow.port)
        self._sent[flow.name] = 0

        def send() -> None:
            stamp = STAMP.pack(self._sent[flow.name] & 0xFFFFFFFF, self._now)
            self._sent[flow.name] += 1
            with suppress(OSError):  # while the node is killed there is no route, and it is lost
                udp.sendto(stamp.ljust(flow.size, b"\0"), address)

        if flow.kind is FlowKind.ELASTIC:
            await self._sleep_until(flow.start)
            appetite = ElasticSender()
            while self._now < flow.stop and (left := flow.count - self._sent[flow.name]):
                with suppress(FerryError):
                    for _ in range(int(min(appetite.wants(await _waiting(order)), left))):
                        send()
                await asyncio.sleep(appetite.pause)
            return
        for due in flow.departures(self._seed):
            await self._sleep_until(due)
            if flow.interval:
                self._worst_lag = max(self._worst_lag, (self._now - due) / self._speed)
            send()

    async def _receive(self, order: Order) -> None:
        stream = await asyncio_dgram.from_socket(socket.socket(fileno=order.receiver))
        while True:
            data, _ = await stream.recv()
            if len(data) >= STAMP.size:
                number, sent_at = STAMP.unpack_from(data)
                now = self._now
                self._arrivals.append((order.flow.name, now, number, now - sent_at))


async def _waiting(order: Order) -> int:
    header = packets.blanks(order.flow, order.flow.source, order.flow.destination)[0][0]
    answer = await asyncio.to_thread(
        control_client.ask, order.control, "waiting", header=header.hex()
    )
    return int(answer["packets"])


def main() -> None:
    line = line_to_lab()
    orders, seed, speed = line.recv()
    line.send(None)
    asyncio.run(_Traffic(seed, speed, line.recv()).run(orders, line))
