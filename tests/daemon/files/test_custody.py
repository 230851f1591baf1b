"""File transfers through real daemons that are killed, wiped or short of disk space."""

import json
import subprocess

from ferryd.daemon import control_client
from ferryd.daemon.config import node_file
from ferryd.daemon.files.store_thread import StoreThread
from ferryd.store.listing import PAGE_ROWS
from support.netns.daemons import BIN, wait_for
from support.netns.ferried_files import FerryNetwork, disk_bytes
from support.netns.mounts import mount_for

MB = 1_000_000
"""Bytes in a megabyte."""


def test_a_file_crosses_once_while_every_daemon_is_killed_again_and_again(net):
    ferry_net = FerryNetwork(net, mbit=10)
    ferry_net.send(net.file("season", 3 * MB))
    assert ferry_net.kill_each(2, seed=1) >= 5
    ferry_net.finish()
    ferry_net.wait_for_empty_stores()


def test_a_file_crosses_though_the_mobile_is_wiped_with_its_cargo(net):
    ferry_net = FerryNetwork(net, quota="2MB")
    ferry_net.send(net.file("season", 5 * MB))
    aboard = ferry_net.wipe_the_loaded_bus()
    ferry_net.finish()
    assert ferry_net.west.transfers()[0]["bytes_resent"] <= aboard + 100_000
    assert disk_bytes(ferry_net.bus.state) < 3 * MB


def test_more_small_files_than_a_page_lists_all_arrive(net):
    ferry_net, count = FerryNetwork(net), PAGE_ROWS + 50
    for number in range(count):
        folder = net.file(f"logs/{number}.csv", 2 * number).parent
    ferry_net.send(folder)
    ferry_net.finish()
    assert len(ferry_net.west.transfers()) == count


def fill(folder):
    """Fill the file system that holds `folder` to its last byte."""
    command = ["dd", "if=/dev/zero", f"of={folder / 'filler'}", "bs=4096"]
    assert "No space left" in subprocess.run(command, capture_output=True, text=True).stderr


def test_a_relay_whose_disk_is_filled_to_the_last_byte_unloads_relays_and_recovers(net):
    a, relay, c = net.line("abc")
    disk = mount_for(relay, ".", "size=4m")
    net.start()
    a.set_link(relay, "down")
    relay.set_link(c, "down")
    relay.send(c, net.file("own", 500_000))
    fill(disk())
    relay.set_link(c, "up")
    wait_for(relay.has_receipts)

    (disk() / "filler").rename(disk() / "first filler")
    fill(disk())
    a.set_link(relay, "up")
    a.send(c, net.file("season", MB))
    wait_for(a.has_receipts)
    assert "the disk is full" in relay.log
    assert "no room" in relay.ferry("send", net.file("own", 1), "--to", "c").stderr
    (disk() / "first filler").unlink()
    wait_for(lambda: "all is well again" in relay.log)


def test_a_receiver_whose_disk_is_full_gets_its_file_when_space_is_freed(net):
    a, b = net.line("ab")
    disk = mount_for(b, ".", "size=8m")
    net.start()
    fill(disk())
    a.send(b, net.file("season", 5 * MB))
    wait_for(lambda: "held back" in b.log)
    (disk() / "filler").unlink()
    wait_for(a.has_receipts)
    assert (disk() / "inbox/a/season").read_bytes() == (net.folder / "files/season").read_bytes()


def test_a_daemon_starts_on_a_full_disk_and_opens_its_store_later(net):
    a, b = net.line("ab")
    disk = mount_for(b, ".", "size=4m")
    b.wrapper[-1] = b.wrapper[-1].replace("&& exec", f"&& cat /dev/zero >{b.state}/filler; exec")
    net.start()
    a.send(b, net.file("data", 100_000))
    assert len(a.ping(b.ip)) == 3
    assert "held back" in b.status()["store"]["trouble"]
    (disk() / "filler").unlink()
    wait_for(a.has_receipts)


def test_a_second_daemon_on_one_store_is_refused_and_the_first_goes_on(net):
    first = net.box("first")
    net.start()
    second = net.box("second", state_dir=first.state.name)
    second.write_file()
    result = second.run(BIN / "ferryd", "-c", second.file, check=False)
    assert result.returncode == 1
    assert "another ferryd is using the store" in result.stderr.splitlines()[-1]
    assert first.transfers() == []


def test_a_node_that_asks_for_no_store_runs_without_one_if_it_must(tmp_path, monkeypatch):
    monkeypatch.setattr(node_file, "DEFAULT_STATE_DIR", tmp_path / "state")
    file = tmp_path / "node.toml"
    file.write_text('name = "west"\nkey_file = "network.key"')
    first, second = StoreThread(node_file.load(file)), StoreThread(node_file.load(file))
    first.close()
    second.close()
    assert first.why_absent is None
    assert "carries no files: another ferryd" in second.why_absent


def test_a_damaged_store_is_reported_in_the_log_and_its_files_are_still_sent(net):
    a, b = net.line("ab")
    a.start()
    a.wait_until_ready()
    a.send(b, net.file("season", MB))
    a.kill()
    for path in (a.state / "store").glob("store.db*"):
        path.write_bytes(b"\xaa" * path.stat().st_size)
    net.start()
    wait_for(a.has_receipts)
    assert "the database is damaged" in a.log
    assert list(b.inbox()) == ["a/season"]


def test_a_client_that_disconnects_or_sends_garbage_leaves_nothing_behind(net):
    box = net.box("a")
    net.start()
    request = {"command": "send", "to": "b", "files": 1, "bytes": 1, "largest": 1}
    for nonsense in (b"", b"\0\0", b"\0\0\0\2[", b'\0\0\0\5["a"]', b"\xff" * 9):
        with control_client.connect(box.control, request, 30) as (connection, next_reply):
            next_reply()
            connection.sendall(nonsense)
    for field in ({"to": 5}, {"files": -1}, {"bytes": 10**30}):
        with control_client.connect(box.control, request | field, 30) as (connection, _):
            assert "needs a proper" in json.loads(connection.recv(4096))["error"]
    assert (box.transfers(), box.stored_bytes()) == ([], 0)
