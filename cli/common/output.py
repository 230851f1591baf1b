"""Warnings on standard error, and the `--json` option and its output."""

import argparse
import json
import sys
from contextlib import suppress

from ferryd.daemon.common.errors import printable


def warn(text: str) -> None:
    with suppress(OSError):  # a log on a full disk must not end a command that can still work
        print(f"ferry: {printable(text)}", file=sys.stderr)


def add_json_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))
