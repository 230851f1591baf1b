"""The flags of `ferry init` that make [[link]] tables: for network interfaces and serial ports."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ferryd.daemon.common.errors import BadInputError
from ferryd.protocol.common.settings import Framing, SerialSettings

DEFAULT_BAUD = 9600
"""The `baud` that is written if none is given: the factory setting of most serial radios."""
SANDBOXED_PORTS = ("ttyUSB", "ttyACM", "ttyS", "ttyAMA", "rfcomm")
"""The kinds of serial port that the systemd units allow, by their names in /proc/devices."""
_STABLE_NAMES = Path("/dev/serial/by-id")
"""The folder in which udev gives each USB port a name that survives replugging."""

COMMENTS = {
    "serial": "it may be plugged in later",
    "baud": "the port's speed, as set in the modem",
    "framing": "stream: a cable or transparent radio; kiss: a TNC or LoRa",
    "rate": "of the air; without it, the port's or what is measured",
    "duty_cycle": "the most of any hour for which it may transmit",
    "mtu": "the largest frame that the modem takes",
    "preamble": "the airtime that the modem adds to each frame",
    "duplex": "full only if both ends can send at once",
}
"""The comment that is written beside each key of a [[link]], in the order of the keys."""


class _InOrder(argparse.Action):
    """Adds a flag to `link_flags`, which keeps the order of all the flags of links."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        namespace.link_flags = [*namespace.link_flags, (self.dest, values)]


def add_options(parser: argparse.ArgumentParser) -> None:
    def add(*flags: str, text: str, **options: Any) -> None:
        parser.add_argument(*flags, action=_InOrder, help=text, **options)

    parser.set_defaults(link_flags=[])
    add(
        "--link",
        "--interface",
        metavar="INTERFACE",
        text="an interface to find neighbours on; may be repeated",
    )
    add(
        "--serial",
        metavar="PATH",
        text="a serial port, such as /dev/ttyUSB0; may be repeated, each with the next seven "
        "flags after it",
    )
    add("--baud", metavar="N", type=int, text=f"the port's speed (default: {DEFAULT_BAUD})")
    add(
        "--framing",
        type=str.lower,
        choices=list(map(str, Framing)),
        text="kiss for a TNC or a LoRa modem (default: stream)",
    )
    add("--rate", metavar="RATE", text="the air's rate, such as 1200bit; also after --link")
    add("--duty-cycle", metavar="SHARE", text="its legal share of any hour, such as 1%%")
    add("--mtu", metavar="BYTES", type=int, text="the largest frame that the modem takes")
    add("--preamble", metavar="DURATION", text="the airtime that the modem adds to each frame")
    add(
        "--duplex",
        type=str.lower,
        choices=["half", "full"],
        text="full if both ends can send at once (default: half)",
    )


def tables(flags: Sequence[tuple[str, Any]]) -> list[dict[str, Any]]:
    """Return the keys of each [[link]]. A flag belongs to the --link or --serial before it. If
    there is only one link, the order does not matter."""
    links: list[dict[str, Any]] = []
    leading: dict[str, Any] = {}
    for flag, value in flags:
        if flag == "link":
            links.append({"interface": value})
        elif flag == "serial":
            links.append({"serial": value and str(Path(value).absolute()), "baud": DEFAULT_BAUD})
        else:
            (links[-1] if links else leading)[flag] = value
    if leading and len(links) != 1:
        flag = next(iter(leading)).replace("_", "-")
        raise BadInputError(f"nothing is written: put --{flag} after the --serial that it is for")
    if leading:
        links[0] |= leading
    return [{k: link[k] for k in ("interface", *COMMENTS) if k in link} for link in links]


def port_warnings(port: SerialSettings, *, is_for_service: bool) -> Iterator[str]:
    """Yield warnings about a serial port that is probably wrong on this machine."""
    target = os.path.realpath(port.device)
    stable = {str(path): os.path.realpath(path) for path in sorted(_STABLE_NAMES.glob("*"))}
    if not os.path.lexists(target):
        others = f", only: {', '.join(stable)}" if stable else ""
        yield f"there is no {port.device} at present{others}"
        return
    if name := next((name for name, each in stable.items() if each == port.device), None):
        yield f"{port.device} may get another number when it is replugged; {name} will not"
    if is_for_service and not re.fullmatch(rf"/dev/({'|'.join(SANDBOXED_PORTS)})\d+", target):
        yield (
            f"the service's sandbox bars {target}; add DeviceAllow={target} under [Service] with "
            "`systemctl edit`"
        )
