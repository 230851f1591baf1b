"""A lab that stays up in the background, to work in."""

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
from .netns import ENDING_SIGNALS, join, mount_own_sysfs
from .processes import STOP_SECONDS
from .tail import Tail

_READY = "ready"
_POLL_SECONDS = 0.05


def exit_on_signals() -> None:
    """Turn the signals that end a lab into an exception, so that it is taken down in order."""

    def leave(number: int, _frame: object) -> None:
        for each in ENDING_SIGNALS:
            signal.signal(each, signal.SIG_IGN)  # a second Ctrl-C must not cut that short
        sys.exit(128 + number)

    for number in ENDING_SIGNALS:
        signal.signal(number, leave)


def up(scenario: Scenario, name: str) -> None:
    """Returns once every daemon runs. Contacts go on until `down`; flows are not started."""
    reading, writing = os.pipe()
    if os.fork() == 0:
        try:
            os.close(reading)
            _supervise(scenario, name, writing)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        news = pipe.read()
    if news != _READY:
        raise FerryError(news or "the lab's process ended before it was ready")


def _supervise(scenario: Scenario, name: str, report_to: int) -> None:
    def narrate(_seconds: float, subject: str, text: str) -> None:
        """Faults and warnings go among the daemons' lines."""
        fields = {"asctime": datetime.now().isoformat(" ", "milliseconds"), "message": text}
        line = LINE_FORMAT.format(node=subject or "lab") % (fields | {"levelname": "WARNING"})
        with (labdir.standing_folder(name) / labdir.LOG).open("a", encoding="utf-8") as log:
            print(line, file=log)

    os.setsid()
    exit_on_signals()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for standard in range(3):  # or a caller that reads our output would wait for ever
        os.dup2(nowhere, standard)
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
    """Returns whether a lab was up."""
    labdir.clear_dead_labs()
    folder = labdir.standing_folder(name)
    if not labdir.is_held(folder):
        if others := labdir.others_than(name):
            print(f"ferry: {others}", file=sys.stderr)
        return False
    manifest = labdir.read_manifest(name)
    with suppress(ProcessLookupError):
        os.kill(manifest.pid, signal.SIGTERM)
    deadline = time.monotonic() + STOP_SECONDS * (len(manifest.namespaces) + 1)
    while labdir.is_held(folder):
        if time.monotonic() > deadline:
            raise FerryError(f"the lab's process, {manifest.pid}, will not end; `kill -9` it")
        time.sleep(_POLL_SECONDS)
    return True


def execute(name: str, node: str, command: Sequence[str]) -> NoReturn:
    """Become a command in a node's namespace, where `ferry` means that node."""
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
        "FERRYD_CONFIG": str(labdir.node_file(labdir.standing_folder(name), node)),
        "PATH": os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)]),
    }
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and that is inherited
    try:
        os.execvpe(command[0], list(command), environment)
    except (OSError, ValueError) as error:
        raise FerryError(
            f"cannot run '{command[0]}': {getattr(error, 'strerror', error)}"
        ) from None


def logs(name: str, nodes: Sequence[str], *, follow: bool) -> Iterator[str]:
    """The lines of those nodes, or of all. Following ends when the lab does."""
    manifest, folder = labdir.read_manifest(name), labdir.standing_folder(name)
    for node in nodes:
        _check_node(node, manifest)
    with closing(Tail(folder / labdir.LOG)) as log:
        while True:
            goes_on = follow and labdir.is_held(folder)
            for line in log.lines():
                logged = LOG_LINE.fullmatch(line)
                if not nodes or (logged and logged["node"] in nodes):
                    yield line
            if not goes_on:
                return
            time.sleep(_POLL_SECONDS)


def _check_node(node: str, manifest: labdir.Manifest) -> None:
    if node not in manifest.namespaces:
        hint = suggestion(node, manifest.namespaces, "its nodes are")
        raise BadInputError(f"the lab has no node '{node}'; {hint}")
