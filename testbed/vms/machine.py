"""Runs commands in Vagrant's guests. Plain ssh spares the seconds that `vagrant ssh` takes."""

import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from shlex import quote
from tempfile import TemporaryDirectory
from typing import IO

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_duration

PATIENCE_SECONDS = 300.0
"""For one command, in a guest that is emulated on a busy host."""


@dataclass(frozen=True, slots=True)
class Machine:
    name: str
    ssh_config: Path

    def command(self, script: str, user: str = "root") -> list[str]:
        remote = f"cd /; sudo -u {user} bash -e -o pipefail -c {quote(script)}"
        return ["ssh", "-F", str(self.ssh_config), self.name, remote]

    def attempt(
        self,
        script: str,
        user: str = "root",
        stdin: IO[bytes] | None = None,
        seconds: float = PATIENCE_SECONDS,
    ) -> subprocess.CompletedProcess[str]:
        try:
            return subprocess.run(
                self.command(script, user),
                stdin=stdin or subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                timeout=seconds,
            )
        except subprocess.TimeoutExpired:
            raise FerryError(
                f"{self.name}: `{script}` has not ended in {format_duration(seconds)}"
            ) from None

    def run(self, script: str, user: str = "root", stdin: IO[bytes] | None = None) -> str:
        """Returns what it printed."""
        result = self.attempt(script, user, stdin)
        if result.returncode:
            raise FerryError(f"{self.name}: `{script}` has failed: {complaint(result)}")
        return result.stdout.strip()


def complaint(result: subprocess.CompletedProcess[str]) -> str:
    return " ".join(result.stderr.split()) or f"exit status {result.returncode}"


@contextmanager
def reached(project: Path, names: Sequence[str]) -> Iterator[dict[str, Machine]]:
    """`project` is the folder of the Vagrantfile."""
    try:
        asked = subprocess.run(
            ["vagrant", "ssh-config", *names],
            env=os.environ | {"VAGRANT_CWD": str(project)},
            capture_output=True,
            text=True,
        )
    except FileNotFoundError:
        raise FerryError("vagrant is not installed") from None
    if asked.returncode:
        raise FerryError(
            f"cannot reach {', '.join(names)}; run `vagrant up` first, with the same "
            f"$FERRY_SCENARIO. Vagrant says: {complaint(asked)}"
        )
    with TemporaryDirectory() as folder:
        config = Path(folder, "ssh_config")
        # One connection to each serves all commands, and ends by itself when it has been idle.
        sharing = f'ControlMaster auto\nControlPersist 20\nControlPath "{folder}/%n"\n'
        config.write_text(sharing + asked.stdout)
        yield {name: Machine(name, config) for name in names}
