"""The options of `ferry mqtt`."""

import argparse
from pathlib import Path
from urllib.parse import urlsplit

from ferryd.cli.common.client import add_priority_option, find, start_hint
from ferryd.cli.mail.commands import add_lifetime_option
from ferryd.daemon.common.errors import BadInputError, FerryError, option_type
from ferryd.daemon.config import node_file
from ferryd.protocol.common.names import check_name


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--broker",
        metavar="HOST[:PORT]",
        type=option_type(_broker),
        default=("localhost", None),
        help="this site's broker (default: localhost, on port 1883, or 8883 with TLS)",
    )
    topics = option_type(_topic_filter)
    add(
        "--topic",
        metavar="FILTER",
        type=topics,
        action="append",
        default=[],
        help="send what is published here on these topics, such as 'sensors/#'; may be repeated",
    )
    add("--to", metavar="NAME", action="append", default=[], help="to this node; may be repeated")
    add(
        "--accept",
        metavar="FILTER",
        type=topics,
        action="append",
        help="publish only these of the topics that other sites send (default: all)",
    )
    add("--prefix-sender", action="store_true", help="publish TOPIC from the node hut as hut/TOPIC")
    add(
        "--channel",
        metavar="NAME",
        type=option_type(check_name),
        default="default",
        help="only bridges on the same channel hear each other; a node runs one on each",
    )
    add_priority_option(parser)
    add_lifetime_option(parser)
    add("--username", metavar="NAME", help="for the broker")
    add("--password-file", metavar="FILE", type=Path, help="whose first line is the password")
    add("--tls", action="store_true", help="use TLS, and trust the system's authorities")
    add("--cafile", metavar="FILE", type=Path, help="use TLS, and trust this authority")
    node_file.add_file_option(parser)
    parser.set_defaults(run=_run)


def _broker(text: str) -> tuple[str, int | None]:
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.netloc == text and parts.port != 0 and "@" not in text:
            return parts.hostname.encode("idna").decode(), parts.port
    except ValueError:
        pass
    raise ValueError("must be a host and perhaps a port, such as localhost:1883 or [::1]:1883")


def _topic_filter(text: str) -> str:
    *levels, last = text.split("/")
    wildcards = [each for each in (*levels, last) if "+" in each or "#" in each]
    is_valid = text and text.isprintable() and "#" not in levels and set(wildcards) <= {"+", "#"}
    if not is_valid or text.startswith("$share/"):
        raise ValueError("must be an MQTT topic filter, such as 'sensors/+/wind' or 'sensors/#'")
    return text


def _run(arguments: argparse.Namespace) -> None:
    if bool(arguments.topic) != bool(arguments.to):
        raise BadInputError("--topic and --to go together: what to send, and to which node")
    if arguments.password_file and not arguments.username:
        raise BadInputError("--password-file needs --username")
    try:
        from .bridge import bridge
    except ModuleNotFoundError as error:
        if not (error.name or "").startswith("paho"):
            raise
        raise FerryError("`ferry mqtt` needs paho-mqtt: pip install 'ferryd[mqtt]'") from None
    node = find(arguments.config)
    with start_hint(node):
        bridge(node, arguments)
