"""`ferry completion`, in real shells."""

import shutil
import subprocess

import pytest

from ferryd.cli.main import make_parser
from ferryd.cli.setup import completion
from ferryd.daemon.common.errors import BadInputError
from support.netns.daemons import run

EXPECTED = {
    "ferry dec": {"decode"},
    "ferry lab o": {"optimum"},
    "ferry decode x --k": {"--key", "--key-log"},
    "ferry decode x --key ne": {"net work.key"},
    "ferry send notes.txt no": {"notes.txt"},
    "ferry completion z": {"zsh"},
    "ferry lab run --sim fo": {"four-stations", "forest.toml"},
    "ferry lab run line --out fo": set(),
    "ferry init --serial no": {"notes.txt"},
    "ferry init --framing k": {"kiss"},
    "ferryd --ch": {"--check"},
    "ferryd -c fo": {"forest.toml"},
}

# These scripts print the completions of their argument, one to a line.
BASH = """
source ./script; read -ra COMP_WORDS <<< "$1"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
[[ $(complete -p "${COMP_WORDS[0]}") =~ -F\\ ([^ ]+) ]] && "${BASH_REMATCH[1]}"
printf '%s\\n' "${COMPREPLY[@]}"
"""
FISH = "source script; complete -C $argv[1] | cut -f1"


@pytest.fixture
def folder(tmp_path):
    for name in ("net work.key", "notes.txt", "forest.toml"):
        (tmp_path / name).touch()
    return tmp_path


def completions(folder, *command):
    output = {}
    for line in EXPECTED:
        result = subprocess.run([*command, line], cwd=folder, capture_output=True, text=True)
        assert result.stderr == ""
        output[line] = set(filter(None, result.stdout.splitlines()))
    return output


def test_bash_completes_commands_options_choices_files_and_scenarios(folder):
    (folder / "script").write_text(run("ferry", "completion", "bash").stdout)
    assert completions(folder, "bash", "-c", BASH, "bash") == EXPECTED


@pytest.mark.skipif(not shutil.which("fish"), reason="fish is not installed")
def test_fish_offers_the_same(folder):
    (folder / "script").write_text(completion.script("fish", make_parser))
    offered = completions(folder, "fish", "--no-config", "-c", FISH)
    assert {line: offered[line] & EXPECTED[line] for line in EXPECTED} == EXPECTED


@pytest.mark.skipif(not shutil.which("zsh"), reason="zsh is not installed")
@pytest.mark.parametrize("setup", ["fpath+=$PWD; compinit -uD", "compinit -uD; . ./_ferry"])
def test_zsh_takes_one_script_for_both_commands(tmp_path, setup):
    (tmp_path / "_ferry").write_text(completion.script("zsh", make_parser))
    # Outside the line editor `_arguments` cannot run, so it prints what it is asked to offer.
    script = f"""autoload compinit; {setup}; _arguments() {{ print -l -- $@ }}
        for service in ferry ferryd; $_comps[$service]"""
    result = subprocess.run(["zsh", "-fc", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stderr == ""
    assert 0 < result.stdout.index("_shtab_ferry_commands") < result.stdout.index("--check[")


def test_another_shell_is_refused_by_name():
    with pytest.raises(BadInputError, match="choose bash, zsh, fish"):
        completion.script("tcsh", make_parser)
