"""`ferry status` as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from ferryd.cli.common.render import plain_console, print_table
from ferryd.cli.common.rows import format_time, reach
from ferryd.cli.files.listing import print_outbox
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_count, format_duration, format_rate, format_size
from ferryd.protocol.common.drops import ROUTINE_DROPS
from ferryd.protocol.wire.parcel import CHUNK_BYTES

from .identity import identity_lines

_CARRIES_NAMES = {"bulk": "all", "normal": "no bulk", "urgent": "urgent only"}
"""The text for the Carries column, by the lowest class of cargo that may pass."""
QUEUE_HEADINGS = ("Queues", "Files", "Messages", "Size", "Packets")
"""The headings of the table of queues, in `ferry status` and in `ferry top`."""
SERIAL_HEADINGS = ("Serial links", "Rate", "Heard", "Sent", "Received", "Garbled", "Hour's airtime")
"""The headings of the table of serial links, in `ferry status` and in `ferry top`."""


def _drops(drops: Mapping[str, int], *, routine: bool = False) -> str:
    chosen = (reason for reason in drops if (reason in ROUTINE_DROPS) == routine)
    return ", ".join(f"{drops[reason]:,} {reason}" for reason in chosen) or "none"


def title(status: Mapping[str, Any]) -> str:
    cluster = f" in cluster {status['cluster']}" if status["cluster"] else ""
    device = f", {', '.join(status['addresses'])} on {status['device']}" if status["device"] else ""
    mode = "" if status.get("mode", "carry") == "carry" else f", routing by {status['mode']}"
    return f"{status['name']}: {status['role']}{cluster}{device}{mode}"


def store_text(store: Mapping[str, Any]) -> str:
    used = f"{format_size(store['bytes'])} of {format_size(store['quota'])} used"
    return "; ".join(filter(None, (store["quota"] and used, store["trouble"])))


def print_status(status: Mapping[str, Any]) -> None:
    console = plain_console()
    release = f" (ferryd {status['release']})" if "release" in status else ""
    console.print(printable(title(status) + release), style="bold")
    if problems := status.get("problems"):
        console.print("\nProblems", style="bold")
        for problem in problems:
            console.print(f"- {printable(problem['text'])}")
    interfaces = [
        (
            " in ".join(filter(None, (each["name"], each.get("master")))),
            ", ".join(filter(None, (each["state"], each["trouble"], *_channel_words(each)))),
            _carries(each),
        )
        for each in status["interfaces"]
    ]
    print_table(console, ["Interfaces", "State", "Carries"], interfaces)
    if ports := list(serial_rows(status)):
        print_table(console, SERIAL_HEADINGS, ports)
    print_table(
        console,
        ["Neighbours", "Role", "State", "Interface", "RTT", "Sent", "Received", "Rate", "Carries"],
        (row for neighbour in status["neighbours"] for row in _neighbour_rows(neighbour)),
    )
    if contacts := status.get("contacts"):
        headings = ["Contacts", "Last seen", "Usual gap", "Each visit", "Rate", "Carries"]
        retired = {node["name"] for node in status["directory"] if node.get("retired")}
        seen = (_contact_row(each, is_retired=each["name"] in retired) for each in contacts)
        print_table(console, headings, seen)
    if tunnels := status.get("tunnels"):
        print_table(
            console,
            ["Tunnels", "Path", "State", "RTT", "Loss", "Rate", "Repair", "MTU"],
            (row for tunnel in tunnels for row in _tunnel_rows(tunnel)),
        )
    if relays := status.get("relays"):
        rows = [
            (
                r["port"],
                r["to"],
                r["flows"],
                *map(format_size, (r["onward_bytes"], r["returned_bytes"])),
            )
            for r in relays
        ]
        print_table(console, ["Relays", "To", "Flows", "Onward", "Returned"], rows)
    nodes = [
        (n["name"], n["role"], n["cluster"] or "", reach(n), " ".join(n["addresses"]))
        for n in status["directory"]
    ]
    print_table(console, ["Known nodes", "Role", "Cluster", "Reach", "Addresses"], nodes)
    if subnets := status.get("subnets"):
        behind = [(s["subnet"], s["behind"], s["trouble"] or "") for s in subnets]
        print_table(
            console,
            ["Subnets", "Behind", "No route, because" * any(s["trouble"] for s in subnets)],
            behind,
        )
    for line in identity_lines(status):
        console.print(f"\n{printable(line)}")
    print_table(console, QUEUE_HEADINGS, (queue_cells(status, each) for each in status["queues"]))
    if mailboxes := status.get("mailboxes"):
        headings = ["Mailboxes", "Messages", "Size", "Oldest", "Arrived", "Listener"]
        print_table(console, headings, map(_mailbox_row, mailboxes))
    if listeners := status.get("listeners"):
        print_table(console, ["Listeners", "State"], map(_listener_row, listeners))
    mobility = status.get("mobility") or {}
    if mobiles := mobility.get("mobiles"):
        headings = ["Routes that call here", "Mobile", "Fare", "Queued at its last call"]
        print_table(console, headings, (row for mobile in mobiles for row in _route_rows(mobile)))
    if "route" in mobility:
        console.print(f"\nRoute: {mobility['route'] or 'none'}; `ferry route` says why")
    if tolls := status.get("tolls"):
        rates = [
            (t["destination"], f"{format_size(round(t['bytes_per_second']))}/s") for t in tolls
        ]
        print_table(console, ["Flows held back to", "For each unit of weight"], rates)
    if store := status.get("store"):
        console.print(f"\nStore: {printable(store_text(store))}")
    print_outbox(status.get("outbox"))
    console.print(f"\nDrops: {_drops(status['drops'])}")
    console.print(f"Routine drops, which lose nothing: {_drops(status['drops'], routine=True)}")


def queue_cells(status: Mapping[str, Any], queue: Mapping[str, Any]) -> tuple[str, ...]:
    """A row under QUEUE_HEADINGS. A daemon of release 0.1 counts only chunks."""
    chunks = (status.get("store") or {}).get("chunks", {}).get(queue["destination"], 0)
    counts = (queue.get("files", 0), queue.get("messages", 0))
    size = queue.get("bytes", chunks * CHUNK_BYTES)
    return (
        queue["destination"],
        *(f"{count:,}" if count else "" for count in counts),
        format_size(size) if size else "",
        f"{packets:,}" if (packets := queue["packets"] - chunks) > 0 else "",
    )


def _mailbox_row(mailbox: Mapping[str, Any]) -> tuple[str, ...]:
    return (
        mailbox["topic"],
        f"{mailbox['messages']:,}",
        format_size(mailbox["bytes"]),
        mailbox["first_id"],
        format_time(mailbox["first_arrived_at"]),
        "yes" if mailbox["has_listener"] else "none",
    )


def _listener_row(listener: Mapping[str, Any]) -> tuple[str, str]:
    state = "waiting" if listener["connected"] else "not running"
    if listener["in_hand"]:
        state = f"busy with {listener['in_hand']} for {format_duration(listener['for_seconds'])}"
    if listener["files"]:
        state += f"; {format_count(listener['files'], 'file')} to deal with"
    return listener["topic"] or f"files, as {listener['name']}", state


def _channel_words(interface: Mapping[str, Any]) -> Iterator[str]:
    """Yield what is known of a network interface's channel. Serial links have their own table."""
    if "airtime" not in interface and (heard := interface.get("nodes_heard")):
        yield f"hears {format_count(heard, 'node')}"
        if rate := interface.get("bytes_per_second"):
            yield format_rate(rate)


def serial_rows(status: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    """Yield a row for each serial link that is up."""
    for each in status["interfaces"]:
        if "airtime" not in each:
            continue
        airtime = format_duration(each["airtime"])
        if limit := each["airtime_limit"]:
            airtime += f" of {format_duration(limit)}"
        if wait := each["waits_for_airtime"]:
            airtime += f", waits {format_duration(wait)}"
        yield (
            each["name"],
            format_rate(rate) if (rate := each["bytes_per_second"]) else "",
            format_count(each["nodes_heard"], "node"),
            format_size(each["sent_bytes"]),
            format_size(each["received_bytes"]),
            format_count(each["garbled_frames"], "frame"),
            airtime,
        )


def _carries(link: Mapping[str, Any]) -> str:
    return _CARRIES_NAMES[link.get("carries", "bulk")]


def _contact_row(contact: Mapping[str, Any], *, is_retired: bool) -> tuple[str, ...]:
    seen = f"{format_duration(contact['last_seen'])} ago" if contact["last_seen"] else "now"
    figures = (
        (format_duration, contact["usual_gap"]),
        (format_size, contact["bytes_per_visit"]),
        (format_rate, contact["bytes_per_second"]),
    )
    return (
        contact["name"],
        seen + (", retired" if is_retired else ", overdue" * contact["overdue"]),
        *(show(value) if value else "not known" for show, value in figures),
        _carries(contact),
    )


def _route_rows(mobile: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    for route, fare in mobile["fares"].items():
        queues = (
            f"{queue['routes'][route]:,} for {queue['destination']}"
            + " (of files)" * (queue["kind"] == "files")
            for queue in mobile["queues"]
        )
        yield route, mobile["name"], f"{fare:,.0f}", ", ".join(queues)


def _tunnel_rows(tunnel: Mapping[str, Any]) -> list[tuple[str, ...]]:
    limit = "" if tunnel.get("carries", "bulk") == "bulk" else f", {_carries(tunnel)}"
    who = f"{tunnel['peer']} ({tunnel['mode']}{limit})"
    rows = [(who, *path_cells(path)) for path in tunnel["paths"]]
    return [(who, "", f"down: {tunnel['trouble']}"), *rows] if tunnel["trouble"] else rows


def path_cells(path: Mapping[str, Any]) -> tuple[str, ...]:
    where = " by ".join(filter(None, (path["remote"], path["interface"])))
    where += ", metered" * path["metered"]
    since = format_duration(path["for_seconds"])
    if not path["up"]:
        return where, f"down for {since}: {path['trouble']}"
    return (
        where,
        f"up for {since}",
        format_duration(path["rtt"]) if path["rtt"] else "",
        f"{path['loss']:.1%}",
        f"{format_size(path['bytes_per_second'])}/s",
        f"{(path['repair_bytes'] + path['resent_bytes']) / (path['sent_bytes'] or 1):.1%}",
        str(path["mtu"]),
    )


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
            format_rate(rate) if (rate := link.get("bytes_per_second")) else "",
            _carries(link),
        )
        for link in neighbour["links"]
    ] or [who]
