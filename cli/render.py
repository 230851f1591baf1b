"""Text for people."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, TYPE_CHECKING, Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ferryd.daemon.errors import printable
from ferryd.daemon.units import format_count, format_duration, format_size
from ferryd.protocol.events import ROUTINE_DROPS

from .listing import print_outbox

if TYPE_CHECKING:
    from ferryd.testbed.scenario.read import Scenario

_WAYS = {"here": "this node", "connected": "connected", "ferried": "by mobile", "none": "no way"}


def _console(file: IO[str] | None = None) -> Console:
    """Names and messages are never taken for markup. Only a terminal limits a table's width."""
    console = Console(file=file, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 400
    return console


def _print_table(
    console: Console, headings: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    console.print()
    if table.rows:
        console.print(table, soft_wrap=False)
    else:
        console.print(f"{headings[0]}: none")


def _drops(drops: Mapping[str, int], *, routine: bool = False) -> str:
    chosen = (reason for reason in drops if (reason in ROUTINE_DROPS) == routine)
    return ", ".join(f"{drops[reason]:,} {reason}" for reason in chosen) or "none"


def print_status(status: Mapping[str, Any]) -> None:
    console = _console()
    cluster = f" in cluster {status['cluster']}" if status["cluster"] else ""
    device = f", {', '.join(status['addresses'])} on {status['device']}" if status["device"] else ""
    console.print(printable(f"{status['name']}: {status['role']}{cluster}{device}"), style="bold")
    interfaces = [
        (each["name"], ", ".join(filter(None, (each["state"], each["trouble"]))))
        for each in status["interfaces"]
    ]
    _print_table(console, ["Interfaces", "State"], interfaces)
    _print_table(
        console,
        ["Neighbours", "Role", "State", "Interface", "RTT", "Sent", "Received"],
        (row for neighbour in status["neighbours"] for row in _neighbour_rows(neighbour)),
    )
    nodes = [
        (n["name"], n["role"], n["cluster"] or "", _WAYS[n["way"]], " ".join(n["addresses"]))
        for n in status["directory"]
    ]
    _print_table(console, ["Known nodes", "Role", "Cluster", "Reach", "Addresses"], nodes)
    queues = [(queue["destination"], f"{queue['packets']:,}") for queue in status["queues"]]
    _print_table(console, ["Queues", "Packets and chunks"], queues)
    if store := status.get("store"):
        used = f"{format_size(store['bytes'])} of {format_size(store['quota'])} used"
        parts = filter(None, (store["quota"] and used, store["trouble"]))
        console.print("\nStore: " + printable("; ".join(parts)))
    print_outbox(status.get("outbox"))
    console.print(f"\nDrops: {_drops(status['drops'])}")
    console.print(f"Routine drops, which lose nothing: {_drops(status['drops'], routine=True)}")


def _neighbour_rows(neighbour: Mapping[str, Any]) -> list[tuple[str, ...]]:
    state = f"{'up' if neighbour['up'] else 'gone'} for {format_duration(neighbour['for_seconds'])}"
    who = (neighbour["name"], neighbour["role"], state)
    return [
        (
            *who,
            link["interface"],
            format_duration(link["rtt"]),
            format_size(link["sent_bytes"] + link.get("sent_file_bytes", 0)),
            format_size(link["received_bytes"] + link.get("received_file_bytes", 0)),
        )
        for link in neighbour["links"]
    ] or [who]


class Story:
    """Tells a run as it happens."""

    def __init__(self, scenario: "Scenario", file: IO[str]) -> None:
        self._console = _console(file)
        self._width = max(len(node.name) for node in scenario.nodes)
        about = f" ({scenario.description})" if scenario.description else ""
        daemons = format_count(len(scenario.nodes), "daemon")
        title = f"{scenario.name}{about}: {daemons}, each in a network namespace"
        self._console.print(printable(title), style="bold")

    def __call__(self, seconds: float, node: str, text: str) -> None:
        style = "cyan" if text.startswith("contact ") else ""
        when, who = f"{seconds:5.1f} s  ", f"{node:{self._width}}  "
        self._console.print(Text.assemble((when, "dim"), (who, "bold"), (printable(text), style)))


def print_summary(scenario: "Scenario", summary: Mapping[str, Any]) -> None:
    console = _console()
    results = [(f, summary["flows"][f.name]) for f in scenario.flows if f.name in summary["flows"]]
    _print_table(
        console,
        ["Flow", "From", "To", "Sent", "Delivered", "Duplicates", "Mean delay", "99% within"],
        (
            [flow.name, flow.source.name, flow.destination.name]
            + [f"{result[key]:,}" for key in ("sent", "delivered", "duplicates")]
            + [format_duration(result[k]) if result[k] else "" for k in ("delay_mean", "delay_p99")]
            for flow, result in results
        ),
    )
    _print_table(
        console,
        ["Node", "Mean queue", "Longest queue", "Drops"],
        (
            (name, f"{node['queue_mean']:,.0f}", f"{node['queue_max']:,}", _drops(node["drops"]))
            for name, node in summary["nodes"].items()
        ),
    )
    sent, delivered = Counter[str](), Counter[str]()
    for flow, result in results:
        noun = "file" if flow.kind == "file" else "packet"
        sent[noun] += result["sent"]
        delivered[noun] += result["delivered"]
    what = " and ".join(
        f"{delivered[n]:,} of {format_count(sent[n], n)}" for n in sent or ["packet"]
    )
    console.print(
        f"\n{what} arrived in {format_duration(summary['measured_seconds'])}. The lab is down.",
        style="bold green" if delivered == sent else "bold red",
    )


def print_lab(scenario: "Scenario") -> None:
    console = _console()
    console.print(printable(f"The lab {scenario.name} is up."), style="bold")
    nodes = [(node.name, node.role, node.cluster, node.address()) for node in scenario.nodes]
    _print_table(console, ["Node", "Role", "Cluster", "Address"], nodes)
    first, last = scenario.nodes[0], scenario.nodes[-1]
    console.print(
        f"\n  ferry lab exec {first.name} -- ping {last.address()}"
        f"\n  ferry lab exec {first.name} -- ferry status"
        f"\n  ferry lab exec {first.name} -- ferry send FILE --to {last.name} --wait"
        "\n  ferry lab logs -f"
        "\n  ferry lab down"
    )
