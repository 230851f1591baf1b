"""Loads and simulates lab scenarios that a test gives as a few lines of TOML."""

import tempfile
from pathlib import Path

from ferryd.testbed.results.record import Record
from ferryd.testbed.run import run
from ferryd.testbed.scenario.read import load

ABC = 'node = [{ name = "a" }, { name = "b" }, { name = "c" }]\n'
FERRY = """node = [
    { name = "gw{1..3}", role = "gateway" },
    { name = "bus", role = "mobile" },
]
"""


def scenario_of(text, *changes, seed=None, files=None):
    with tempfile.TemporaryDirectory() as folder:
        for name, content in {"test.toml": text, **(files or {})}.items():
            Path(folder, name).write_text(content, encoding="utf-8")
        return load(f"{folder}/test.toml", changes, seed)


def record_of(scenario, backend="sim"):
    return Record(scenario, backend, lambda *_: None)


def simulated(text, *changes, out=None, captures=False, **options):
    record = record_of(scenario_of(text, *changes, **options))
    run(record, out=out, captures=captures)
    return record
