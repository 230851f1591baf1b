"""Reads a TOML file key by key, so that every mistake is reported with its file, key and cure."""

import json
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from ferryd.daemon.common.errors import BadInputError

T = TypeVar("T")
D = TypeVar("D")
N = TypeVar("N", int, float)

Parser = Callable[[Any], T]
"""Turns a TOML value into a setting, or raises ValueError with a text like "must be ..."."""

_SHOWN_CHARACTERS = 60
_PASTED = re.compile(
    r"""(?P<kept>"{3}(?:\\.|[^\\]|\\\Z)*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*)"""
    r"|(?P<space>[\u00a0\u2000-\u200a\u202f\u205f\u3000])|[\u200b-\u200f\u2060\ufeff]",
    re.DOTALL,
)
"""A string or comment; or else an odd space or a mark of no width, as web pages have them."""


def parse(path: Path, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_PASTED.sub(_plain_space, source))
    except (ValueError, RecursionError) as error:
        raise BadInputError(f"{path}: not valid TOML: {error}{_hint(source, error)}") from None


def _plain_space(found: re.Match[str]) -> str:
    return found["kept"] or (" " if found["space"] else "")


def _hint(source: str, error: Exception) -> str:
    """What is most likely wrong with the line that the parser stopped at."""
    lines, place = source.split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[int(place[1]) - 1] if place else lines[-1]
    if any(quote in line for quote in "\u201c\u201d\u2018\u2019"):
        return '; use straight quotes (") and not curly ones'
    if unseen := [c for c in line if not c.isprintable() and c != "\t"]:
        return f"; that line holds an invisible character, U+{ord(unseen[0]):04X}: type it again"
    if line.startswith("```"):
        return "; remove the ``` lines that came with the copy"
    if "Invalid value" in str(error) or "Expected newline" in str(error):
        return '; text and values with units go in quotes, as in lifetime = "1h"'
    return ""


def suggestion(word: str, known: Collection[str], kind: str) -> str:
    close = get_close_matches(word, list(known), n=1)
    return f"did you mean '{close[0]}'?" if close else f"{kind}: {', '.join(known)}"


def plain_key(written: str) -> str:
    return written.lower().replace("-", "_")


def _shown(value: object) -> str:
    shown = json.dumps(value, ensure_ascii=False, default=str)
    return shown if len(shown) <= _SHOWN_CHARACTERS else shown[:_SHOWN_CHARACTERS] + "..."


class Table:
    """A TOML table with a fixed set of keys, in which letter case and '-' for '_' do not matter."""

    def __init__(
        self,
        file: Path | str,
        prefix: str,
        values: Mapping[str, Any],
        keys: Collection[str],
        homes: Mapping[str, str] | None = None,
    ) -> None:
        """`homes` names the right table for each key that people may put here by mistake."""
        self._file = file
        self._prefix = prefix
        self._values: dict[str, Any] = {}
        for written, value in values.items():
            key = plain_key(written)
            if homes and key in homes:
                raise self.error(key, f"is misplaced; put it below a line {homes[key]}")
            if key not in keys:
                hint = suggestion(key, keys, "known keys here")
                if prefix and not hint.endswith("?"):
                    hint += " (keys of the whole file go above the first [table])"
                raise BadInputError(f"{file}: unknown key '{prefix}{written[:80]}'; {hint}")
            if key in self._values:
                raise self.error(key, "is given twice")
            self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, key: str, problem: str) -> BadInputError:
        return BadInputError(f"{self._file}: '{self._prefix}{key}' {problem}")

    def forbid(self, keys: Iterable[str], why: str) -> None:
        for key in keys:
            if key in self._values:
                raise self.error(key, f"{why}; remove it")

    def get(self, key: str, parse: Parser[T], default: D) -> T | D:
        return self.require(key, parse, "") if key in self._values else default

    def require(self, key: str, parse: Parser[T], example: str) -> T:
        if key not in self._values:
            raise self.error(key, f"is missing; add a line such as {key} = {example}")
        try:
            return parse(self._values[key])
        except ValueError as error:
            raise self.error(key, f"is {_shown(self._values[key])}, but {error}") from None

    def table(self, key: str, keys: Collection[str]) -> "Table":
        values = self._values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"must be a table: write [{key}] with its keys below")
        return Table(self._file, f"{self._prefix}{key}.", values, keys)

    def tables(
        self, key: str, keys: Collection[str], most: int, example: str = ""
    ) -> list["Table"]:
        """`example` is for a list that is usually written on one line."""
        rows = self._values.get(key, [])
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            cure = f"{key} = {example}" if example else f"[[{key}]] above each"
            raise self.error(key, f"must be a list of tables: write {cure}")
        if len(rows) > most:
            raise self.error(key, f"has {len(rows)} entries; the most is {most}")
        return [
            Table(self._file, f"{self._prefix}{key}[{number}].", row, keys)
            for number, row in enumerate(rows, start=1)
        ]


def text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be a string, in quotes")
    if not value.strip():
        raise ValueError("must not be empty")
    if "\0" in value:
        raise ValueError("must not hold a NUL")
    return value.strip()


def boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false, without quotes")
    return value


def whole_number(least: int, most: int) -> Parser[int]:
    def parse(value: object) -> int:
        if type(value) is not int:
            raise ValueError("must be an integer, without quotes")
        if not least <= value <= most:
            raise ValueError(f"must be from {least} to {most}")
        return value

    return parse


def number(least: float, most: float) -> Parser[float]:
    def parse(value: object) -> float:
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not least <= value <= most
        ):
            low, high = (f"{limit:f}".rstrip("0").rstrip(".") for limit in (least, most))
            raise ValueError(f"must be a number from {low} to {high}, without quotes")
        return float(value)

    return parse


def between(parse_unit: Parser[N], least: str, most: str) -> Parser[N]:
    def parse(value: object) -> N:
        quantity = parse_unit(value)
        if not parse_unit(least) <= quantity <= parse_unit(most):
            raise ValueError(f"must be from {least} to {most}")
        return quantity

    return parse


def one_of(choices: Mapping[str, T]) -> Parser[T]:
    def parse(value: object) -> T:
        word = text(value).lower()
        if word not in choices:
            close = get_close_matches(word, list(choices), n=1)
            hint = f"; did you mean '{close[0]}'?" if close else ""
            raise ValueError(f"must be one of: {', '.join(choices)}{hint}")
        return choices[word]

    return parse


def one_of_words(choices: Mapping[str, T]) -> Parser[T]:
    """As `one_of`, where a space or '_' may stand for a '-'."""
    return lambda value: one_of(choices)("-".join(text(value).replace("_", " ").split()))


def one_or_more(parse_one: Parser[T], most: int) -> Parser[tuple[T, ...]]:
    def parse(value: object) -> tuple[T, ...]:
        values = value if isinstance(value, list) else [value]
        if len(values) > most:
            raise ValueError(f"must have at most {most} entries")
        return tuple(map(parse_one, values))

    return parse


def interface_name(value: object) -> str:
    """The kernel's rule, in dev_valid_name()."""
    interface = text(value)
    if (
        len(interface.encode()) > 15
        or interface in (".", "..")
        or any(c in "/:%" or c.isspace() or not c.isprintable() for c in interface)
    ):
        raise ValueError("must be an interface's name: at most 15 bytes, no '/', ':', '%' or space")
    return interface
