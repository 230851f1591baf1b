"""`ferry decode`: dissects a packet capture of ferryd's traffic, or the files on a stick."""

import argparse
import os
import sys
from importlib.util import find_spec
from io import BufferedReader
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.stick.folder import FOLDER

from .common.output import add_json_option, warn


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        metavar="CAPTURE",
        type=Path,
        help="a pcap or pcapng file, - for standard input, or the folder where a stick is mounted",
    )
    parser.add_argument(
        "--key",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="a shared key or a credential, which opens beacons, greetings, calls and a stick's "
        "files; may be repeated",
    )
    parser.add_argument(
        "--key-log",
        metavar="FILE",
        type=Path,
        action="append",
        default=[],
        help="a node's key log, which opens its welcomes, answers and sessions; may be repeated",
    )
    parser.add_argument(
        "--port",
        metavar="N",
        type=_port,
        action="append",
        default=[],
        help=f"a UDP port of ferryd's beside {DEFAULT_PORT}, where the capture has no beacon or "
        "handshake to show it; may be repeated",
    )
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("-v", "--verbose", action="store_true", help="print every field")
    add_json_option(forms)
    parser.set_defaults(run=_decode)


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 65536):
        raise argparse.ArgumentTypeError("must be a number from 1 to 65535")
    return int(text)


def _decode(arguments: argparse.Namespace) -> None:
    if os.path.lexists(arguments.capture / FOLDER):
        _load_scapy()
        from ferryd.decode import Keys, _stick

        keys = Keys(*arguments.key)
        _stick.report(arguments.capture, keys, as_json=arguments.json, is_verbose=arguments.verbose)
    elif os.path.isdir(arguments.capture):  # noqa: PTH112 (it never raises)
        raise BadInputError(f"{arguments.capture} is a folder, but no stick: it has no {FOLDER}/")
    else:
        _decode_capture(arguments)


def _decode_capture(arguments: argparse.Namespace) -> None:
    name = "standard input" if arguments.capture == Path("-") else str(arguments.capture)
    with _open(arguments.capture) as file:
        _load_scapy()
        from ferryd.decode import Keys
        from ferryd.decode._dissector import Dissector
        from ferryd.decode._report import report
        from ferryd.decode._savefile import Savefile

        dissector = Dissector(Keys(*arguments.key, logs=arguments.key_log), arguments.port)
        capture = Savefile(file, name)
        report(capture, dissector, as_json=arguments.json, is_verbose=arguments.verbose)
    if capture.is_cut:
        warn(f"warning: {name} ends in the middle of a frame; all before it is decoded")


def _open(capture: Path) -> BufferedReader:
    try:
        if capture != Path("-"):
            return capture.open("rb")
        if sys.stdin and not sys.stdin.isatty():
            return open(sys.stdin.fileno(), "rb", closefd=False)
    except OSError as error:
        raise BadInputError(f"cannot read {capture}: {error.strerror}") from None
    raise BadInputError("pipe a capture in, as in `tcpdump -U -w - udp | ferry decode -`")


def _load_scapy() -> None:
    """Import scapy, and stop it from loading the kernel's routes or warning about odd packets."""
    if not find_spec("scapy"):
        raise FerryError("decode needs scapy; run `pip install '.[decode]'` in a clone")
    import logging

    from scapy.config import conf

    conf.route_autoload = conf.route6_autoload = False
    logging.getLogger("scapy").setLevel(logging.CRITICAL)
