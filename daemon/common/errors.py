"""Errors that are the user's to fix, and how a command reports them."""

import argparse
import errno
import io
import os
import sys
from collections.abc import Callable
from typing import TypeVar

from . import systemd

_Value = TypeVar("_Value")


class FerryError(Exception):
    """Its text names the cause and, where there is one, the cure."""

    exit_status = 1


class BadInputError(FerryError):
    exit_status = 2


def printable(text: str) -> str:
    """Keep text on one line, and out of the terminal's control."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def why_unreadable(error: OSError) -> str:
    if error.errno == errno.EOVERFLOW:
        return "its date is beyond what this 32-bit Python can read; `touch` it"
    return error.strerror or str(error)


def option_type(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """For argparse, which would replace a ValueError's text with its own."""

    def checked(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def run_command(program: str, command: Callable[[], int]) -> int:
    """Returns the exit status."""
    # Coding's matrices are small, and BLAS's idle threads would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the locale's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = command()
        sys.stdout.flush()
    except FerryError as error:
        print(f"{systemd.priority('ERROR')}{program}: {printable(str(error))}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as in `| head`; keep Python from flushing again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return status
