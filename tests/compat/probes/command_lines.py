"""Print each command line of standard input that is refused; with `--unused`, each unused flag.

It takes the parsers from the installed commands, and runs none of what it parses.
"""

import argparse
import shlex
import sys
from importlib.metadata import entry_points


class ParsingError(Exception):
    pass


def parser_of(program):
    def hand_over(parser, *_):
        raise ParsingError(parser)

    main = entry_points(group="console_scripts")[program].load()
    original, argparse.ArgumentParser.parse_known_args = (
        argparse.ArgumentParser.parse_known_args,
        hand_over,
    )
    try:
        main()
    except ParsingError as parsing:
        return parsing.args[0]
    finally:
        argparse.ArgumentParser.parse_known_args = original


def is_refused(words):
    sys.stdout = sys.stderr  # keeps --help and --version out of this probe's output
    try:
        PARSERS[words[0]].parse_args(words[1:])
    except SystemExit as end:
        return bool(end.code)
    finally:
        sys.stdout = sys.__stdout__
    return False


def unused(parser, command):
    used = {word for words in LINES if words[: len(command)] == command for word in words}
    for action in parser._actions:
        offered = {*action.option_strings, *(action.choices or ())} - {"-h", "--help"}
        yield from (" ".join([*command, word]) for word in offered - used)
        if isinstance(action.choices, dict):
            for name, below in action.choices.items():
                yield from unused(below, [*command, name])


PARSERS = {program: parser_of(program) for program in ("ferry", "ferryd")}
LINES = [shlex.split(line) for line in sys.stdin]
if "--unused" in sys.argv:
    found = [flag for program, parser in PARSERS.items() for flag in unused(parser, [program])]
else:
    found = [shlex.join(words) for words in LINES if is_refused(words)]
sys.stdout.writelines(f"{line}\n" for line in found)
