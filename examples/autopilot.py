#!/usr/bin/env python3
"""Takes a vehicle along whichever route ferryd advises, for ever.

    autopilot.py [-c NODE_FILE] COMMAND [ARGUMENT...]

For each trip it runs COMMAND with the route's name and then its stops as further arguments. That is
to travel the route, and to exit with 0 once the vehicle is back, or otherwise if it had to give up.
"""

import argparse
import json
import shutil
import subprocess
import time
from typing import Any

RETRY_SECONDS = 2.0
"""The pause after a failed command or an abandoned trip, so that retries do not spin."""


def ask(node: list[str], *report: str) -> dict[str, Any]:
    """Run `ferry route` with these flags, and return its advice. Retry while the daemon is down or
    the node file is invalid, so that no report is lost."""
    command = ["ferry", "route", "--json", *node]
    while True:
        result = subprocess.run([*command, *report], stdout=subprocess.PIPE)
        if result.returncode == 2 and report:  # the route may have left the node file
            result = subprocess.run(command, stdout=subprocess.PIPE)
        if result.returncode == 0:
            return dict(json.loads(result.stdout))
        time.sleep(RETRY_SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("-c", "--config", help="the node's file")
    parser.add_argument("command", nargs=argparse.PARSER)
    arguments = parser.parse_args()
    node = ["-c", arguments.config] if arguments.config else []
    for program in ("ferry", arguments.command[0]):
        if not shutil.which(program):
            parser.error(f"cannot find the program {program}")

    advice = ask(node)
    while True:
        if route := advice["route"]:
            number = f"--trip={advice['trip_number']}"  # so that a repeated report counts once
            ask(node, number, "--start", route)
            trip = subprocess.run([*arguments.command, route, *advice["stops"]])
            advice = ask(node, number, "--abandon" if trip.returncode else "--done", route)
            if trip.returncode:
                time.sleep(RETRY_SECONDS)
        else:  # no route is worth its cost yet
            time.sleep(advice["seconds"])
            advice = ask(node)


if __name__ == "__main__":
    main()
