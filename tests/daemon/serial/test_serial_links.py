"""Real daemons on pseudo-terminals."""

import fcntl
import json
import os
import termios
import time
from contextlib import closing
from pathlib import Path

import pytest

from ferryd.daemon.serial.link import MAX_LOGGED_CHANGES
from support.netns.daemons import TIMEOUT, wait_for
from support.ptys import PlainNet, add_port, join


@pytest.fixture
def plain(tmp_path):
    with closing(PlainNet(tmp_path)) as net:
        yield net
    for box in net.boxes:
        assert "Traceback" not in box.log, box.log


def port(box):
    return box.status()["interfaces"][-1]


def crosses(net, sender, receiver, name, size=5000):
    file = net.file(name, size)
    sender.send(receiver, file)
    wait_for(sender.has_receipts, f"the receipt of {name}")
    return receiver.inbox()[f"{sender.name}/{name}"] == file.read_bytes()


def cpu_seconds(box):
    fields = Path(f"/proc/{box.daemon.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@pytest.mark.parametrize("framing", ["stream", "kiss"])
@pytest.mark.parametrize("noise", [0, 1 / 2000])
def test_files_cross_both_ways_between_two_unprivileged_daemons_on_one_host(plain, framing, noise):
    a, b = plain.box("a"), plain.box("b")
    line = join(plain, [a, b], framing=framing, garbled=noise, lost=noise / 4)
    plain.start()
    assert "no UDP port" in a.log
    assert crosses(plain, a, b, "there", 30_000)
    assert crosses(plain, b, a, "back")
    assert "too_long" not in line.medium.drops
    assert port(a)["sent_bytes"] > 30_000 < port(b)["received_bytes"]
    if noise:
        assert port(b)["garbled_frames"] > 0
    for command in (["status"], ["top", "-n1"]):
        assert "Serial links" in a.ferry(*command).stdout


def test_pings_and_the_directory_cross_a_serial_link_and_an_interface_beyond_it(net):
    hut, (base, office) = net.box("hut"), net.line(["base", "office"])
    join(net, [hut, base], framing="kiss")
    base.tables.append("[metrics]")
    net.start()
    assert len(hut.ping(office.ip)) == len(office.ping(hut.ip6, "-s", 1200)) == 3
    scrape = "exec 3<>/dev/tcp/127.0.0.1/7479; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3"
    metrics = base.run("bash", "-c", scrape).stdout
    assert f'serial_bytes_total{{direction="sent",interface="{port(base)["name"]}"}}' in metrics


def test_a_modem_may_be_absent_at_the_start_be_unplugged_and_come_back(plain):
    a, b = plain.box("a"), plain.box("b")
    line = join(plain, [a, b])
    line.unplug(0)
    plain.start(connected=False)
    for turn in range(2):
        wait_for(lambda: port(a)["state"] == "absent")
        assert "is absent" in a.problems()["interface_down"]
        used, began = cpu_seconds(a), time.monotonic()
        time.sleep(2)
        assert cpu_seconds(a) - used < (time.monotonic() - began) / 4
        assert a.log.count("is absent") == turn + 1
        line.plug_in(0)
        assert crosses(plain, a, b, f"file{turn}")
        line.unplug(0)


def test_a_file_survives_the_unplugging_of_both_modems_half_way(plain):
    a, b = plain.box("a"), plain.box("b")
    line = join(plain, [a, b], baud=115_200)
    plain.start()
    a.send(b, file := plain.file("log", 40_000))
    wait_for(lambda: line.medium.bytes > 10_000)
    line.unplug(0, 1)
    wait_for(lambda: port(a)["state"] == port(b)["state"] == "absent")
    line.plug_in(0, 1)
    wait_for(a.has_receipts)
    assert b.inbox() == {"a/log": file.read_bytes()}


def test_a_link_follows_its_symbolic_link_to_another_port(plain):
    a, b, c = plain.box("a"), plain.box("b"), plain.box("c")
    old = join(plain, [a, b]).modems[0].path
    new = join(plain, [a, c]).modems[0].path
    a.ports.pop()
    plain.start(connected=False)
    wait_for(lambda: a.neighbours() == {"b"})
    new.rename(old)
    wait_for(lambda: a.neighbours() == {"c"})


def test_each_reason_why_a_port_cannot_be_used_is_named_once_with_its_remedy(plain):
    a = plain.box("a")
    locked, barred = (join(plain, [a]).modems[0].path for _ in range(2))
    holder = plain.stack.enter_context(open(os.open(locked, os.O_RDWR | os.O_NOCTTY)))  # noqa: SIM115, PTH123
    fcntl.flock(holder, fcntl.LOCK_EX)
    barred.chmod(0)
    (null := plain.folder / "null").symlink_to("/dev/null")
    for path in (null, plain.folder / "network.key"):
        add_port(a, path, baud=9600)
    plain.start()

    def states():
        return [each["state"] for each in a.status()["interfaces"]]

    wait_for(lambda: states() == ["busy", "no permission", *["not a serial port"] * 2])
    texts = [each["text"] for each in a.status()["problems"]]
    for text, remedy in zip(texts, ("fuser", "udev rule", *["/dev/ttyUSB0"] * 2), strict=True):
        assert remedy in text
    holder.close()
    barred.chmod(0o600)
    wait_for(lambda: states()[:2] == ["up", "up"])
    assert [a.log.count(text) for text in texts] == [1] * 4


def test_a_port_is_made_raw_and_locked_and_its_stale_input_is_discarded(plain):
    a = plain.box("a")
    modem = join(plain, [a], baud=19_200).modems[0]
    ours = os.open(modem.path, os.O_RDWR | os.O_NOCTTY)
    plain.stack.callback(os.close, ours)
    os.write(modem.fileno(), b"stale" * 100)
    cooked = termios.tcgetattr(ours)
    cooked[0] |= termios.IXON | termios.ICRNL
    cooked[1] |= termios.OPOST
    cooked[2] |= termios.CSTOPB | termios.CRTSCTS
    cooked[3] |= termios.ICANON | termios.ISIG
    termios.tcsetattr(ours, termios.TCSANOW, cooked)
    plain.start()
    wait_for(lambda: port(a).get("sent_bytes"))
    assert port(a)["received_bytes"] == 0
    inward, outward, control, local, speed, *_ = termios.tcgetattr(ours)
    assert not inward & (termios.IXON | termios.ICRNL)
    assert not outward & termios.OPOST
    assert not (local & (termios.ICANON | termios.ISIG | termios.ECHO))
    assert control & (termios.CSIZE | termios.CSTOPB | termios.CRTSCTS) == termios.CS8
    assert speed == termios.B19200
    with pytest.raises(BlockingIOError):
        fcntl.flock(ours, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_a_wrong_framing_is_told_apart_from_silence(plain):
    a = plain.box("a")
    modem = join(plain, [a]).modems[0]
    plain.start()

    def complains():
        os.write(modem.fileno(), os.urandom(500))
        return "'baud' and 'framing'" in a.problems().get("only_noise", "")

    wait_for(complains)


@pytest.mark.long
def test_a_port_that_keeps_coming_and_going_does_not_flood_the_log(plain):
    a = plain.box("a")
    line = join(plain, [a])
    plain.start()
    for _ in range(MAX_LOGGED_CHANGES):
        for change, state in ((line.unplug, "absent"), (line.plug_in, "up")):
            change(0)
            wait_for(lambda state=state: port(a)["state"] == state)
    assert a.log.count("serial port") == MAX_LOGGED_CHANGES + 1


def test_a_reload_adds_changes_and_removes_serial_links(plain):
    a, b, c = plain.box("a"), plain.box("b"), plain.box("c")
    join(plain, [a, b])
    join(plain, [a, c])
    to_b, to_c = a.ports
    a.ports = [to_b]
    plain.start(connected=False)
    wait_for(lambda: a.neighbours() == {"b"})

    to_b |= {"rate": "400kbit", "duty_cycle": "50%"}
    assert "changed: [[link]]" in a.reload()
    wait_for(lambda: port(a).get("airtime_limit") == 1800)
    assert port(a)["bytes_per_second"] == 50_000
    assert crosses(plain, a, b, "after a new rate")
    assert a.log.count("is open") == 1

    to_b["baud"] = 500_000
    a.reload()
    wait_for(lambda: "is open at 500000 baud" in a.log)
    assert crosses(plain, a, b, "after a new speed")

    a.ports = [to_c]
    a.reload()
    wait_for(lambda: a.neighbours() == {"c"})
    assert len(a.status()["interfaces"]) == 1
    assert "is no longer a [[link]]" in a.log


def test_an_interface_for_a_node_without_a_udp_port_waits_for_a_restart(net):
    a, b = net.box("a"), net.box("b")
    join(net, [a])
    a.start()
    a.wait_until_ready()
    net.wire(a, b)
    a.reload()
    assert "need the UDP port" in wait_for(a.problems)["restart_needed"]
    assert len(a.status()["interfaces"]) == 1
    a.kill()
    net.start()


def test_a_reload_gives_an_interface_a_new_rate(net):
    a, b = net.line(["a", "b"])
    net.start()
    a.interfaces, a.tables = [], ['[[link]]\ninterface = "to-b"\nrate = "800kbit"']
    a.reload()
    wait_for(lambda: port(a).get("bytes_per_second") == 100_000)
    assert a.ping(b.ip)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_duty_cycle_holds_across_restarts_and_is_named_as_the_reason_to_wait(plain, stop):
    a, b = plain.box("a"), plain.box("b")
    line = join(plain, [a, b], baud=230_400)
    a.ports[0]["duty_cycle"] = "0.05%"  # 1.8 s, or 41 kB
    plain.start()
    a.send(b, plain.file("large", 200_000))
    assert "'duty_cycle' allows 1.8 s" in wait_for(lambda: a.problems().get("duty_cycle"))
    assert "files_held" not in a.problems()
    assert "duty cycle" in a.transfers()[0]["reason"]
    for _ in range(2):
        getattr(a.daemon, stop)()
        a.daemon.wait(TIMEOUT)
        spent = line.airtime(0)
        a.start()
        a.wait_until_ready()
        assert wait_for(lambda: port(a).get("airtime")) >= spent - 0.001
        time.sleep(1)  # for a daemon that had forgotten to show it
    assert 1.2 < line.airtime(0) <= 1.8
    assert json.loads(a.ferry("status", "--json").stdout)["interfaces"][0]["duty_cycle"] == 0.0005
