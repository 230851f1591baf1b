"""Parses the node file's tables [log] and [metrics]."""

import logging
from dataclasses import dataclass
from ipaddress import ip_address

from ferryd.protocol.common.address import Address

from .toml_table import Table, one_of, text, whole_number

LOG_KEYS = ("level", "format")
"""The keys allowed in [log]."""
DEFAULT_METRICS_ADDRESS = "127.0.0.1"
"""Metrics are served on loopback by default, since they have no password and reveal node names."""
DEFAULT_METRICS_PORT = 7479
"""The TCP port for metrics: the next number after 7477 (ferryd's UDP port) and 7478 (the port that
the examples of [[relay]] use)."""

_LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}
"""The values of `level`, each with its level in Python's logging module."""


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
    """Return the address at which to serve metrics, or None if the file has no [metrics]."""
    if "metrics" not in top:
        return None
    table = top.table("metrics", ("address", "port"))
    port = table.get("port", whole_number(1, 65535), DEFAULT_METRICS_PORT)
    return Address(table.get("address", _listen_address, DEFAULT_METRICS_ADDRESS), port)


def _listen_address(value: object) -> str:
    written = text(value)
    try:
        return str(ip_address(written))
    except ValueError:
        raise ValueError(
            'must be one of this machine\'s IP addresses, with no port, or "0.0.0.0" for all'
        ) from None
