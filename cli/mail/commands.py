"""The options of `ferry post` and `ferry listen`."""

import argparse
import shlex
from collections.abc import Callable

from ferryd.cli.common.client import add_priority_option, add_recipient_options, find, start_hint
from ferryd.cli.common.output import add_json_option
from ferryd.daemon.common.arguments import count
from ferryd.daemon.common.errors import option_type
from ferryd.daemon.common.units import parse_duration
from ferryd.daemon.config import node_file
from ferryd.daemon.config.toml_table import between
from ferryd.protocol.common.names import check_name
from ferryd.protocol.wire.mail import check_filter, check_topic


def add_commands(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    post = add_parser("post", help="send a message, which waits on disk for a listener")
    post.add_argument("text", metavar="TEXT", help="the message; - reads standard input")
    add_recipient_options(post)
    post.add_argument(
        "--topic", required=True, type=option_type(check_topic), help="such as alarms/pump"
    )
    add_priority_option(post)
    add_lifetime_option(post)
    post.add_argument(
        "--lines", action="store_true", help="with -, make a message of each line as it comes"
    )
    post.add_argument(
        "--key", help="a second post with this key sends nothing, so it is safe to repeat"
    )
    post.add_argument(
        "--wait", action="store_true", help="wait for room if need be, and then for the receipts"
    )
    add_json_option(post)
    post.set_defaults(run=_post)

    listen = add_parser("listen", help="take messages, or follow the files that arrive")
    what = listen.add_mutually_exclusive_group(required=True)
    what.add_argument(
        "--topic", type=option_type(check_filter), help="one topic, or all below one: 'alarms/#'"
    )
    what.add_argument(
        "--files", action="store_true", help="follow the inbox and the synced folders instead"
    )
    listen.add_argument(
        "--as",
        dest="name",
        metavar="NAME",
        type=option_type(check_name),
        help="with --files: each name gets every file once (default: default)",
    )
    listen.add_argument("--count", metavar="N", type=count, help="exit after so many")
    listen.add_argument("--drain", action="store_true", help="exit once nothing is waiting")
    listen.add_argument(
        "--exec",
        dest="command",
        metavar="COMMAND",
        type=option_type(_command),
        help="run this for each, with no shell; a message is its input, a file its last word",
    )
    listen.add_argument(
        "--attempts",
        metavar="N",
        type=count,
        help="exit once COMMAND has failed so often in a row (default: 3 with --count or --drain, "
        "and otherwise never)",
    )
    listen.add_argument("--json", action="store_true", help="print a line of JSON for each")
    listen.set_defaults(run=_listen)

    for parser in (post, listen):
        node_file.add_file_option(parser)


def add_lifetime_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lifetime",
        metavar="TIME",
        type=option_type(between(parse_duration, "1s", "36500d")),
        help="drop a message that no listener has taken by then, such as 6h (default: never)",
    )


def _command(text: str) -> list[str]:
    if not (words := shlex.split(text)):
        raise ValueError("must name a program")
    return words


def _post(arguments: argparse.Namespace) -> int:
    from .post import post

    node = find(arguments.config)
    with start_hint(node):
        return post(node, arguments)


def _listen(arguments: argparse.Namespace) -> None:
    from .listen import listen

    node = find(arguments.config)
    with start_hint(node):
        listen(node, arguments)
