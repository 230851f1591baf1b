"""What a packet costs the core as destinations multiply, on the processor's own clock."""

from itertools import cycle, islice
from statistics import median
from time import process_time

from rig import NEW_LINE
from support.sim.crowd import Crowd
from support.sim.network import MBIT, Recorder, World

FEW, MANY = 10, 1000
ROUNDS = 3
WIRE_MBIT = 80
WIRE_PACKETS = 9000
"""About what that carries in a second."""
TICK_SECONDS = 0.001


class Stopwatch:
    """Of the time that one node takes over all that its driver asks."""

    def __init__(self, host: Recorder) -> None:
        self.seconds = 0.0
        for name in ("packet_received", "datagram_received", "poll"):
            setattr(host.node, name, self._timing(getattr(host.node, name)))

    def _timing(self, method):
        def timed(*arguments):
            began = process_time()
            result = method(*arguments)
            self.seconds += process_time() - began
            return result

        return timed


def _costs(count: int, load: float) -> list[float]:
    """Seconds for each packet that gets through, at its source and at a relay."""
    world = World()
    source, relay, edge = hosts = [world.node(name) for name in ("source", "relay", "edge")]
    for host in hosts:
        host.reaction_seconds = TICK_SECONDS
    world.wire(source, relay, bytes_per_second=2 * WIRE_MBIT * MBIT)
    world.wire(relay, edge, bytes_per_second=WIRE_MBIT * MBIT)
    crowd = Crowd(edge, count)
    world.run(10)
    packets = cycle(crowd.packets(source))

    def offer(seconds: float) -> None:
        for _ in range(round(seconds / TICK_SECONDS)):
            for packet in islice(packets, round(load * WIRE_PACKETS * TICK_SECONDS)):
                source.send(packet)
            world.run(TICK_SECONDS)

    offer(2)
    crowd.arrived.clear()
    watches = [Stopwatch(source), Stopwatch(relay)]
    offer(2)
    assert len(crowd.arrived) == count
    return [watch.seconds / crowd.arrived.total() for watch in watches]


def crowded() -> str:
    """The processor's time for each packet, with 10 and with 1,000 destinations taking turns"""
    lines = []
    for state, load in (("half idle", 0.5), ("backlogged", 1.5)):
        rounds = [(_costs(FEW, load), _costs(MANY, load)) for _ in range(ROUNDS)]
        for place, where in enumerate(("source", "relay")):
            few, many = ([each[size][place] * 1e6 for each in rounds] for size in (0, 1))
            ratio = median(map(float.__truediv__, many, few))
            lines.append(
                f"{where}, {state}: {median(few):.0f} and {median(many):.0f} µs; ratio {ratio:.2f}"
            )
    return NEW_LINE.join(lines)


EVERY = (crowded,)
