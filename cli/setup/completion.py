"""`ferry completion`: generates shell completion for `ferry` and `ferryd` from their parsers."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from ferryd.daemon.common.errors import BadInputError

SHELLS = ("bash", "zsh", "fish")
"""The shells for which a completion script can be generated."""

ParserFactory: TypeAlias = Callable[[], argparse.ArgumentParser]
"""Makes a fresh parser of the `ferry` command, to which `script` can add completion hints."""

_ZSH = """\
#compdef ferry ferryd

_ferry_for_ferry() {{
{}
}}

_ferry_for_ferryd() {{
{}
}}

_ferry() {{ _ferry_for_${{service:t}} "$@" }}

if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
  _ferry "$@"
else
  compdef _ferry ferry ferryd
fi
"""
"""The template that joins shtab's zsh scripts for `ferry` and `ferryd` into one file. The file
works both when it is sourced and when it is autoloaded from $fpath as `_ferry`."""


def add_options(parser: argparse.ArgumentParser, make_parser: ParserFactory) -> None:
    parser.add_argument("shell", choices=SHELLS, help="the shell that is to read it")
    parser.set_defaults(run=lambda arguments: print(script(arguments.shell, make_parser), end=""))


def script(shell: str, make_parser: ParserFactory) -> str:
    """Return one completion script for both `ferry` and `ferryd`.

    The script is static, so pressing Tab does not start Python.
    """
    if shell not in SHELLS:
        raise BadInputError(f"there is no completion for {shell}; choose {', '.join(SHELLS)}")
    import shtab

    from ferryd.daemon import main as ferryd

    scripts = []
    for parser in (make_parser(), ferryd.make_parser()):
        for action in _actions(parser):
            if action.metavar == "SCENARIO":
                vars(action)["complete"] = _scenarios()
            elif action.metavar == "DIR":
                vars(action)["complete"] = shtab.DIRECTORY
            elif action.metavar in ("FILE", "PATH") or action.type is Path:
                vars(action)["complete"] = shtab.FILE
        scripts.append(shtab.complete(parser, shell))
    if shell == "zsh":  # shtab's "(*):" would complete only the first of repeated arguments
        return _ZSH.format(*scripts).replace('"(*):', '"*:')
    return "\n\n".join(scripts) + "\n"


def _actions(parser: argparse.ArgumentParser) -> Iterator[argparse.Action]:
    for action in parser._actions:
        yield action
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _actions(command)


def _scenarios() -> dict[str, Any]:
    """Return shtab's rules for completing a SCENARIO: a built-in name, or a file."""
    from ferryd.testbed.scenario.read import built_in

    names = " ".join(built_in())
    return {
        "bash": "_ferry_scenarios_and_files",
        "zsh": "_ferry_scenarios_and_files",
        "fish": f"{names} (__fish_complete_path (commandline -ct))",
        "preamble": {
            "bash": f'_ferry_scenarios_and_files() {{ compgen -f -W "{names}" -- "$1"; }}',
            "zsh": "_ferry_scenarios_and_files() "
            f"{{ _alternative 'scenarios:built-in scenario:({names})' 'files:file:_files' }}",
        },
    }
