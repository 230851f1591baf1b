"""`--set KEY=VALUE`: changes a scenario's TOML before it is read."""

import tomllib
from contextlib import suppress
from typing import Any

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config.toml_table import plain_key, suggestion


def apply(values: dict[str, Any], change: str) -> list[str]:
    """Returns the keys on its path. Whether those are known keys is for the reader to say."""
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
    """What is no TOML value is text, so that the shell needs no quotes for 30s."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {written}")["value"]
    return written


def _entry(
    entries: list[dict[str, Any]], words: list[str], opening: str, kind: str
) -> tuple[dict[str, Any], list[str]]:
    """An entry goes by its name, which may hold dots, or else by its place."""
    names = [_name(entry) or str(place) for place, entry in enumerate(entries, start=1)]
    by_name = {str(place): entry for place, entry in enumerate(entries, start=1)}
    by_name |= {name.casefold(): entry for name, entry in zip(names, entries, strict=True)}
    for length in range(len(words), 0, -1):
        if (entry := by_name.get(".".join(words[:length]).casefold())) is not None:
            if words[length:]:
                return entry, words[length:]
            raise BadInputError(f"{opening}name one of its keys, as in {kind}.{words[0]}.KEY=VALUE")
    hint = suggestion(words[0], names, "those are")
    raise BadInputError(f"{opening}there is no {kind} '{words[0]}'; {hint}")


def _name(entry: dict[str, Any]) -> str:
    values = {plain_key(key): value for key, value in entry.items()}
    ends = values.get("between")
    pair = "~".join(map(str, ends)) if isinstance(ends, list) else ""
    return str(values.get("name") or values.get("mobile") or pair).strip()
