"""Serves the daemon's status as Prometheus metrics, over HTTP. docs/operating.md lists them."""

import asyncio
import os
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, suppress

from prometheus_client import Metric, ProcessCollector, generate_latest
from prometheus_client.registry import Collector

from ferryd.daemon import VERSION
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.stream_server import Clients
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop

MAX_CLIENTS = 8
"""Connections served at once; further ones are closed. This allows a few scrapers, and bounds the
work that unauthenticated clients can put on the loop that forwards packets."""
MAX_REQUEST_BYTES = 8192
"""The limit on a request's line and headers together. 8 kB is a usual limit in HTTP servers."""
TIMEOUT_SECONDS = 5.0
"""The time allowed for a request and its response, so that stalled clients cannot use up
MAX_CLIENTS."""
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
"""The media type of Prometheus's text exposition format."""

HELP = {
    "info": "This node; always 1.",
    "uptime_seconds": "Since the daemon started.",
    "problems": "Those that `ferry status` names.",
    "interface_up": "Whether a [[link]] is usable.",
    "interface_bytes_per_second": "The rate of its channel, as given or measured.",
    "interface_nodes_heard": "Other nodes on its channel.",
    "serial_bytes_total": "Through a serial port, with all framing.",
    "serial_garbled_frames_total": "Received with a wrong checksum.",
    "serial_airtime_seconds": "Of transmission in the last hour.",
    "serial_airtime_limit_seconds": "The most that the duty cycle allows in an hour.",
    "serial_airtime_wait_seconds": "Until the duty cycle lets waiting data go on.",
    "neighbour_up": "Whether there is a link with the neighbour.",
    "neighbour_state_seconds": "For how long that has been so.",
    "neighbour_bytes_total": "Of packets and files, over all its links since the start.",
    "link_rtt_seconds": "Smoothed round-trip time.",
    "known_nodes": "In the directory, by the way that leads there.",
    "queue_packets": "Packets and chunks that wait here.",
    "drops_total": "By reason.",
    "store_bytes": "Of files on their way.",
    "store_quota_bytes": "The most that those may take.",
    "outbox_files": "Not yet taken.",
    "tunnel_up": "Whether any of its paths is up.",
    "path_up": "Whether a tunnel's path is up.",
    "path_rtt_seconds": "Smoothed round-trip time.",
    "path_loss_ratio": "Of the datagrams sent lately.",
    "path_bytes_total": "Of datagrams; those of repairs and resent ones count as sent too.",
}
"""The help text of each metric, by its name without "ferryd_". A metric whose name ends in "_total"
is a counter, and any other is a gauge."""

_Sample = tuple[str, Mapping[str, object], float | None]
"""A metric's name, its labels and its value. A sample whose value is None is left out."""


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Document]) -> None:
        self._status = status
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        status = self._status()
        node = {key: status[key] for key in ("name", "role", "cluster", "mode")}
        info = ("info", node | {"version": VERSION}, 1)
        for name, labels, value in (info, *_node_samples(status), *_link_samples(status)):
            if name not in families:
                stem, kind = name.removesuffix("_total"), "counter"
                kind = "gauge" if stem == name else kind
                families[name] = Metric(f"ferryd_{stem}", HELP[name], kind)
            if value is not None:
                texts = {key: "" if each is None else str(each) for key, each in labels.items()}
                families[name].add_sample(f"ferryd_{name}", texts, value)
        yield from families.values()
        yield from self._process.collect()


def _node_samples(status: Document) -> Iterator[_Sample]:
    yield "uptime_seconds", {}, status["uptime"]
    for kind, count in Counter(each["kind"] for each in status["problems"]).items():
        yield "problems", {"kind": kind}, count
    for way, count in Counter(each["way"] for each in status["directory"]).items():
        yield "known_nodes", {"way": way}, count
    for queue in status["queues"]:
        yield "queue_packets", {"destination": queue["destination"]}, queue["packets"]
    # Export zero counts too, or Prometheus's rate() would miss the first drop for each reason.
    for reason in Drop:
        yield "drops_total", {"reason": reason}, status["drops"].get(reason, 0)
    yield "store_bytes", {}, status["store"]["bytes"]
    yield "store_quota_bytes", {}, status["store"]["quota"]
    yield "outbox_files", {}, status["outbox"] and status["outbox"]["files"]


def _interface_samples(interface: Document) -> Iterator[_Sample]:
    labels = {"interface": interface["name"]}
    yield "interface_up", labels, interface["state"] == "up"
    yield "interface_bytes_per_second", labels, interface.get("bytes_per_second")
    yield "interface_nodes_heard", labels, interface.get("nodes_heard")
    if "airtime" in interface:
        for direction in ("sent", "received"):
            count = interface[f"{direction}_bytes"]
            yield "serial_bytes_total", labels | {"direction": direction}, count
        yield "serial_garbled_frames_total", labels, interface["garbled_frames"]
        yield "serial_airtime_seconds", labels, interface["airtime"]
        yield "serial_airtime_limit_seconds", labels, interface["airtime_limit"]
        yield "serial_airtime_wait_seconds", labels, interface["waits_for_airtime"] or 0


def _link_samples(status: Document) -> Iterator[_Sample]:
    for each in status["interfaces"]:
        yield from _interface_samples(each)
    for each in status["neighbours"]:
        neighbour = {"neighbour": each["name"]}
        yield "neighbour_up", neighbour, each["up"]
        yield "neighbour_state_seconds", neighbour, each["for_seconds"]
        for direction in ("sent", "received"):
            labels = neighbour | {"direction": direction}
            yield "neighbour_bytes_total", labels, each[f"{direction}_bytes"]
        for link in each["links"]:
            yield "link_rtt_seconds", neighbour | {"interface": link["interface"]}, link["rtt"]
    for tunnel in status["tunnels"]:
        yield "tunnel_up", {"peer": tunnel["peer"]}, tunnel["up"]
        # A NAT may give a new path the address of an old one, so two paths can have the same
        # labels. Keep only one of them: sorting puts a path that is up last, so that it wins.
        paths = sorted(tunnel["paths"], key=lambda path: path["up"])
        distinct = {(path["remote"], path["interface"]): path for path in paths}
        for (remote, interface), path in distinct.items():
            path_labels = {"peer": tunnel["peer"], "remote": remote, "interface": interface}
            yield "path_up", path_labels, path["up"]
            yield "path_rtt_seconds", path_labels, path["rtt"]
            yield "path_loss_ratio", path_labels, path["loss"]
            for kind in ("sent", "repair", "resent", "received"):
                yield "path_bytes_total", path_labels | {"kind": kind}, path[f"{kind}_bytes"]


def _response(request: bytes, metrics: _StatusCollector) -> bytes:
    method, target, *_ = [*request.split(maxsplit=2), b"", b""]
    if method not in (b"GET", b"HEAD"):
        status, body = "405 Method Not Allowed\r\nAllow: GET, HEAD", b"Use GET.\n"
    elif target.partition(b"?")[0] != b"/metrics":
        status, body = "404 Not Found", b"Try /metrics.\n"
    else:
        status, body = "200 OK", generate_latest(metrics)
    head = (
        f"HTTP/1.1 {status}\r\nContent-Type: {_CONTENT_TYPE}\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + (b"" if method == b"HEAD" else body)


@asynccontextmanager
async def serve(address: Address, status: Callable[[], Document]) -> AsyncIterator[None]:
    """Serve /metrics while the context is open. prometheus_client's own server is not used, because
    it starts a thread for each client, without limit."""
    metrics = _StatusCollector(status)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Send no response if the client disconnects or its request is too long.
        with suppress(EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(TIMEOUT_SECONDS):
                if len(clients) <= MAX_CLIENTS:
                    writer.write(_response(await reader.readuntil(b"\r\n\r\n"), metrics))
                    await writer.drain()

    clients = Clients(answer)
    try:
        server = await asyncio.start_server(clients.serve, *address[:2], limit=MAX_REQUEST_BYTES)
    except OSError as error:
        raise FerryError(
            f"cannot serve metrics at {address.endpoint()} ({os.strerror(error.errno or 0)}); "
            "change 'address' or 'port' under [metrics]"
        ) from None
    try:
        yield
    finally:
        server.close()
        clients.disconnect_all()
