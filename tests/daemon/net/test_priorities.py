"""The TOS byte and firewall mark of a real daemon's datagrams, and the related settings."""

import json
from importlib import resources

import pytest

from ferryd.scheduler.queueing.access_class import TOS_BYTES
from ferryd.testbed.channel.parameters import Contention
from support.netns.daemons import WITHOUT_PRIVILEGES, wait_for

CONFIGS = resources.files("ferryd.configs")  # the example configuration files that ferryd ships


def counters(box, table):
    listing = json.loads(box.run("nft", "-j", f"list counters table inet {table}").stdout)
    found = [each["counter"] for each in listing["nftables"] if "counter" in each]
    return {each["name"]: each["packets"] for each in found}


def watch(box, family, marks):
    """Counts the daemon's datagrams that have a priority's TOS byte and mark, and all others."""
    rules = ["add table inet t", "add chain inet t c { type filter hook output priority 0; }"]
    for n, (tos, mark) in enumerate(zip(TOS_BYTES, marks, strict=True)):
        rules += [
            f"add counter inet t p{n}",
            f"add rule inet t c {family} dscp {tos >> 2} meta mark {mark} counter name p{n} accept",
        ]
    rules += ["add counter inet t other", "add rule inet t c udp sport 7477 counter name other"]
    box.run("nft", "; ".join(rules))


@pytest.mark.parametrize("family", ["ip6", "ip"])
def test_the_queue_difference_sets_each_datagrams_tos_byte_and_mark(net, family):
    a, b = (net.box(name, **{"routing.mode": "classic"}) for name in "ab")
    net.wire(a, b, mbit=2)
    for here, there in ((a, b), (b, a)) if family == "ip" else ():
        here.sysctl(f"net.ipv6.conf.to-{there.name}.disable_ipv6", 1)
    watch(a, family, range(0xF0, 0xF4))
    a.run("nft", "-f", CONFIGS / "priorities.nft")
    net.start()
    stream = net.stream(a, b)
    stream.send(100)
    assert stream.each_arrived_once()
    seen = counters(a, "t")
    assert seen.pop("other") == 0
    assert min(seen.values()) > 0
    assert [count > 0 for count in counters(a, "ferryd").values()] == [True] * 4


@pytest.mark.parametrize(("mark", "marks"), [(0x100, range(0x100, 0x104)), (0, [0] * 4)])
def test_the_mark_can_be_moved_or_left_out(net, mark, marks):
    a, b = net.box("a", mark=mark), net.box("b")
    net.wire(a, b)
    watch(a, "ip6", marks)
    net.start()
    assert a.ping(b.ip)
    seen = counters(a, "t")
    assert seen["other"] == 0 < seen["p0"]


def test_a_relay_that_may_not_mark_sends_all_the_same(net):
    a, b, c = net.line("abc")
    del b.settings["address"]
    b.wrapper = WITHOUT_PRIVILEGES
    net.start()
    assert a.ping(c.ip)


def test_neighbours_in_different_modes_say_so_in_the_log(net):
    a, b = net.box("a"), net.box("b", **{"routing.mode": "Two Scale"})
    net.wire(a, b)
    net.start()
    wait_for(lambda: "b routes in mode two-scale and we in mode carry" in a.log)
    wait_for(lambda: "a routes in mode carry and we in mode two-scale" in b.log)


def test_the_hostapd_settings_are_those_that_the_lab_simulates():
    lines = (CONFIGS / "hostapd.conf").read_text().splitlines()
    keys = dict(line.split("=") for line in lines if line and not line.startswith("#"))
    for n, (name, access) in enumerate(
        zip(("vo", "vi", "be", "bk"), Contention().classes, strict=True)
    ):
        own = [int(keys[f"tx_queue_data{n}_{key}"]) for key in ("aifs", "cwmin", "cwmax")]
        aifs, least, most = (
            int(keys[f"wmm_ac_{name}_{key}"]) for key in ("aifs", "cwmin", "cwmax")
        )
        assert [max(own[0], 2), *own[1:]] == [aifs, 2**least - 1, 2**most - 1]
        assert own == [access.aifs, access.cw_min, access.cw_max]
