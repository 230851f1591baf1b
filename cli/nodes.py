"""`ferry nodes` and `ferry hosts`: what this node knows of the others."""

import argparse
import re
from collections.abc import Callable

from ferryd.client import NodeInfo
from ferryd.daemon.common.units import format_duration, format_size
from ferryd.daemon.config import node_file

from .common.client import find, start_hint
from .common.output import add_json_option, print_json, warn
from .common.rows import format_time, print_rows, reach

_HOST_NAME = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_][a-z0-9_-]{0,62})*", re.IGNORECASE)
"""What /etc/hosts takes for a name."""


def add_commands(add_parser: Callable[..., argparse.ArgumentParser]) -> None:
    nodes = add_parser("nodes", help="when each node was last heard from, and how it is")
    nodes.set_defaults(run=_nodes)
    hosts = add_parser("hosts", help="print the nodes' addresses as lines for /etc/hosts")
    hosts.add_argument(
        "--domain", metavar="NAME", type=_domain, help="also give each name in this domain"
    )
    hosts.set_defaults(run=_hosts)
    add_json_option(nodes)
    for parser in (nodes, hosts):
        node_file.add_file_option(parser)


def _domain(text: str) -> str:
    if not _HOST_NAME.fullmatch(text := text.strip(".")):
        raise argparse.ArgumentTypeError("must be a domain, such as ferry.internal")
    return text


def _nodes(arguments: argparse.Namespace) -> None:
    node = find(arguments.config)
    with start_hint(node):
        nodes = node.client().nodes()
    if arguments.json:
        print_json({"version": 1, "nodes": [each.json for each in nodes]})
        return
    headings = ("Node", "Role", "Reach", "Last heard", "Its clock then", "Disk free", "Waiting")
    print_rows((*headings, "Release", "Problems"), list(map(_row, nodes)))


def _row(node: NodeInfo) -> tuple[str, ...]:
    is_here = node.json["way"] == "here"
    return (
        node.name,
        node.role,
        reach(node.json),
        "now" if is_here or node.last_heard < 1 else f"{format_duration(node.last_heard)} ago",
        format_time(node.reported_at),
        *(
            "?" if size is None else format_size(size)
            for size in (node.disk_free, node.waiting_bytes)
        ),
        node.release or "?",
        "?" if node.problems is None else ", ".join(node.problems) or "none",
    )


def _hosts(arguments: argparse.Namespace) -> None:
    node = find(arguments.config)
    with start_hint(node):
        known = node.client().status()["directory"]
    hosts = [each for each in known if each["addresses"] and not each.get("retired")]
    if not hosts:
        warn("no node that this one has heard of has an 'address'")
    for each in hosts:
        if not (name := _host_name(each["name"])):
            warn(f"warning: {each['name']} is left out, since it cannot be a host's name")
            continue
        names = f"{name}.{arguments.domain} {name}" if arguments.domain else name
        for address in each["addresses"]:
            print(f"{address}\t{names}")


def _host_name(name: str) -> str | None:
    """A name that is not ASCII takes its IDNA form, as in DNS."""
    try:
        name = name.encode("idna").decode()
    except UnicodeError:
        return None
    is_usable = _HOST_NAME.fullmatch(name) and name.lower().partition(".")[0] != "localhost"
    return name if is_usable else None
