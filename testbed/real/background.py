"""A lab that stays up in the background: `ferry lab up`, `down`, `exec` and `logs`."""

import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from typing import NoReturn

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config.toml_table import suggestion
from ferryd.daemon.telemetry.log import LINE_FORMAT, LOG_LINE
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import Scenario

from . import labdir
from .lab import running
from .netns import SHUTDOWN_SIGNALS, join, mount_own_sysfs
from .processes import STOP_TIMEOUT_SECONDS
from .tail import Tail

_READY = "ready"
"""What the lab's process sends to its parent, `up()`, once every daemon runs. Any other text is an
error message."""
_POLL_SECONDS = 0.05
"""Interval between checks for new log lines or the lab's end: too short for a user to notice."""


def exit_on_signals() -> None:
    """Turn SIGINT, SIGTERM and SIGHUP into SystemExit, so that the lab shuts down cleanly."""

    def on_signal(number: int, _frame: object) -> None:
        for each in SHUTDOWN_SIGNALS:
            signal.signal(each, signal.SIG_IGN)  # a second Ctrl-C must not abort the clean-up
        sys.exit(128 + number)

    for number in SHUTDOWN_SIGNALS:
        signal.signal(number, on_signal)


def up(scenario: Scenario, name: str) -> None:
    """Fork the lab's process, and return once every daemon runs.

    The lab applies the scenario's contacts (link up and down times) and faults until it is taken
    down. It does not start the scenario's flows.
    """
    reading, writing = os.pipe()
    if os.fork() == 0:
        try:
            os.close(reading)
            _supervise(scenario, name, writing)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        outcome = pipe.read()
    if outcome != _READY:
        raise FerryError(outcome or "the lab's process ended before it was ready")


def _supervise(scenario: Scenario, name: str, report_to: int) -> None:
    """Run the lab until a signal ends it. Writes `_READY` or an error to the pipe `report_to`."""

    def narrate(_seconds: float, subject: str, text: str) -> None:
        """Append a fault or a warning to the log that the daemons write."""
        fields = {"asctime": datetime.now().isoformat(" ", "milliseconds"), "message": text}
        line = LINE_FORMAT.format(node=subject or "lab") % (fields | {"levelname": "WARNING"})
        with (labdir.named_folder(name) / labdir.LOG).open("a", encoding="utf-8") as log:
            print(line, file=log)

    os.setsid()
    exit_on_signals()
    devnull = os.open(os.devnull, os.O_RDWR)
    # Let go of stdin, stdout and stderr, or a caller that reads our output would wait for ever.
    for descriptor in range(3):
        os.dup2(devnull, descriptor)
    with os.fdopen(report_to, "w") as pipe:
        try:
            with running(Record(scenario, "netns", narrate), name) as lab:
                namespaces = {node.name: ns.descriptor for node, ns in lab.namespaces.items()}
                inodes = [namespace.inode for namespace in lab.namespaces.values()]
                labdir.Manifest(os.getpid(), namespaces, inodes).write(lab.folder)
                pipe.write(_READY)
                pipe.close()
                lab.start_clock()
                while True:
                    lab.tick()
        except Exception as error:
            pipe.write(str(error))


def down(name: str) -> bool:
    """End the lab and wait for its process to exit. Returns whether a lab was up."""
    labdir.clear_dead_labs()
    folder = labdir.named_folder(name)
    if not labdir.is_locked(folder):
        if others := labdir.hint_at_other_labs(name):
            print(f"ferry: {others}", file=sys.stderr)
        return False
    manifest = labdir.read_manifest(name)
    with suppress(ProcessLookupError):
        os.kill(manifest.pid, signal.SIGTERM)
    deadline = time.monotonic() + STOP_TIMEOUT_SECONDS * (len(manifest.namespaces) + 1)
    while labdir.is_locked(folder):
        if time.monotonic() > deadline:
            raise FerryError(f"the lab's process, {manifest.pid}, will not end; `kill -9` it")
        time.sleep(_POLL_SECONDS)
    return True


def execute(name: str, node: str, command: Sequence[str]) -> NoReturn:
    """Replace this process with a command in a node's namespace. $FERRYD_CONFIG is set so that
    `ferry` commands talk to that node's daemon."""
    manifest = labdir.read_manifest(name)
    _check_node(node, manifest)
    try:
        join(manifest.pid, manifest.namespaces[node])
    except OSError as error:
        raise FerryError(
            f"cannot enter {node} ({error.strerror}); run as the user who started the lab"
        ) from None
    mount_own_sysfs()
    environment = os.environ | {
        "FERRYD_CONFIG": str(labdir.node_file(labdir.named_folder(name), node)),
        "PATH": os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)]),
    }
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # or the command inherits Python's SIG_IGN
    try:
        os.execvpe(command[0], list(command), environment)
    except (OSError, ValueError) as error:
        raise FerryError(
            f"cannot run '{command[0]}': {getattr(error, 'strerror', error)}"
        ) from None


def logs(name: str, nodes: Sequence[str], *, follow: bool) -> Iterator[str]:
    """Yield the log lines of `nodes`, or of all nodes if none is given. With `follow`, keep
    yielding new lines until the lab ends."""
    manifest, folder = labdir.read_manifest(name), labdir.named_folder(name)
    for node in nodes:
        _check_node(node, manifest)
    with closing(Tail(folder / labdir.LOG)) as log:
        while True:
            keep_following = follow and labdir.is_locked(folder)
            for line in log.lines():
                logged = LOG_LINE.fullmatch(line)
                if not nodes or (logged and logged["node"] in nodes):
                    yield line
            if not keep_following:
                return
            time.sleep(_POLL_SECONDS)


def _check_node(node: str, manifest: labdir.Manifest) -> None:
    if node not in manifest.namespaces:
        hint = suggestion(node, manifest.namespaces, "its nodes are")
        raise BadInputError(f"the lab has no node '{node}'; {hint}")
