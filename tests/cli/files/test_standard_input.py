"""`ferry send -` sends what a pipe brings."""

from pathlib import Path

import pytest

from support.netns.daemons import run


def test_standard_input_reaches_each_recipient_under_its_name(net):
    a, b, c = net.line("abc")
    net.start()
    flags = ("--name", "met/today.csv", "--to", "b", "--to", "c", "--wait")
    text = "12.5,80\n" * 200_000
    result = run("ferry", "send", "-c", a.file, "-", net.file("empty", 0), *flags, input=text)
    assert result.returncode == 0, result.stderr
    assert b.inbox() == c.inbox() == {"a/met/today.csv": text.encode(), "a/empty": b""}


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["-"], 2, "--name readings.csv"),
        (["-", "--name", "folder/"], 2, "needs a file's name"),
        (["-", "--name", "../x"], 2, "cannot have .."),
        (["-", "-", "--name", "x"], 2, "only once"),
        ([__file__, "--name", "x"], 2, "needs the path -"),
        (["-", "--name", "x"], 1, "larger than the store's quota"),
    ],
)
def test_a_mistake_or_endless_input_sends_nothing(net, arguments, status, message):
    west = net.box("west", **{"store.quota": "1MB"})
    net.start()
    with Path("/dev/zero").open("rb") as endless:
        result = run("ferry", "send", "-c", west.file, *arguments, "--to", "east", stdin=endless)
    assert (result.returncode, message in result.stderr) == (status, True), result.stderr
    assert west.transfers() == []
