"""`ferry stick`, with real daemons and folders."""

import fcntl
import os
import random
import subprocess
import time
from pathlib import Path

import pytest

from support.netns.daemons import BIN, contents, run
from support.netns.mounts import mount_for


@pytest.fixture
def sites(net):
    base, hut = net.box("base"), net.box("hut")
    (net.folder / "stick").mkdir()
    return base, hut, net.folder / "stick"


def test_one_walk_delivers_and_the_walk_back_brings_the_receipts(net, sites):
    base, hut, stick = sites
    for box in (base, hut):
        box.certify()
    net.start(connected=False)
    (stick / "holiday.jpg").write_bytes(b"the owner's")
    hut.send(base, file := net.file("season", 20_000_000))
    hut.client.post("base", "alarms", "fire", priority="urgent")
    out = hut.ferry("stick", stick).stdout
    assert out.splitlines()[-2:] == [
        "For base: loaded 20 MB; the stick holds 20.1 MB.",
        "The stick may be pulled out.",
    ]
    assert not hut.problems()
    listing = run("ferry", "decode", stick, "--key", net.folder / "base.cred", "-v").stdout
    assert "crate hut > base" in listing
    assert "sealed" in listing
    assert "season" not in listing
    assert (base.stick(stick)["arrived"], base.inbox()) == (2, {"hut/season": file.read_bytes()})
    assert "Unloaded 2 receipts." in hut.ferry("stick", stick).stdout
    assert hut.has_receipts()
    assert sum(map(len, contents(stick).values())) < 5000
    assert (stick / "holiday.jpg").read_bytes() == b"the owner's"


def test_killing_the_command_or_the_daemon_at_any_moment_costs_nothing(net, sites):
    base, hut, stick = sites
    net.start(connected=False)
    files, rng = [net.file(f"log{n}", 6_000_000) for n in range(4)], random.Random(1)
    hut.send(base, *files)
    for box in (hut, hut, base, base, hut, base):
        command = [BIN / "ferry", "stick", "-c", box.file, stick]
        process = box.spawn(*command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        time.sleep(rng.uniform(0.2, 0.6))
        (process.kill if rng.random() < 0.7 else box.restart)()
        assert "Traceback" not in process.communicate()[1]
    for box in (hut, base, hut):
        box.stick(stick)
    assert base.inbox() == {f"hut/{each.name}": each.read_bytes() for each in files}
    assert hut.has_receipts()


def test_a_small_stick_carries_a_larger_file_in_several_walks(net, sites):
    base, hut, _ = sites
    mount_point = mount_for(hut, "stick", "size=1m")
    net.start(connected=False)
    hut.send(base, file := net.file("season", 2_500_000))
    assert "the stick is full" in hut.ferry("stick", mount_point()).stdout
    for box in (base, hut) * 3:
        box.stick(mount_point())
    assert (base.inbox(), hut.has_receipts()) == ({"hut/season": file.read_bytes()}, True)


def test_a_read_only_stick_is_unloaded_and_only_a_forgotten_mount_is_warned_of(net, sites):
    base, hut, folder = sites
    mount_point = mount_for(hut, "stick", "size=1m")
    net.start(connected=False)
    hut.send(base, net.file("season", 5000))
    assert hut.ferry("stick", mount_point()).stderr == ""
    is_own_disk = folder.stat().st_dev == Path("/").stat().st_dev
    assert ("is the stick mounted" in hut.ferry("stick", folder).stderr) == is_own_disk
    hut.run("nsenter", "-m", "-t", hut.daemon.pid, "mount", "-o", "remount,ro", hut.state / "stick")
    result = base.ferry("stick", mount_point())
    assert (result.returncode, list(base.inbox())) == (1, ["hut/season"])
    assert "kB was unloaded" in result.stderr


def test_what_cannot_be_used_is_named_and_nothing_is_written_outside_the_stick(net, sites):
    base, _, stick = sites
    base.write_file()

    def error(status):
        result = base.ferry("stick", stick)
        assert (result.returncode, "pulled out." in result.stdout) == (status, False)
        return result.stderr

    assert "no ferryd is running" in error(1)
    assert not any(stick.iterdir())
    base.start()
    base.wait_until_ready()
    (stick / "ferryd").symlink_to(net.folder)
    assert "cannot use" in error(1)
    (stick / "ferryd").unlink()
    (stick / "ferryd").mkdir()
    (stick / "ferryd/0000000A.FRY").symlink_to(victim := net.file("victim", 100))
    os.mkfifo(stick / "ferryd/0000000B.FRY")
    assert (base.stick(stick)["refused_files"], victim.exists()) == ({"damaged": 2}, True)
    net.stack.callback(os.close, folder := os.open(stick / "ferryd", os.O_RDONLY))
    fcntl.flock(folder, fcntl.LOCK_EX)
    assert "another `ferry stick`" in error(1)
    stick /= "ferryd"
    assert f"name {stick.parent}" in error(2)
    stick = net.folder / "nowhere"
    assert "mount the stick" in error(2)
