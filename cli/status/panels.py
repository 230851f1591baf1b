"""Lays out one screen of `ferry top`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.console import ConsoleDimensions, Group, RenderableType
from rich.table import Table
from rich.text import Text

from ferryd.cli.files.progress import expected_text, state_name
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_duration, format_size
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.drops import ROUTINE_DROPS

from .text import (
    QUEUE_HEADINGS,
    SERIAL_HEADINGS,
    path_cells,
    queue_cells,
    serial_rows,
    store_text,
    title,
)

_Row = Sequence[str]


class Sample(NamedTuple):
    """The daemon's state at one moment. Rates come from the difference between two samples."""

    at: float  # when the sample was taken, by time.monotonic()
    status: Document
    listing: Document | None  # the list of file transfers; None if the request for it failed


class _Panel(NamedTuple):
    headings: _Row
    rows: Sequence[_Row]


def screen(
    latest: Sample, before: Sample, size: ConsoleDimensions | None = None, note: Text | None = None
) -> RenderableType:
    """Render one screen. Given a `size`, truncate lines and shorten the longest panels to fit."""
    status, rates = latest.status, _Rates(latest, before)
    uptime = f", up {format_duration(status['uptime'])}" if "uptime" in status else ""
    head = [Text(printable(title(status) + uptime), "bold"), *filter(None, [note])]
    head += [Text(printable(line)) for line in (_store_line(status), _drops_line(status, rates))]
    panels = [
        _Panel(["Problems"], [[each["text"]] for each in status.get("problems", ())]),
        _Panel(["Neighbours", "State", "By", "RTT", "Out", "In"], list(_neighbours(status, rates))),
        _Panel(
            ["Contacts", "State", "Last stay", "Out", "In", "Sent", "Received"],
            list(_contacts(status, rates)),
        ),
        _Panel(["Tunnels", "Path", "State", "RTT", "Loss", "Rate"], list(_paths(status))),
        _Panel([*QUEUE_HEADINGS, "Trend"], list(_queues(status, rates))),
        _Panel(["Transfers", "With", "Size", "Done", "State"], list(_transfers(latest.listing))),
    ]
    empty = [panel.headings[0].lower() for panel in panels if not panel.rows]
    # Few nodes have serial links, so their absence is not remarked on.
    panels.insert(2, _Panel(SERIAL_HEADINGS, list(serial_rows(status))))
    panels = [panel for panel in panels if panel.rows]
    foot = [Text(""), Text(f"No {', no '.join(empty)}.", "dim")] if empty else []
    max_rows = _max_rows(panels, size.height - len(head) - len(foot)) if size else None
    tables = (part for panel in panels for part in (Text(""), _table(panel, max_rows)))
    for line in head:
        line.no_wrap, line.overflow = bool(size), "ellipsis"
    return Group(*head, *tables, *foot)


def _max_rows(panels: list[_Panel], lines: int) -> int:
    """Return the most rows that each panel may show if all are to fit in `lines`. A panel also
    takes one blank line and one line of headings."""
    max_rows = max(lines, 1)
    while max_rows > 1 and sum(2 + min(len(panel.rows), max_rows) for panel in panels) > lines:
        max_rows -= 1
    return max_rows


def _table(panel: _Panel, max_rows: int | None) -> Table:
    rows, (first, *others) = panel.rows[:max_rows], panel.headings
    first += f" ({len(rows)} of {len(panel.rows)})" * (len(rows) < len(panel.rows))
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in (first, *others):
        table.add_column(_cell(heading, max_rows))
    for row in rows:
        table.add_row(*(_cell(text, max_rows) for text in row))
    return table


def _cell(text: str, max_rows: int | None) -> Text:
    return Text(printable(text), no_wrap=bool(max_rows), overflow="ellipsis")


class _Rates:
    """Rates of change per second, between two samples."""

    def __init__(self, latest: Sample, before: Sample) -> None:
        has_restarted = latest.status.get("uptime", 0) < before.status.get("uptime", 0)
        earlier = latest.status if has_restarted else before.status
        self._seconds = latest.at - before.at or 1.0
        self._neighbours = {each["name"]: each for each in earlier["neighbours"]}
        self._queues = {each["destination"]: each["packets"] for each in earlier["queues"]}
        self._drops = earlier["drops"]

    def of_neighbour(self, neighbour: Document) -> Iterator[str]:
        earlier = self._neighbours.get(neighbour["name"], {})
        for key in ("sent_bytes", "received_bytes"):
            moved = max(neighbour.get(key, 0) - earlier.get(key, 0), 0)
            yield f"{format_size(round(moved / self._seconds))}/s"

    def of_queue(self, queue: Document) -> float:
        return float(queue["packets"] - self._queues.get(queue["destination"], 0)) / self._seconds

    def of_drops(self, reason: str, count: int) -> float:
        return float(count - self._drops.get(reason, 0)) / self._seconds


def _store_line(status: Document) -> str:
    waiting = (status.get("outbox") or {}).get("files")
    return f"Store: {store_text(status['store'])}" + (
        f"; {waiting:,} in the outbox" if waiting else ""
    )


def _drops_line(status: Document, rates: _Rates) -> str:
    drops = [
        (rates.of_drops(reason, count), count, reason)
        for reason, count in status["drops"].items()
        if reason not in ROUTINE_DROPS
    ]
    phrases = [
        f"{count:,} {reason}" + (f" ({rate:,.0f}/s)" if rate else "")
        for rate, count, reason in sorted(drops, reverse=True)
    ]
    return f"Drops: {', '.join(phrases) or 'none'}"


def _is_contact(status: Document, neighbour: Document) -> bool:
    return "mobile" in (status["role"], neighbour["role"])


def _present_first(status: Document) -> list[Document]:
    return sorted(status["neighbours"], key=lambda each: not each["up"])


def _neighbours(status: Document, rates: _Rates) -> Iterator[_Row]:
    for each in _present_first(status):
        if not _is_contact(status, each):
            state = f"{'up' if each['up'] else 'gone'} for {format_duration(each['for_seconds'])}"
            by = ", ".join(link["interface"] for link in each["links"])
            rtt = format_duration(min(k["rtt"] for k in each["links"])) if each["up"] else ""
            yield each["name"], state, by, rtt, *rates.of_neighbour(each)


def _contacts(status: Document, rates: _Rates) -> Iterator[_Row]:
    for each in _present_first(status):
        if _is_contact(status, each):
            state = f"{'here' if each['up'] else 'away'} for {format_duration(each['for_seconds'])}"
            stay = format_duration(each["last_stay"]) if each.get("last_stay") else ""
            moved = (format_size(each.get(key, 0)) for key in ("sent_bytes", "received_bytes"))
            yield each["name"], state, stay, *rates.of_neighbour(each), *moved


def _paths(status: Document) -> Iterator[_Row]:
    """Yield a row for each tunnel path. The row omits why a path is down, which the Problems panel
    and `ferry status` show."""
    for tunnel in status["tunnels"]:
        if not tunnel["paths"]:
            yield tunnel["peer"], "", "waiting"
        for path in tunnel["paths"]:
            where, _, *measurements = path_cells(path)
            state = f"{'up' if path['up'] else 'down'} {format_duration(path['for_seconds'])}"
            yield tunnel["peer"], where, state, *measurements[:3]


def _queues(status: Document, rates: _Rates) -> Iterator[_Row]:
    for queue in sorted(status["queues"], key=lambda each: -each["packets"]):
        trend = rates.of_queue(queue)
        yield *queue_cells(status, queue), f"{trend:+,.0f}/s" if trend else ""


def _transfers(listing: Document | None) -> Iterator[_Row]:
    for each in listing["transfers"] if listing else ():
        if each["state"] in ("waiting", "underway"):
            state = ": ".join(filter(None, (state_name(each), each["reason"])))
            state += f" ({expected})" if (expected := expected_text(each)) else ""
            left = _percentage(each["bytes"] - each["bytes_here"], each["bytes"])
            yield each["name"], f"to {each['to']}", format_size(each["bytes"]), left, state
    for each in listing["incoming"] if listing else ():
        size, done = format_size(each["bytes"]), _percentage(each["bytes_arrived"], each["bytes"])
        yield each["name"] or each["id"], f"from {each['from'] or '?'}", size, done, "arriving"


def _percentage(part: int, whole: int) -> str:
    return f"{100 * part // whole}%" if whole else ""
