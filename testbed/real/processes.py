"""Starts and stops the lab's child processes, and exchanges messages with its helper processes."""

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

STOP_TIMEOUT_SECONDS = 5.0
"""Time that a process gets to exit before it is killed. More would slow the end of a hung lab."""
REPLY_TIMEOUT_SECONDS = 60.0
"""Timeout for a helper's reply. It only detects a hang, so it is generous to a busy machine."""


def python_module(module: str) -> list[str]:
    """The command that runs one of our modules. -P keeps the current folder off sys.path."""
    return [sys.executable, "-P", "-m", module]


def reap(process: "subprocess.Popen[Any]") -> None:
    """Wait for a process that has been asked to stop, and kill it if it does not."""
    try:
        process.wait(STOP_TIMEOUT_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class HelperProcess:
    """Runs the `main` of one of our modules in its own process, where the lab's pauses cannot delay
    it. Pickled messages pass both ways over a socket pair, which is the child's standard input."""

    def __init__(self, module: str, namespace: Namespace, descriptors: Sequence[int] = ()) -> None:
        self._name = module.rpartition(".")[2]
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-P", "-c", f"from {module} import main; main()"]
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = namespace.spawn(
                command, stdin=theirs, stderr=self._errors, pass_fds=descriptors
            )
        self._connection: Connection[Any, Any] = Connection(ours.detach())

    def send(self, message: object) -> None:
        try:
            self._connection.send(message)
        except OSError:
            raise self._failure() from None

    def receive(self) -> Any:
        """Wait for the next message. Raises FerryError if the helper has died or stays silent."""
        try:
            if self._connection.poll(REPLY_TIMEOUT_SECONDS):
                return self._connection.recv()
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._failure() from None
        raise FerryError(f"the lab's {self._name} does not answer")

    def poll_messages(self) -> Iterator[Any]:
        """Yield the messages that have already arrived."""
        while self._connection.poll():
            yield self.receive()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._connection.close()
        self._errors.close()

    def _failure(self) -> FerryError:
        reap(self._process)
        self._errors.seek(0)
        output_lines = self._errors.read().decode(errors="replace").splitlines()
        why = output_lines[-1] if output_lines else f"exit status {self._process.returncode}"
        return FerryError(f"the lab's {self._name} has stopped: {why}")


def connect_to_lab() -> "Connection[Any, Any]":
    """In a helper process, open the connection to the lab."""
    return Connection(os.dup(0))
