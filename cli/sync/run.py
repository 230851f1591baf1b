"""`ferry sync`: makes a pass over a folder for each recipient, and then waits or watches."""

import argparse
import os
import time
from contextlib import nullcontext, suppress
from pathlib import Path

from ferryd.cli.common.client import Daemon, recipients
from ferryd.cli.common.output import print_json, warn
from ferryd.cli.common.stopping import Stopping
from ferryd.client import BadInputError, NoSpaceError
from ferryd.daemon.common.textfile import read_text
from ferryd.sync.formats.entry import is_safe
from ferryd.sync.source import excludes
from ferryd.sync.source.update_sender import Options

from .following import CHECK_SECONDS, Follower
from .job import Job

DEFAULT_EVERY_SECONDS = 2.0
"""The shortest time between two looks at a watched folder, unless `--every` gives another."""
_MAX_NAME_BYTES = 255  # NAME_MAX


def sync(node: Daemon, arguments: argparse.Namespace) -> int:
    """Returns 0 only if nothing was left out and, with --wait, every copy is equal."""
    if arguments.every and not arguments.watch:
        raise BadInputError("--every needs --watch")
    if arguments.watch and arguments.json:
        raise BadInputError("--watch never ends, so it cannot print one JSON document")
    if arguments.wait and arguments.dry_run:
        raise BadInputError("--dry-run sends nothing, so there is nothing to --wait for")
    folder, name = _folder_and_name(arguments)
    options = Options(
        _rules(arguments), arguments.delete, arguments.executability, arguments.dry_run
    )
    names = recipients(node, arguments)
    node.client().status()  # fails before the state folder is touched if there is no daemon
    if arguments.watch:
        Stopping()
    jobs = [Job(node, folder, name, to, options, arguments) for to in names]
    for job in jobs:
        with suppress(NoSpaceError) if arguments.watch else nullcontext():  # it tries again
            job.run(checks=True if arguments.wait else None)
    followers = [Follower(job) for job in jobs]
    if arguments.watch:
        _watch(followers, arguments.every or DEFAULT_EVERY_SECONDS)
    results = [each.wait() for each in followers] if arguments.wait else []
    if arguments.json:
        print_json(
            {"version": 1, "name": os.fsdecode(name), "syncs": [job.summary for job in jobs]}
        )
    return 0 if all(results) and all(job.outcome.is_complete for job in jobs) else 1


def _watch(followers: list[Follower], every: float) -> None:
    while True:
        time.sleep(min(every, CHECK_SECONDS[0]))
        for each in followers:
            each.watch(every)


def _folder_and_name(arguments: argparse.Namespace) -> tuple[Path, bytes]:
    try:
        os.scandir(arguments.folder).close()
    except NotADirectoryError:
        raise BadInputError(f"{arguments.folder} is no folder; `ferry send` takes files") from None
    except OSError as error:
        raise BadInputError(f"cannot read {arguments.folder}: {error.strerror}") from None
    folder = Path(arguments.folder)
    own_name = folder.name if folder.name not in ("", "..") else folder.resolve().name
    name = os.fsencode(own_name if arguments.name is None else arguments.name)
    if not is_safe(name) or b"/" in name or len(name) > _MAX_NAME_BYTES:
        raise BadInputError("the copy needs the name of one folder, such as --name logs")
    return folder, name


def _rules(arguments: argparse.Namespace) -> list[excludes.Rule]:
    rules = []
    for option, value in arguments.rules or ():
        try:
            if option == "exclude-from":
                rules += excludes.parse_rules(
                    read_text(Path(value), "write a pattern on each line")
                )
            else:
                rules.append(excludes.parse_rule(value, includes=option == "include"))
                if value.startswith(top := f"{os.path.abspath(arguments.folder)}/"):  # noqa: PTH100
                    remedy = f"/{value.removeprefix(top)}"
                    warn(f"warning: in a pattern, / is the synced folder; did you mean {remedy}?")
        except ValueError as error:
            raise BadInputError(f"--{option} {value}: {error}") from None
    return rules
