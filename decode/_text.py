"""Formats a dissected datagram as text: as one line, or with every field."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

from ferryd.daemon.common.errors import printable
from ferryd.protocol.common.address import Address

from ._plain import Plain

MAX_LISTED = 8
"""The most items of a list that the one-line form shows, to keep it readable. The rest are
counted."""
MAX_SHOWN_BYTES = 32
"""The most bytes of bulk data that `-v` shows, so that payloads do not bury the other fields."""


def line(datagram: Plain) -> str:
    header, kind = datagram["header"], datagram["kind"]
    words = [kind]
    if "index" in header:
        words.append(header["index"] + (f" #{header['counter']}" if "counter" in header else ""))
    elif "boot" in header:
        words.append(f"{header['boot'][:8]} #{header['serial']}")
    if kind == "beacon" and datagram["from"]:
        words.append(datagram["from"])
    elif datagram["from"] or datagram["to"]:
        words.append(f"{datagram['from'] or '?'} > {datagram['to'] or '?'}")
    if datagram["sealed"]:
        summary = f"sealed ({datagram['sealed'].replace('_', ' ')})"
    else:
        summary = "; completes ".join(map(_summarise, [datagram["content"], *datagram["joined"]]))
    source, destination = (_endpoint(**datagram[end]) for end in ("source", "destination"))
    return printable(
        f"{datagram['frame']} {_clock(datagram['time'])} {source} > {destination} "
        f"{datagram['bytes']} B {' '.join(words)}: {summary}"
    )


def details(datagram: Plain) -> Iterator[str]:
    """Yield the lines that `-v` adds: every field of every layer."""
    layers = [{"layer": datagram["kind"]} | datagram["header"], datagram["content"]]
    layers += [each | {"layer": f"joined {each['layer']}"} for each in datagram["joined"]]
    for layer in filter(None, layers):
        yield from map(printable, _tree(layer, "    "))


def stick_lines(file: Plain, *, is_verbose: bool) -> Iterator[str]:
    """Yield a line for a file on a stick, and with `-v` one for each thing in it."""
    start = f"{file['name']} {file['bytes']} B"
    if file["sealed"]:
        yield f"{start}: sealed ({file['sealed'].replace('_', ' ')})"
        return
    ends = " > ".join(filter(None, (file["from"], file["to"])))
    transfers = _listed(" of ", dict.fromkeys(run["transfer"] for run in file["rows"]))
    count = len(file["content"]) or sum(run["stop"] - run["start"] for run in file["rows"])
    yield printable(
        f"{start} {file['kind']} {ends}, visit {file['visit']}: {count} items{transfers}"
    )
    for each in file["content"] if is_verbose else ():
        yield printable(f"    {_summarise(each)}")


def _tree(layer: Plain, indent: str) -> Iterator[str]:
    words, inner = [layer["layer"]], []
    for name, value in layer.items():
        if isinstance(value, dict):
            inner.append(value)
        elif value and isinstance(value, list) and all(isinstance(v, dict) for v in value):
            inner += value
        elif name == "data" and isinstance(value, str) and len(value) > 2 * MAX_SHOWN_BYTES:
            words.append(f"data={value[: 2 * MAX_SHOWN_BYTES]}...({len(value) // 2} B)")
        elif name != "layer":
            words.append(f"{name}={_value(value)}")
    yield indent + " ".join(words)
    for each in inner:
        yield from _tree(each, indent + "  ")


def _value(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_value, value))}]"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _clock(seconds: float) -> str:
    whole, micros = divmod(round(seconds * 1e6), 10**6)
    try:
        return f"{time.strftime('%H:%M:%S', time.localtime(whole))}.{micros:06}"
    except (OverflowError, OSError, ValueError):
        return f"{seconds:.6f}"


def _endpoint(address: str, port: int) -> str:
    return Address(address, port).endpoint()


def _listed(label: str, items: Iterable[object]) -> str:
    """Return the label and the first few items, or "" if there are no items."""
    listed = [str(item) for item in items]
    if len(listed) > MAX_LISTED:
        listed[MAX_LISTED:] = [f"+{len(listed) - MAX_LISTED}"]
    return f"{label}{','.join(listed)}" if listed else ""


def _listed_rows(label: str, form: str, rows: Iterable[Plain]) -> str:
    return _listed(label, map(form.format_map, rows))


def _summarise(layer: Plain) -> str:
    """Summarise a layer, and the layers inside it, by their most useful fields."""
    name, inner = layer["layer"], layer.get("payload")
    summary: str = _SUMMARY_FORMATS[name].format_map(layer) if name in _SUMMARY_FORMATS else name
    match name:
        case "frames":
            return "; ".join(map(_summarise, layer["frames"])) or "no frames"
        case "whole" if inner and inner["layer"] != "data":
            return _summarise(inner)
        case "source":
            return f"{summary} [{'; '.join(map(_summarise, layer['segment']))}]"
        case "echo" | "packet" | "routed" | "train" | "fragment" | "survey" if inner:
            return f"{summary} {_summarise(inner)}"
        case "beacon-body" | "hello" if inner:
            return f"{summary}{_lists(layer)}; {_summarise(inner)}"
        case "gossip":
            return "; ".join([summary, *(_summarise(row["entry"]) for row in layer["entries"])])
        case "records":
            return "; ".join(_summarise(row["record"]) for row in layer["rows"]) or summary
        case "IP" | "IPv6":
            return _ip(layer)
        case "parcel":
            summary += "" if layer["is_intact"] else " with a bad CRC"
            summary += _treatment(layer["envelope"], " ") if "envelope" in layer else ""
            return f"{summary} {_summarise(inner)}" if inner else summary
        case "data" | "malformed" | "padding":
            return f"{name} {len(layer['data']) // 2} B"
        case "piece":
            return f"{summary} {layer['place'] + 1}/{layer['pieces']}"
        case "part":
            return f"{summary} {layer['place'] + 1}/{layer['parts']}"
        case "repair":
            return f"{summary} {layer['first']}-{layer['first'] + layer['further']}"
    return summary + _lists(layer)


_SUMMARY_FORMATS = {
    "beacon-body": "{role}, next within {interval_ms} ms",
    "hello": "{role}, index {index}, datagrams to {datagram_bytes} B",
    "rtt-echo": "echo of {serial} after {held_ms} ms",
    "gossip": "digest {total} {checksum:08x}",
    "frame": "frame of unknown type {type}",
    "payload": "payload of unknown type {type}",
    "whole": "message of unknown topic {topic}",
    "piece": "{topic} {number} piece",
    "ack": "ack {highest}",
    "claim": "claim {own:.3} heard {heard:.3}",
    "rank": "rank {floor}",
    "block": "block {number}",
    "verdict": "verdict {answer} expects {expected}",
    "receipt": "receipt block {block} has {received}",
    "echo": "echo {index}",
    "source": "source {number}",
    "packet": "packet {origin} > {destination} seq {sequence}",
    "shadow": "shadow {origin} > {destination}",
    "routed": "routed {origin} > {destination} by {stop} seq {sequence}",
    "train": "train {origin} > {destination} seq {sequence} in segments of {segment_bytes} B",
    "entry": "entry {node} issue {issue} {role}",
    "parcel": "{kind} {number} of {transfer} {origin} > {destination} ticket {ticket}",
    "manifest": 'manifest "{path}"',
    "mail": 'mail on "{topic}"',
    "mail-receipt": "digest {digest}",
    "fragment": "from byte {start} of {whole_bytes}",
    "survey": "survey {kind}",
    "survey-rate": "{bytes_per_second} B/s",
    "survey-carries": "{carries}",
    "survey-stranger": "in {seconds} s has met",
    "file-query": "asks",
    "file-answer": "verdict {verdict} arrived {arrived}",
    "file-receipt": "sha256 {sha256:.16}...",
    "record": "{kind} {serial} of {node}",
    "record-part": "part of a certificate",
    "holdings": "holds records",
    "sealed-chunk": "sealed {enc:.8}... #{sequence}",
    "keyed-receipt": "check {check}",
    "offer": "offer {serial}",
    "waybill": "waybill {serial} for offer {offer}",
}
"""The format string of each layer's summary, by the layer's name."""


def _lists(layer: Plain) -> str:
    """Return the part of a layer's summary that shows its lists."""
    rows = layer.get("rows", [])
    reports = "{destination}={backlog}/room={room}"
    match layer["layer"]:
        case "beacon-body":
            queues = _listed_rows(", queues ", "{destination}={packets}", layer["backlogs"])
            return _listed(", sessions ", layer["sessions"]) + queues
        case "hello" if "path" in layer:
            return f", path {layer['path']}, {layer['tunnel_mode']}" + _listed(", ", layer["flags"])
        case "ack":
            return _listed(" missing ", layer["missing"])
        case "rank":
            return _listed(" mended ", (layer["floor"] + offset for offset in layer["offsets"]))
        case "reports" | "reopen":
            return _listed_rows(" ", reports, rows)
        case "weights" | "levels":
            return _listed_rows(" ", "{destination}={value}", rows)
        case "summary":
            return _listed_rows(" ", "{node}={issue}", rows)
        case "entry":
            subnets = _listed_rows(
                " subnets ", "{address}/{prefix_length}", layer.get("subnets", [])
            )
            return _listed(" ", layer["addresses"]) + subnets
        case "custody":
            tickets = _listed(" kept ", layer["kept"]) + _listed(" refused ", layer["refused"])
            return tickets + _listed_rows(" ", reports, map(_with_destination, rows))
        case "file-query" | "file-answer":
            runs = (f"{r['start']}-{r['stop'] - 1}" for r in layer["runs"] if r["stop"])
            cause = f" cause {layer['cause']}" if "cause" in layer else ""
            return cause + _listed(" missing ", runs)
        case "holdings":
            return _listed(" ", (f"{r['start']}-{r['stop'] - 1}" for r in layer["runs"]))
        case "survey-stranger":
            return _listed(" ", layer["met"]) or " nobody"
        case "offer":
            return _listed_rows(" routes ", "{route_name}", layer["fares"])
        case "waybill":
            return _listed_rows(" ", "{destination}/{cargo}={packets}", rows)
    return ""


def _treatment(fields: Plain, separator: str) -> str:
    """Return what sets an envelope or a lane apart from that of a normal file."""
    words = [
        fields.get("priority", "normal") != "normal" and str(fields["priority"]),
        fields.get("payload_type") and f"type={fields['payload_type']}",
        fields.get("copies", 1) != 1 and f"copies={fields['copies']}",
        fields.get("replicated") and "replicated",
        fields.get("lifetime_seconds") and f"lifetime={fields['lifetime_seconds']}s",
        "waypoint" in fields and f"via={fields['waypoint']}",
    ]
    return "".join(separator + word for word in words if word)


def _with_destination(report: Plain) -> Plain:
    """Give a lane's report the lane's whole name as its destination."""
    if not (lane := report.get("lane")):
        return report
    return report | {"destination": lane["destination"] + _treatment(lane, ":")}


def _ip(packet: Plain) -> str:
    source, destination, inner = packet["src"], packet["dst"], packet.get("payload", {})
    while inner.get("layer", "").startswith("IPv6ExtHdr") and "payload" in inner:
        inner = inner["payload"]
    what = inner.get("layer", "data")
    if what in ("TCP", "UDP"):
        source = _endpoint(source, inner["sport"])
        destination = _endpoint(destination, inner["dport"])
        what += f" [{''.join(inner['flags'])}]" if what == "TCP" else ""
    elif what == "ICMP":
        what += f" {inner['type']}"
    elif what == "data":
        what = f"protocol {packet.get('proto', packet.get('nh'))}"
    size = packet["len"] if packet["layer"] == "IP" else 40 + packet["plen"]
    return f"({source} > {destination} {what} {size} B)"
