"""Every name that pins/ lists for a release is still offered. Additions pass, and renames fail."""

import json
import shutil

import pytest

from compat import observers
from compat.facts import PINS, pinned, printed_json, probe
from support.netns.daemons import run
from support.releases import commands_of
from support.tiers import further


def name_of(observe):
    return observe.__name__


def lost(release, observed):
    """Return the release's pins that are missing from the observed facts."""
    gone = {name: sorted({*pinned(release, name)} - facts) for name, facts in observed.items()}
    return [f"{name}.txt: {fact}" for name, facts in gone.items() for fact in facts]


@pytest.mark.parametrize("observe", [*observers.QUICK, *further(*observers.SLOW)], ids=name_of)
def test_released_names_and_fields_are_still_offered(release, subject, observe, tmp_path):
    assert lost(release, observe(subject, release, tmp_path)) == []


@pytest.mark.usefixtures("namespaces")
@pytest.mark.parametrize(
    "observe", [*observers.QUICK_LIVE, *further(*observers.SLOW_LIVE)], ids=name_of
)
def test_real_daemons_still_report_the_released_fields(release, subject, observe, tmp_path):
    assert lost(release, observe(subject, release, tmp_path)) == []


def test_each_released_command_line_is_still_accepted(release, subject):
    lines = "\n".join(pinned(release, "command-lines"))
    assert probe(subject, "command_lines", typed=lines).stdout == ""


def test_the_pinned_command_lines_use_every_command_and_flag_of_the_release(release):
    lines = "\n".join(pinned(release, "command-lines"))
    assert probe(commands_of(release), "command_lines", "--unused", typed=lines).stdout == ""


def test_each_released_enumeration_still_has_all_its_words(release, subject):
    offered = [set(json.loads(line)) for line in probe(subject, "enumerations").stdout.splitlines()]
    for line in pinned(release, "enumerations"):
        words = set(line.partition(": ")[2].split(" | "))
        assert any(words <= each for each in offered), line


def test_each_released_setting_of_a_node_is_still_accepted(release, subject, tmp_path):
    """An unknown key or choice is an error, so a file that passes `--check` has none."""
    folder = shutil.copytree(PINS / release / "nodes", tmp_path / "nodes")
    for key in ("network.key", "old.key"):
        run("ferry", "keygen", folder / key, commands=commands_of(release))
    files = sorted(folder.glob("*.toml"))
    assert files
    for file in files:
        result = run("ferryd", "-c", file, "--check", commands=subject)
        assert result.returncode == 0, result.stderr


def test_each_released_key_of_a_scenario_is_still_accepted(release, subject):
    files = sorted((PINS / release / "scenarios").glob("*.toml"))
    assert files
    for file in files:
        assert printed_json(subject, "lab", "run", file, "--sim")["scenario"] == file.stem


def test_each_released_path_of_set_is_still_accepted(release, subject):
    for scenario, *changes in map(str.split, pinned(release, "set-paths")):
        options = [word for change in changes for word in ("--set", change)]
        assert printed_json(subject, "lab", "run", scenario, "--sim", *options)["seed"] == 7
