"""Measures how the protocol core's CPU time per packet grows with the number of destinations."""

from itertools import cycle, islice
from statistics import median
from time import process_time

from rig import NEW_LINE
from support.sim.fake_destinations import FakeDestinations
from support.sim.network import MBIT, Recorder, World

FEW_DESTINATIONS = 10
"""The number of destinations in the baseline run."""
MANY_DESTINATIONS = 1000
"""The number of destinations in the crowded run: enough to expose any cost per destination."""
ROUNDS = 3
"""Repeats of each pair of runs. Their median is reported."""
WIRE_MBIT = 80
"""The rate of the bottleneck link after the relay, in Mbit/s."""
WIRE_PACKETS_PER_SECOND = 9000
"""About how many packets a second the bottleneck link carries. Loads are shares of this."""
TICK_SECONDS = 0.001
"""The simulated time between bursts of offered packets, and each node's reaction time."""


class Stopwatch:
    """Adds up the CPU time that one node spends in the calls from its driver."""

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
    """Return the CPU seconds for each delivered packet, at its source and at a relay."""
    world = World()
    source, relay, edge = hosts = [world.node(name) for name in ("source", "relay", "edge")]
    for host in hosts:
        host.reaction_seconds = TICK_SECONDS
    world.wire(source, relay, bytes_per_second=2 * WIRE_MBIT * MBIT)
    world.wire(relay, edge, bytes_per_second=WIRE_MBIT * MBIT)
    fakes = FakeDestinations(edge, count)
    world.run(10)
    packets = cycle(fakes.packets(source))

    def offer(seconds: float) -> None:
        for _ in range(round(seconds / TICK_SECONDS)):
            for packet in islice(packets, round(load * WIRE_PACKETS_PER_SECOND * TICK_SECONDS)):
                source.send(packet)
            world.run(TICK_SECONDS)

    offer(2)
    fakes.arrived.clear()
    watches = [Stopwatch(source), Stopwatch(relay)]
    offer(2)
    assert len(fakes.arrived) == count
    return [watch.seconds / fakes.arrived.total() for watch in watches]


def crowded() -> str:
    """The processor's time for each packet, with 10 and with 1,000 destinations taking turns"""
    lines = []
    for state, load in (("half idle", 0.5), ("backlogged", 1.5)):
        rounds = [
            (_costs(FEW_DESTINATIONS, load), _costs(MANY_DESTINATIONS, load)) for _ in range(ROUNDS)
        ]
        for index, where in enumerate(("source", "relay")):
            few, many = ([each[size][index] * 1e6 for each in rounds] for size in (0, 1))
            ratio = median(map(float.__truediv__, many, few))
            lines.append(
                f"{where}, {state}: {median(few):.0f} and {median(many):.0f} µs; ratio {ratio:.2f}"
            )
    return NEW_LINE.join(lines)


EVERY = (crowded,)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
