"""The lab's child processes."""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

from ferryd.daemon.common.errors import FerryError

from .netns import Namespace

STOP_SECONDS = 5.0
ANSWER_SECONDS = 60.0


def python_module(module: str) -> list[str]:
    """The command that runs one of our modules, whatever the current folder holds."""
    return [sys.executable, "-P", "-m", module]


def reap(process: "subprocess.Popen[Any]") -> None:
    """Wait for a process that has been told to stop, and kill it if it does not."""
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Helper:
    """The `main` of one of our modules, in a process of its own, safe from the lab's pauses."""

    def __init__(self, module: str, namespace: Namespace, descriptors: Sequence[int] = ()) -> None:
        self._name = module.rpartition(".")[2]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-P", "-c", f"from {module} import main; main()"]
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = namespace.spawn(
                command, stdin=theirs, stderr=self._errors, pass_fds=descriptors
            )
        self._line: Connection[Any, Any] = Connection(ours.detach())

    def tell(self, message: object) -> None:
        try:
            self._line.send(message)
        except OSError:
            raise self._failure() from None

    def answer(self) -> Any:
        try:
            if self._line.poll(ANSWER_SECONDS):
                return self._line.recv()
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._failure() from None
        raise FerryError(f"the lab's {self._name} does not answer")

    def news(self) -> Iterator[Any]:
        while self._line.poll():
            yield self.answer()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._line.close()
        self._errors.close()

    def _failure(self) -> FerryError:
        reap(self._process)
        self._errors.seek(0)
        said = self._errors.read().decode(errors="replace").splitlines()
        why = said[-1] if said else f"exit status {self._process.returncode}"
        return FerryError(f"the lab's {self._name} has stopped: {why}")


def line_to_lab() -> "Connection[Any, Any]":
    """A helper's end."""
    return Connection(os.dup(0))
