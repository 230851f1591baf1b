"""`ferry send`, `transfers` and `cancel`, and the outbox, with real daemons."""

import json
import os
import pty
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress

import pytest

from ferryd.protocol.wire.send_id import weight_of
from support.netns.daemons import BIN, WITHOUT_PRIVILEGES, contents, wait_for


@pytest.fixture
def pair(net):
    west, east = net.line(["west", "east"])
    net.start()
    return west, east


@pytest.fixture
def alone(net):
    west = net.box("west", **{"store.quota": "1MB"})
    net.start()
    return west


def test_a_folder_arrives_with_every_name_as_it_was(net, pair):
    west, east = pair
    names = ["empty", "with space.csv", "Тромсё/観測 شمس.dat", "-rf", ".hidden", "a\n\x1b[31m[b]"]
    for size, name in enumerate([*names, os.fsdecode(b"latin\xe9")]):
        net.file(f"season/{name}", size * 9000)
    folder = net.folder / "files/season"
    os.mkfifo(folder / "pipe")
    (folder / "loop").symlink_to(folder)

    result = west.ferry("send", f"{folder}/", "--to", "EAST", "--wait")
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("warning: skipping") == 2
    assert "Accepted 7 files" in result.stdout
    (folder / "loop").unlink()
    assert east.inbox() == {f"west/season/{name}": data for name, data in contents(folder).items()}

    listing = json.loads(west.ferry("transfers", "--json").stdout)
    assert listing["version"] == 1
    assert {"id", "name", "to", "bytes", "state"} <= listing["transfers"][0].keys()
    assert [each["state"] for each in listing["transfers"]] == ["delivered"] * 7
    assert "season/ (7 files)" in west.ferry("transfers").stdout
    assert "inbox/west/season/ (7 files)" in east.ferry("transfers").stdout
    table = west.ferry("transfers", "--files").stdout
    assert "観測" in table
    assert west.ferry("transfers", "--undelivered").stdout == "7 files: 7 delivered.\n"
    assert "\x1b" not in table + east.log + west.log


def test_what_is_sent_is_the_file_as_it_was_when_send_returned(net):
    west, east = net.line(["west", "east"])
    west.start()
    west.wait_until_ready()
    path = net.file("log", 100_000)
    before = path.read_bytes()
    west.send(east, path)
    path.write_bytes(b"changed")
    west.send(east, path)
    path.unlink()
    east.start()
    wait_for(west.has_receipts)
    assert sorted(east.inbox()) == ["west/log", "west/log (2)"]
    assert set(east.inbox().values()) == {before, b"changed"}


@pytest.mark.parametrize("mode", ["ab", "r+b"], ids=["grows", "is rewritten"])
def test_a_file_that_changes_while_it_is_read_is_never_sent_as_a_mixture(net, pair, mode):
    west, east = pair
    path, is_done = net.folder / "busy", threading.Event()
    path.write_bytes(bytes(30_000_000))

    def write():
        """Write a counter at the start and then at the end, so they differ by 1 at most."""
        with path.open(mode, buffering=0) as file:
            count = 0
            while not is_done.wait(0.0005):
                count += 1
                for offset in (0, 30_000_000 - 4):
                    file.seek(offset)
                    file.write(count.to_bytes(4))

    writer = threading.Thread(target=write)
    writer.start()
    result = west.ferry("send", path, "--to", "east", "--wait")
    is_done.set()
    writer.join()
    if mode == "ab":
        assert result.returncode == 0
        assert path.read_bytes().startswith(east.inbox()["west/busy"])
    elif result.returncode:
        assert "keeps changing" in result.stderr
        assert (west.transfers(), contents(west.state / "store/outgoing")) == ([], {})
    else:  # the writer was held up for long enough
        got = east.inbox()["west/busy"]
        assert int.from_bytes(got[:4]) - int.from_bytes(got[-4:]) in (0, 1)


def test_bad_input_is_refused_in_one_line_and_nothing_is_accepted(net, alone):
    good, empty = net.file("good", 10), net.folder / "empty"
    empty.mkdir()
    for arguments, status, output in [
        ([good, "--to", ""], 2, "name is empty"),
        ([good, "--to", "../east"], 2, "is no node's name"),
        ([good, "--to", "WEST"], 2, "own name"),
        ([good, net.folder / "absent", "--to", "east"], 2, "absent: No such file"),
        (["", "--to", "east"], 2, "No such file"),
        ([empty, "--to", "east"], 2, "no files in"),
        (["/dev/null", "--to", "east"], 2, "neither a file nor a folder"),
        ([good, net.file("huge", 2_000_000), "--to", "east", "--wait"], 1, "huge: its 2 MB"),
        ([good, "--to", "east", "--resume", "abc"], 2, "all of its id"),
        ([net.file("half", 500_000)] * 2 + ["--to", "east"], 1, "can never fit at once"),
    ]:
        result = alone.ferry("send", *arguments)
        assert (result.returncode, result.stdout, result.stderr.count("\n")) == (status, "", 1)
        assert output in result.stderr
    assert alone.transfers() == []


def test_an_unknown_name_is_accepted_with_a_warning_and_can_be_cancelled(net, alone):
    result = alone.ferry("send", net.file("a", 10), net.file("b", 10), "--to", "esat")
    assert result.returncode == 0
    assert "warning: no node called esat" in result.stderr
    assert alone.ferry("transfers", "--files").stdout.count("(no node of that name") == 2
    first, second = (each["id"] for each in alone.transfers())

    assert "Cancelled 1 file" in alone.ferry("cancel", second).stdout
    assert [each["state"] for each in alone.transfers()] == ["waiting", "cancelled"]
    assert "The copies are in" in alone.ferry("cancel", first[:6], "--keep").stdout
    assert list(contents(alone.state / "returned")) == ["esat/a"]
    wait_for(lambda: not alone.stored_bytes())
    for unknown in (f"{first}0", "", "%' OR 1"):
        result = alone.ferry("cancel", unknown)
        assert (result.returncode, "no transfer has the id" in result.stderr) == (2, True)


def test_a_delivered_file_cannot_be_cancelled(net, pair):
    west, east = pair
    transfer = west.send(east, net.file("a", 10))
    wait_for(west.has_receipts)
    result = west.ferry("cancel", transfer)
    assert (result.returncode, "already delivered" in result.stderr) == (1, True)


def waiting_send(box, *arguments, **options):
    options.setdefault("stderr", subprocess.PIPE)
    command = [BIN / "ferry", "send", "-c", box.file, *arguments, "--wait"]
    return box.spawn(*command, stdout=subprocess.PIPE, **options)


def test_a_waiting_send_outlasts_a_restart_and_fails_when_it_is_cancelled(net, alone):
    send = waiting_send(alone, net.file("a", 10), "--to", "east")
    assert "Accepted" in send.stdout.readline()
    alone.restart()
    alone.ferry("cancel", alone.transfers()[0]["id"])
    assert "1 cancelled" in send.communicate(timeout=60)[1]
    assert send.returncode == 1


def held_send(net, box):
    """Start a send of ten files, of which three fit the quota, and wait until it is held back."""
    box.settings["store.quota"] = "1.2MB"
    box.start()
    box.wait_until_ready()
    for number in range(10):
        folder = net.file(f"season/{number}", 300_000).parent
    send = waiting_send(box, folder, "--to", "east")
    while "held back" not in send.stderr.readline():
        assert send.poll() is None
    assert len(box.transfers()) == 3
    return send, folder, box.transfers()[0]["id"].partition("-")[0]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_with_wait_more_than_the_quota_goes_through_once_in_spite_of_a_restart(net, stop):
    west, east = net.line(["west", "east"])
    send, *_ = held_send(net, west)
    west.daemon.send_signal(stop)
    west.daemon.wait(30)
    net.start()
    assert send.wait(120) == 0
    assert sorted(east.inbox()) == [f"west/season/{number}" for number in range(10)]


def test_a_send_that_was_interrupted_says_how_to_resume_it(net):
    west, east = net.line(["west", "east"])
    send, folder, send_id = held_send(net, west)
    send.send_signal(signal.SIGINT)
    assert f"--resume {send_id}" in send.communicate(timeout=60)[1]
    east.start()
    result = west.ferry("send", folder, "--to", "east", "--wait", "--resume", send_id)
    assert (result.returncode, "Accepted 10 files" in result.stdout) == (0, True)
    assert len(east.inbox()) == len(west.transfers()) == 10


def test_cancelling_stops_a_send_that_is_still_waiting_for_room(net):
    west = net.box("west")
    send, _, send_id = held_send(net, west)
    assert "is stopped" in west.ferry("cancel", send_id[:8]).stdout
    assert "has been cancelled" in send.communicate(timeout=60)[1]
    assert {each["state"] for each in west.transfers()} == {"cancelled"}


def test_a_receiver_can_discard_what_a_vanished_sender_began(net):
    west, east = net.line(["west", "east"], mbit=1)
    net.start()
    send_id = west.send(east, net.file("season", 30_000_000))
    wait_for(lambda: "season" in east.ferry("transfers").stdout)
    west.kill()
    wait_for(lambda: not east.neighbours())
    assert "Discarded" in east.ferry("cancel", send_id).stdout
    assert not contents(east.state / "store/incoming")


def test_a_file_in_the_outbox_that_has_no_room_is_named_and_lets_smaller_ones_by(net, alone):
    alone.ferry("send", net.file("earlier", 500_000), "--to", "east")
    shutil.rmtree(alone.state / "outbox")
    wait_for((alone.state / "outbox").exists)
    (folder := alone.state / "outbox/east").mkdir()
    shutil.copy(net.file("1-large", 500_000), folder)
    shutil.copy(net.file("2-small", 10), folder)
    wait_for(lambda: list(contents(folder)) == ["1-large"] and alone.status()["outbox"]["problems"])
    for command in ("status", "transfers"):
        assert "outbox/east/1-large: it must wait" in alone.ferry(command).stdout


def test_a_terminal_gets_a_bar_and_an_interrupt_leaves_the_file_on_its_way(net, alone):
    ours, theirs = pty.openpty()
    wrapper = ["env", "TERM=xterm", "COLUMNS=120", BIN / "ferry", "send", "-c", alone.file]
    arguments = [net.file("a", 500_000), "--to", "east", "--wait"]
    send = alone.spawn(*wrapper, *arguments, stderr=theirs, stdout=subprocess.DEVNULL)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:  # noqa: PTH123
        shown = b""
        while b"waiting here" not in shown:
            shown += terminal.read(4096)
        send.send_signal(signal.SIGINT)
        with suppress(OSError):
            while more := terminal.read(4096):
                shown += more
    assert "━".encode() in shown
    assert b"stay on their way" in shown
    assert (send.wait(30), alone.transfers()[0]["state"]) == (130, "waiting")


def test_many_sends_at_once_all_get_their_turn(net, pair):
    west, east = pair
    sends = [waiting_send(west, net.file(f"{n}", 50_000), "--to", "east") for n in range(20)]
    assert [send.wait(120) for send in sends] == [0] * 20
    assert len(east.inbox()) == 20


def test_without_a_daemon_each_command_says_how_to_start_one(net):
    west = net.box("west")
    west.write_file()
    for arguments in (["send", west.file, "--to", "east"], ["transfers"], ["cancel", "abcd"]):
        result = west.ferry(*arguments)
        assert (result.returncode, "start it with" in result.stderr) == (1, True)


def test_the_outbox_sends_what_is_finished_whatever_its_clock_said_and_nothing_else(net, pair):
    west, east = pair
    outbox = west.state / "outbox"
    (folder := outbox / "east/day 1").mkdir(parents=True)
    for name, year in (("old.csv", 1970), ("new.csv", 2100)):
        (folder / name).write_text(name)
        os.utime(folder / name, ((year - 1970) * 3.15e7,) * 2)
    for name in (".hidden", "x.tmp"):
        (folder / name).write_text("unfinished")
    (folder / "link").symlink_to(net.folder / "network.key")
    (outbox / "stray").write_text("for nobody")
    (outbox / "no name").mkdir()

    with (folder / "open.csv").open("w") as logger:
        print("first", file=logger, flush=True)
        wait_for(lambda: len(east.inbox()) >= 2)
        time.sleep(1.5)
        assert east.inbox() == {f"west/day 1/{n}": n.encode() for n in ("old.csv", "new.csv")}
        print("last", file=logger)
    wait_for(lambda: east.inbox().get("west/day 1/open.csv") == b"first\nlast\n")
    wait_for(lambda: {path.name for path in folder.iterdir()} == {".hidden", "x.tmp", "link"})
    for output in ("outbox/stray: put files in", "is no node's name", "link: links and special"):
        assert west.log.count(output) == 1


def test_links_to_one_file_in_the_outbox_are_each_sent_once(net):
    west, east = net.line(["west", "east"])
    (folder := west.state / "outbox/east").mkdir(parents=True)
    for name in "abc":
        (folder / name).hardlink_to(net.file("data", 10))
    net.start()
    wait_for(lambda: not contents(folder) and west.has_receipts())
    assert sorted(east.inbox()) == ["west/a", "west/b", "west/c"]


def test_a_file_that_stays_in_the_outbox_after_it_was_accepted_is_not_sent_twice(net):
    """A crash between acceptance and removal would leave it there. Here a read-only folder does."""
    west, east = net.line(["west", "east"])
    del west.settings["address"]
    west.wrapper = WITHOUT_PRIVILEGES
    (folder := west.state / "outbox/east").mkdir(parents=True)
    shutil.copy(net.file("a", 1000), folder)
    folder.chmod(0o555)
    net.start()
    wait_for(lambda: "cannot be removed" in west.log)
    west.kill()
    folder.chmod(0o755)
    west.restart()
    wait_for(lambda: not contents(folder) and west.has_receipts())
    assert (len(west.transfers()), list(east.inbox())) == (1, ["west/a"])


def test_a_send_has_the_weight_that_it_is_given_or_else_that_of_the_node_file(net):
    west, east = net.line(["west", "east"])
    west.weights["East"] = 5
    net.start()
    path = net.file("data", 1000)
    ids = [west.send(east, path), west.send(east, path, "--weight", "0.25")]
    assert [weight_of(bytes.fromhex(each)) for each in ids] == pytest.approx([5, 0.25], rel=0.03)
    wait_for(west.has_receipts)

    for wrong in ("0", "nan", "heavy"):
        result = west.ferry("send", path, "--to", "east", "--weight", wrong)
        assert result.returncode == 2
        assert "--weight: must be a number from 0.001 to 1000000" in result.stderr
