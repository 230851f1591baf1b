"""`ferry keygen` and `ferry status`, as commands."""

import json
import stat

import pytest

from ferryd.daemon.config import keyfile
from support.netns.daemons import run, wait_for


def test_keygen_writes_a_private_key_whatever_the_umask_and_never_the_same(tmp_path):
    files = [tmp_path / "one.key", tmp_path / "other.key"]
    for file, umask in zip(files, (0, 0o277), strict=True):
        assert run("ferry", "keygen", file, umask=umask).returncode == 0
        assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert keyfile.read_key(files[0]) != keyfile.read_key(files[1])


def test_keygen_overwrites_nothing_and_follows_no_link(tmp_path):
    (tmp_path / "old.key").write_text("precious")
    (tmp_path / "link.key").symlink_to("target")
    for name in ("old.key", "link.key"):
        result = run("ferry", "keygen", tmp_path / name)
        assert result.returncode != 0
        assert "already exists" in result.stderr
    assert (tmp_path / "old.key").read_text() == "precious"
    assert not (tmp_path / "target").exists()


@pytest.mark.parametrize("arguments", [[], ["fly"], ["lab"], ["keygen"], ["status", "--jsno"]])
def test_bad_usage_exits_with_2(arguments):
    result = run("ferry", *arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert "usage:" in result.stderr


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    file = tmp_path / "node.toml"
    file.write_text('name = "tromsø"\nkey_file = "network.key"', encoding="utf-8")
    keyfile.write_new_key(tmp_path / "network.key")
    result = run("ferryd", "-c", file, "--check", env={"PYTHONIOENCODING": "ascii"})
    assert "troms\\xf8" in result.stdout


def test_status_without_a_daemon_exits_with_1_and_says_how_to_start_one(tmp_path):
    file = tmp_path / "node.toml"
    file.write_text('name = "a"\nkey_file = "unreadable.key"\ncontrol = "a.sock"')
    result = run("ferry", "status", "-c", file, "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert f"ferryd -c {file}" in result.stderr


def test_status_shows_neighbours_queues_and_drops(net):
    one, other = net.line(["west", "west-gw"])
    net.start()
    one.udp(one.ip).sendto(b"waits", ("10.77.9.9", 9))
    other.daemon.terminate()
    wait_for(lambda: one.queued() and not one.neighbours())
    one.udp("127.0.0.1").sendto(b"junk", ("127.0.0.1", 7477))
    wait_for(lambda: "wrong_interface" in one.status()["drops"])

    status = json.loads(run("ferry", "status", "-c", one.file, "--json").stdout)
    assert (status["version"], status["name"], status["tunnels"]) == (1, "west", [])
    assert [(each["name"], each["up"]) for each in status["neighbours"]] == [("west-gw", False)]
    assert status["queues"] == [{"destination": "10.77.9.9", "packets": 1}]
    assert status["drops"]["wrong_interface"] == 1

    text = run("ferry", "status", "-c", one.file).stdout
    for shown in ("west: node in cluster default", "gone for", "10.77.9.9", "1 wrong_interface"):
        assert shown in text
