"""The `ferryd` command."""

import argparse
import asyncio
import sys
from collections.abc import Sequence
from importlib.metadata import version

from . import config, keyfile
from .errors import printable, run_command
from .units import format_count


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="ferryd", description="Run one node in the foreground, logging to standard error."
    )
    config.add_file_option(parser)
    parser.add_argument("--check", action="store_true", help="validate the file and exit")
    parser.add_argument("--version", action="version", version=f"ferryd {version('ferryd')}")
    arguments = parser.parse_args(argv)
    command = _check if arguments.check else _run
    return run_command("ferryd", lambda: command(config.load(arguments.config)))


def _check(node: config.Config) -> int:
    node.read_key()
    for warning in _warnings(node):
        print(f"ferryd: warning: {printable(warning)}", file=sys.stderr)
    settings = node.settings
    cluster = f" in cluster {settings.cluster}" if settings.cluster else ""
    addresses = ", ".join(map(str, node.addresses)) or "none"
    links = ", ".join(link.interface for link in node.links) or "none"
    tunnels = ", ".join(
        f"{t.peer} ({format_count(len(t.paths), 'path')})" for t in settings.tunnels
    )
    routes = settings.itinerary.routes if settings.itinerary else ()
    print(
        f"ok: {settings.role} {settings.name}{cluster}; addresses: {addresses}; links: {links}"
        + (f"; tunnels: {tunnels}" if tunnels else "")
        + (f"; routes: {', '.join(r.name for r in routes)}" if routes else "")
    )
    return 0


def _run(node: config.Config) -> int:
    key = node.read_key()
    # Late, so that a mistake in the file is reported without waiting for pyroute2 to load.
    from . import driver
    from .log import log, log_to_stderr

    log_to_stderr(node.settings.name)
    for warning in _warnings(node):
        log.warning(warning)
    asyncio.run(driver.run(node, key))
    return 0


def _warnings(node: config.Config) -> list[str]:
    warnings = []
    if not (node.links or node.settings.tunnels or node.relays):
        warnings.append(
            f"{node.file} has no [[link]] or [[tunnel]], so this node will meet no other"
        )
    warnings += [
        f"the prefix of {address} covers no other node, so programs will have no route to any"
        for address in node.addresses
        if address.network.num_addresses == 1
    ]
    if keyfile.is_exposed(node.key_file):
        warnings.append(f"every user can read {node.key_file}; `chmod 600` it")
    return warnings


if __name__ == "__main__":
    sys.exit(main())
