"""`ferry route`."""

import argparse
from collections.abc import Mapping
from math import ceil
from typing import Any

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError, printable
from ferryd.daemon.common.units import format_count, format_duration
from ferryd.daemon.config import node_file
from ferryd.daemon.config.mobility import reason_text

from .common.client import STORE_TIMEOUT_SECONDS, find, running
from .common.output import add_json_option, print_json

_REPORTS = {
    "done": "a trip on this route is finished",
    "abandon": "a trip on this route was given up, or cannot be made just now",
    "start": "the vehicle sets out on this route now, whatever was advised",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    node_file.add_file_option(parser)
    add_json_option(parser)
    reports = parser.add_mutually_exclusive_group()
    for report, meaning in _REPORTS.items():
        reports.add_argument(f"--{report}", metavar="ROUTE", help=meaning)
    parser.add_argument(
        "--trip",
        type=int,
        metavar="N",
        help="the advice's trip_number; with it, a report that is repeated counts once",
    )
    parser.set_defaults(run=_route)


def _route(arguments: argparse.Namespace) -> None:
    node = find(arguments.config)
    if not node.chooses_routes:
        raise BadInputError(
            f'{node.file} has no [[route]]; `ferry route` is for a node with role = "mobile" '
            "that lists its routes"
        )
    request = {report: getattr(arguments, report) for report in _REPORTS}
    with running(node):
        advice = control_client.ask(
            node.control, "route", STORE_TIMEOUT_SECONDS, trip=arguments.trip, **request
        )
    if arguments.json:
        print_json(advice)
    else:
        _print(advice)


def _print(advice: Mapping[str, Any]) -> None:
    from .common.render import plain_console, print_table

    console = plain_console()
    if trip := advice["trip"]:
        packets = format_count(ceil(sum(trip["picked_up"].values())), "packet")
        said = f"{'Abandoned' if trip['is_abandoned'] else 'Done'}: {trip['route']}, "
        said += f"with {packets} picked up, at a cost of {trip['cost']:,g}."
        said += f" No contact with {', '.join(trip['missed'])}." if trip["missed"] else ""
        console.print(printable(said))
    why, seconds = (
        reason_text(advice["reason"], advice["overdue"]),
        format_duration(advice["seconds"]),
    )
    if advice["route"]:
        stops = ", ".join(advice["stops"]) or "no stops"
        console.print(
            printable(f"Next: {advice['route']} ({stops}; {seconds}), {why}."), style="bold"
        )
    else:
        console.print(f"Rest, {why}. Ask again in {seconds}.", style="bold")
    terms = ["pickups", "dropoffs", "cost"] + ["duty"] * (advice["rule"] == "published")
    headings = ["Route", "Score", "= Pick-ups", "+ Drop-offs", "- K x cost", "+ Deficit"]
    rows = (
        [route["name"], *map(_figure, (route["score"], *(route["terms"][term] for term in terms)))]
        + ([f"{route['duty']:.1%}", _owed(route["deficit_seconds"])] if route["duty"] else [])
        for route in advice["routes"]
    )
    print_table(console, [*headings[: 2 + len(terms)], "Duty", "Patrol"], rows)
    age = advice["chosen_seconds_ago"]
    console.print(
        f"\nChosen {f'{format_duration(age)} ago' if age >= 1 else 'just now'}, by the rule "
        f"{advice['rule']} with K = {_figure(advice['k'])}. So far: "
        f"{format_count(advice['trips'], 'trip')}, at a cost of {advice['spent']:,g}."
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _owed(seconds: float) -> str:
    return f"{format_duration(abs(seconds))} {'owed' if seconds >= 0 else 'ahead'}"
