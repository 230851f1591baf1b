"""A running lab: a namespace and a real daemon for each node, their links, and a clock.

The lab applies a scenario's contacts (periods in which a link is up) and faults on schedule. Links
that the kernel cannot shape go through the emulator, which is a separate process.
"""

import os
import resource
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_duration
from ferryd.daemon.config.links import MAX_INTERFACES
from ferryd.daemon.control_client import Document
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.parameters import LinkCondition
from ferryd.testbed.playback import Playback
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import Link, Node, Scenario

from . import labdir, time_scaling
from .daemons import Daemons
from .emulator import LATE_SECONDS
from .links import LabLinks
from .netns import Namespace, check_machine, gain_privileges

TICK_SECONDS = 0.02
"""Longest sleep of the lab's loop, in real time. A longer one would start flows and notice arrivals
later, and a shorter one would take processor time from the daemons."""
MAX_LOG_BYTES = 16_000_000
"""The lab's log is emptied when it passes this size, since it is usually in memory, under /run."""
MAX_SERIAL_PORTS = 400
"""The most serial ports in a lab. Each takes two of the 1,024 descriptors that select() allows."""

EMULATOR_CHECK_SECONDS = 2.0
"""Real time between checks that the emulator keeps up. Each check interrupts the emulator."""
TOLERATED_LATE_SHARE = 0.01
"""Share of late frames at which a run warns. From 1% on, they can distort the 99th percentile of
delay that the run reports."""
MIN_LATE_FRAMES_MID_RUN = 200
"""Late frames needed for a warning before the run has ended. A few early ones may turn out to be a
small share of the whole run."""
TOLERATED_LAG_SECONDS = 0.25
"""Real time by which a contact, a fault or a sender may run late before the run warns. It is well
above `TICK_SECONDS`, so that only a real stall is reported."""
_OVERLOAD_ADVICE = "free a core, lower the rates, or use --sim"
"""The advice that ends each warning that this machine is too slow."""


def prepare(scenario: Scenario) -> None:
    """Check that the scenario can run here, and gain the privileges and file limit that it needs.

    Raises FerryError, with advice, if it cannot run. Call this before any thread is started.
    """
    for node in scenario.nodes:
        if (count := sum(not link.path for link in scenario.links_of(node))) > MAX_INTERFACES:
            raise BadInputError(
                f"node {node.name} has {count} links and channels, and a daemon takes "
                f"{MAX_INTERFACES}; remove some, or use --sim"
            )
    ports = sum(len(link.ends) for link in scenario.links if link.serial)
    if ports > MAX_SERIAL_PORTS:
        raise BadInputError(
            f"the serial lines have {ports} ports, and the emulator takes {MAX_SERIAL_PORTS}; "
            "remove some, or use --sim"
        )
    if ports and scenario.speed != 1:
        raise BadInputError(
            "serial lines cannot be sped up, since a daemon keeps to its duty cycle by the real "
            "clock; remove 'namespaces.speed', or use --sim"
        )
    labdir.parent()  # choose the labs' folder before a user namespace makes us look like root
    gain_privileges()
    check_machine()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


@contextmanager
def running(record: Record, name: str | None = None, *, logs_keys: bool = False) -> Iterator["Lab"]:
    """Start a lab, and take it down on exit. With a `name`, `ferry lab exec` and the other commands
    can find it."""
    with ExitStack() as stack:
        yield Lab(record, stack.enter_context(labdir.claim(name)), stack, logs_keys=logs_keys)


class Lab:
    """The namespaces, links and daemons of one scenario. Closing `stack` takes them down."""

    def __init__(self, record: Record, folder: Path, stack: ExitStack, *, logs_keys: bool) -> None:
        self.scenario = scenario = record.scenario
        self.folder = folder
        self.log = folder / labdir.LOG
        self.namespaces = {n: stack.enter_context(closing(Namespace())) for n in scenario.nodes}
        self.speed = scenario.speed
        scaled = time_scaling.scaled_scenario(scenario)
        self.links = LabLinks(scaled, self.namespaces, stack, folder)
        self.daemons = stack.enter_context(closing(Daemons(scenario, self.namespaces, folder)))
        self.daemons.start_all(logs_keys=logs_keys)
        self.time_zero = time.monotonic()  # when the scenario starts, on the monotonic clock
        self._record = record
        self._event_queue = EventQueue()
        for trip_log in record.trip_logs:
            trip_log.replace_chooser(time_scaling.with_minimum_stays(trip_log.chooser, self.speed))
        self._playback = Playback(scenario, self._event_queue, self, record, lambda: self.seconds)
        self._check_emulator_at = EMULATOR_CHECK_SECONDS * self.speed
        if scenario.warmup:
            self._event_queue.at(scenario.warmup, lambda: record.end_warmup(self.link_counters()))

    def link_counters(self) -> dict[str, Document]:
        """Each link's counters, with its airtime in the scenario's time."""
        counters = self.links.counters().items()
        return {name: each | {"airtime": each["airtime"] * self.speed} for name, each in counters}

    def start_clock(self) -> None:
        """Make this instant the scenario's time zero."""
        self.links.reset_emulator_stats()
        self.time_zero = time.monotonic()

    @property
    def seconds(self) -> float:
        """The scenario's time, which runs `speed` times as fast as the real clock."""
        return (time.monotonic() - self.time_zero) * self.speed

    def tick(self) -> None:
        """Sleep until the next event, but at most `TICK_SECONDS`, and then do what is due."""
        time.sleep(
            max(min((self._event_queue.next_at - self.seconds) / self.speed, TICK_SECONDS), 0)
        )
        self.catch_up()
        if self.seconds >= self._check_emulator_at:
            self._check_emulator_at = self.seconds + EMULATOR_CHECK_SECONDS * self.speed
            self.check_emulator(MIN_LATE_FRAMES_MID_RUN)
        if self.log.stat().st_size > MAX_LOG_BYTES:
            os.truncate(self.log, 0)

    def catch_up(self) -> None:
        """Apply the contacts and faults that are due. End contacts that hit their packet limit."""
        self._event_queue.advance(self.seconds)
        for contact in self.links.finished_contacts():
            self._playback.contact_spent(*contact)

    def check_emulator(self, min_late_frames: int = 2) -> None:
        """Record the emulator's statistics, and warn if it lost frames or delivered too many late.
        Otherwise the user could mistake those losses and delays for the network's own."""
        if not (stats := self.links.emulator_stats()):
            return
        self._record.set_emulator_stats(asdict(stats))
        behind = "the emulator could not keep up"
        if stats.missed_frames:
            self._warn(f"{behind}, and lost frames; {_OVERLOAD_ADVICE}")
        if stats.late_frames >= max(TOLERATED_LATE_SHARE * stats.frames, min_late_frames):
            late = f"over {TOLERATED_LATE_SHARE:.0%} of frames were {format_duration(LATE_SECONDS)}"
            self._warn(f"{behind}: {late} late or more; {_OVERLOAD_ADVICE}")

    # The methods by which `Playback` applies the scenario's contacts and faults

    def set_condition(self, link: Link, condition: LinkCondition) -> None:
        self.links.set_condition(*time_scaling.condition(link, condition, self.speed))
        self._check_lag()

    def kill(self, node: Node, *, wipes: bool) -> None:
        if status := self.daemons.status(node):
            self._record.nodes[node.name].node_stopped(status, is_killed=True)
        self.daemons.kill(node, wipes=wipes)
        self._check_lag()

    def start(self, node: Node) -> None:
        self.daemons.start(node)

    def ask_route(self, node: Node, request: Document) -> Document | None:
        """Ask the daemon of a mobile (data mule) which vehicle route to travel next. The duration
        in the reply is converted to scenario time."""
        advice = self.daemons.ask(node, "route", **request)
        return advice and advice | {"seconds": advice["seconds"] * self.speed}

    def _check_lag(self) -> None:
        """Warn if the contact or fault that is being applied is far behind its scheduled time."""
        if self.seconds - self._event_queue.now > TOLERATED_LAG_SECONDS * self.speed:
            lag = format_duration(TOLERATED_LAG_SECONDS)
            self._warn(
                f"the lab could not keep up: a contact or fault was over {lag} late; "
                + _OVERLOAD_ADVICE
            )

    def _warn(self, text: str) -> None:
        self._record.warn(self.seconds, text)
