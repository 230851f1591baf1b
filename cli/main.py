"""The `ferry` command.

Each subcommand imports what it needs when it runs, so that `ferry status` never pays for the lab.
"""

import argparse
import json
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from ferryd.daemon import config, control, keyfile
from ferryd.daemon.errors import printable, run_command

from . import files, lab, route
from .client import running


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    return run_command("ferry", lambda: arguments.run(arguments) or 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ferry", description="Set up, watch and try out ferryd.")
    parser.add_argument("--version", action="version", version=f"ferry {version('ferryd')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    keygen = commands.add_parser("keygen", help="write a new network key")
    keygen.add_argument("file", metavar="FILE", type=Path)
    keygen.set_defaults(run=_keygen)

    status = commands.add_parser("status", help="ask the running node how it is")
    config.add_file_option(status)
    status.add_argument("--json", action="store_true", help="print one JSON document")
    status.set_defaults(run=_status)

    files.add_commands(commands.add_parser)
    route.add_options(commands.add_parser("route", help="on a mobile: which route to travel next"))
    lab.add_commands(commands.add_parser("lab", help="run whole networks on this machine"))
    return parser


def _keygen(arguments: argparse.Namespace) -> None:
    keyfile.write_new_key(arguments.file)
    print(f"Wrote {printable(str(arguments.file))}. Copy it to every node, and keep it secret.")


def _status(arguments: argparse.Namespace) -> None:
    node = config.load(arguments.config)
    with running(node):
        status = control.ask(node.control, "status")
    if arguments.json:
        print(json.dumps(status, indent=2))
    else:
        from .render import print_status

        print_status(status)


if __name__ == "__main__":
    sys.exit(main())
