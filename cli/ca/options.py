"""The arguments of `ferry ca`."""

import argparse
import base64
from collections.abc import Callable
from ipaddress import ip_interface, ip_network
from pathlib import Path

from ferryd.cli.common.output import add_json_option
from ferryd.daemon.common.errors import option_type
from ferryd.daemon.config import node_file
from ferryd.protocol.common.settings import Subnet, is_routable
from ferryd.protocol.security.keys import PublicKeys
from ferryd.protocol.wire.codec import Reader, RejectedError

from . import commands


def add_commands(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        name: str, run: Callable[[argparse.Namespace], None], text: str
    ) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=text)
        command.set_defaults(run=run)
        return command

    init = add("init", commands.init, "make a network's authority")
    issue = add(
        "issue", commands.issue, "write a node's credential; it voids an earlier one of that name"
    )
    revoke = add("revoke", commands.revoke, "shut a node out, as the word reaches each other node")
    for command in (init, issue, revoke):
        command.add_argument("folder", metavar="DIR", type=Path, help="the authority's folder")
    for command in (issue, revoke):
        command.add_argument(
            "name", metavar="NAME", type=option_type(node_file.name), help="the node's name"
        )
    issue.add_argument(
        "--address",
        "--subnet",
        metavar="CIDR",
        type=option_type(network),
        action="append",
        default=[],
        help="the node's address, as 10.77.0.2/16, or a subnet behind it, as 192.168.10.0/24; may "
        "be repeated",
    )
    issue.add_argument(
        "--public-key",
        metavar="KEY",
        type=option_type(_public_keys),
        help="certify this key, from `ferry ca request`, and make none",
    )
    issue.add_argument(
        "--out", metavar="FILE", type=Path, required=True, help="the file to write; - prints it"
    )
    where = revoke.add_mutually_exclusive_group()
    node_file.add_file_option(where)
    where.add_argument(
        "--out", metavar="FILE", type=Path, help="write a file for `ferry ca tell`, and ask no node"
    )

    request = add(
        "request", commands.request, "on a node: make its own secret, and print its public key"
    )
    request.add_argument("file", metavar="FILE", type=Path, help="the credential to begin")
    tell = add("tell", commands.tell, "hand certificates and revocations to the running node")
    listing = add("list", commands.list_records, "list certificates and revocations")
    for command in (tell, listing):
        command.add_argument(
            "source", metavar="SOURCE", type=Path, help="the authority's folder, or a file from it"
        )
    node_file.add_file_option(tell)
    add_json_option(listing)


def network(text: str) -> Subnet:
    """A host's address stands for itself alone, whatever its prefix."""
    try:
        address = ip_interface(text.strip())
    except ValueError:
        raise ValueError(
            "must be an address, as 10.77.0.2/16, or a subnet, as 192.168.10.0/24"
        ) from None
    is_subnet = address.ip == address.network.network_address and address.network.num_addresses > 2
    found = address.network if is_subnet else ip_network(address.ip.packed)
    if not is_routable(found):
        raise ValueError("must be unicast, and cover no loopback or link-local address")
    return found


def _public_keys(text: str) -> PublicKeys:
    try:
        keys = PublicKeys.read(
            reader := Reader(base64.b64decode("".join(text.split()), validate=True))
        )
        if not reader:
            return keys
    except (ValueError, RejectedError):
        pass
    raise ValueError("must be the 128 characters that `ferry ca request` prints")
