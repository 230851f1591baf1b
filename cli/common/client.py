"""Finds a node's daemon from its node file (configuration), for commands that talk to it."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ferryd.client import Client
from ferryd.client._connection import Connection
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import node_file
from ferryd.daemon.control_client import Document, NotRunningError, ask
from ferryd.protocol.common.names import node_id
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .output import warn


class Daemon(NamedTuple):
    """What the commands need to know about the node that they talk to."""

    file: Path  # the node file
    control: Path  # the control socket
    name: str
    state_dir: Path
    chooses_routes: bool  # the node is a mobile (data mule) whose node file lists vehicle routes

    def client(self) -> Client:
        return Client(control=self.control, notify=warn)

    def connection(self) -> Connection:
        """For what the public client does not offer."""
        return Connection(self.control, warn)


def find(file: Path) -> Daemon:
    """Describe the daemon that a node file configures.

    If the file has an error but its daemon still runs with the old settings, warn and get the
    description from the running daemon, so that a bad edit does not lock the operator out.
    """
    try:
        node = node_file.load(file)
    except BadInputError as file_error:
        with suppress(FerryError):
            status = ask(control := node_file.control_despite_mistakes(file), "status")
            if status.get("file") == str(file.resolve()):
                warn(f"warning: the node runs with its old settings; {file_error}")
                has_routes = "route" in (status["mobility"] or {})
                return Daemon(file, control, status["name"], Path(status["state_dir"]), has_routes)
        raise
    settings = node.settings
    return Daemon(file, node.control, settings.name, node.state_dir, bool(settings.itinerary))


@contextmanager
def start_hint(node: Daemon) -> Iterator[None]:
    """Turn a NotRunningError into an error that also says how to start the daemon."""
    try:
        yield
    except NotRunningError as error:
        advice = f"start it with `ferryd -c {node.file}`"
        if (
            str(node.file) == node_file.DEFAULT_FILE
            and Path("/etc/systemd/system/ferryd.service").exists()
        ):
            advice = "start it with `systemctl start ferryd`; `journalctl -u ferryd` has its log"
        raise FerryError(f"{error}; {advice}") from None


def ask_daemon(node: Daemon, command: str, **arguments: object) -> Document:
    with start_hint(node):
        return node.connection().ask(command, **arguments)


def add_recipient_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group(required=True)
    group.add_argument(
        "--to", metavar="NAME", action="append", help="the recipient; repeat it for several"
    )
    group.add_argument(
        "--all", action="store_true", help="to every other node that is known here, mobiles too"
    )


def recipients(node: Daemon, arguments: argparse.Namespace) -> list[str]:
    """The nodes that `--to` or `--all` names, each once."""
    if not arguments.all:
        names = [node_file.check_recipient(to, node.name) for to in arguments.to]
        return [
            name for n, name in enumerate(names) if node_id(name) not in map(node_id, names[:n])
        ]
    known = node.client().status()["directory"]
    others = (each for each in known if each["way"] != "here" and not each.get("retired"))
    if not (names := [each["name"] for each in others if each.get("keeps_files", True)]):
        raise FerryError("no other node has been heard of yet; name the recipients with --to")
    return names


def add_priority_option(parser: argparse.ArgumentParser, default: str | None = "normal") -> None:
    parser.add_argument(
        "--priority",
        type=str.lower,
        choices=list(map(str, CargoClass)),
        default=default,
        help="the class; a higher one goes first everywhere (default: normal)",
    )
