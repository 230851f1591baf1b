"""`ferry send`, `transfers` and `cancel`."""

import argparse
import json
from collections.abc import Callable

from ferryd.daemon import config, control
from ferryd.daemon.errors import FerryError, printable
from ferryd.daemon.units import format_count

from .client import STORE_PATIENCE_SECONDS, list_transfers, running

_ID_HELP = "a file's id, or the part before its dash for all files of that send"


def add_commands(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    send = add_parser("send", help="hand files or folders to the node, for another node's inbox")
    send.add_argument("paths", metavar="PATH", nargs="+")
    send.add_argument("--to", metavar="NAME", required=True, help="the node to send them to")
    send.add_argument(
        "--wait", action="store_true", help="wait for room if need be, and then for the receipts"
    )
    send.set_defaults(run=_send)

    transfers = add_parser("transfers", help="list the files sent from this node, and their states")
    transfers.add_argument("id", metavar="ID", nargs="?", help=f"only this: {_ID_HELP}")
    transfers.set_defaults(run=_transfers)

    cancel = add_parser("cancel", help="withdraw files that have not been delivered")
    cancel.add_argument("id", metavar="ID", help=_ID_HELP)
    cancel.set_defaults(run=_cancel)

    for parser in (send, transfers, cancel):
        config.add_file_option(parser)
    for parser in (send, transfers):
        parser.add_argument("--json", action="store_true", help="print one JSON document")


def _send(arguments: argparse.Namespace) -> int:
    from .send import send

    node = config.load(arguments.config)
    with running(node):
        return send(
            node, arguments.paths, arguments.to, wait=arguments.wait, as_json=arguments.json
        )


def _transfers(arguments: argparse.Namespace) -> None:
    node = config.load(arguments.config)
    with running(node):
        listing = list_transfers(node, arguments.id)
    if arguments.json:
        print(json.dumps(listing, indent=2))
    else:
        from .render import print_transfers

        print_transfers(listing)


def _cancel(arguments: argparse.Namespace) -> None:
    node = config.load(arguments.config)
    with running(node):
        result = control.ask(node.control, "cancel", STORE_PATIENCE_SECONDS, id=arguments.id)
    count, delivered = result["cancelled"], result["states"].get("delivered", 0)
    if delivered and not count:
        raise FerryError(f"too late: {format_count(delivered, 'file')} already delivered")
    said = f"Cancelled {format_count(count, 'file')} for {result['to']}"
    if delivered:
        said += f"; {delivered:,} already delivered"
    print(printable(f"{said}." if count else "That had ended already."))
