"""Run it with `make reproduce`, or `make reproduce ARGS="line grids"` for some studies."""

import argparse
import os
import re
import sys
from pathlib import Path

from ferryd.daemon.common.errors import FerryError, run_command
from ferryd.testbed.real.netns import check_machine
from ferryd.testbed.results.plots import svg

from .studies import EVERY, Study
from .trial import run_all

PAGE = Path("docs/results.md")
"""The page whose tables are rewritten, relative to the repository's root."""
PLOTS = Path("docs/results")
"""The folder for the page's SVG plots."""


def main() -> int:
    known = {study.name: study for study in EVERY}
    parser = argparse.ArgumentParser("make reproduce ARGS=", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of: {', '.join(known)}")
    parser.add_argument("--resume", action="store_true", help="keep the runs that have finished")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="simulations at a time")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.studies if name not in known]:
        parser.error(f"no study {unknown[0]}; there are: {', '.join(known)}")

    studies = [known[name] for name in arguments.studies or known]
    studies = [study for study in studies if _can_run(study)]
    trials = dict.fromkeys(trial for study in studies for trial in study.trials())
    run_all([t for t in trials if not (arguments.resume and t.file.exists())], arguments.jobs)
    for study in studies:
        _write(study)
    print(f"Wrote {PAGE}")
    return 0


def _can_run(study: Study) -> bool:
    try:
        if study.is_real:
            check_machine()
    except FerryError as error:
        print(f"Leaving {study.name} as it stands: {error}", file=sys.stderr)
        return False
    return True


def _write(study: Study) -> None:
    """Write a study's plots, and replace the text between its two marker comments in the page."""
    parts = study.tables()
    PLOTS.mkdir(exist_ok=True)
    for name, draw in study.plots.items():
        (PLOTS / f"{name}.svg").write_text(svg(draw, name))
        parts.append(f"![{draw.__doc__}]({PLOTS.name}/{name}.svg)")
    begin, end = f"<!-- {study.name} -->", f"<!-- /{study.name} -->"
    block = "\n\n".join([begin, *parts, end])
    text, count = re.subn(f"{begin}.*?{end}", lambda _: block, PAGE.read_text(), flags=re.DOTALL)
    if count != 1:
        raise FerryError(f"{PAGE} needs the lines {begin} and {end}, once")
    PAGE.write_text(text)


if __name__ == "__main__":
    sys.exit(run_command("reproduce", main))
