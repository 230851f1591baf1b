"""`ferry lab`."""

import argparse
import json
import sys

from ferryd.daemon.errors import BadInputError, printable

_SCENARIO_HELP = "a built-in scenario's name, or a file"


def add_commands(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("list", help="name the built-in scenarios").set_defaults(run=_list)

    run = commands.add_parser("run", help="run a scenario with real daemons, and sum it up")
    run.add_argument("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    run.add_argument("--json", action="store_true", help="print the summary as JSON")
    run.set_defaults(run=_run)

    up = commands.add_parser("up", help="start a scenario's nodes and mobiles, and leave them up")
    up.add_argument("scenario", metavar="SCENARIO", help=_SCENARIO_HELP)
    up.set_defaults(run=_up)

    execute = commands.add_parser("exec", help="run a command on a node of the lab that is up")
    execute.add_argument("node", metavar="NODE")
    execute.add_argument("command", metavar="-- COMMAND", nargs=argparse.REMAINDER)
    execute.set_defaults(run=_exec)

    logs = commands.add_parser("logs", help="print the logs of the lab that is up")
    logs.add_argument("nodes", metavar="NODE", nargs="*", default=[], help="only these nodes")
    logs.add_argument("-f", "--follow", action="store_true", help="keep printing new lines")
    logs.set_defaults(run=_logs)

    commands.add_parser("down", help="end the lab that is up").set_defaults(run=_down)


def _list(_arguments: argparse.Namespace) -> None:
    from ferryd.testbed.scenario import read as scenario

    for name in scenario.built_in():
        print(f"{name:16} {scenario.load(name).description}")


def _run(arguments: argparse.Namespace) -> None:
    from ferryd.testbed.real import run, standing
    from ferryd.testbed.scenario import read as scenario

    from . import render

    chosen = scenario.load(arguments.scenario)
    standing.exit_on_signals()
    summary = run.run(chosen, render.Story(chosen, sys.stderr if arguments.json else sys.stdout))
    if arguments.json:
        print(json.dumps(summary, indent=2))
    else:
        render.print_summary(chosen, summary)


def _up(arguments: argparse.Namespace) -> None:
    from ferryd.testbed.real import standing
    from ferryd.testbed.scenario import read as scenario

    from . import render

    chosen = scenario.load(arguments.scenario)
    standing.up(chosen)
    render.print_lab(chosen)


def _exec(arguments: argparse.Namespace) -> None:
    from ferryd.testbed.real import standing

    command = arguments.command[1:] if arguments.command[:1] == ["--"] else arguments.command
    if not command:
        raise BadInputError(f"name a command, as in `ferry lab exec {arguments.node} -- bash`")
    standing.execute(arguments.node, command)


def _logs(arguments: argparse.Namespace) -> None:
    from ferryd.testbed.real import standing

    for line in standing.logs(arguments.nodes, follow=arguments.follow):
        print(printable(line), flush=True)


def _down(_arguments: argparse.Namespace) -> None:
    from ferryd.testbed.real import standing

    print("The lab is down." if standing.down() else "No lab was up.")
