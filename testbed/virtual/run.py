"""Runs a scenario from start to end in virtual time."""

import gc
from collections.abc import Callable
from functools import partial
from random import Random

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_size
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.settings import KEY_BYTES
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.parameters import LinkCondition
from ferryd.testbed.playback import Playback
from ferryd.testbed.results.log_sink import LogSink
from ferryd.testbed.results.record import SAMPLE_SECONDS, Checkpoint, Record
from ferryd.testbed.scenario.model import FlowKind, Link, Node

from .flows import FileFlow, PacketFlow
from .host import Segment
from .quiet import QuietWatch
from .scenario_host import CapturingMachine, Machine

BOOT_SECONDS = 1.0
"""The nodes start this long before time zero, since real daemons are also running by then."""
MAX_FILE_BYTES = 2_000_000_000
"""Limit on the total size of all flows' files. The simulated disks are in memory, and need up to
eight times this size."""
_GC_THRESHOLD = 100_000
"""The garbage collector's threshold during a run, in allocations. Packets form no reference cycles,
so scanning the queues at Python's default of 700 would waste time."""


def run(record: Record, log_sink: LogSink, progress: Callable[[float], object]) -> None:
    thresholds = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD)
    try:
        _play(record, log_sink, progress)
    finally:
        gc.set_threshold(*thresholds)


def _play(record: Record, log_sink: LogSink, progress: Callable[[float], object]) -> None:
    scenario, world = record.scenario, _World(record, log_sink)
    event_queue, seconds = world.event_queue, 0.0
    while seconds < scenario.duration and not (seconds > scenario.warmup and world.is_complete):
        # No flow can complete before the next event, so skip to the first sample time after it.
        steps = min(event_queue.next_at, scenario.duration) // SAMPLE_SECONDS + 1
        if seconds <= scenario.warmup and world.is_complete:
            steps = scenario.warmup // SAMPLE_SECONDS + 1
        seconds = min(max(steps, 1) * SAMPLE_SECONDS, scenario.duration)
        event_queue.advance(seconds)
        try:
            progress(seconds)
        except Exception:  # the caller ends the run
            record.set_link_counters(world.link_counters())
            raise
    log_sink.mute()
    world.finish(seconds)


class _World:
    """A scenario's machines, links and flows in virtual time. `Playback` calls its methods to bring
    links up and down and to kill and start nodes."""

    def __init__(self, record: Record, log_sink: LogSink) -> None:
        self.event_queue = event_queue = EventQueue(-BOOT_SECONDS)
        self._record = record
        scenario, seed = record.scenario, record.scenario.seed
        if (
            sum(f.size * f.count for f in scenario.flows if f.kind is FlowKind.FILE)
            > MAX_FILE_BYTES
        ):
            limit = format_size(MAX_FILE_BYTES)
            raise BadInputError(f"with --sim the files must come to at most {limit}; lower 'size'")
        key = Random(f"{seed} key").randbytes(KEY_BYTES)
        log_sink.network_key(key)
        machine_class = CapturingMachine if log_sink.captures else Machine
        self._machines = {
            node: machine_class(event_queue, node, key, record, log_sink) for node in scenario.nodes
        }
        self._segments = [
            Segment(link.medium(event_queue, seed), link.mtu, bool(link.path))
            for link in scenario.links
        ]
        self._watches = [
            QuietWatch(
                event_queue,
                segment,
                {self._machines[node]: link.interface(node) for node in link.ends},
            )
            for link, segment in zip(scenario.links, self._segments, strict=True)
        ]
        playback = Playback(scenario, event_queue, self, record, lambda: event_queue.now)
        for node, machine in self._machines.items():
            if not node.start:
                machine.start()
        for seconds, checkpoint in record.checkpoints.items():
            event_queue.at(seconds, self._fill_in, checkpoint)
        if scenario.warmup:
            event_queue.at(scenario.warmup, lambda: record.end_warmup(self.link_counters()))
        for link, segment in zip(scenario.links, self._segments, strict=True):
            segment.medium.call_when_spent(partial(playback.contact_spent, link.number))
            for node, profile in zip(link.ends, link.profiles, strict=True):
                machine = self._machines[node]
                address = machine.address
                if link.path:
                    address = address._replace(host=link.path_address(node))
                machine.add_interface(link.interface(node), segment, address, profile)
            self.set_condition(link, link.first_condition())
        self._flows = [
            (FileFlow if flow.kind is FlowKind.FILE else PacketFlow)(
                event_queue,
                record.flows[flow.name],
                self._machines[flow.source],
                self._machines[flow.destination],
                seed,
            )
            for flow in scenario.flows
        ]

    @property
    def is_complete(self) -> bool:
        return bool(self._flows) and all(flow.is_complete for flow in self._flows)

    def set_condition(self, link: Link, condition: LinkCondition) -> None:
        self._resume_keepalives(link)
        self._segments[link.number].medium.apply(condition)
        for node in link.ends:
            self._machines[node].set_carrier(link.interface(node), is_on=condition.has_carrier)

    def kill(self, node: Node, *, wipes: bool) -> None:
        self._before_restart(node)
        self._machines[node].stop(is_killed=True)
        if wipes:
            self._machines[node].wipe()

    def start(self, node: Node) -> None:
        self._before_restart(node)
        self._machines[node].start()

    def _before_restart(self, node: Node) -> None:
        for link in self._record.scenario.links:
            if node in link.ends:
                self._resume_keepalives(link)

    def _resume_keepalives(self, link: Link) -> None:
        """Resume a link's keep-alives. This also begins the watch that pauses them again."""
        if self._record.scenario.skips_idle:
            self._watches[link.number].resume()

    def ask_route(self, node: Node, request: Document) -> Document | None:
        return self._machines[node].ask_route(request)

    def finish(self, seconds: float) -> None:
        for machine in self._machines.values():
            machine.sample(seconds)
            machine.stop(is_killed=False)
        self._record.set_link_counters(self.link_counters())
        self._record.finish(seconds)

    def _fill_in(self, checkpoint: Checkpoint) -> None:
        checkpoint.links = self.link_counters()
        for node, machine in self._machines.items():
            if machine.node:
                known = machine.node.health.known_nodes()
                checkpoint.reached[node.name] = {n["name"] for n in known if n["way"] != "none"}

    def link_counters(self) -> dict[str, Document]:
        links = zip(self._record.scenario.links, self._segments, strict=True)
        return {link.name: each.medium.counters(link.names) for link, each in links}
