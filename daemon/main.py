"""The `ferryd` command."""

import argparse
import asyncio
import gc
import signal
import sys
from collections.abc import Sequence

from ferryd.protocol.common.settings import SerialSettings

from . import VERSION
from .common.arguments import Parser
from .common.errors import FerryError, printable, run_command
from .common.systemd import priority
from .common.units import format_count
from .config import node_file
from .permissions import group_id


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    command = _check if arguments.check else _run
    return run_command("ferryd", lambda: command(node_file.load(arguments.config)))


def make_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="ferryd", description="Run one node in the foreground, logging to standard error."
    )
    node_file.add_file_option(parser)
    parser.add_argument("--check", action="store_true", help="validate the file and exit")
    parser.add_argument("--version", action="version", version=f"ferryd {VERSION}")
    return parser


def _check(config: node_file.Config) -> int:
    _, credential = config.read_keys()
    group_id(config.control_group)
    for warning in config.warnings():
        print(f"{priority('WARNING')}ferryd: warning: {printable(warning)}", file=sys.stderr)
    settings = config.settings
    cluster = f" in cluster {settings.cluster}" if settings.cluster else ""
    addresses = ", ".join(map(str, config.addresses)) or "none"
    ports = (_port_text(each) for each in settings.serial_links)
    links = ", ".join([*(link.interface for link in config.links), *ports]) or "none"
    tunnels = ", ".join(
        f"{t.peer} ({format_count(len(t.paths), 'path')})" for t in settings.tunnels
    )
    routes = settings.itinerary.routes if settings.itinerary else ()
    print(
        f"ok: {settings.role} {settings.name}{cluster}; addresses: {addresses}; links: {links}"
        + (f"; tunnels: {tunnels}" if tunnels else "")
        + (f"; subnets: {', '.join(map(str, settings.subnets))}" if settings.subnets else "")
        + (f"; routes: {', '.join(r.name for r in routes)}" if routes else "")
        + (f"; certificate: record {credential.certificate.serial}" if credential else "")
    )
    return 0


def _port_text(port: SerialSettings) -> str:
    duty_cycle = f", duty cycle {port.duty_cycle * 100:g}%" * (port.duty_cycle < 1)
    return f"{port.device} ({port.baud} baud, {port.framing}{duty_cycle})"


def _run(config: node_file.Config) -> int:
    keys, credential = config.read_keys()
    # Block SIGHUP, which would kill the process, until `service.run` has installed its handler.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    gc.disable()  # skip garbage collection during start-up, whose objects stay in use
    # Imported late, so that an error in the node file is reported before the slow pyroute2 loads.
    from . import service
    from .telemetry.log import configure, log

    configure(config.settings.name, config.log)
    for warning in config.warnings():
        log.warning("%s", warning)
    try:
        asyncio.run(service.run(config, keys, credential))
    except FerryError as error:
        if not config.log.is_json:
            raise
        log.error("%s", error)
        return error.exit_status
    except Exception:
        log.exception("stopping on a fault in ferryd itself")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
