"""The argument parser of every command."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from .errors import printable


class Parser(argparse.ArgumentParser):
    """An ArgumentParser that warns if a single-valued flag is repeated with another value."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in (None, "store"):
            self.register("action", name, _StoreLast)


def count(text: str) -> int:
    """The type of an option that says how many."""
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError("must be a whole number from 1")
    return int(text)


class _StoreLast(argparse.Action):
    """Keeps a flag's last value, like argparse's `store` action, but warns if the values differ."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: str | Sequence[Any] | None,
        option_string: str | None = None,
    ) -> None:
        given = vars(namespace).setdefault("_given", {})
        if given.setdefault(self, values) != values:
            warning = f"{option_string} is given more than once; only the last counts"
            print(f"{parser.prog}: warning: {printable(warning)}", file=sys.stderr)
        setattr(namespace, self.dest, values)
