"""Reads the node file's [[link]] tables: network interfaces and serial ports."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from ferryd.daemon.common.units import parse_duration, parse_rate, parse_share, parse_size
from ferryd.protocol.common.settings import (
    MAX_FRAME_BYTES,
    MIN_FRAME_BYTES,
    Framing,
    SerialSettings,
    Settings,
)
from ferryd.protocol.wire.codec import MIN_LINK_MTU
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .routing import read_carries
from .toml_table import Table, between, interface_name, one_of, text, whole_number

MAX_INTERFACES = 32
"""The most [[link]] tables in a file. Each has its own discovery beacons and neighbour tables, so
the limit bounds their total cost."""
MIN_BAUD = 50
"""The slowest speed of a serial port, in bits a second: the lowest that termios names."""
MAX_BAUD = 12_000_000
"""The fastest speed of a serial port, in bits a second: that of the fastest USB adapters."""
MAX_PATH_BYTES = 255
"""The longest path of a serial port, in bytes. It names the link in status and in the log, and
udev's longest names are about half as long."""

SERIAL_KEYS = ("baud", "framing", "duty_cycle", "preamble", "duplex")
"""The keys that a [[link]] takes only beside `serial`."""
LINK_KEYS = ("interface", "serial", "mtu", "rate", "carries", *SERIAL_KEYS)
"""The keys allowed in a [[link]]."""

baud = whole_number(MIN_BAUD, MAX_BAUD)
framing = one_of({str(each): each for each in Framing})
rate = between(parse_rate, "10bit", "100Gbit")
duty_cycle = between(parse_share, "0.01%", "100%")
preamble = between(parse_duration, "0s", "10s")
is_full_duplex = one_of({"half": False, "full": True})


@dataclass(frozen=True, slots=True)
class LinkConfig:
    """One [[link]] that names a network interface, on which to look for neighbours."""

    interface: str
    mtu: int | None = None  # None: use the interface's MTU
    carries: CargoClass = CargoClass.BULK  # the lowest class of cargo that may use it


def read_links(
    top: Table, folder: Path, settings: Settings
) -> tuple[tuple[LinkConfig, ...], Settings]:
    """Return the network interfaces, and `settings` with the serial links and with every link's
    `carries` and `rate`. A relative path of a port starts at `folder`."""
    interfaces, ports = [], []
    carries: dict[str, CargoClass] = {}
    rates: dict[str, float] = {}
    for table in top.tables("link", LINK_KEYS, MAX_INTERFACES):
        if (key := "serial" if "serial" in table else "interface") == "serial":
            table.forbid(["interface"], "is given beside 'serial', but each needs its own [[link]]")
            name = table.require(key, lambda value: _port_path(folder, value), "")
            ports.append(read_serial(table, name))
        else:
            interfaces.append(_read_interface(table))
            name = interfaces[-1].interface
        if name in carries:
            raise table.error(key, f"names {name} a second time; remove one")
        carries[name] = read_carries(table)
        if given := table.get("rate", rate, None):
            rates[name] = given
    return tuple(interfaces), replace(
        settings,
        serial_links=tuple(ports),
        carries=tuple(each for each in carries.items() if each[1] is not CargoClass.BULK),
        rates=tuple(rates.items()),
    )


def read_serial(table: Table, device: str) -> SerialSettings:
    """Read the keys that describe a serial port and its modem."""
    return SerialSettings(
        device,
        baud=table.require("baud", baud, "9600"),
        framing=table.get("framing", framing, Framing.STREAM),
        frame_bytes=table.get("mtu", frame_bytes, None),
        duty_cycle=table.get("duty_cycle", _written_duty_cycle, 1.0),
        preamble_seconds=table.get("preamble", preamble, 0.0),
        is_full_duplex=table.get("duplex", is_full_duplex, False),
    )


def frame_bytes(value: object) -> int:
    if not MIN_FRAME_BYTES <= (size := parse_size(value)) <= MAX_FRAME_BYTES:
        raise ValueError(f"must be from {MIN_FRAME_BYTES} to {MAX_FRAME_BYTES} on a serial link")
    return size


def _written_duty_cycle(value: object) -> float:
    """Parse a duty cycle. The usual legal limits are 0.1%, 1% and 10%, so a bare 0.1 or 1 could be
    a hundred times what its writer meant, and is refused."""
    share = duty_cycle(value)
    if share in (0.1, 1) and "%" not in str(value):
        raise ValueError(f'could mean "{share:g}%" or "{share:.0%}"; write one of those')
    return share


def _read_interface(table: Table) -> LinkConfig:
    if "interface" not in table and any(key in table for key in SERIAL_KEYS):
        raise table.error("serial", 'is missing; add a line such as serial = "/dev/ttyUSB0"')
    table.forbid(SERIAL_KEYS, "applies only to a [[link]] with 'serial'")
    interface = table.require("interface", _interface, '"wlan0"')
    mtu = table.get("mtu", whole_number(MIN_LINK_MTU, 65535), None)
    return LinkConfig(interface, mtu, read_carries(table))


def _interface(value: object) -> str:
    if isinstance(value, str) and value.strip().startswith("/dev/"):
        raise ValueError("must name a network interface; for a port, write 'serial' and 'baud'")
    return interface_name(value)


def _port_path(folder: Path, value: object) -> str:
    """Parse a port's path. Symbolic links are kept, since a replugged modem moves their targets."""
    path = str(folder / text(value))
    if not path.isprintable() or len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise ValueError(f"must be a path of at most {MAX_PATH_BYTES} bytes, all printable")
    return path
