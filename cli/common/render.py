"""Prints text and tables with rich. That library is slow to load, so import this module late."""

from collections.abc import Iterable, Sequence
from typing import IO

from rich.console import Console
from rich.table import Table

from ferryd.daemon.common.errors import printable


def plain_console(file: IO[str] | None = None) -> Console:
    """Return a console that prints text literally, never as rich markup. When the output is not a
    terminal, the console is made wide so that tables do not wrap."""
    console = Console(file=file, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 400
    return console


def print_table(
    console: Console, headings: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console.print()
    if table.rows:
        console.print(table, soft_wrap=False)
    else:
        console.print(f"{headings[0]}: none")
