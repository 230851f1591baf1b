"""How a real daemon starts, fails to start, and stops."""

import signal
import socket

import pytest

from ferryd.daemon.config import keyfile
from support.netns.daemons import BIN, WITHOUT_PRIVILEGES, wait_for


def startup_error(box, *wrapper):
    box.write_file()
    result = box.run(*wrapper, BIN / "ferryd", "-c", box.file, check=False)
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr.splitlines()[-1]


def start_with_an_added_link_local_address(net):
    """The daemon adds a link-local address only if none is ready, so disable the kernel's own."""
    one, other = net.line("ab")
    one.run("ip", "link", "set", "to-b", "addrgenmode", "none")
    for state in ("down", "up"):
        one.set_link(other, state)
    net.start()
    assert "nodad" in one.run("ip", "addr").stdout
    return one, other


def test_a_node_with_another_key_gets_nothing_in_or_out_and_the_log_names_the_cause(net):
    ours, theirs = net.line(["ours", "theirs"])
    keyfile.write_new_key(net.folder / "other.key")
    theirs.settings["key_file"] = "other.key"
    net.start(connected=False)
    streams = net.stream(ours, theirs), net.stream(theirs, ours)
    for stream in streams:
        stream.send(10)
    for box in (ours, theirs):
        wait_for(lambda box=box: box.status()["drops"].get("wrong_key", 0) > 5)
        assert "probably has a different network key" in box.log
        assert box.status()["neighbours"] == []
        assert "another key" in box.run(BIN / "ferry", "status", "-c", box.file).stdout
    assert [stream.numbers for stream in streams] == [[], []]


def test_a_firewall_that_blocks_our_datagrams_is_named(net):
    one, _ = net.line("ab")
    one.run("nft", "table inet f { chain out { type filter hook output priority 0; drop; }; }")
    net.start(connected=False)
    wait_for(lambda: "blocked_by_firewall" in one.log)


def test_a_node_outside_our_prefix_is_named(net):
    one, other = net.line("ab")
    other.settings["address"] = "10.78.0.2/16"
    net.start()
    wait_for(lambda: "b has address 10.78.0.2, outside the prefix" in one.log)


def test_the_device_keeps_its_addresses_when_it_is_taken_down_and_up(net):
    one, other = net.line("ab")
    net.start()
    for state in ("down", "up"):
        one.namespace.set_link("ferry0", state=state)
    assert len(other.ping(one.ip)) == len(other.ping(one.ip6)) == 3


@pytest.mark.parametrize("address", ["0.0.0.0", "::"])
def test_a_port_in_use_is_named(net, address):
    box = net.box("a")
    holder = box.udp(address)
    if address == "::":
        holder.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    holder.bind((address, 7477))
    assert "UDP port 7477 is already in use" in startup_error(box)


def test_missing_privileges_are_named(net):
    assert "run as root, or with CAP_NET_ADMIN" in startup_error(net.box("a"), *WITHOUT_PRIVILEGES)


def test_a_device_name_that_is_taken_is_named(net):
    assert "set 'device' to another" in startup_error(net.box("a", device="lo"))


def test_an_ipv6_address_on_a_machine_without_ipv6_is_named(net):
    box = net.box("a")
    box.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
    assert "is IPv6 turned off" in startup_error(box)


def test_a_relay_needs_no_privileges(net):
    first, relay, last = net.line("abc")
    del relay.settings["address"]
    relay.wrapper = WITHOUT_PRIVILEGES
    net.start()
    assert len(first.ping(last.ip)) == 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_daemon_that_is_stopped_says_goodbye_counts_its_loss_and_leaves_nothing(net, number):
    one, other = start_with_an_added_link_local_address(net)
    for _ in range(3):
        one.udp(one.ip).sendto(b"waits", ("10.77.9.9", 9))
    wait_for(lambda: one.queued() == 3)
    one.daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: "changed: nothing" in one.log)
    one.daemon.send_signal(number)
    assert one.daemon.wait(30) == 0
    assert "3 shutdown" in one.log
    assert not one.control.exists()
    left = one.run("ip", "addr").stdout
    assert "ferry" not in left
    assert "nodad" not in left
    wait_for(lambda: "(it shut down" in other.log)


def test_a_daemon_that_was_killed_starts_again_and_is_accepted(net):
    one, other = start_with_an_added_link_local_address(net)
    for _ in range(2):
        assert len(one.ping(other.ip)) == 3
        one.daemon.kill()
        one.daemon.wait()
        one.start()
        one.wait_until_ready()
    assert len(one.ping(other.ip)) == 3
    assert one.run("ip", "addr", "show", "to-b").stdout.count("nodad") == 1
