"""The options of `ferry send`, `transfers`, `cancel` and `resend`, and the code that runs them."""

import argparse
from collections.abc import Callable

from ferryd.cli.common.client import (
    add_priority_option,
    add_recipient_options,
    ask_daemon,
    find,
    start_hint,
)
from ferryd.cli.common.output import add_json_option, print_json
from ferryd.daemon.common.errors import FerryError, printable
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config import node_file, routing
from ferryd.scheduler.queueing.bidding import MAX_WEIGHT, MIN_WEIGHT

_ID_HELP = "a file's id, or the part before its dash for all files of that send"
"""The help text for the ID argument of `transfers`, `cancel` and `resend`."""


def add_commands(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    send = add_parser("send", help="hand files or folders to the node, for another node's inbox")
    send.add_argument(
        "paths", metavar="PATH", nargs="+", help="a file or a folder; - is standard input"
    )
    add_recipient_options(send)
    send.add_argument("--name", metavar="NAME", help="the name under which standard input arrives")
    add_priority_option(send, default=None)
    send.add_argument(
        "--wait", action="store_true", help="wait for room if need be, and then for the receipts"
    )
    send.add_argument(
        "--resume",
        metavar="ID",
        action="append",
        default=[],
        help="skip the files that this send got in before, unless they have changed",
    )
    send.add_argument(
        "--weight",
        metavar="N",
        type=_weight,
        help="their share of a busy link, against 1 for other sends and flows of their class",
    )
    send.set_defaults(run=_send)

    transfers = add_parser("transfers", help="list what this node has sent, and what has arrived")
    transfers.add_argument(
        "id", metavar="ID", nargs="?", help=f"list the files of this: {_ID_HELP}"
    )
    transfers.add_argument("--files", action="store_true", help="give each file a line")
    transfers.add_argument("--undelivered", action="store_true", help="leave out the delivered")
    transfers.set_defaults(run=_transfers)

    cancel = add_parser("cancel", help="withdraw files or messages that have not been delivered")
    cancel.add_argument("id", metavar="ID", help=_ID_HELP)
    cancel.add_argument(
        "--keep", action="store_true", help="move the node's copies to STATE_DIR/returned"
    )
    cancel.set_defaults(run=_cancel)

    resend = add_parser("resend", help="send undelivered files again now, taking them for lost")
    resend.add_argument("id", metavar="ID", help=_ID_HELP)
    resend.set_defaults(run=_resend)

    for parser in (send, transfers, cancel, resend):
        node_file.add_file_option(parser)
    for parser in (send, transfers, resend):
        add_json_option(parser)


def _weight(text: str) -> float:
    try:
        return routing.weight(float(text))
    except ValueError:
        limits = f"{MIN_WEIGHT:g} to {MAX_WEIGHT:.0f}"
        raise argparse.ArgumentTypeError(f"must be a number from {limits}") from None


def _send(arguments: argparse.Namespace) -> int:
    from .send import send

    node = find(arguments.config)
    with start_hint(node):
        return send(node, arguments)


def _transfers(arguments: argparse.Namespace) -> None:
    from .listing import print_transfers

    node = find(arguments.config)
    with start_hint(node):
        listing = node.client().transfers(arguments.id)
        if not arguments.id:
            listing["outbox"] = node.client().status()["outbox"]
    if not arguments.json:
        by_file = arguments.files or bool(arguments.id)
        print_transfers(listing, by_file=by_file, hides_delivered=arguments.undelivered)
        return
    if arguments.undelivered:
        listing["transfers"] = [t for t in listing["transfers"] if t["state"] != "delivered"]
    print_json(listing)


def _resend(arguments: argparse.Namespace) -> None:
    result = ask_daemon(find(arguments.config), "resend", id=arguments.id)
    states = result["states"]
    if not states.keys() & {"waiting", "underway"}:
        ended = ", ".join(f"{count:,} {state}" for state, count in states.items())
        raise FerryError(f"nothing to resend ({ended}); `ferry send` sends a file anew")
    if arguments.json:
        print_json({key: result[key] for key in ("version", "to", "resent", "bytes_resent")})
    elif result["resent"]:
        what = f"{format_size(result['bytes_resent'])} of {format_count(result['resent'], 'file')}"
        print(printable(f"Sending {what} to {result['to']} again."))
    else:
        print("All of that is still queued here, so there is nothing to send again.")


def _cancel(arguments: argparse.Namespace) -> None:
    node = find(arguments.config)
    with start_hint(node):
        result = node.client().cancel(arguments.id, keep=arguments.keep)
    if "removed" in result:
        print(f"Removed {format_count(result['removed'], 'message')} from the mailbox.")
        return
    if "discarded" in result:
        files = format_count(result["discarded"], "file")
        print(
            f"Discarded what had arrived of {files}. If the sender is alive, it will start again."
        )
        return
    noun = "message" if result.get("is_mail") else "file"
    count, delivered = result["cancelled"], result["states"].get("delivered", 0)
    if not (count or result.get("stopped")):
        if delivered:
            raise FerryError(f"too late: {format_count(delivered, noun)} already delivered")
        print("That had ended already.")
        return
    phrases = [f"Cancelled {format_count(count, noun)} for {result['to']}."]
    if result.get("stopped"):
        phrases.append("The send that was still handing files in is stopped.")
    if delivered:
        phrases.append(f"{delivered:,} had been delivered.")
    if result.get("left"):
        phrases.append("What has left this node may still arrive.")
    if result.get("returned"):
        phrases.append(f"The copies are in {node.state_dir / 'returned' / result['to']}.")
    print(printable(" ".join(phrases)))
