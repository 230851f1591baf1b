"""Runs the benchmarks: all with `make bench`, or some with `make bench ARGS="diamond cut"`.

Two long ones run only when they are named: `soak`, which takes 20 minutes or as many as
SOAK_MINUTES says, and `serial`, which takes a little longer than its --idle-minutes.
"""

import argparse
import sys

import classes
import coding
import compressing
import crowding
import daily
import files
import footprint
import identity
import lab
import routing
import serial_line
import soak
import speed
import stress
import tunnels
from ferryd.daemon.common.errors import BadInputError, run_command
from ferryd.testbed.real.netns import check_machine
from rig import NEW_LINE


def main() -> int:
    modules = (
        *(speed, coding, footprint, crowding, stress, routing),
        *(files, daily, compressing, identity, classes, tunnels, lab),
    )
    every = [each for module in modules for each in module.EVERY]
    known = {each.__name__: each for each in (*every, soak.soak, serial_line.serial)}
    assert len(known) == len(every) + 2, "two benchmarks have the same name"
    parser = argparse.ArgumentParser(prog="make bench")
    parser.add_argument("names", metavar="NAME", nargs="*", help=", ".join(known))
    serial_line.add_options(parser)
    names = parser.parse_args(namespace=serial_line.options).names
    if unknown := set(names) - set(known):
        raise BadInputError(f"no benchmark {unknown.pop()}; there are: {', '.join(known)}")
    check_machine()
    for name in names or [each.__name__ for each in every]:
        print(f"{name:8} {known[name].__doc__}{NEW_LINE}{known[name]()}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(run_command("bench", main))
