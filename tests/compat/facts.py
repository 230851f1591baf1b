"""Describes a version's public interface as *facts*: lines of text that can be compared.

A release's facts are recorded in pins/, and are called its *pins*.
"""

import json
import subprocess
from pathlib import Path

from support.netns.daemons import run

HERE = Path(__file__).parent
PINS = HERE / "pins"

_TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def pinned(release, name):
    """Return the lines of one of a release's pin files, without its comments."""
    lines = (PINS / release / f"{name}.txt").read_text().splitlines()
    kept = [line for line in lines if line and not line.startswith("#")]
    assert kept
    return kept


def probe(commands, name, *arguments, typed=""):
    """Run a script from probes/ against the package that `commands` belong to."""
    command = [commands / "python", "-I", HERE / "probes" / f"{name}.py", *arguments]
    result = subprocess.run(command, input=typed, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return result


def printed_json(commands, *arguments):
    result = run("ferry", *arguments, "--json", commands=commands)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def shape(value, *, maps=(), words=(), path=""):
    """Return the path of each field in a JSON value, and its type unless it is null.

    The keys of the objects at `maps` are data, and show as `*`. Fields whose path ends in one of
    `words` are enumerations, so their values are facts too.
    """
    facts = {path} - {""}
    if isinstance(value, dict):
        for key, each in value.items():
            below = f"{path}.{'*' if path in maps else key}".removeprefix(".")
            facts |= shape(each, maps=maps, words=words, path=below)
    elif isinstance(value, list):
        for each in value:
            facts |= shape(each, maps=maps, words=words, path=f"{path}[]") - {f"{path}[]"}
    elif value is not None:
        facts.add(f"{path}: {_TYPES[type(value)]}")
        if path == "version" or any(f".{path}".endswith(f".{word}") for word in words):
            facts.add(f"{path} = {value}")
    return facts
