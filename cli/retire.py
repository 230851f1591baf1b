"""`ferry retire`: tells the network that a mobile (data mule) is gone for good."""

import argparse

from ferryd.daemon.common.errors import printable
from ferryd.daemon.config import node_file

from .common.client import ask_daemon, find
from .common.output import add_json_option, print_json


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("mobile", metavar="MOBILE", help="its name, as `ferry status` lists it")
    node_file.add_file_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    result = ask_daemon(find(arguments.config), "retire", mobile=arguments.mobile)
    if arguments.json:
        print_json(result)
        return
    print(
        f"Retired {printable(result['retired'])}. Other nodes learn of it as news reaches them, "
        "and send again what it had aboard once another route leads there. You need not run "
        "`ferry resend`. If it comes back, it is used again."
    )
