"""TSO trains and UDP GSO batches between real daemons, and the fallback if the kernel refuses."""

import random
import socket
import threading

import pytest

from ferryd.daemon.config import node_file
from ferryd.daemon.net import gso, tun
from ferryd.daemon.net.udp import Udp
from ferryd.protocol.common.address import Address
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import DatagramKind
from support.netns.daemons import TIMEOUT, cable

DATA = random.Random(1).randbytes(6_000_000)  # enough for TCP to speed up and send trains
HERE = Address("127.0.0.1", 9)  # an arbitrary destination, to which nothing is sent
SO_NO_CHECK = 11  # from asm-generic/socket.h: turns UDP checksums off


def carried_by_tcp(source, destination, address):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with destination.namespace.entered():
        listener = socket.create_server((address, 0), family=family)
    with source.namespace.entered():
        client = socket.create_connection(listener.getsockname()[:2], TIMEOUT)
    with listener, client, listener.accept()[0] as server:
        server.settimeout(TIMEOUT)
        sender = threading.Thread(target=client.sendall, args=(DATA,))
        sender.start()
        with server.makefile("rb") as stream:
            received = stream.read(len(DATA))
        sender.join()
    return received


def mean_bytes(box, direction):
    """The mean size of the packets that the TUN device has sent or received."""
    line = next(x for x in box.run("cat", "/proc/net/dev").stdout.splitlines() if "ferry0" in x)
    size, count = map(int, line.split(":")[1].split()[8 * (direction == "sent") :][:2])
    return size / count


def test_tcp_arrives_whole_between_nodes_with_and_without_offloads(net):
    one, plain, other = net.box("one"), net.box("plain", offload=False), net.box("other")
    net.wire(one, plain)
    cable(one, "wire", "192.0.2.1/24", other, "wire", "192.0.2.2/24")
    one.tunnel(other, {"remote": "192.0.2.2"})
    other.tunnel(one)
    net.start()
    for source, destination, address in (
        (one, plain, plain.ip),
        (other, plain, plain.ip6),
        (plain, other, other.ip),
        (other, one, one.ip6),
    ):
        assert carried_by_tcp(source, destination, address) == DATA
    assert mean_bytes(one, "sent") > mean_bytes(plain, "sent")
    assert max(mean_bytes(plain, "sent"), mean_bytes(plain, "received")) <= 1380
    for box in net.boxes:  # their kernels verify each checksum that the daemons completed
        assert box.run("nstat", "-as", "TcpInCsumErrors").stdout.split() == ["#kernel"]


def test_the_device_opens_without_offloads_if_the_kernel_refuses_them(net, monkeypatch):
    box = net.box("one")
    box.write_file()
    for flags, offloads in ((tun._CHECKSUMS_AND_TCP, True), (1 << 30, False)):
        monkeypatch.setattr(tun, "_CHECKSUMS_AND_TCP", flags)
        with box.namespace.entered():
            device = tun.Tun(node_file.load(box.file))
        device.close()
        assert device.offloads is offloads


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_batch_arrives_whether_or_not_the_kernel_accepts_gso(net, is_refused):
    box = net.box("one")
    box.write_file()
    box.run("ip", "link", "set", "lo", "up")
    with box.namespace.entered():
        udp = Udp(loaded := node_file.load(box.file))
    net.stack.callback(udp.close)
    udp.sockets[0].setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, is_refused)  # GSO needs checksums
    to = Address("127.0.0.1", loaded.port)
    sent = [bytes([DatagramKind.PATH]) + b"indx" + bytes([number]) * 99 for number in range(10)]
    for _ in range(2):
        assert udp.send_batch([Datagram("", to, data) for data in sent]) == []
        received = [batch for _, _, batch in udp.receive(udp.sockets[0], 100)]
        assert received == ([[data] for data in sent] if is_refused else [sent])


def test_a_batch_has_one_session_destination_priority_and_size():
    def datagram(size=100, index=b"indx", kind=DatagramKind.SESSION, to=HERE, priority=2):
        return Datagram("", to, (bytes([kind]) + index).ljust(size), priority)

    wanted = [
        [datagram(), datagram(), datagram(99)],
        [datagram(99)],
        [datagram()],
        [datagram(index=b"othr")],
        [datagram(index=b"othr", priority=1)],
        [datagram(index=b"othr", priority=1, to=Address("127.0.0.2", 9))],
        *[[datagram(kind=DatagramKind.BEACON)]] * 2,
        [datagram()] * gso.MAX_DATAGRAMS,
        [datagram()],
        [datagram(9000)] * 7,
        [datagram(9000)],
    ]
    assert list(gso.batches([each for batch in wanted for each in batch])) == wanted
