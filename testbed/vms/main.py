"""The command line of vagrant/testbed: `send` for users, and `plan` for the Vagrantfile."""

import argparse
import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from tempfile import TemporaryFile

from ferryd.daemon.common.errors import BadInputError, option_type, printable, run_command
from ferryd.daemon.common.units import parse_duration
from ferryd.daemon.config.toml_table import between, suggestion
from ferryd.testbed.scenario.model import FlowKind, Scenario
from ferryd.testbed.scenario.read import built_in, load

from . import layout
from .file_transfer import send_and_verify
from .machine import connect_to_guests

DEFAULT_SCENARIO = "demo"
"""The built-in scenario that is used unless $FERRY_SCENARIO names another."""
DEFAULT_FILE_BYTES = 1_000_000
"""Size of the random file if the scenario has no flow of files. It spans many 16 KiB chunks, yet is
quick to send between emulated guests."""
_BLOCK_BYTES = 1 << 20
"""Random bytes written at a time, so that a large file is never held in memory."""


def main(project: Path, argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. `project` is the Vagrantfile's folder."""
    arguments = _parser().parse_args(argv)
    return run_command("testbed", lambda: arguments.run(project, arguments) or 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="testbed",
        description="The scenario that $FERRY_SCENARIO names, in Vagrant's machines: a built-in "
        f"one, or a file, from the folder of the Vagrantfile (default: {DEFAULT_SCENARIO}).",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    send = commands.add_parser(
        "send",
        help="send a file across, and check it",
        description="Start the contacts afresh, send a file, and check its receipt and digest. "
        "The defaults come from the scenario's first flow of files, or else its first flow.",
    )
    send.add_argument("file", metavar="FILE", type=Path, nargs="?", help="default: random bytes")
    send.add_argument("--from", metavar="NODE", dest="sender")
    send.add_argument("--to", metavar="NODE", dest="recipient")
    send.add_argument(
        "--timeout",
        metavar="TIME",
        type=option_type(between(parse_duration, "1s", "7 days")),
        default="10min",
        help="default: %(default)s",
    )
    send.set_defaults(run=_send)

    plan = commands.add_parser("plan", help="for the Vagrantfile: print the machines as JSON")
    plan.add_argument("kit", metavar="DIR", type=Path, help="write the guests' files here")
    plan.set_defaults(run=_plan)
    return parser


def _scenario(project: Path) -> Scenario:
    name = os.environ.get("FERRY_SCENARIO") or DEFAULT_SCENARIO
    scenario = load(name if name in built_in() else str(project / name))
    layout.check(scenario)
    return scenario


def _plan(project: Path, arguments: argparse.Namespace) -> None:
    scenario = _scenario(project)
    for warning in scenario.warnings:
        print(f"testbed: warning: {printable(warning)}", file=sys.stderr)
    layout.write_kit(scenario, project.parent, arguments.kit)
    print(json.dumps(layout.machines(scenario), indent=2))


def _send(project: Path, arguments: argparse.Namespace) -> None:
    scenario = _scenario(project)
    flow = min(scenario.flows, key=lambda each: each.kind is not FlowKind.FILE, default=None)
    sender = _node(scenario, "--from", arguments.sender or (flow.source.name if flow else ""))
    recipient = _node(
        scenario, "--to", arguments.recipient or (flow.destination.name if flow else "")
    )
    if sender == recipient:
        raise BadInputError(f"{sender} would send to itself; give both --from and --to")
    size = flow.size if flow and flow.kind is FlowKind.FILE else DEFAULT_FILE_BYTES
    name = arguments.file.name if arguments.file else "random"
    scheduled = [node.name for node in layout.nodes_with_schedules(scenario)]
    with (
        _opened(arguments.file) if arguments.file else _random(size) as file,
        connect_to_guests(
            project, list(dict.fromkeys([sender, recipient, *scheduled]))
        ) as machines,
    ):
        playing = [machines[each] for each in scheduled]
        send_and_verify(
            file, name, machines[sender], machines[recipient], playing, arguments.timeout
        )


def _node(scenario: Scenario, option: str, name: str) -> str:
    names = [node.name for node in scenario.nodes]
    if not name:
        raise BadInputError(f"scenario {scenario.name} has no flow to go by; give {option} NODE")
    if name not in names:
        hint = suggestion(name, names, "its nodes are")
        raise BadInputError(f"{option}: scenario {scenario.name} has no node '{name}'; {hint}")
    return name


def _opened(path: Path) -> FileIO:
    try:
        if path.exists() and not path.is_file():
            raise BadInputError(f"{path} is not an ordinary file")
        return path.open("rb", buffering=0)
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror}") from None


@contextmanager
def _random(size: int) -> Iterator[FileIO]:
    with TemporaryFile(buffering=0) as file:
        for done in range(0, size, _BLOCK_BYTES):
            file.write(os.urandom(min(size - done, _BLOCK_BYTES)))
        file.seek(0)
        yield file
