"""`ferry send` says of each file and each flag what became of it."""

import json

import pytest

from support.netns.daemons import WITHOUT_PRIVILEGES, wait_for


@pytest.mark.parametrize("later", [b"12345 more", b"54321"], ids=["appended", "same size"])
@pytest.mark.parametrize("is_delivered", [True, False], ids=["delivered", "waiting"])
def test_a_resumed_send_delivers_the_bytes_that_are_named_now(net, later, is_delivered):
    west, east = net.line(["west", "east"])
    net.start()
    west.set_link(east, "up" if is_delivered else "down")
    log, same = net.file("log", 0), net.file("same", 100)
    log.write_bytes(b"12345")
    send_id = west.send(east, log, same)
    if is_delivered:
        wait_for(west.has_receipts)
    log.write_bytes(later)
    again = (log, same, "--to", "east", "--resume", send_id)
    assert "log is not as it was" in west.ferry("send", *again).stderr
    west.set_link(east, "up")
    assert "Delivered" in west.ferry("send", *again, "--wait").stdout
    expected = {"log": b"12345", "log (2)": later, "same": same.read_bytes()}
    assert east.inbox() == {f"west/{name}": data for name, data in expected.items()}


def test_a_resumed_send_takes_a_file_that_has_changed_back(net):
    west, east = net.line(["west", "east"])
    net.start()
    send_id, path = "", net.file("conf", 0)
    for content in "ABAA":
        path.write_text(content)
        result = west.ferry("send", path, "--to", "east", "--resume", send_id, "--wait")
        send_id = west.transfers()[0]["id"].partition("-")[0]
    assert east.inbox() == {"west/conf": b"A", "west/conf (2)": b"B", "west/conf (3)": b"A"}
    assert "1 had been accepted before" in result.stdout


def test_each_recipient_gets_the_files_and_each_send_can_be_resumed(net):
    a, b, c = net.line("abc")
    net.start()
    path = net.file("data", 1000)
    command = (path, "--to", "b", "--to", "c", "--to", "B", "--wait", "--json")
    sent = json.loads(a.ferry("send", *command).stdout)
    assert b.inbox() == c.inbox() == {"a/data": path.read_bytes()}
    assert [each["state"] for each in sent["transfers"]] == ["delivered"] * 2

    resumed = [word for each in reversed(sent["ids"].values()) for word in ("--resume", each)]
    assert json.loads(a.ferry("send", *command, *resumed).stdout) == sent
    wrong = a.ferry("send", path, "--to", "b", "--resume", sent["ids"]["c"])
    assert (wrong.returncode, "was to c" in wrong.stderr) == (2, True)


def test_a_flag_that_takes_one_value_and_gets_two_is_warned_of(net):
    west = net.box("west")
    net.start()
    result = west.ferry("send", net.file("a", 1), "--to", "b", "--weight", "2", "--weight", "3")
    assert result.returncode == 0
    assert "--weight is given more than once; only the last counts" in result.stderr
    assert "more than once" not in west.ferry("status", "-c", west.file).stderr


def test_two_files_of_one_name_in_a_send_cause_a_warning(net):
    west, east = net.line(["west", "east"])
    net.start()
    met, soil = net.file("met/data.csv", 10), net.file("soil/data.csv", 20)
    result = west.ferry("send", met, soil, "--to", "east", "--wait")
    assert f"{met} and {soil} both travel as data.csv" in result.stderr
    assert east.inbox() == {
        "west/data.csv": met.read_bytes(),
        "west/data (2).csv": soil.read_bytes(),
    }


def test_versions_of_a_name_appear_in_the_order_sent_whatever_their_sizes(net):
    west, east = net.line(["west", "east"])
    net.start()
    west.set_link(east, "down")
    for size in (3_000_000, 10, 200_000):
        west.send(east, net.file("data.csv", size))
    west.set_link(east, "up")
    wait_for(west.has_receipts)
    sizes = {name: len(data) for name, data in east.inbox().items()}
    assert sizes == {
        "west/data.csv": 3_000_000,
        "west/data (2).csv": 10,
        "west/data (3).csv": 200_000,
    }


def test_what_is_skipped_in_a_folder_is_reported_and_the_rest_is_sent(net):
    west = net.box("west")
    net.start()
    folder = net.file("season/good", 10).parent
    net.file("season/bad", 10).chmod(0)
    (folder / "empty").mkdir()
    command = [net.commands / "ferry", "send", "-c", west.file, folder, "--to", "east"]
    result = west.run(*WITHOUT_PRIVILEGES, *command, check=False)
    assert result.returncode == 1
    assert f"not sent: {folder}/bad: Permission denied" in result.stderr
    assert f"empty folders are not carried: {folder}/empty" in result.stderr
    assert [each["name"] for each in west.transfers()] == ["season/good"]


def test_a_resumed_send_does_not_count_a_cancelled_file_as_accepted(net):
    west, east = net.line(["west", "east"])
    net.start()
    west.set_link(east, "down")
    west.ferry("cancel", send_id := west.send(east, path := net.file("data", 10)))
    west.set_link(east, "up")
    assert (
        "Delivered"
        in west.ferry("send", path, "--to", "east", "--resume", send_id, "--wait").stdout
    )
    assert list(east.inbox()) == ["west/data"]
