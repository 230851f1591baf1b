"""TCP ACK filtering: drops ACKs that this host sends into a tunnel, if a later one covers them.

Fewer ACKs put less load on the return paths. They also keep the remote sender in slow start. Linux
leaves slow start when eight ACKs of one round trip all show a longer delay, and so mistakes a
slower path, or the recovery of a lost packet, for a queue. With fewer than eight ACKs in a round
trip, it stays in slow start until the round-trip time has really grown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire import ip

MAX_FLOWS = 256
"""The most TCP flows that are filtered at once. It bounds memory and the work of a flush. The ACKs
of further flows pass unfiltered."""


@dataclass(slots=True)
class _Flow:
    hold_until: float  # when the next held ACK may leave
    spacing: float  # seconds between two ACKs
    acknowledged: int  # the latest acknowledgement number
    held: bytes | None = None  # the newest ACK that has not left


class AckFilter:
    """Passes on each flow's newest ACK once in each interval, and drops the older ones."""

    def __init__(self, output: OutputBuffer, pass_on: Callable[[float, bytes], object]) -> None:
        self.due_at = inf  # when `flush` must next be called
        self._output = output
        self._pass_on = pass_on
        self._flows: dict[bytes, _Flow] = {}

    def add(self, now: float, packet: bytes, spacing: float) -> None:
        """Pass an ACK on, or hold it for up to `spacing` seconds in place of the one held before.

        Only an ACK that just advances the acknowledgement number is held: never a duplicate or a
        SACK.
        """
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
        """Pass on the held ACKs that are due, and forget the flows that have gone quiet."""
        for key, flow in list(self._flows.items()):
            if now >= flow.hold_until and flow.held:
                self._pass_on(now, flow.held)
                flow.held, flow.hold_until = None, now + flow.spacing
            elif now >= flow.hold_until:
                del self._flows[key]
        self.due_at = min((flow.hold_until for flow in self._flows.values()), default=inf)
