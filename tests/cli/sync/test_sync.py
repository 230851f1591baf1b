"""`ferry sync` with real daemons."""

import json
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from support import contents
from support.folders import append, snapshot, write
from support.netns.daemons import TIMEOUT, wait_for
from support.netns.daily import Station, bounce, start, sync_storm
from support.netns.mounts import mount_for
from support.tiers import further


@pytest.fixture
def site(net):
    hut, base = net.line(["hut", "base"])
    net.start()
    write((logs := net.folder / "logs") / "wind.csv", contents.noisy_csv(2_000_000))
    return hut, base, logs, base.state / "synced/hut/logs"


def sync(hut, logs, *options, status=0):
    result = hut.ferry("sync", logs, "--to", "base", *options)
    assert result.returncode == status, result.stderr
    return result


def test_a_folder_follows_and_wait_mends_a_replica_that_was_wiped_or_edited(site):
    hut, base, logs, replica = site
    write(logs / "scratch.tmp", b"x")
    (rules := logs.parent / "rules").write_bytes("# ours\r\n*.tmp\r\n".encode("utf-16"))
    trial = sync(hut, logs, "--dry-run", "--exclude-from", rules)
    assert (trial.stdout.splitlines()[0], replica.exists()) == ("whole    wind.csv (2 MB)", False)
    (logs / "scratch.tmp").unlink()

    assert "logs is the same at base" in sync(hut, logs, "--wait").stdout
    append(logs / "wind.csv", b"one more\n")
    (summary,) = json.loads(sync(hut, logs, "--wait", "--json").stdout)["syncs"]
    assert (summary["changes"], summary["bytes"] < 300, summary["in_step"]) == (1, True, True)
    assert snapshot(replica) == snapshot(logs)

    write(replica / "wind.csv", b"edited")
    sync(hut, logs, "--wait")
    assert [each.read_bytes() for each in base.state.glob("kept/*/*/*-edited/*")] == [b"edited"]
    bounce(base, wipes=True)
    sync(hut, logs, "--wait")
    assert snapshot(replica) == snapshot(logs)
    assert "updates of the synced folder logs" in hut.ferry("transfers").stdout
    assert "synced/hut/logs/wind.csv" in base.ferry("transfers").stdout
    assert (hut.transfers(), base.inbox(), hut.problems(), base.problems()) == ([], {}, {}, {})


def test_a_watch_outlasts_its_daemon_and_ends_on_sigterm(site):
    hut, _, logs, replica = site
    watch = start(hut, "sync", logs, "--to", "base", "--watch", "--every", "100ms")

    def is_equal():
        return replica.is_dir() and snapshot(replica) == snapshot(logs)

    wait_for(is_equal, "the first version")
    hut.kill()
    append(logs / "wind.csv", b"while it was down\n")
    hut.start()
    wait_for(is_equal, "the second version")
    watch.send_signal(signal.SIGTERM)
    assert watch.wait(TIMEOUT) == 0


def test_a_watch_goes_on_while_its_log_is_on_a_full_disk(site):
    hut, _, logs, replica = site
    with Path("/dev/full").open("w") as full:
        start(hut, "sync", logs, "--to", "base", "--watch", "-v", stdout=full, stderr=full)
    wait_for((replica / "wind.csv").exists, "the first file")
    write(logs / "later", b"1")
    wait_for((replica / "later").exists, "the second file")


def test_a_replica_that_cannot_be_written_says_so_at_both_ends_and_then_catches_up(site):
    hut, base, logs, replica = site
    (base.state / "synced").symlink_to(disk := base.state.parent / "disk")
    waiting = start(hut, "sync", logs, "--to", "base", "--wait", stderr=subprocess.PIPE)
    while "is its disk mounted?" not in (line := waiting.stderr.readline()):
        assert line
    assert "synced/hut/logs cannot be updated" in base.problems()["sync_stuck"]
    disk.mkdir()
    assert waiting.wait(TIMEOUT) == 0
    assert snapshot(replica) == snapshot(logs)
    wait_for(lambda: not base.problems(), "the problem to end")


def test_a_file_too_large_for_the_replicas_disk_is_named_with_a_way_out(net):
    hut, base = net.line(["hut", "base"])
    disk = mount_for(base, "synced", "size=1m")
    net.start()
    write((logs := net.folder / "logs") / "huge", bytes(2_000_000))
    waiting = start(hut, "sync", logs, "--to", "base", "--wait", stderr=subprocess.PIPE)
    while "no room for huge (2" not in (line := waiting.stderr.readline()):
        assert line
    waiting.kill()
    (logs / "huge").unlink()
    write(logs / "small", b"1")
    assert base.ferry("cancel", re.search("`ferry cancel (.*)` on base", line)[1]).returncode == 0
    sync(hut, logs, "--wait")
    assert snapshot(disk() / "hut/logs") == snapshot(logs)


def test_a_replica_on_another_mount_keeps_copies_and_leaves_no_work_files(site, request):
    hut, base, logs, replica = site
    made = subprocess.run(["mktemp", "-d", "-p", "/dev/shm"], capture_output=True, text=True)
    request.addfinalizer(lambda: shutil.rmtree(made.stdout.strip()))
    (base.state / "synced").symlink_to(made.stdout.strip())
    write(logs / "old/a", b"first")
    sync(hut, logs, "--wait")
    shutil.rmtree(logs / "old")
    write(logs / "wind.csv", b"rewritten")
    sync(hut, logs, "--wait", "--delete")
    assert snapshot(replica) == snapshot(logs)
    kept = sorted(each.stat().st_size for each in base.state.glob("kept/**/*") if each.is_file())
    assert kept == [5, 2_000_000]


def test_a_full_store_stops_a_run_and_the_next_goes_on(net):
    hut, base = net.line(["hut", "base"])
    hut.settings["store.quota"] = "300kB"
    hut.start()
    hut.wait_until_ready()
    for number in range(40):
        write((logs := net.folder / "logs") / str(number), contents.noise(20_000, number))
    assert "the next sync goes on from here" in sync(hut, logs, status=1).stderr
    base.start()
    sync(hut, logs, "--wait")
    assert snapshot(base.state / "synced/hut/logs") == snapshot(logs)


def test_mistakes_get_one_line(site):
    hut, _, logs, _ = site
    (twin := logs.parent / "other/logs").mkdir(parents=True)
    sync(hut, logs)
    for folder, options, text in (
        (logs / "wind.csv", (), "is no folder"),
        (logs / "absent", (), "No such file"),
        (logs, ("--name", "../x"), "--name logs"),
        (logs, ("--exclude", ""), "must not be empty"),
        (logs, ("--every", "1s"), "needs --watch"),
        (twin, (), "another --name"),
    ):
        error = sync(hut, folder, *options, status=2).stderr
        assert (text in error, error.count("\n")) == (True, 1), error


@pytest.mark.parametrize("seed", [0, *further(1, 2)])
def test_edits_kills_and_wipes_across_the_ferry_end_equal(net, seed):
    assert sync_storm(Station(net), seed, steps=12)["reads"]
