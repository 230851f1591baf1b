"""A scenario brought to life: a namespace and a real daemon for each node, and a clock."""

import os
import resource
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_duration
from ferryd.daemon.config.node_file import MAX_INTERFACES
from ferryd.daemon.control_client import Document
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.parameters import Condition
from ferryd.testbed.playback import Playback
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import Link, Node, Scenario

from . import labdir, time_scaling
from .daemons import Daemons
from .emulator import LATE_SECONDS
from .links import Cabling
from .netns import Namespace, check_machine, gain_privileges

TICK_SECONDS = 0.02
MAX_LOG_BYTES = 16_000_000
"""Past this the lab's log starts again."""

STRAIN_CHECK_SECONDS = 2.0
TOLERATED_LATE_SHARE = 0.01
LATE_FRAMES_TO_JUDGE_EARLY = 200
"""Before the end of a run, fewer may still turn out to be a small share."""
TOLERATED_LAG_SECONDS = 0.25
"""Of a contact or a fault behind its time."""
_CURE = "free a core, lower the rates, or use --sim"


def prepare(scenario: Scenario) -> None:
    """Raises FerryError, with the cure, unless it can run here. No thread may run yet."""
    for node in scenario.nodes:
        if (count := sum(not link.path for link in scenario.links_of(node))) > MAX_INTERFACES:
            raise BadInputError(
                f"node {node.name} has {count} links and channels, and a daemon takes "
                f"{MAX_INTERFACES}; remove some, or use --sim"
            )
    labdir.parent()
    gain_privileges()
    check_machine()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


@contextmanager
def running(record: Record, name: str | None = None, *, logs_keys: bool = False) -> Iterator["Lab"]:
    """With a name, other commands can find it."""
    with ExitStack() as stack:
        yield Lab(record, stack.enter_context(labdir.claim(name)), stack, logs_keys=logs_keys)


class Lab:
    def __init__(self, record: Record, folder: Path, stack: ExitStack, *, logs_keys: bool) -> None:
        self.scenario = scenario = record.scenario
        self.folder = folder
        self.log = folder / labdir.LOG
        self.namespaces = {n: stack.enter_context(closing(Namespace())) for n in scenario.nodes}
        self.speed = scenario.speed
        self.cabling = Cabling(time_scaling.cabled(scenario), self.namespaces, stack)
        self.daemons = stack.enter_context(closing(Daemons(scenario, self.namespaces, folder)))
        self.daemons.start_all(logs_keys=logs_keys)
        self.began = time.monotonic()
        self._record = record
        self._event_queue = EventQueue()
        for voyage in record.voyages:
            voyage.charter = time_scaling.lingering(voyage.charter, self.speed)
        self._director = Playback(scenario, self._event_queue, self, record, lambda: self.seconds)
        self._check_strain_at = STRAIN_CHECK_SECONDS * self.speed

    def start_clock(self) -> None:
        """Make this the scenario's time zero."""
        self.cabling.reset_strain()
        self.began = time.monotonic()

    @property
    def seconds(self) -> float:
        """In the scenario's time."""
        return (time.monotonic() - self.began) * self.speed

    def tick(self) -> None:
        """Let a moment pass, and do what is due."""
        time.sleep(
            max(min((self._event_queue.next_at - self.seconds) / self.speed, TICK_SECONDS), 0)
        )
        self.catch_up()
        if self.seconds >= self._check_strain_at:
            self._check_strain_at = self.seconds + STRAIN_CHECK_SECONDS * self.speed
            self.check_strain(LATE_FRAMES_TO_JUDGE_EARLY)
        if self.log.stat().st_size > MAX_LOG_BYTES:
            os.truncate(self.log, 0)

    def catch_up(self) -> None:
        self._event_queue.advance(self.seconds)
        for spent in self.cabling.spent_contacts():
            self._director.contact_spent(*spent)

    def check_strain(self, least_late: int = 2) -> None:
        """So that a figure is never silently the emulator's own artefact."""
        if not (strain := self.cabling.strain()):
            return
        self._record.emulator = asdict(strain)
        behind = "the emulator could not keep up"
        if strain.missed_frames:
            self._warn(f"{behind}, and lost frames; {_CURE}")
        if strain.late_frames >= max(TOLERATED_LATE_SHARE * strain.frames, least_late):
            late = f"over {TOLERATED_LATE_SHARE:.0%} of frames were {format_duration(LATE_SECONDS)}"
            self._warn(f"{behind}: {late} late or more; {_CURE}")

    # What the director has it do

    def set_condition(self, link: Link, condition: Condition) -> None:
        self.cabling.set_condition(*time_scaling.condition(link, condition, self.speed))
        self._check_lag()

    def kill(self, node: Node, *, wipes: bool) -> None:
        if status := self.daemons.status(node):
            self._record.nodes[node.name].boot_ends(status, is_killed=True)
        self.daemons.kill(node, wipes=wipes)
        self._check_lag()

    def start(self, node: Node) -> None:
        self.daemons.start(node)

    def ask_route(self, node: Node, request: Document) -> Document | None:
        advice = self.daemons.ask(node, "route", **request)
        return advice and advice | {"seconds": advice["seconds"] * self.speed}

    def _check_lag(self) -> None:
        if self.seconds - self._event_queue.now > TOLERATED_LAG_SECONDS * self.speed:
            lag = format_duration(TOLERATED_LAG_SECONDS)
            self._warn(
                f"the lab could not keep up: a contact or fault was over {lag} late; {_CURE}"
            )

    def _warn(self, text: str) -> None:
        self._record.warn(self.seconds, text)
