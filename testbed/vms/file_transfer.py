"""Sends a file from one guest to another while the contacts play, and checks what arrives."""

import hashlib
import json
import subprocess
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from io import FileIO
from pathlib import Path
from shlex import quote

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_duration, format_size
from ferryd.daemon.config.node_file import DEFAULT_STATE_DIR

from .machine import PATIENCE_SECONDS, Machine, complaint

LINKS_UNIT = "ferry-links.service"
_TIMED_OUT = 124  # the exit status of timeout(1)


def cross(
    file: FileIO,
    name: str,
    sender: Machine,
    recipient: Machine,
    players: Iterable[Machine],
    seconds: float,
) -> None:
    """Raises FerryError unless the receipt comes in time, and the file has arrived intact."""
    digest = hashlib.file_digest(file, "sha256").hexdigest()
    size = file.tell()
    file.seek(0)
    # It travels in a folder of a new name, so no earlier file in the inbox can pass for it.
    folder = Path(sender.run("mktemp -d /var/tmp/sent-XXXXXX"))
    sender.run(f"cat >{quote(str(folder / name))}", stdin=file)
    with _contacts_from_the_start(list(players)):
        _say(sender, f"sending {name} ({format_size(size)}) to {recipient.name}")
        began = time.monotonic()
        _send(folder, sender, recipient, seconds)
    _say(sender, f"delivery confirmed by receipt after {format_duration(time.monotonic() - began)}")
    arrived = DEFAULT_STATE_DIR / "inbox" / sender.name / folder.name / name
    its_digest = recipient.run(f"sha256sum <{quote(str(arrived))}").split()[0]
    if its_digest != digest:
        raise FerryError(f"{arrived} on {recipient.name} has SHA-256 {its_digest}, not {digest}")
    _say(recipient, f"{arrived} has the same SHA-256, {digest}")


def _send(folder: Path, sender: Machine, recipient: Machine, seconds: float) -> None:
    send = f"ferry send {folder} --to {recipient.name} --wait --json"
    result = sender.attempt(
        f"trap 'rm -r {folder}' EXIT; timeout {seconds} {send}", seconds=seconds + PATIENCE_SECONDS
    )
    if result.returncode == _TIMED_OUT:
        raise FerryError(
            f"no receipt has come in {format_duration(seconds)}; `ferry transfers` on "
            f"{sender.name} says why, and --timeout allows more"
        )
    if result.returncode:
        raise FerryError(f"{sender.name}: {complaint(result)}")
    (transfer,) = json.loads(result.stdout)["transfers"]
    if transfer["state"] != "delivered":
        raise FerryError(f"{sender.name} has the file as {transfer['state']}, not as delivered")


@contextmanager
def _contacts_from_the_start(players: list[Machine]) -> Iterator[None]:
    """Meanwhile, each prints what it does to its interfaces."""
    with ThreadPoolExecutor(len(players) or 1) as pool:
        runs = list(pool.map(_restart_contacts, players))
    with ExitStack() as stack:
        for machine, run in zip(players, runs, strict=True):
            # The guest's end of this lasts until we close its standard input.
            follow = (
                f"journalctl -f -n all -o cat _SYSTEMD_INVOCATION_ID={run}"
                f" > >(sed -u 's/^/{machine.name}: /') & cat; kill $!"
            )
            stack.enter_context(subprocess.Popen(machine.command(follow), stdin=subprocess.PIPE))
        yield


def _restart_contacts(machine: Machine) -> str:
    """Returns systemd's id of the new run."""
    return machine.run(
        f"systemctl restart {LINKS_UNIT}; systemctl show -P InvocationID {LINKS_UNIT}"
    )


def _say(machine: Machine, text: str) -> None:
    print(f"{machine.name}: {text}", flush=True)
