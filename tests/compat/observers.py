"""Lists the *observers*: the functions that collect a version's facts, for its pins.

`python -m compat.observers VERSION [OBSERVER...]` records a release's pins. It needs root.
"""

import sys
import tempfile
from pathlib import Path

from compat import live, offline
from compat.facts import PINS
from support.releases import commands_of

QUICK = [offline.python_api, offline.events, offline.lab, offline.decode]
SLOW = [offline.built_in_flows, offline.lab_results]
QUICK_LIVE = [live.documents]
SLOW_LIVE = [live.tolls, live.emulated_run]


def record(release, names):
    """Write the pins of an installed release. A pin file that exists is never overwritten."""
    (PINS / release).mkdir(exist_ok=True)
    for observe in QUICK + SLOW + QUICK_LIVE + SLOW_LIVE:
        if names and observe.__name__ not in names:
            continue
        with tempfile.TemporaryDirectory() as folder:
            observed = observe(commands_of(release), release, Path(folder))
        for name, facts in observed.items():
            if not (file := PINS / release / f"{name}.txt").exists():
                file.write_text("".join(f"{fact}\n" for fact in sorted(facts)))
                print(f"{file.name}: {len(facts)} facts")


if __name__ == "__main__":
    record(sys.argv[1], sys.argv[2:])
