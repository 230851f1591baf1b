"""`ferry listen`: prints each message or arrival, or runs a command for it."""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
from math import inf
from pathlib import Path

from ferryd.cli.common.client import Daemon
from ferryd.cli.common.output import warn
from ferryd.cli.common.stopping import Stopping
from ferryd.client import Arrival, BadInputError, FerryError, Listener, Message
from ferryd.daemon.common.errors import printable

BOUNDED_ATTEMPTS = 3
"""How often a command may fail before a listener that is meant to end gives up."""
MAX_RETRY_SECONDS = 300.0
"""The longest pause before a failed command is run again. The first is 1 s, and each doubles."""


def listen(node: Daemon, arguments: argparse.Namespace) -> None:
    if arguments.name and not arguments.files:
        raise BadInputError("--as names a listener for files, so it needs --files")
    if arguments.command and not shutil.which(program := arguments.command[0]):
        raise BadInputError(f"--exec: there is no program {program} that may be run")
    client = node.client()
    listener: Listener[Message] | Listener[Arrival]
    if arguments.files:
        listener = client.arrivals(arguments.name) if arguments.name else client.arrivals()
    else:
        listener = client.listen(arguments.topic)
    is_bounded = arguments.count or arguments.drain
    max_failures = arguments.attempts or (BOUNDED_ATTEMPTS if is_bounded else inf)
    left, failures, stopping = arguments.count or inf, 0, Stopping()
    with listener:
        while left and not stopping.is_asked:
            if not (item := listener.get(0 if arguments.drain else None)):
                return
            with stopping.deferred():
                if not (trouble := _deal_with(item, arguments)):
                    left, failures = left - 1, 0
                    continue
            if (failures := failures + 1) >= max_failures:
                raise FerryError(f"{trouble}; {item.id} stays for the next listener")
            pause = min(2.0 ** min(failures - 1, 16), MAX_RETRY_SECONDS)
            warn(f"{trouble}; trying {item.id} again in {pause:.0f} s")
            listener.fail(trouble, 0 if stopping.is_asked else pause)


def _deal_with(item: Message | Arrival, arguments: argparse.Namespace) -> str | None:
    """Returns what has gone wrong, if anything."""
    if arguments.command and isinstance(item, Arrival) and _is_gone(item.path):
        warn(f"skipping {item.path}: it has been moved or removed since it arrived")
        return None
    if arguments.command and (trouble := _run(arguments.command, item, quiet=arguments.json)):
        return trouble
    if arguments.json:
        _print(json.dumps({"version": 1, **item.json}))
    elif isinstance(item, Arrival) and not arguments.command:
        _print(printable(str(item.path)))
    elif isinstance(item, Message) and not arguments.command:
        text = item.text.removesuffix("\n")
        _print(printable(f"{item.sender} {item.topic}: {text}"))
    return None


def _is_gone(path: Path) -> bool:
    try:
        path.lstat()
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return False


def _print(line: str) -> None:
    """Write a line in one piece, so that a listener that is killed leaves no part of one."""
    sys.stdout.write(f"{line}\n")
    sys.stdout.flush()


def _run(command: list[str], item: Message | Arrival, *, quiet: bool) -> str | None:
    """Run the command with no shell. What the sender chose reaches it only as data."""
    about = {"ID": item.id, "FROM": item.sender, "ATTEMPT": str(item.attempt)}
    if isinstance(item, Message):
        about |= {"TOPIC": item.topic, "PRIORITY": item.priority}
        about |= {"POSTED_AT": f"{item.posted_at:.0f}"}
        words, data = command, item.data
    else:
        about |= {"PATH": str(item.path), "NAME": item.name, "FOLDER": item.json["folder"]}
        words, data = [*command, str(item.path)], b""
    environment = os.environ | {f"FERRY_{name}": value for name, value in about.items()}
    try:
        output = sys.stderr if quiet else None
        status = subprocess.run(words, input=data, env=environment, stdout=output).returncode
    except OSError as error:
        return f"{command[0]} cannot be run: {error.strerror}"
    if status < 0:
        return f"{command[0]} was ended by a signal: {signal.strsignal(-status)}"
    return f"{command[0]} exited with status {status}" if status else None
