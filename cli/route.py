"""`ferry route`: reports a mobile's (data mule's) trips to its daemon, and prints the vehicle route
to take next."""

import argparse
from collections.abc import Mapping
from math import ceil
from typing import Any

from ferryd.client._connection import STORE_TIMEOUT_SECONDS
from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError, printable
from ferryd.daemon.common.units import format_count, format_duration
from ferryd.daemon.config import node_file
from ferryd.daemon.config.mobility import reason_text

from .common.client import find, start_hint
from .common.output import add_json_option, print_json

_REPORT_FLAGS = {
    "done": "a trip on this route is finished",
    "abandon": "a trip on this route was given up, or cannot be made just now",
    "start": "the vehicle sets out on this route now, whatever was advised",
}
"""The flags that report on a trip, each with its help text."""


def add_options(parser: argparse.ArgumentParser) -> None:
    node_file.add_file_option(parser)
    add_json_option(parser)
    reports = parser.add_mutually_exclusive_group()
    for report, meaning in _REPORT_FLAGS.items():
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
    request = {report: getattr(arguments, report) for report in _REPORT_FLAGS}
    with start_hint(node):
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
        report_line = f"{'Abandoned' if trip['is_abandoned'] else 'Done'}: {trip['route']}, "
        report_line += f"with {packets} picked up, at a cost of {trip['cost']:,g}."
        report_line += f" No contact with {', '.join(trip['missed'])}." if trip["missed"] else ""
        console.print(printable(report_line))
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
        [
            route["name"],
            *map(_format_number, (route["score"], *(route["terms"][term] for term in terms))),
        ]
        + (
            [f"{route['duty']:.1%}", _format_deficit(route["deficit_seconds"])]
            if route["duty"]
            else []
        )
        for route in advice["routes"]
    )
    print_table(console, [*headings[: 2 + len(terms)], "Duty", "Patrol"], rows)
    age = advice["chosen_seconds_ago"]
    console.print(
        f"\nChosen {f'{format_duration(age)} ago' if age >= 1 else 'just now'}, by the rule "
        f"{advice['rule']} with K = {_format_number(advice['k'])}. So far: "
        f"{format_count(advice['trips'], 'trip')}, at a cost of {advice['spent']:,g}."
    )


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _format_deficit(seconds: float) -> str:
    """Describe how far a route is behind, or ahead of, its duty (its minimum share of time)."""
    return f"{format_duration(abs(seconds))} {'owed' if seconds >= 0 else 'ahead'}"
