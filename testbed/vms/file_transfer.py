"""Sends a file from one guest (virtual machine) to another, and checks what arrives.

Meanwhile the guests follow their contact schedules, which say when each link is up.
"""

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

from .machine import COMMAND_TIMEOUT_SECONDS, Machine, error_text

LINKS_UNIT = "ferry-links.service"
"""The systemd unit that sets a guest's links up and down on schedule. vagrant/provision installs
it."""
_TIMED_OUT = 124  # the exit status of timeout(1)


def send_and_verify(
    file: FileIO,
    name: str,
    sender: Machine,
    recipient: Machine,
    scheduled: Iterable[Machine],
    seconds: float,
) -> None:
    """Send a file. Raises FerryError unless delivery is confirmed within `seconds`, and the copy is
    intact.

    `scheduled` are the guests whose links go up and down. Their schedules are restarted first.
    """
    digest = hashlib.file_digest(file, "sha256").hexdigest()
    size = file.tell()
    file.seek(0)
    # Send the file in a folder with a new name, so that no earlier copy can be mistaken for it.
    folder = Path(sender.run("mktemp -d /var/tmp/sent-XXXXXX"))
    sender.run(f"cat >{quote(str(folder / name))}", stdin=file)
    with _replaying_contacts(list(scheduled)):
        _print(sender, f"sending {name} ({format_size(size)}) to {recipient.name}")
        began = time.monotonic()
        _send(folder, sender, recipient, seconds)
    _print(
        sender, f"delivery confirmed by receipt after {format_duration(time.monotonic() - began)}"
    )
    arrived = DEFAULT_STATE_DIR / "inbox" / sender.name / folder.name / name
    arrived_digest = recipient.run(f"sha256sum <{quote(str(arrived))}").split()[0]
    if arrived_digest != digest:
        raise FerryError(
            f"{arrived} on {recipient.name} has SHA-256 {arrived_digest}, not {digest}"
        )
    _print(recipient, f"{arrived} has the same SHA-256, {digest}")


def _send(folder: Path, sender: Machine, recipient: Machine, seconds: float) -> None:
    send = f"ferry send {folder} --to {recipient.name} --wait --json"
    result = sender.attempt(
        f"trap 'rm -r {folder}' EXIT; timeout {seconds} {send}",
        seconds=seconds + COMMAND_TIMEOUT_SECONDS,
    )
    if result.returncode == _TIMED_OUT:
        raise FerryError(
            f"no receipt has come in {format_duration(seconds)}; `ferry transfers` on "
            f"{sender.name} says why, and --timeout allows more"
        )
    if result.returncode:
        raise FerryError(f"{sender.name}: {error_text(result)}")
    (transfer,) = json.loads(result.stdout)["transfers"]
    if transfer["state"] != "delivered":
        raise FerryError(f"{sender.name} has the file as {transfer['state']}, not as delivered")


@contextmanager
def _replaying_contacts(scheduled: list[Machine]) -> Iterator[None]:
    """Restart the guests' contact schedules, and print their interface changes during the block."""
    with ThreadPoolExecutor(len(scheduled) or 1) as pool:
        runs = list(pool.map(_restart_contacts, scheduled))
    with ExitStack() as stack:
        for machine, run in zip(scheduled, runs, strict=True):
            # `cat` keeps the remote command running until we close its standard input.
            follow = (
                f"journalctl -f -n all -o cat _SYSTEMD_INVOCATION_ID={run}"
                f" > >(sed -u 's/^/{machine.name}: /') & cat; kill $!"
            )
            stack.enter_context(subprocess.Popen(machine.command(follow), stdin=subprocess.PIPE))
        yield


def _restart_contacts(machine: Machine) -> str:
    """Restart a guest's contact schedule. Returns systemd's invocation id for the new run."""
    return machine.run(
        f"systemctl restart {LINKS_UNIT}; systemctl show -P InvocationID {LINKS_UNIT}"
    )


def _print(machine: Machine, text: str) -> None:
    print(f"{machine.name}: {text}", flush=True)
