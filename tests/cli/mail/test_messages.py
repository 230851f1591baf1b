"""`ferry post` and `ferry listen` with real daemons."""

import json
import signal
import subprocess
from pathlib import Path

import pytest

from support.netns.daemons import TIMEOUT, run, wait_for
from support.netns.daily import Station, message_storm, start

NASTY = "$(touch pwned); `id` \"'\n-rf \x1b[2J"


@pytest.fixture
def ends(net):
    hut, base = net.line(["hut", "base"])
    net.start()
    return hut, base


def post(hut, topic, text, *options, **more):
    flags = ("-c", hut.file, "--to", "base", "--topic", topic, "--wait", *options)
    result = run("ferry", "post", *flags, "--", text, **more)
    assert result.returncode == 0, result.stderr
    return result.stdout


def script(net, text):
    (path := net.folder / "hook").write_text(f"#!/bin/sh\ncd {net.folder}\n{text}\n")
    path.chmod(0o755)
    return path


def test_messages_wait_through_a_restart_and_each_is_taken_once(ends):
    hut, base = ends
    assert "Delivered to base" in post(hut, "alarms/pump", NASTY, "--priority", "URGENT")
    post(hut, "alarms/door", "-", input="from a pipe\n")
    post(hut, "other", "-", "--lines", input="1\r\n\n3")
    for _ in range(2):
        post(hut, "other", "only once", "--key", "k")
    base.restart()
    assert "alarms/pump" in base.ferry("status").stdout

    (line,) = base.ferry(
        "listen", "--topic", "alarms/#", "--count", 1, "--json"
    ).stdout.splitlines()
    expected = {"version": 1, "from": "hut", "topic": "alarms/pump", "text": NASTY, "attempt": 1}
    assert json.loads(line).items() >= (expected | {"priority": "urgent"}).items()
    assert base.ferry("listen", "--topic", "#", "--drain").stdout.splitlines() == [
        "hut alarms/door: from a pipe",
        *(f"hut other: {text}" for text in ("1", "", "3", "only once")),
    ]
    assert (base.status()["mailboxes"], base.inbox()) == ([], {})


def test_a_command_gets_the_senders_words_only_as_data(net, ends):
    hut, base = ends
    post(hut, "a; touch pwned", NASTY)
    hut.client.wait(hut.client.send("base", net.file("$(touch pwned) -x", 5)))
    hook = script(
        net, 'printf "%s|" "$@" "$FERRY_FROM" "$FERRY_TOPIC$FERRY_NAME" >> seen; cat >> seen'
    )
    for what in (("--topic", "#"), ("--files",)):
        assert base.ferry("listen", *what, "--drain", "--exec", f"{hook} 'a b'").returncode == 0
    path = base.state / "inbox/hut/$(touch pwned) -x"
    seen = f"a b|hut|a; touch pwned|{NASTY}a b|{path}|hut|{path.name}|"
    assert ((net.folder / "seen").read_text(), list(net.folder.rglob("pwned"))) == (seen, [])


def test_a_failing_command_keeps_its_message_until_it_is_cancelled(net, ends):
    hut, base = ends
    for text in ("poison", "fine"):
        post(hut, "t", text)
    hook = script(net, 'text=$(cat); [ "$text" = fine ] || exit 7; echo "$text" >> seen')
    once = base.ferry("listen", "--topic", "t", "--exec", hook, "--attempts", 1)
    assert (once.returncode, "status 7" in once.stderr) == (1, True)

    start(base, "listen", "--topic", "t", "--exec", hook, stderr=subprocess.DEVNULL)
    assert "status 7" in wait_for(lambda: base.problems().get("listener_fails"), "the problem")
    (mailbox,) = base.status()["mailboxes"]
    assert "Removed 1 message" in base.ferry("cancel", mailbox["first_id"]).stdout
    wait_for(lambda: not base.status()["mailboxes"], "the next message")
    assert ((net.folder / "seen").read_text(), base.problems()) == ("fine\n", {})


@pytest.mark.parametrize(("stop", "then"), [(signal.SIGKILL, ["1", "2"]), (signal.SIGTERM, ["2"])])
def test_a_listener_that_dies_in_mid_message_sees_it_again_unless_it_could_finish(
    net, ends, stop, then
):
    hut, base = ends
    post(hut, "t", "-", "--lines", input="1\n2\n")
    hook = script(net, "touch began; until [ -e go ]; do sleep 0.05; done")
    listener = start(base, "listen", "--topic", "t", "--exec", hook)
    wait_for((net.folder / "began").exists, "the command")
    listener.send_signal(stop)
    (net.folder / "go").touch()
    assert listener.wait(TIMEOUT) == (0 if stop == signal.SIGTERM else -stop)
    wait_for(lambda: not base.status()["listeners"], "the listener to go")
    lines = base.ferry("listen", "--topic", "t", "--drain", "--json").stdout.splitlines()
    assert [json.loads(each)["text"] for each in lines] == then
    assert json.loads(lines[0])["attempt"] == len(then)


def test_each_named_listener_gets_every_file_once_and_skips_those_that_are_gone(net, ends):
    hut, base = ends
    hut.client.wait(hut.client.send("base", net.file("a", 1), net.file("b", 2)))
    (folder := net.folder / "logs").mkdir()
    (folder / "c").write_text("abc")
    hut.ferry("sync", folder, "--to", "base", "--wait")

    def listen(*options):
        return base.ferry("listen", "--files", "--drain", *options)

    wait_for(lambda: len(base.client.transfers()["arrived"]) == 2, "the record of the sync")
    lines = map(json.loads, listen("--json").stdout.splitlines())
    assert [(e["folder"], e["name"], e["bytes"]) for e in lines] == [
        *(("inbox", "a", 1), ("inbox", "b", 2), ("synced", "logs/c", 3))
    ]
    assert listen().stdout == ""
    (base.state / "inbox/hut/a").unlink()
    other = listen("--as", "other", "--exec", "wc -c")
    assert ([line[0] for line in other.stdout.splitlines()], "skipping" in other.stderr) == (
        ["2", "3"],
        True,
    )


def test_a_full_disk_for_its_output_ends_a_listener_with_one_line_and_loses_nothing(ends):
    hut, base = ends
    post(hut, "t", "alarm")
    with Path("/dev/full").open("w") as full:
        listener = start(base, "listen", "--topic", "t", stdout=full, stderr=subprocess.PIPE)
    assert listener.wait(TIMEOUT) == 1
    assert listener.stderr.read() == "ferry: cannot write its output: No space left on device\n"
    assert base.ferry("listen", "--topic", "t", "--drain").stdout == "hut t: alarm\n"


def test_a_message_that_expires_fails_its_wait_and_mistakes_get_one_line(ends):
    hut, _ = ends
    flags = ("--to", "nobody", "--topic", "t", "--lifetime", "1s", "--wait")
    late = hut.ferry("post", *flags, "x")
    assert (late.returncode, "its lifetime ran out" in late.stderr) == (1, True)
    for command, text in (
        (("post", "--to", "hut", "--topic", "t", "x"), "own name"),
        (("post", "--to", "base", "--topic", "$sync/x", "x"), "ferryd's own"),
        (("post", "--to", "base", "--topic", "t", "--lines", "x"), "give -"),
        (("listen", "--topic", "t", "--exec", "/no/such/program"), "no program"),
        (("listen", "--topic", "t", "--as", "x"), "needs --files"),
    ):
        result = hut.ferry(*command)
        assert (result.returncode, text in result.stderr, result.stderr.count("\n")) == (2, True, 1)
    large = run(
        "ferry", "post", "-c", hut.file, "--to", "base", "--topic", "t", "-", input="x" * 2_000_000
    )
    assert (large.returncode, "1 MiB" in large.stderr) == (2, True)


@pytest.mark.parametrize(
    ("count", "kills"), [(500, 2), pytest.param(10_000, 6, marks=pytest.mark.long)]
)
def test_messages_cross_the_ferry_in_order_while_everything_is_killed(net, count, kills):
    assert message_storm(Station(net), seed=count, count=count, kills=kills) <= kills
