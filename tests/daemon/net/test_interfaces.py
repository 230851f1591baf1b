"""Real daemons on interfaces that come and go, whatever addresses those have."""

import pytest

from support.netns.daemons import wait_for


def state(box):
    (interface,) = box.status()["interfaces"]
    return interface["state"]


def test_an_interface_may_be_absent_down_deleted_and_made_again(net):
    one, other = net.box("a"), net.box("b")
    one.interfaces, other.interfaces = ["to-b"], ["to-a"]
    net.start(connected=False)
    for _ in range(2):
        wait_for(lambda: (state(one), state(other)) == ("absent", "absent"))
        assert one.neighbours() == set()
        net.wire(one, other, up=False)
        wait_for(lambda: (state(one), state(other)) == ("down", "no carrier"))
        one.set_link(other, "up")
        assert len(one.ping(other.ip)) == 3
        one.run("ip", "link", "delete", "to-b")
    assert "interface to-b is absent; waiting for it" in one.log
    assert one.log.count("neighbour b found on to-b") == 2


def test_a_contact_begins_and_ends_with_no_link_event(net):
    bus, gateway = net.contact()
    net.lose([bus, gateway], 100)
    net.start(connected=False)
    stream = net.stream(gateway, bus)
    for _ in range(2):
        stream.send(10)
        net.lose([bus, gateway], 0)
        assert stream.each_arrived_once()
        net.lose([bus, gateway], 100)
        wait_for(lambda: not bus.neighbours() and not gateway.neighbours())
    wait_for(lambda: "(no answer): sent 10 packets" in gateway.log)


@pytest.mark.parametrize(
    ("ipv6", "addresses"),
    [
        pytest.param(False, ["192.168.5.1/24", "192.168.5.2/24"], id="IPv4 alone"),
        pytest.param(False, [], id="no IPv6 and no address"),
        pytest.param(True, ["192.168.5.1/24", "192.168.5.2/24"], id="both"),
        pytest.param(True, ["192.168.5.1/24", "172.16.0.2/24"], id="different subnets"),
        pytest.param(True, ["192.168.5.1/24"], id="IPv4 at one end"),
    ],
)
def test_neighbours_meet_over_whatever_the_link_has(net, ipv6, addresses):
    one, other = boxes = net.line("ab")
    for box in boxes:
        box.sysctl(f"net.ipv6.conf.{box.interfaces[0]}.disable_ipv6", int(not ipv6))
    for box, address in zip(boxes, addresses, strict=False):
        box.run("ip", "addr", "add", address, "dev", box.interfaces[0])
    net.start()
    assert len(one.ping(other.ip)) == len(other.ping(one.ip6)) == 3
    assert ipv6 or "without IPv6: neighbours must be in " in one.log


@pytest.mark.parametrize(
    ("family", "answers"),
    [("ipv6", "icmpv6 type nd-neighbor-advert"), ("ipv4", "arp operation reply")],
)
def test_a_handshake_does_not_wait_for_the_kernel_to_retry_address_resolution(net, family, answers):
    boxes = net.line("ab")
    for box in boxes:
        (interface,) = box.interfaces
        box.sysctl(f"net.ipv6.conf.{interface}.disable_ipv6", int(family == "ipv4"))
        box.sysctl(f"net.ipv6.conf.{interface}.accept_dad", 0)
        box.sysctl(f"net.{family}.neigh.{interface}.retrans_time_ms", 3_600_000)
        box.sysctl(f"net.{family}.neigh.{interface}.delay_first_probe_time", 3600)
        hook = f'type filter hook ingress device "{interface}" priority 0'
        box.run("nft", f"table netdev lossy {{ chain air {{ {hook}; {answers} drop; }}; }}")
    net.start(connected=False)
    wait_for(lambda: any("INCOMPLETE" in box.run("ip", "neigh").stdout for box in boxes))
    for box in boxes:
        box.run("nft", "delete table netdev lossy")
    wait_for(lambda: all(box.neighbours() for box in boxes))


def test_many_nodes_share_one_channel(net):
    air, boxes = net.box("air"), [net.box(name) for name in "abc"]
    air.run("ip", "link", "add", "name", "sky", "up", "type", "bridge")
    for box in boxes:
        net.wire(box, air)
        air.run("ip", "link", "set", f"to-{box.name}", "master", "sky")
    for box in boxes:
        box.start()
    for box in boxes:
        box.wait_until_ready()
    wait_for(lambda: all(len(box.neighbours()) == 2 for box in boxes))
    assert len(boxes[0].ping(boxes[2].ip)) == 3


def test_an_interface_that_is_no_link_lets_nobody_in(net):
    one, other = net.line("ab")
    one.interfaces = []
    net.start(connected=False)
    wait_for(lambda: one.status()["drops"].get("wrong_interface", 0) > 2)
    assert one.neighbours() == other.neighbours() == set()
