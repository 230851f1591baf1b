"""What the daemon does past each limit in docs/limits.md, where no other test goes that far."""

import asyncio
import json
import os
import signal
import socket
from contextlib import ExitStack, suppress
from ipaddress import ip_network
from pathlib import Path
from types import SimpleNamespace

import pytest

from ferryd.daemon import control_client, status
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text
from ferryd.daemon.config import node_file
from ferryd.daemon.control import server
from ferryd.daemon.net import arp, subnet_routes, tun_setup
from ferryd.daemon.telemetry import keylog, metrics
from ferryd.protocol.common.address import Address
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import DatagramKind
from support.netns.daemons import TIMEOUT, wait_for
from support.sim.network import link_of


def serving(server, client):
    async def run():
        async with server:
            return await asyncio.to_thread(client)

    return asyncio.run(run())


def connect(stack, address):
    family = socket.AF_UNIX if isinstance(address, str) else socket.AF_INET
    client = stack.enter_context(socket.socket(family))
    client.settimeout(TIMEOUT)
    client.connect(address)
    return client


def reply_to(address, request):
    """The server's reply, or nothing if it hangs up."""
    with ExitStack() as stack, suppress(ConnectionError):
        client = connect(stack, address)
        with suppress(BrokenPipeError):
            client.sendall(request)
        return client.recv(4096)
    return b""


@pytest.fixture
def control(tmp_path):
    async def answer(_request):
        return {}

    path = tmp_path / "control.sock"
    return SimpleNamespace(path=path, server=server.serve(path, {"status": answer}))


@pytest.fixture
def exporter(monkeypatch):
    """A metrics server, on a loopback port that the kernel picks."""
    start, found = asyncio.start_server, SimpleNamespace()

    async def start_and_record(*arguments, **options):
        server = await start(*arguments, **options)
        found.address = server.sockets[0].getsockname()
        return server

    monkeypatch.setattr(asyncio, "start_server", start_and_record)
    found.server = metrics.serve(Address("127.0.0.1", 0), dict)
    return found


def test_one_control_client_too_many_gets_a_busy_error(control, monkeypatch):
    def clients():
        with ExitStack() as stack:
            for _ in range(server.MAX_CLIENTS):
                connect(stack, str(control.path))
            with pytest.raises(control_client.BusyError, match="more than 32 clients"):
                control_client.ask(control.path, "status", TIMEOUT)
        wait_for(lambda: reply_to(str(control.path), b'{"command": "status"}\n') == b"{}\n")

    monkeypatch.setattr(server, "TIMEOUT_SECONDS", TIMEOUT)
    serving(control.server, clients)


def test_the_reply_to_a_control_request_that_is_too_long_gives_the_limit(control):
    request = b'{"command": "status", "a": "%b"}\n' % (b"a" * server.MAX_REQUEST_BYTES)
    reply = serving(control.server, lambda: reply_to(str(control.path), request))
    assert "65,536 bytes" in json.loads(reply)["error"]


def test_a_silent_client_is_cut_off(control, exporter, monkeypatch):
    for module in (server, metrics):
        monkeypatch.setattr(module, "TIMEOUT_SECONDS", 0.01)
    assert not serving(control.server, lambda: reply_to(str(control.path), b""))
    assert not serving(exporter.server, lambda: reply_to(exporter.address, b""))


def test_a_scraper_that_asks_too_much_or_is_one_too_many_is_cut_off(exporter, monkeypatch):
    def ask(filler=0):
        return reply_to(exporter.address, b"GET /%b HTTP/1.1\r\n\r\n" % (b"a" * filler))

    def clients():
        assert ask(metrics.MAX_REQUEST_BYTES - 100).startswith(b"HTTP/1.1 404")
        assert not ask(metrics.MAX_REQUEST_BYTES)
        with ExitStack() as stack:
            for _ in range(metrics.MAX_CLIENTS):
                connect(stack, exporter.address)
            assert not ask()
        wait_for(ask)

    monkeypatch.setattr(metrics, "TIMEOUT_SECONDS", 2 * TIMEOUT)
    serving(exporter.server, clients)


def test_a_file_without_end_is_refused():
    with pytest.raises(BadInputError, match="larger than"):
        read_text(Path("/dev/zero"), "")


def test_a_full_key_log_is_reported_once_and_grows_no_more(world, tmp_path, caplog):
    secrets, file = link_of(world.line("ab")[0]).secrets, tmp_path / "keys"
    log = keylog.KeyLog(file)
    os.truncate(file, keylog.MAX_BYTES)
    log.write(secrets)
    log.write(secrets)
    log.close()
    assert file.stat().st_size == keylog.MAX_BYTES
    assert caplog.text.count("it has reached 10,000,000 bytes") == 1


def test_fast_arp_retries_are_limited_to_max_watched_neighbours(monkeypatch):
    async def neigh(_command, ifindex, dst):
        asked.append(dst)
        return [{"state": 0}]

    async def initiate_many():
        retrier = arp.ArpRetrier(SimpleNamespace(neigh=neigh), SimpleNamespace(index_of=len))
        for number in range(arp.MAX_WATCHED + 5):
            retrier.sent(
                Datagram("air", Address(f"fe80::{number}", 1), bytes([DatagramKind.GREETING]))
            )
        await asyncio.gather(*retrier._tasks)

    asked = []
    monkeypatch.setattr(arp, "RETRY_WAITS_SECONDS", (0,))
    asyncio.run(initiate_many())
    assert len(asked) == arp.MAX_WATCHED


def test_subnets_past_the_limit_get_no_route_and_one_warning(caplog):
    async def route(_command, dst, **_):
        added.append(dst)

    async def no_addresses():
        for each in ():
            yield each

    async def addr(_command):
        return no_addresses()

    added, announced = [], list(ip_network("10.128.0.0/13").subnets(new_prefix=24))
    config = SimpleNamespace(installs_routes=True, settings=SimpleNamespace(subnets=()))
    loopback = SimpleNamespace(tun=SimpleNamespace(index=1))
    routes = subnet_routes.SubnetRoutes(config, SimpleNamespace(tunnel_ends=set), loopback)
    asyncio.run(routes._sync_routes(SimpleNamespace(route=route, addr=addr), announced))
    assert len(added) == subnet_routes.MAX_ROUTES
    assert routes.trouble(announced[-1]) == "there are more than 1,024 subnets"
    assert caplog.text.count("no route to") == 1


def test_what_overflows_the_device_is_counted_and_status_names_only_so_many_problems(net):
    box = net.box("a")
    net.start()
    udp = box.udp(box.ip)
    box.daemon.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, box.daemon.pid, os.WSTOPPED)
    for number in range(tun_setup.QUEUE_PACKETS + 500):
        udp.sendto(b"x", (f"10.77.1.{number % 200}", 9))
    box.daemon.send_signal(signal.SIGCONT)
    assert wait_for(lambda: box.status()["drops"].get("tun_overflow")) >= 500
    assert len(box.status()["problems"]) == status.MAX_PROBLEMS


@pytest.mark.parametrize(
    ("around", "entry", "most"),
    [
        ("address = [%s]", '"fd77::%d/64"', 16),
        ('address = "10.77.0.1/16"\nsubnets = [%s]', '"10.1.%d.0/24"', 16),
        ("link = [%s]", '{ interface = "eth%d" }', 32),
        ("tunnel = [%s]", '{ peer = "n%d" }', 64),
        ('tunnel = [{ peer = "b", paths = [%s] }]', '{ remote = "192.0.2.%d" }', 16),
        ("relay = [%s]", '{ port = 8%03d, to = "192.0.2.1", rate = "1Mbit" }', 16),
        ("weight = [%s]", '{ to = "n%d", weight = 2 }', 1024),
        ('role = "mobile"\nroute = [%s]', '{ name = "r%d", stops = ["b"], duration = "1h" }', 64),
    ],
    ids=["addresses", "subnets", "links", "tunnels", "paths", "relays", "weights", "routes"],
)
def test_a_list_in_the_nodes_file_may_reach_its_limit_and_not_pass_it(around, entry, most):
    def parse(count):
        entries = ", ".join(entry % (number + 1) for number in range(count))
        return node_file.parse(Path("a.toml"), 'name = "a"\nkey_file = "k"\n' + around % entries)

    parse(most)
    with pytest.raises(BadInputError, match=f"most (is )?{most}"):
        parse(most + 1)
