"""Thins the TCP ACKs that this host sends into a tunnel, where a later one says all that they do.

That spares the return paths. It also keeps the far sender in slow start: Linux leaves it when eight
ACKs of one round trip all show a longer delay, and so takes a slower path or a repair for a queue.
With fewer ACKs than that in a round trip, it goes on until the round trip has really grown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire import ip

MAX_FLOWS = 256
"""The ACKs of further flows pass as they come."""


@dataclass(slots=True)
class _Flow:
    closed_until: float
    spacing: float
    acknowledged: int
    held: bytes | None = None


class AckFilter:
    def __init__(self, output: OutputBuffer, pass_on: Callable[[float, bytes], object]) -> None:
        self.due_at = inf
        self._output = output
        self._pass_on = pass_on
        self._flows: dict[bytes, _Flow] = {}

    def add(self, now: float, packet: bytes, spacing: float) -> None:
        """One that does more than advance, as a duplicate or a SACK does, is never held."""
        key, acknowledged, is_plain = ip.read_ack(packet)
        flow = self._flows.get(key)
        if flow and is_plain and 0 < (acknowledged - flow.acknowledged) % (1 << 32) < 1 << 31:
            self._output.drop(Drop.SUPERSEDED, flow.held is not None)
            flow.held, flow.acknowledged = packet, acknowledged
            return
        if flow and flow.held:
            self._pass_on(now, flow.held)
        self._pass_on(now, packet)
        if flow or len(self._flows) < MAX_FLOWS:
            self._flows[key] = _Flow(now + spacing, spacing, acknowledged)
            self.due_at = min(self.due_at, now + spacing)

    def flush(self, now: float) -> None:
        for key, flow in list(self._flows.items()):
            if now >= flow.closed_until and flow.held:
                self._pass_on(now, flow.held)
                flow.held, flow.closed_until = None, now + flow.spacing
            elif now >= flow.closed_until:
                del self._flows[key]
        self.due_at = min((flow.closed_until for flow in self._flows.values()), default=inf)
