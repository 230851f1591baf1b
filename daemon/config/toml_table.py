"""Reads a TOML file key by key, so that each error names the file, the key and a remedy."""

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
"""A function that turns a TOML value into a setting, or raises ValueError("must be ...")."""

_MAX_SHOWN_CHARACTERS = 60
"""An error quotes at most this much of a bad value, so that the message stays readable."""
_STRING_OR_UNICODE_SPACE = re.compile(
    r"""(?P<kept>"{3}(?:\\.|[^\\]|\\\Z)*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)"""
    r"""|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*)"""
    r"|(?P<space>[\u00a0\u2000-\u200a\u202f\u205f\u3000])|[\u200b-\u200f\u2060\ufeff]",
    re.DOTALL,
)
"""Matches a TOML string or comment (group `kept`), a non-ASCII space (group `space`) or a
zero-width character. Text pasted from a web page often has such characters, which TOML refuses."""


def parse(path: Path, source: str) -> dict[str, Any]:
    """Parse TOML, tolerating non-ASCII spaces and zero-width characters outside strings."""
    try:
        return tomllib.loads(_STRING_OR_UNICODE_SPACE.sub(_normalise_space, source))
    except (ValueError, RecursionError) as error:
        raise BadInputError(f"{path}: not valid TOML: {error}{_hint(source, error)}") from None


def _normalise_space(found: re.Match[str]) -> str:
    return found["kept"] or (" " if found["space"] else "")


def _hint(source: str, error: Exception) -> str:
    """Guess what is wrong with the line at which the parser stopped, or return ""."""
    lines, position = source.split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[int(position[1]) - 1] if position else lines[-1]
    if any(quote in line for quote in "\u201c\u201d\u2018\u2019"):
        return '; use straight quotes (") and not curly ones'
    if invisible := [c for c in line if not c.isprintable() and c != "\t"]:
        return f"; that line holds an invisible character, U+{ord(invisible[0]):04X}: type it again"
    if line.startswith("```"):
        return "; remove the ``` lines that came with the copy"
    if "Invalid value" in str(error) or "Expected newline" in str(error):
        return '; text and values with units go in quotes, as in lifetime = "1h"'
    return ""


def suggestion(word: str, known: Collection[str], kind: str) -> str:
    """Suggest the known word closest to a misspelt `word`. If none is close, list all the known
    words after the label `kind`."""
    close = get_close_matches(word, list(known), n=1)
    return f"did you mean '{close[0]}'?" if close else f"{kind}: {', '.join(known)}"


def plain_key(written: str) -> str:
    """Normalise a key: lower case, with '_' for '-'."""
    return written.lower().replace("-", "_")


def _shown(value: object) -> str:
    shown = json.dumps(value, ensure_ascii=False, default=str)
    return shown if len(shown) <= _MAX_SHOWN_CHARACTERS else shown[:_MAX_SHOWN_CHARACTERS] + "..."


class Table:
    """A TOML table with a fixed set of keys. Keys ignore letter case, and '-' may stand for '_'."""

    def __init__(
        self,
        file: Path | str,
        prefix: str,
        values: Mapping[str, Any],
        keys: Collection[str],
        proper_tables: Mapping[str, str] | None = None,
    ) -> None:
        """`prefix` goes before each key in errors, as in "link[1].". `proper_tables` gives the
        right table for each key that users may put here by mistake."""
        self._file = file
        self._prefix = prefix
        self._values: dict[str, Any] = {}
        for written, value in values.items():
            key = plain_key(written)
            if proper_tables and key in proper_tables:
                raise self.error(key, f"is misplaced; put it below a line {proper_tables[key]}")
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
        """Raise BadInputError if any of these keys is present."""
        for key in keys:
            if key in self._values:
                raise self.error(key, f"{why}; remove it")

    def get(self, key: str, parse: Parser[T], default: D) -> T | D:
        return self.require(key, parse, "") if key in self._values else default

    def require(self, key: str, parse: Parser[T], example: str) -> T:
        """Parse a key's value. If the key is missing, the error suggests `example` as its value."""
        if key not in self._values:
            raise self.error(key, f"is missing; add a line such as {key} = {example}")
        try:
            return parse(self._values[key])
        except ValueError as error:
            raise self.error(key, f"is {_shown(self._values[key])}, but {error}") from None

    def table(self, key: str, keys: Collection[str]) -> "Table":
        """Return the sub-table [key], empty if it is absent. `keys` are its allowed keys."""
        values = self._values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(key, f"must be a table: write [{key}] with its keys below")
        return Table(self._file, f"{self._prefix}{key}.", values, keys)

    def tables(
        self, key: str, keys: Collection[str], maximum: int, example: str = ""
    ) -> list["Table"]:
        """Return the array of tables [[key]]. For an array that is usually written inline, give an
        `example` to show in errors."""
        rows = self._values.get(key, [])
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            remedy = f"{key} = {example}" if example else f"[[{key}]] above each"
            raise self.error(key, f"must be a list of tables: write {remedy}")
        if len(rows) > maximum:
            raise self.error(key, f"has {len(rows)} entries; the most is {maximum}")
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


def whole_number(minimum: int, maximum: int) -> Parser[int]:
    def parse(value: object) -> int:
        if type(value) is not int:
            raise ValueError("must be an integer, without quotes")
        if not minimum <= value <= maximum:
            raise ValueError(f"must be from {minimum} to {maximum}")
        return value

    return parse


def number(minimum: float, maximum: float) -> Parser[float]:
    def parse(value: object) -> float:
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float)
            or not minimum <= value <= maximum
        ):
            low, high = (f"{limit:f}".rstrip("0").rstrip(".") for limit in (minimum, maximum))
            raise ValueError(f"must be a number from {low} to {high}, without quotes")
        return float(value)

    return parse


def between(parse_unit: Parser[N], minimum: str, maximum: str) -> Parser[N]:
    """Return a parser for a quantity within limits that are written with units, such as "10ms"."""

    def parse(value: object) -> N:
        quantity = parse_unit(value)
        if not parse_unit(minimum) <= quantity <= parse_unit(maximum):
            raise ValueError(f"must be from {minimum} to {maximum}")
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
    """Like `one_of`, but a space or '_' may stand for a '-'."""
    return lambda value: one_of(choices)("-".join(text(value).replace("_", " ").split()))


def one_or_more(parse_one: Parser[T], maximum: int) -> Parser[tuple[T, ...]]:
    """Return a parser that accepts either a single value or a list of values."""

    def parse(value: object) -> tuple[T, ...]:
        values = value if isinstance(value, list) else [value]
        if len(values) > maximum:
            raise ValueError(f"must have at most {maximum} entries")
        return tuple(map(parse_one, values))

    return parse


def interface_name(value: object) -> str:
    """Parse a network interface's name, by the rules of the kernel's dev_valid_name()."""
    interface = text(value)
    if (
        len(interface.encode()) > 15
        or interface in (".", "..")
        or any(c in "/:%" or c.isspace() or not c.isprintable() for c in interface)
    ):
        raise ValueError("must be an interface's name: at most 15 bytes, no '/', ':', '%' or space")
    return interface
