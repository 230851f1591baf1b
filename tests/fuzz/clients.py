"""The fuzz target for a real daemon's sockets: its control socket, its relay and its metrics."""

import json
import os
import socket
from contextlib import closing, suppress
from copy import deepcopy

from ferryd.daemon.config.keyfile import read_key
from ferryd.protocol.security.noise import Initiator
from ferryd.protocol.wire.codec import DatagramKind, preamble
from support.netns.daemons import TIMEOUT, Net
from support.netns.ferried_files import peak_memory_bytes
from support.sim.network import ip_packet

from . import mutate
from .harness import noted

MAX_GROWTH_BYTES = 30_000_000
"""How much the daemon's peak resident memory may grow during one case."""
_RELAY, _METRICS = ("127.0.0.1", 7478), ("127.0.0.1", 7479)
_TABLES = [
    '[[route]]\nname = "coast"\nstops = ["gw"]\nduration = "1 min"',
    '[[relay]]\nport = 7478\nto = "127.0.0.1:7477"\nrate = "1Mbit"',
    "[metrics]",
]


def _requests(send):
    sending = {"to": "east", "files": 1, "bytes": 5, "largest": 5, "largest_name": "a", "weight": 2}
    posting = {"to": "east", "topic": "a", "priority": "bulk", "lifetime": 5}
    return [
        {"command": "status"},
        {"command": "waiting", "header": ip_packet("10.77.0.1", "10.77.0.2", size=28).hex()},
        {"command": "route", "start": "coast"},
        {"command": "route", "done": "coast", "trip": 10**6},
        {"command": "route", "abandon": "coast"},
        {"command": "transfers", "id": send, "after": 0, "open": 1},
        {"command": "totals", "id": f"{send}-1"},
        {"command": "cancel", "id": f"{send[:6]}-1", "keep": True},
        {"command": "send", **sending},
        {"command": "send", **sending, "wait": False, "id": send},
        {"command": "send", **sending, "group": "g"},
        {"command": "nodes"},
        {"command": "records", "add": ["AAAA"]},
        {"command": "stick"},
        {"command": "post", **posting, "messages": [{"bytes": 2, "key": "k"}, {"bytes": 0}]},
        {"command": "listen", "topic": "a/#"},
        {"command": "listen", "files": "default"},
    ]


def _line(rng, document, others):
    if rng.random() < 0.8:
        document = mutate.of_document(rng, document, others)
    for holder, key, _ in mutate.places(document):
        if isinstance(holder[key], str) and rng.random() < 0.02:
            holder[key] += "\ud800"  # a lone surrogate: valid in JSON, but not in UTF-8
    data = json.dumps(document).encode()
    return mutate.of_bytes(rng, data) if rng.random() < 0.1 else data


def _ask(rng, box, line, files):
    """Send one request, and return the first line of the reply. Every line must be JSON."""
    with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as replies:
        client.settimeout(TIMEOUT)
        client.connect(str(box.control))
        with suppress(BrokenPipeError):
            client.sendall(line + b"\n")
        reply = json.loads(replies.readline())
        if "is_new" in reply:
            count = rng.randint(0, 3)
            names = _line(rng, ["a/b"] * count, [["c"]]) if rng.random() < 0.5 else None
            names = names or json.dumps([rng.choice(mutate.WORDS)] * count).encode()
            length = len(names) if rng.random() < 0.9 else mutate.number(rng, 4, len(names))
            with noted(names), suppress(BrokenPipeError, ConnectionResetError):
                socket.send_fds(client, [length.to_bytes(4) + names], rng.choices(files, k=count))
                client.shutdown(socket.SHUT_WR)
                assert all(isinstance(json.loads(each), dict) for each in replies)
        elif "step" in reply:  # the answers of `ferry stick`
            answer = {"names": ["0000000A.FRY"], "length": 0, "size": 0, "fits": True, "room": 9}
            lines = b"".join(_line(rng, deepcopy(answer), [answer]) + b"\n" for _ in range(5))
            with noted(lines), suppress(BrokenPipeError, ConnectionResetError):
                client.sendall(lines)
                client.shutdown(socket.SHUT_WR)
                assert replies.read()
        elif reply.keys() <= {"version", "ready"}:  # a post's bytes, or a listener's lines
            step = {"done": "0" * 16 + "-1", "failed": "why", "next": True, "wait": 0}
            lines = b"".join(_line(rng, dict(step), [step]) + b"\n" for _ in range(3))
            with noted(lines), suppress(BrokenPipeError, ConnectionResetError):
                client.sendall(lines)
                client.shutdown(socket.SHUT_WR)
                assert all(isinstance(json.loads(each), dict) for each in replies)
        return reply


def _scrape(box, request):
    with box.namespace.entered():
        client = socket.create_connection(_METRICS, TIMEOUT)
    with client, suppress(OSError):
        client.sendall(request)
        client.shutdown(socket.SHUT_WR)
        return client.recv(12)
    return b""


def daemon(rng, folder):
    with closing(Net(folder)) as net:
        box = net.box("bus", role="mobile")
        box.tables += _TABLES
        box.namespace.set_link("lo", state="up")
        net.start(connected=False)
        kinds = (net.file("small", 5), net.file("empty", 0), folder)
        files = [os.open(each, mode) for each in kinds for mode in (os.O_RDONLY, os.O_PATH)]
        for descriptor in files:
            net.stack.callback(os.close, descriptor)
        key, udp = read_key(folder / "network.key"), [box.udp("127.0.0.1") for _ in range(70)]
        send, before = "0" * 16, peak_memory_bytes(box)
        for _ in range(400):
            requests = _requests(send)
            with noted(line := _line(rng, rng.choice(requests), requests)):
                reply = _ask(rng, box, line, files)
                assert "Traceback" not in box.log, box.log
            send = reply["id"] if "is_new" in reply else send
            call, hello = (
                preamble(DatagramKind.CALL),
                rng.randbytes(rng.choice((0, 60, 9000))),
            )
            call += Initiator(key, call, rng.randbytes(32), hello).message
            data = rng.choice((call, mutate.of_bytes(rng, call, 40), b""))
            rng.choice(udp).sendto(data, _RELAY)
            if rng.random() < 0.1:
                _scrape(box, mutate.of_bytes(rng, b"GET /metrics?a HTTP/1.1\r\nA: b\r\n\r\n"))
        assert _scrape(box, b"GET /metrics HTTP/1.1\r\n\r\n") == b"HTTP/1.1 200"
        assert box.status()["relays"][0]["flows"] in range(1, 65)
        assert peak_memory_bytes(box) - before < MAX_GROWTH_BYTES
        assert "Traceback" not in box.log, box.log
    return 840
