"""Converts an argparse parser to man(7) source.

argparse's own formatter is not used, since its output changes from one Python to the next.
"""

import argparse
import re
from argparse import Action, ArgumentParser
from collections.abc import Iterator

from .roff import bold, escape, filled, italic, tagged

_UNBROKEN_SPACE = r"\~"
"""roff's non-breaking space, which keeps an option and its value on one line."""


def synopsis(parser: ArgumentParser) -> list[str]:
    words = [*_option_usage(parser), *(_value(a) for a in _shown(parser) if not a.option_strings)]
    unbroken = (word.replace(" ", _UNBROKEN_SPACE) for word in words)
    return [".HP 4", *filled(" ".join([bold(parser.prog), *unbroken]))]


def options(parser: ArgumentParser) -> list[str]:
    lines = []
    for action in sorted(_shown(parser), key=lambda action: bool(action.option_strings)):
        if action.help:
            tag = f"{', '.join(map(bold, action.option_strings))} {_value(action)}".strip()
            lines += tagged(tag, _sentence(action.help % (vars(action) | {"prog": parser.prog})))
    return lines


def sections(parser: ArgumentParser) -> list[str]:
    """Return a section for each command that has no subcommands."""
    lines = []
    for purpose, command in _commands(parser):
        lines += [f".SS {escape(command.prog)}", *synopsis(command)]
        for text in filter(None, (purpose, command.description, command.epilog)):
            lines += [".PP", *filled(_sentence(text))]
        lines += options(command)
    return lines


def _commands(parser: ArgumentParser) -> Iterator[tuple[str | None, ArgumentParser]]:
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for choice in action._get_subactions():
                command = action.choices[choice.dest]
                yield from list(_commands(command)) or [(choice.help, command)]


def _shown(parser: ArgumentParser) -> list[Action]:
    """Return the arguments to document. `--help` is listed only with the program's own options."""
    is_command = " " in parser.prog
    return [
        action
        for action in parser._actions
        if action.help != argparse.SUPPRESS and not (is_command and action.dest == "help")
    ]


def _option_usage(parser: ArgumentParser) -> Iterator[str]:
    groups = [group._group_actions for group in parser._mutually_exclusive_groups]
    for action in _shown(parser):
        exclusive = next((list(group) for group in groups if action in group), [action])
        if action.option_strings and action is exclusive[0]:
            usage = " | ".join(
                f"{bold(a.option_strings[0])} {_value(a)}".strip() for a in exclusive
            )
            repeats = "..." * isinstance(action, argparse._AppendAction)
            yield (usage if action.required else f"[{usage}]") + repeats


def _value(action: Action) -> str:
    if action.choices and not action.metavar:
        name = "|".join(bold(str(choice)) for choice in action.choices)
    else:
        name = italic(str(action.metavar or action.dest.upper()))
    forms: dict[object, str] = {
        0: "",
        argparse.OPTIONAL: f"[{name}]",
        argparse.ZERO_OR_MORE: f"[{name}]...",
        argparse.ONE_OR_MORE: f"{name}...",
        argparse.REMAINDER: f"{name}...",
        argparse.PARSER: f"{name} ...",
    }
    return forms.get(action.nargs, name)


def _sentence(text: str) -> str:
    text = " ".join(text.split()).removesuffix(".") + "."
    pieces = re.split(r"`([^`]*)`", text[0].upper() + text[1:])
    return "".join((bold if at % 2 else escape)(piece) for at, piece in enumerate(pieces))
