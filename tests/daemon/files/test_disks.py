"""Real daemons on file systems with limits or extra mounts, and with stray files in the store."""

import grp
import os
import resource
import stat
import time

import pytest

from support.netns.daemons import contents, wait_for
from support.netns.mounts import mount_for

MB = 1_000_000
"""Bytes in a megabyte."""


def reason(box):
    """Return the first reason that a node gives for a transfer that is held up, or ""."""
    return next((each["reason"] for each in box.transfers() if each["reason"]), "")


def sent_bytes(box):
    return box.status()["neighbours"][0]["sent_bytes"]


def use_up_inodes(folder):
    folder.mkdir()
    with pytest.raises(OSError, match="No space"):
        list(map(os.mkdir, (folder / str(number) for number in range(1000))))


@pytest.mark.parametrize("lack", ["no free inodes", "limit on file size"])
def test_a_receiver_with_free_bytes_that_cannot_take_a_file_says_why_and_is_not_flooded(net, lack):
    west, east = net.line(["west", "east"])
    disk = mount_for(east, ".", "nr_inodes=40")
    net.start()
    if "inodes" in lack:
        use_up_inodes(disk() / "clutter")
    else:
        resource.prlimit(east.daemon.pid, resource.RLIMIT_FSIZE, (2 * MB, resource.RLIM_INFINITY))
    west.send(east, original := net.file("season", 3 * MB))
    wait_for(lambda: lack in reason(west))
    assert lack in west.problems()["files_held"]
    assert lack in east.problems()["files_refused"]
    time.sleep(3)  # long enough for several queries about lost chunks
    assert sent_bytes(west) < 3.1 * MB
    assert east.log.count("cannot be stored here") == 1

    for each in (disk() / "clutter").glob("*"):
        each.rmdir()
    resource.prlimit(east.daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    wait_for(west.has_receipts)
    assert (disk() / "inbox/west/season").read_bytes() == original.read_bytes()
    wait_for(lambda: west.problems() == east.problems() == {})


@pytest.mark.parametrize("below", ["inbox", "inbox/west"])
def test_the_inbox_may_be_a_mount_and_a_file_too_large_for_it_holds_up_no_other(net, below):
    west, east = net.line(["west", "east"])
    disk = mount_for(east, below, "size=12m")
    net.start()
    files = [net.file(*each) for each in (("huge", 13 * MB), ("large", 9 * MB), ("empty", 0))]
    os.utime(files[1], (10**9, 10**9))
    west.send(east, *files)
    wait_for(lambda: [each["state"] for each in west.transfers()][1:] == ["delivered"] * 2)
    arrived = {name.rpartition("/")[2]: data for name, data in contents(disk()).items()}
    assert arrived == {path.name: path.read_bytes() for path in files[1:]}
    assert next(disk().rglob("large")).stat().st_mtime == 10**9
    wait_for(lambda: "cannot write to its inbox: the disk has no room" in reason(west))
    assert east.problems()["files_stuck"].startswith("huge from west has arrived")
    assert len(contents(east.state / "store/incoming")) == 1


def test_links_to_a_disk_that_is_not_mounted_are_named_until_it_is(net):
    west, east = net.line(["west", "east"])
    east.state.mkdir()
    for name in ("inbox", "outbox"):
        (east.state / name).symlink_to(net.folder / "stick" / name)
    net.start()
    west.send(east, net.file("data", 10))
    wait_for(lambda: "is its disk mounted?" in reason(west))
    assert "is its disk mounted?" in wait_for(lambda: east.problems().get("outbox_stuck"))
    for name in ("inbox", "outbox"):
        (net.folder / "stick" / name).mkdir(parents=True)
    wait_for(lambda: west.has_receipts() and east.problems() == {})
    assert list(contents(net.folder / "stick/inbox")) == ["west/data"]


def test_a_store_that_is_mounted_read_only_is_named_as_that_at_both_ends(net):
    west, east = net.line(["west", "east"])
    net.start()
    east.kill()
    remount = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    east.wrapper = ["unshare", "--mount", "sh", "-c", remount, east.state]
    east.restart()
    west.send(east, net.file("data", 100_000))
    wait_for(lambda: "mounted read-only" in east.problems().get("store_trouble", ""))
    wait_for(lambda: reason(west) == "that node's disk is full or fails")


def test_a_send_that_a_full_disk_refuses_makes_an_idle_node_report_it(net):
    west = net.box("west")
    disk = mount_for(west, ".", "size=4m")
    net.start()
    with pytest.raises(OSError, match="No space"):
        (disk() / "filler").write_bytes(bytes(5 * MB))
    assert west.ferry("send", net.file("data", 10), "--to", "east").returncode == 1
    wait_for(lambda: "the disk is full" in west.problems().get("store_trouble", ""))


def test_a_cancelled_file_is_returned_to_a_folder_that_is_a_mount(net):
    west = net.box("west")
    disk = mount_for(west, "returned")
    net.start()
    original = net.file("readings", 5 * MB)
    west.ferry("send", original, "--to", "nobody")
    west.ferry("cancel", west.transfers()[0]["id"], "--keep")
    assert contents(disk()) == {"nobody/readings": original.read_bytes()}
    assert not contents(west.state / "store/outgoing")


def test_a_disk_that_does_not_report_its_size_is_not_taken_for_full(net):
    west, east = net.line(["west", "east"])
    disk = mount_for(east, ".", kind="ramfs")
    net.start()
    west.send(east, net.file("data", 100_000))
    wait_for(west.has_receipts)
    assert list(contents(disk() / "inbox")) == ["west/data"]


@pytest.mark.parametrize("is_service", [False, True], ids=["alone", "with a group"])
def test_a_received_file_gains_no_permissions_except_for_the_services_group(net, is_service):
    west, east = net.line(["west", "east"])
    if is_service:
        east.settings["control_group"] = grp.getgrgid(os.getegid()).gr_name
    east.wrapper = ["sh", "-c", f'umask {"007" if is_service else "022"}; exec "$0" "$@"']
    net.start()
    modes = (0o600, 0o400, 0o644, 0o4777)
    for mode in modes:
        (path := net.file(f"keys/{mode:o}", 10)).chmod(mode)
    west.send(east, path.parent)
    wait_for(west.has_receipts)
    found = [stat.S_IMODE((east.state / f"inbox/west/keys/{m:o}").stat().st_mode) for m in modes]
    assert found == ([0o660, 0o440, 0o660, 0o660] if is_service else [0o600, 0o400, 0o644, 0o644])


def test_stray_files_in_the_store_stop_nothing_and_are_reported(net):
    west, east = net.line(["west", "east"])
    for box in (west, east):
        for folder in (box.state / "store/outgoing", box.state / "store/incoming"):
            (folder / f"{'0' * 24}.draft").mkdir(parents=True)
            for name in ("AB" * 12, "ab", "cd" * 12, ".DS_Store"):
                (folder / name).write_text("left by somebody")
            os.mkfifo(folder / ("ef" * 12))
    net.start()
    west.send(east, net.file("data", 100_000))
    wait_for(west.has_receipts)
    problems = [each["text"] for each in west.status()["problems"]]
    assert any(text.startswith("returned/") and "lost its record" in text for text in problems)
    assert any(".draft stays" in text for text in problems)
    assert (west.state / "returned" / ("cd" * 12)).read_text() == "left by somebody"
