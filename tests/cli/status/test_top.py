"""`ferry top`, and how `ferry status` explains silence."""

import fcntl
import os
import pty
import select
import struct
import termios

from ferryd.daemon.config import keyfile
from ferryd.protocol.wire.codec import DatagramKind
from support.netns.daemons import BIN, TIMEOUT, run, wait_for


def test_top_shows_everything_follows_a_restart_and_gives_the_terminal_back(net):
    bus, gateway = net.contact()
    net.wire(gateway, station := net.box("station"))
    gateway.tunnel(net.machine("hub"), {"remote": "192.0.2.1"})
    net.start()
    gateway.send(net.machine("far"), net.file("[b]log\x1b[2J", 50_000))
    station.ping(bus.ip)
    text = gateway.ferry("top", "-n1", "-d", "100ms").stdout
    rows = {line.split()[0]: line for line in text.splitlines() if line.strip()}
    assert rows.keys() >= {"Neighbours", "Contacts", "Tunnels", "Queues", "Transfers", "Problems"}
    assert "here for" in rows["bus"]
    assert "to-station" in rows["station"]
    assert "waiting here" in rows["[b]log\\x1b[2J"]

    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    modes, shown = termios.tcgetattr(theirs), bytearray()
    command = ["env", "TERM=xterm", BIN / "ferry", "top", "-c", gateway.file, "-d", "100ms"]
    top = gateway.spawn(*command, stdin=theirs, stdout=theirs)

    def shows(words):
        shown.clear()
        while words not in shown:
            assert select.select([ours], [], [], TIMEOUT)[0], shown
            shown.extend(os.read(ours, 65536))

    shows(b"here for")
    bus.set_link(gateway, "down")
    shows(b"away for")
    gateway.kill()
    shows(b"no ferryd is running")
    gateway.start()
    shows(b"q quits")
    os.write(ours, b"q")
    shows(b"\x1b[?1049l")  # leaves the alternate screen
    assert top.wait(TIMEOUT) == 0
    assert termios.tcgetattr(theirs) == modes
    for descriptor in (ours, theirs):
        os.close(descriptor)


def test_top_without_a_daemon_exits_with_1(tmp_path):
    (file := tmp_path / "a.toml").write_text('name = "a"\nkey_file = "k"\ncontrol = "a.sock"')
    result = run("ferry", "top", "-c", file)
    assert (result.returncode, result.stdout) == (1, "")


def test_status_names_each_cause_of_silence_with_its_cure(net):
    ours = net.box("ours", **{"store.quota": "200kB"})
    keyfile.write_new_key(net.folder / "other.key")
    other_network = net.box("stranger", key_file="other.key")
    same_name, same_address = net.box("twin"), net.box("squatter", address=f"{ours.ip}/16")
    same_name.settings["name"] = "ours"
    for other in (other_network, same_name, same_address):
        net.wire(ours, other, up=False)
    net.wire(ours, quiet := net.machine("quiet"))
    ours.run("ip", "addr", "add", "192.0.2.1/24", "dev", "to-quiet")
    quiet.run("ip", "addr", "add", "192.0.2.2/24", "dev", "to-ours")
    net.start(connected=False)
    wait_for(lambda: ours.problems().keys() == {"interface_down", "no_beacon_heard"})

    for other in (other_network, same_name, same_address):
        ours.set_link(other, "up")
    ours.send(quiet, net.file("large", 170_000))
    future = quiet.udp("192.0.2.2")

    def has_all():
        future.sendto(bytes([DatagramKind.BEACON]) + b"fy\x09", ("192.0.2.1", 7477))
        return ours.problems().keys() == {
            *("wrong_key", "other_version", "name_used_twice", "address_used_twice"),
            *("store_full", "files_held"),
        }

    wait_for(has_all)
    text = ours.ferry("status").stdout
    for cure in ("same key_file", "upgrade the older", "rename one", "change one", "raise 'quota'"):
        assert cure in text
