"""Run it with `make bench`, or `make bench ARGS="diamond cut"` for some benchmarks."""

import sys

import coding
import crowding
import files
import footprint
import lab
import routing
import speed
import tunnels
from ferryd.daemon.errors import BadInputError, run_command
from ferryd.testbed.real.netns import check_machine
from rig import NEW_LINE


def main() -> int:
    every = routing.EVERY + files.EVERY + tunnels.EVERY + lab.EVERY
    every += speed.EVERY + crowding.EVERY + footprint.EVERY + coding.EVERY
    known = {each.__name__: each for each in every}
    if unknown := set(sys.argv[1:]) - set(known):
        raise BadInputError(f"no benchmark {unknown.pop()}; there are: {', '.join(known)}")
    check_machine()
    for name in sys.argv[1:] or known:
        print(f"{name:8} {known[name].__doc__}{NEW_LINE}{known[name]()}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(run_command("bench", main))
