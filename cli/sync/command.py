"""The options of `ferry sync`."""

import argparse
from functools import partial

from ferryd.cli.common.client import add_priority_option, add_recipient_options, find, start_hint
from ferryd.cli.common.output import add_json_option
from ferryd.daemon.common.errors import option_type
from ferryd.daemon.common.units import parse_duration
from ferryd.daemon.config import node_file
from ferryd.daemon.config.toml_table import between


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="FOLDER", help="it appears as STATE_DIR/synced/SENDER/FOLDER there")
    add_recipient_options(parser)
    add("--name", help="what the copy is called (default: the folder's own name)")
    when = parser.add_mutually_exclusive_group()
    when.add_argument("--watch", action="store_true", help="keep running, and send each change")
    when.add_argument(
        "-n", "--dry-run", action="store_true", help="list what would be sent, and send nothing"
    )
    add(
        "--wait", action="store_true", help="wait for room, and until the copy is known to be equal"
    )
    add(
        "--every",
        metavar="TIME",
        type=option_type(between(parse_duration, "100ms", "30d")),
        help="with --watch: the shortest time between two looks at the folder (default: 2s)",
    )
    for name, what, text in (
        ("exclude", "PATTERN", "leave out what matches, as rsync does; the first match decides"),
        ("include", "PATTERN", "do not leave out what matches"),
        ("exclude-from", "FILE", "read patterns from a file, one on each line"),
    ):
        tagged = partial(_tagged, name)  # the order of all three matters, so they share a list
        add(f"--{name}", metavar=what, dest="rules", action="append", type=tagged, help=text)
    add("--delete", action="store_true", help="move what the folder lacks from the copy to kept/")
    add("-E", "--executability", action="store_true", help="pass executable bits on")
    add("-v", "--verbose", action="store_true", help="list each change")
    add_priority_option(parser)
    node_file.add_file_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=_run)


def _tagged(option: str, value: str) -> tuple[str, str]:
    return option, value


def _run(arguments: argparse.Namespace) -> int:
    from .run import sync

    node = find(arguments.config)
    with start_hint(node):
        return sync(node, arguments)
