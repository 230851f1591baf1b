"""The tables [log] and [metrics] of a node's file."""

import logging
from dataclasses import dataclass
from ipaddress import ip_address

from ferryd.protocol.common.address import Address

from .toml_table import Table, one_of, text, whole_number

LOG_KEYS = ("level", "format")
LOOPBACK = "127.0.0.1"
METRICS_PORT = 7479

_LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}


@dataclass(frozen=True, slots=True)
class LogConfig:
    level: int = logging.INFO
    is_json: bool = False


def read_log(top: Table) -> LogConfig:
    table = top.table("log", LOG_KEYS)
    return LogConfig(
        table.get("level", one_of(_LEVELS), logging.INFO),
        table.get("format", one_of({"text": False, "json": True}), False),
    )


def read_metrics(top: Table) -> Address | None:
    """Where to listen, if anywhere."""
    if "metrics" not in top:
        return None
    table = top.table("metrics", ("address", "port"))
    port = table.get("port", whole_number(1, 65535), METRICS_PORT)
    return Address(table.get("address", _own_address, LOOPBACK), port)


def _own_address(value: object) -> str:
    written = text(value)
    try:
        return str(ip_address(written))
    except ValueError:
        raise ValueError(
            'must be one of this machine\'s IP addresses, with no port, or "0.0.0.0" for all'
        ) from None
