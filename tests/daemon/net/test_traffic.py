"""Real programs talking through real daemons. Speed is measured in benchmarks/, not here."""

import subprocess
import time
from itertools import pairwise

import pytest

from support.netns.daemons import TIMEOUT, wait_for
from support.tiers import further


def visit(bus, gateway, until):
    bus.set_link(gateway, "up")
    wait_for(until, f"the visit to {gateway.name}")
    bus.set_link(gateway, "down")
    wait_for(lambda: not bus.neighbours() and bus.name not in gateway.neighbours())


def sent_to(box, neighbour):
    (known,) = [each for each in box.status()["neighbours"] if each["name"] == neighbour.name]
    return sum(link["sent_packets"] for link in known["links"])


@pytest.mark.parametrize("count", [1000, *further(1)])
def test_what_was_sent_before_the_mobile_ever_came_arrives_once_and_ping_is_answered(net, count):
    west, west_gw, bus, east_gw, east = net.ferry()
    net.start(connected=False)
    stream = net.stream(west, east)
    stream.send(count)
    ping = west.spawn("ping", "-c1", "-W100", east.ip6, stdout=subprocess.PIPE)
    wait_for(lambda: west.queued() == count + 1)

    visit(bus, west_gw, until=lambda: bus.reaches(west))
    visit(bus, east_gw, until=lambda: bus.reaches(east) and east.reaches(west))
    visit(bus, west_gw, until=lambda: bus.queued() == sent_to(west_gw, bus) == count + 1)
    visit(bus, east_gw, until=lambda: sent_to(east_gw, bus) and sent_to(bus, east_gw) > count)
    assert stream.each_arrived_once()
    visit(bus, west_gw, until=lambda: ping.poll() is not None)
    assert ping.returncode == 0

    assert "contact with bus begun on to-bus" in west_gw.log
    wait_for(lambda: f"sent {count + 1:,} packets" in west_gw.log)
    assert len(west.log.splitlines()) < 30  # no line is logged per packet


def test_three_hops_that_each_lose_a_fifth_lose_nothing(net):
    boxes = net.line("abcd")
    net.lose(boxes, 20)
    net.start()
    stream = net.stream(boxes[0], boxes[-1])
    stream.send(1000)
    assert stream.each_arrived_once()


def test_tcp_takes_both_routes_of_a_diamond(net):
    source, upper, lower, sink = net.diamond(mbit=2)
    net.start()
    source.iperf(sink, "-n", "1M")()
    assert min(sent_to(upper, sink), sent_to(lower, sink)) > 100


@pytest.mark.parametrize("how", ["link event", "silence", "crash"])
def test_a_route_that_is_cut_under_load_leaves_the_traffic_to_the_other(net, how):
    source, upper, _, sink = net.diamond(mbit=2)
    net.start()
    stream = net.stream(source, sink)
    stream.send(600)
    wait_for(lambda: sent_to(upper, sink) > 20)
    if how == "link event":
        upper.set_link(sink, "down")
    elif how == "silence":
        net.lose([upper, sink], 100)
    else:
        upper.daemon.kill()
    wait_for(lambda: upper.name not in sink.neighbours() and not source.queued())
    later = net.stream(source, sink)
    later.send(100)
    assert later.each_arrived_once()
    assert how == "crash" or stream.each_arrived_once()  # a relay's queue is in its memory


def test_full_size_packets_pass_with_no_ip_fragment_anywhere(net):
    boxes = net.line("abcd")
    for (one, other), link_mtu in zip(pairwise(boxes), [1280, 1500, 576], strict=True):
        one.namespace.set_link(f"to-{other.name}", mtu=link_mtu)
        other.namespace.set_link(f"to-{one.name}", mtu=link_mtu)
    net.start()
    first, *_, last = boxes
    assert len(first.ping(last.ip, "-Mdo", "-s", 1380 - 28)) == 3
    assert len(first.ping(last.ip6, "-Mdo", "-s", 1380 - 48)) == 3
    assert [box.fragments_made() for box in boxes] == [0, 0, 0, 0]


def test_a_burst_of_pings_is_answered(net):
    one, other = net.line("ab")
    net.start()
    assert len(one.ping(other.ip, "-l", 200, count=200)) == 200


def test_a_node_with_no_address_relays_and_has_no_device(net):
    first, relay, last = net.line("abc")
    del relay.settings["address"]
    net.start()
    assert len(first.ping(last.ip)) == 3
    assert "ferry" not in relay.run("ip", "link").stdout


class TestASlowProgram:
    """The program's socket has the default buffer, which holds about a hundred datagrams."""

    @staticmethod
    def burst(source, destination, address, count, size):
        sender, receiver = source.udp(address), destination.udp(address)
        receiver.bind((address, 0))
        receiver.settimeout(TIMEOUT)
        for number in range(count):
            sender.sendto(number.to_bytes(4).ljust(size), receiver.getsockname())
        return receiver

    def test_gets_all_that_a_mobile_unloads(self, net):
        bus, gateway = net.contact()
        net.start()
        for family, size in [("ip", 1000), ("ip6", 20), ("ip", 3000), ("ip6", 9000)]:
            self.unload(bus, gateway, getattr(gateway, family), size)

    def unload(self, bus, gateway, address, size):
        before = sent_to(bus, gateway)
        receiver = self.burst(bus, gateway, address, 1000, size)
        wait_for(lambda: sent_to(bus, gateway) >= before + 1000 and not bus.queued())
        time.sleep(1)
        assert gateway.queued() > 500
        assert len(bus.ping(gateway.ip)) == 3  # other traffic does not wait behind it
        numbers = [int.from_bytes(receiver.recv(size)[:4]) for _ in range(1000)]
        assert sorted(numbers) == list(range(1000))
        assert gateway.queued() == 0

    def test_has_no_more_queued_for_it_than_the_memory_allows(self, net):
        bus, gateway = net.contact()
        gateway.settings["routing.memory"] = "1MB"
        net.start()
        self.burst(bus, gateway, gateway.ip, 1000, 1000)
        wait_for(lambda: sent_to(bus, gateway) == 1000)
        assert 300 < gateway.queued() < 500
        assert gateway.status()["drops"]["receiver_full"] > 400

    def test_builds_no_queue_of_local_traffic(self, net):
        one, other = net.line("ab")
        net.start()
        self.burst(one, other, other.ip, 1000, 1000)
        wait_for(lambda: other.status()["drops"].get("receiver_full", 0) > 500)
        wait_for(lambda: not other.queued())
