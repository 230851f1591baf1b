"""Runs commands in Vagrant's guests, by plain ssh, since `vagrant ssh` takes seconds to start."""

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

COMMAND_TIMEOUT_SECONDS = 300.0
"""Timeout for one command. It is long because the guest may be emulated on a busy host."""


@dataclass(frozen=True, slots=True)
class Machine:
    """A running guest, reached by ssh."""

    name: str
    ssh_config: Path

    def command(self, script: str, user: str = "root") -> list[str]:
        """The ssh command line that runs a bash script in the guest."""
        remote = f"cd /; sudo -u {user} bash -e -o pipefail -c {quote(script)}"
        return ["ssh", "-F", str(self.ssh_config), self.name, remote]

    def attempt(
        self,
        script: str,
        user: str = "root",
        stdin: IO[bytes] | None = None,
        seconds: float = COMMAND_TIMEOUT_SECONDS,
    ) -> subprocess.CompletedProcess[str]:
        """Run a script, and return its result even if it failed. Raises FerryError on a timeout."""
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
        """Run a script, and return its standard output. Raises FerryError if it fails."""
        result = self.attempt(script, user, stdin)
        if result.returncode:
            raise FerryError(f"{self.name}: `{script}` has failed: {error_text(result)}")
        return result.stdout.strip()


def error_text(result: subprocess.CompletedProcess[str]) -> str:
    """A failed command's standard error on one line, or else its exit status."""
    return " ".join(result.stderr.split()) or f"exit status {result.returncode}"


@contextmanager
def connect_to_guests(project: Path, names: Sequence[str]) -> Iterator[dict[str, Machine]]:
    """Yield the named guests, ready for ssh commands. `project` is the Vagrantfile's folder."""
    try:
        result = subprocess.run(
            ["vagrant", "ssh-config", *names],
            env=os.environ | {"VAGRANT_CWD": str(project)},
            capture_output=True,
            text=True,
        )
    except FileNotFoundError:
        raise FerryError("vagrant is not installed") from None
    if result.returncode:
        raise FerryError(
            f"cannot reach {', '.join(names)}; run `vagrant up` first, with the same "
            f"$FERRY_SCENARIO. Vagrant says: {error_text(result)}"
        )
    with TemporaryDirectory() as folder:
        config = Path(folder, "ssh_config")
        # All commands to a guest share one ssh connection, which closes after 20 idle seconds.
        sharing = f'ControlMaster auto\nControlPersist 20\nControlPath "{folder}/%n"\n'
        config.write_text(sharing + result.stdout)
        yield {name: Machine(name, config) for name in names}
