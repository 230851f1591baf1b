"""What systemd, Prometheus and the machine's other users see of a real daemon."""

import grp
import http.client
import os
import pwd
import re
import signal
import socket
import stat
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ferryd.daemon.telemetry import metrics
from support.netns.daemons import BIN, TIMEOUT, Net, contents, wait_for

NOBODY = pwd.getpwnam("nobody").pw_uid  # an unprivileged user
GROUP = grp.getgrnam("users")  # an existing group to share the daemon with


def as_nobody(*command, groups=()):
    return subprocess.run(command, user=NOBODY, group=NOBODY, extra_groups=groups, umask=0o022)


@pytest.fixture
def public_net(namespaces):
    """A test network in a folder that every user may enter."""
    with tempfile.TemporaryDirectory() as folder, closing(Net(Path(folder))) as net:
        net.folder.chmod(0o755)
        yield net


def test_the_daemon_notifies_systemd_of_each_stage_and_feeds_the_watchdog(net):
    box = net.box("a")
    manager = net.stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(address := str(net.folder / "notify"))
    manager.settimeout(TIMEOUT)

    def next_notification():
        return next(m for m in iter(lambda: manager.recv(4096), None) if m != b"WATCHDOG=1")

    box.wrapper = ["env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=300000"]
    box.start()
    assert next_notification() == b"READY=1"
    assert box.status()["name"] == "a"
    assert [manager.recv(4096) for _ in range(3)] == [b"WATCHDOG=1"] * 3
    box.daemon.send_signal(signal.SIGHUP)
    assert re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=\d+", next_notification())
    assert next_notification().startswith(b"READY=1")
    box.daemon.terminate()
    assert next_notification() == b"STOPPING=1"
    assert box.daemon.wait(TIMEOUT) == 0


def test_lines_carry_their_priority_only_on_their_way_to_the_journal(net):
    journal, inherited = net.box("a"), net.box("b")
    journal.log_file.touch()
    seen = journal.log_file.stat()
    journal.wrapper = inherited.wrapper = ["env", f"JOURNAL_STREAM={seen.st_dev}:{seen.st_ino}"]
    net.start(connected=False)
    journal.file.write_text("nonsense")
    journal.reload(rewrites=False)
    journal.daemon.terminate()
    journal.daemon.wait(TIMEOUT)
    journal.settings["key_file"] = "absent.key"
    journal.start()
    assert journal.daemon.wait(TIMEOUT) == 2
    starts = [line.split()[0] for line in journal.log.splitlines()]
    assert starts == [f"<4>{journal.file}", "<6>ferryd", "<3>reload", "<6>stopped", "<3>ferryd:"]
    assert "<" not in inherited.log


def scrape(box, host="127.0.0.1", target="/metrics"):
    with box.namespace.entered(), closing(http.client.HTTPConnection(host, 7479)) as connection:
        connection.request("GET", target)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_metrics_are_off_by_default_and_listen_on_loopback_unless_given_an_address(net):
    off, local, public = net.line(["off", "tromsø", "public"])
    local.tables.append("[metrics]")
    public.settings["metrics.address"] = public.ip
    local.tunnel(off, {"remote": "192.0.2.1"})
    net.start()
    for client, host in ((off, "127.0.0.1"), (off, local.ip)):
        with pytest.raises(ConnectionRefusedError):
            scrape(client, host)
    assert 'neighbour="tromsø"' in scrape(off, public.ip)[1]
    assert scrape(local, target="/../etc/passwd")[0] == 404

    with local.namespace.entered():
        silent, junk = (socket.create_connection(("127.0.0.1", 7479)) for _ in range(2))
    with silent, junk:
        junk.sendall(b"\xff" * 20_000)
        families = list(text_string_to_metric_families(scrape(local)[1]))
    samples = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
    assert samples["ferryd_neighbour_up", "off"] == 1
    assert samples["ferryd_neighbour_bytes_total", "received", "off"] > 0
    assert samples["ferryd_problems", "tunnel_down"] == 1
    assert samples["ferryd_drops_total", "expired"] == 0
    assert samples[("process_resident_memory_bytes",)] > 1e6
    wanted = {f"ferryd_{name.removesuffix('_total')}" for name in metrics.HELP}
    absent = wanted - {each.name for each in families}
    assert {name for name in absent if "_serial_" not in name} == {"ferryd_queue_packets"}


def test_members_of_its_group_can_use_the_control_socket_and_nobody_else(public_net):
    box = public_net.box("a", control_group=GROUP.gr_name)
    public_net.start()

    def connects(*groups):
        if not (child := os.fork()):  # another user may be unable to run this very Python
            os.setgroups(groups)
            os.setgid(NOBODY)
            os.setuid(NOBODY)
            os._exit(socket.socket(socket.AF_UNIX).connect_ex(str(box.control)))
        return os.waitpid(child, 0)[1] == 0

    assert (connects(GROUP.gr_gid), connects()) == (True, False)
    box.kill()
    box.settings["control_group"] = "no such group"
    box.write_file()
    assert "no such group" in box.run(BIN / "ferryd", "-c", box.file, "--check", check=False).stderr


def test_nobody_gets_a_file_sent_or_returned_that_they_could_not_read(public_net):
    west, east = public_net.line(["west", "east"])
    west.wrapper = ["setpriv", f"--regid={GROUP.gr_gid}", "--clear-groups"]
    west.wrapper += ["sh", "-c", 'umask 007; exec "$@"', "sh"]
    public_net.start()
    folder = west.state / "outbox/east"
    drop = f"mkdir {folder}; cd {folder}; echo mine > own; chmod 600 own"
    assert as_nobody("sh", "-c", drop).returncode != 0
    assert as_nobody("sh", "-c", drop, groups=[GROUP.gr_gid]).returncode == 0
    assert folder.stat().st_mode & stat.S_IWGRP  # so a daemon that is not root can empty it
    (folder / "public").write_text("for all")
    (folder / "key").hardlink_to(public_net.folder / "network.key")

    wait_for(lambda: len(east.inbox()) == 2 and west.status()["outbox"]["problems"])
    assert east.inbox() == {"west/own": b"mine\n", "west/public": b"for all"}
    assert "outbox/east/key: not all who can put files there can read it" in west.log

    sent = west.send(public_net.machine("absent"), public_net.folder / "network.key")
    assert west.ferry("cancel", sent, "--keep").returncode == 0
    (copy,) = wait_for(lambda: contents(west.state / "returned"))
    assert as_nobody("cat", west.state / "returned" / copy, groups=[GROUP.gr_gid]).returncode != 0


def test_a_users_own_private_file_is_taken_from_an_outbox_that_only_its_own_group_may_write(net):
    west, east = net.line(["west", "east"])
    west.wrapper = ["sh", "-c", 'umask 002; exec "$@"', "sh"]
    net.start()
    (folder := west.state / "outbox/east").mkdir()
    (folder / "private").touch(0o600)
    assert wait_for(east.inbox) == {"west/private": b""}
