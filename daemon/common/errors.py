"""Errors that are the user's to fix, and how a command reports them."""

import argparse
import errno
import io
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from . import systemd

FULL_DISK_ERRNOS = (errno.ENOSPC, errno.EDQUOT)
"""The errors of a write that finds no room."""
_Value = TypeVar("_Value")


class FerryError(Exception):
    """An error shown without a traceback. Its text names the cause and any remedy."""

    exit_status = 1


class BadInputError(FerryError):
    """A mistake in an argument, a request or a file that the user wrote."""

    exit_status = 2


def printable(text: str) -> str:
    """Escape unprintable characters, which could break a line or control a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def why_unreadable(error: OSError) -> str:
    """Explain to the user an error from opening or examining a file."""
    if error.errno == errno.EOVERFLOW:
        return "its date is beyond what this 32-bit Python can read; `touch` it"
    return error.strerror or str(error)


def option_type(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """Wrap a parser as an argparse `type`, so that the user sees the text of its ValueError.
    Otherwise argparse would replace that text with its own."""

    def checked(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def run_command(program: str, command: Callable[[], int]) -> int:
    """Run a program's main function, print any FerryError, and return the exit status."""
    # Keep numpy's BLAS to one thread. The matrices of forward error correction are small, and idle
    # BLAS threads would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Escape characters that the locale cannot encode, as in a file's name, instead of failing.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = command()
        sys.stdout.flush()
    except FerryError as error:
        print(f"{systemd.priority('ERROR')}{program}: {printable(str(error))}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130  # 128 + SIGINT, as a shell reports it
    except OSError as error:
        if error.errno in FULL_DISK_ERRNOS:
            problem = printable(f"cannot write {error.filename or 'its output'}: {error.strerror}")
            with suppress(OSError):
                print(f"{systemd.priority('ERROR')}{program}: {problem}", file=sys.stderr)
        elif not isinstance(error, BrokenPipeError):  # the reader has quit, as `| head` does
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return 1
    return status
