"""Applies `--set KEY=VALUE` to a scenario's parsed TOML, before it is validated."""

import tomllib
from contextlib import suppress
from typing import Any

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config.toml_table import plain_key, suggestion


def apply(values: dict[str, Any], change: str) -> list[str]:
    """Apply one change to `values`, and return the keys along its dotted path. Unknown keys are
    left for the scenario's reader to refuse."""
    path, is_pair, written = change.partition("=")
    words = [word.strip() for word in path.split(".")]
    if not is_pair or not all(words):
        raise BadInputError(f"--set {change}: write KEY=VALUE, as in --set flow.long.weight=400")
    here, keys = values, []
    while True:
        keys.append(plain_key(words.pop(0)))
        key = next((each for each in here if plain_key(each) == keys[-1]), keys[-1])
        if not words:
            here[key] = _value(written.strip())
            return keys
        inner = here.setdefault(key, {})
        if isinstance(inner, list) and all(isinstance(entry, dict) for entry in inner):
            inner, words = _entry(inner, words, f"--set {change}: ", keys[-1])
        if not isinstance(inner, dict):
            raise BadInputError(f"--set {change}: '{key}' is no table, so it has no '{words[0]}'")
        here = inner


def _value(written: str) -> Any:
    """Parse a TOML value, or else take it as text, so that 30s needs no quotes in the shell."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {written}")["value"]
    return written


def _entry(
    entries: list[dict[str, Any]], words: list[str], error_prefix: str, kind: str
) -> tuple[dict[str, Any], list[str]]:
    """Find the table in `entries` that the leading `words` of a dotted path select, by name (which
    may contain dots) or else by position. Return the table and the remaining words."""
    names = [_name(entry) or str(index) for index, entry in enumerate(entries, start=1)]
    by_name = {str(index): entry for index, entry in enumerate(entries, start=1)}
    by_name |= {name.casefold(): entry for name, entry in zip(names, entries, strict=True)}
    for length in range(len(words), 0, -1):
        if (entry := by_name.get(".".join(words[:length]).casefold())) is not None:
            if words[length:]:
                return entry, words[length:]
            raise BadInputError(
                f"{error_prefix}name one of its keys, as in {kind}.{words[0]}.KEY=VALUE"
            )
    hint = suggestion(words[0], names, "those are")
    raise BadInputError(f"{error_prefix}there is no {kind} '{words[0]}'; {hint}")


def _name(entry: dict[str, Any]) -> str:
    """Return the name by which `--set` selects a table in a list: its `name` key, or else its
    `mobile` key, or else the nodes in `between`, written as `a~b`."""
    values = {plain_key(key): value for key, value in entry.items()}
    ends = values.get("between")
    pair = "~".join(map(str, ends)) if isinstance(ends, list) else ""
    return str(values.get("name") or values.get("mobile") or pair).strip()
