"""The entry point and argument parser of the `ferry` command.

Each subcommand imports its slow dependencies only when it runs, so that `ferry status` starts
quickly and never loads the lab.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ferryd.daemon import VERSION
from ferryd.daemon.common.arguments import Parser, count
from ferryd.daemon.common.errors import option_type, printable, run_command
from ferryd.daemon.common.units import parse_duration
from ferryd.daemon.config import keyfile, node_file
from ferryd.daemon.config.toml_table import between

from . import decode, nodes, retire, route, stick
from .ca import options as ca_options
from .common.client import find, start_hint
from .common.output import add_json_option, print_json
from .files import commands as file_commands
from .lab import commands as lab_commands
from .mail import commands as mail_commands
from .mqtt import command as mqtt_command
from .setup import completion, init, install
from .sync import command as sync_command


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    return run_command("ferry", lambda: arguments.run(arguments) or 0)


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="ferry", description="Set up, watch and try out ferryd.")
    parser.add_argument("--version", action="version", version=f"ferry {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    keygen = commands.add_parser("keygen", help="write a new shared key")
    keygen.add_argument("file", metavar="FILE", type=Path)
    keygen.set_defaults(run=_keygen)

    ca_options.add_commands(commands.add_parser("ca", help="issue and revoke credentials"))
    init.add_options(commands.add_parser("init", help="write a node file"))
    install.add_options(
        commands.add_parser("install", help="set up the systemd service"), make_parser
    )

    status = commands.add_parser("status", help="ask the running node how it is")
    node_file.add_file_option(status)
    add_json_option(status)
    status.set_defaults(run=_status)

    top = commands.add_parser("top", help="watch neighbours, queues, paths and transfers, live")
    node_file.add_file_option(top)
    top.add_argument(
        "-d",
        "--interval",
        metavar="TIME",
        type=option_type(between(parse_duration, "100ms", "1h")),
        default=1.0,
        help="between two screens (default: 1s)",
    )
    top.add_argument(
        "-n", "--count", metavar="N", type=count, help="print so many screens as text, and exit"
    )
    top.set_defaults(run=_top)

    file_commands.add_commands(commands.add_parser)
    sync_command.add_options(
        commands.add_parser("sync", help="keep a folder's copy on another node up to date")
    )
    mail_commands.add_commands(commands.add_parser)
    mqtt_command.add_options(
        commands.add_parser("mqtt", help="bridge MQTT brokers at different sites")
    )
    stick.add_options(commands.add_parser("stick", help="unload and load a USB stick"))
    nodes.add_commands(commands.add_parser)
    retire.add_options(commands.add_parser("retire", help="say that a mobile is gone for good"))
    route.add_options(commands.add_parser("route", help="on a mobile: which route to travel next"))
    completion.add_options(
        commands.add_parser("completion", help="print a completion script"), make_parser
    )
    decode.add_options(commands.add_parser("decode", help="dissect a capture of the traffic"))
    lab_commands.add_commands(commands.add_parser("lab", help="run whole networks on this machine"))
    return parser


def _keygen(arguments: argparse.Namespace) -> None:
    keyfile.write_new_key(arguments.file)
    print(f"Wrote {printable(str(arguments.file))}. Copy it to every node, and keep it secret.")


def _status(arguments: argparse.Namespace) -> None:
    node = find(arguments.config)
    with start_hint(node):
        status = node.client().status()
    if arguments.json:
        print_json(status)
    else:
        from .status.text import print_status

        print_status(status)


def _top(arguments: argparse.Namespace) -> None:
    from .status.top import watch

    node = find(arguments.config)
    with start_hint(node):
        watch(node, arguments.interval, arguments.count)


if __name__ == "__main__":
    sys.exit(main())
