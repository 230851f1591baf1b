"""Messages, synced folders and vitals, where some real daemons run a release that has none."""

import signal

from support import contents
from support.folders import snapshot, write
from support.netns.daemons import TIMEOUT, wait_for
from support.netns.versions import start_as, today, upgrade


def test_a_released_relay_carries_messages_folders_and_vitals(net, release):
    hut, old, base = net.line(["hut", "old", "base"])
    start_as(net, today(), {old: release})
    write((logs := net.folder / "logs") / "wind.csv", contents.noisy_csv(2_000_000))
    assert hut.ferry("sync", logs, "--to", "base", "--wait").returncode == 0
    assert snapshot(base.state / "synced/hut/logs") == snapshot(logs)
    ids = hut.client.post_many("base", "t", map(str, range(20)), priority="urgent", lifetime=600)
    assert hut.client.wait(ids[-1], TIMEOUT)
    with base.client.listen("t") as messages:
        assert [messages.get(0).text for _ in ids] == list(map(str, range(20)))
    nodes = {each.name: each for each in base.client.nodes()}
    assert (nodes["hut"].release, nodes["old"].release, nodes["old"].disk_free) == (
        today(),
        release,
        None,
    )
    assert not any("WARNING" in box.log for box in net.boxes)


def test_mail_for_a_released_node_waits_with_the_reason_until_that_is_upgraded(net, release):
    hut, old = net.line(["hut", "old"])
    start_as(net, today(), {old: release})
    sent = hut.client.post("old", "t", "hello")
    assert hut.client.wait(hut.client.send("old", net.file("file", 10)), TIMEOUT)
    assert "until it is upgraded" in wait_for(
        lambda: hut.problems().get("files_held"), "the problem"
    )
    assert ("until it is upgraded" in hut.client.progress(sent).reason, list(old.inbox())) == (
        True,
        ["hut/file"],
    )

    old.commands, old_commands = hut.commands, old.commands
    for command in (
        ("post", "--to", "hut", "--topic", "t", "x"),
        ("listen", "--files"),
        ("nodes",),
    ):
        assert "too old" in old.ferry(*command).stderr
    old.commands = old_commands
    upgrade(old, release, signal.SIGTERM)
    with old.client.listen("t") as messages:
        assert messages.get(TIMEOUT).text == "hello"
