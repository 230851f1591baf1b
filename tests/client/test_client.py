"""`ferryd.client`, and the control protocol beneath it, as the manual describes them."""

import dataclasses
import json
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from ferryd import client
from ferryd.client import BadInputError, Client, FerryError, NoSpaceError, NotRunningError
from ferryd.daemon.control.server import MAX_SESSIONS
from support.netns.daemons import TIMEOUT, contents, wait_for
from support.netns.daily import start

MANUAL = (Path(__file__).parents[2] / "docs/client.md").read_text()


@pytest.fixture
def ends(net):
    hut, base = net.line(["hut", "base"])
    net.start()
    return hut, base


def test_the_manual_names_all_that_is_public():
    names = set(client.__all__)
    for kind in (getattr(client, name) for name in client.__all__ if name != "Priority"):
        names |= {name for name in vars(kind) if not name.startswith("_")} - {"exit_status"}
        names |= (
            {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
        )
    assert {name for name in names if not re.search(rf"`{name}\b", MANUAL)} == set()


def test_the_manuals_examples_run(net, ends):
    (net.folder / "report.pdf").write_text("pages")
    examples, outputs = re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL), []
    for box, example in zip(ends, examples, strict=True):
        options = {"cwd": net.folder, "env": {"FERRYD_CONFIG": str(box.file)}, "timeout": TIMEOUT}
        outputs.append(
            subprocess.check_output([sys.executable, "-c", example], text=True, **options)
        )
    assert outputs[0].endswith("5 of 5 \n")
    assert outputs[1] == f"hut pump 2 has stopped\n{ends[1].state}/inbox/hut/report.pdf\n"


def test_a_message_stays_until_it_is_dealt_with_and_is_not_repeated_by_a_restart(ends):
    hut, base = ends
    bodies = [b"\xff\0", "é", b"", bytes(range(256)) * 4096]
    assert hut.client.wait(hut.client.post_many("base", "t", bodies)[-1], TIMEOUT)
    with pytest.raises(KeyError), base.client.listen("t") as messages:
        raise KeyError(next(messages))
    with base.client.listen("t") as messages:
        first = messages.get(TIMEOUT)
        assert (first.data, first.text, first.attempt) == (b"\xff\0", "\ufffd\0", 2)
        messages.fail("not now")
        assert messages.get(0).id == first.id
        base.restart()
        assert [messages.get(0).data for _ in range(3)] == ["é".encode(), *bodies[2:]]
    with base.client.listen("t") as messages:
        assert messages.get(0.05) is None


def test_cancelling_a_message_ends_the_pause_of_the_listener_that_failed_at_it(ends):
    hut, base = ends
    assert hut.client.wait(hut.client.post_many("base", "t", ["poison", "fine"])[1], TIMEOUT)
    with base.client.listen("t") as listener:
        poison = listener.get()
        pause = threading.Thread(target=listener.fail, args=("it fails", 3600), daemon=True)
        pause.start()
        wait_for(lambda: "listener_fails" in base.problems(), "the failure")
        assert pause.is_alive()
        base.client.cancel(poison.id)
        pause.join(TIMEOUT)
        assert (pause.is_alive(), listener.get().text) == (False, "fine")


def test_a_daemon_stops_cleanly_while_a_listener_waits(ends):
    _, base = ends
    listener = start(base, "listen", "--topic", "t", stderr=subprocess.DEVNULL)
    wait_for(lambda: base.status()["listeners"], "the listener")
    base.daemon.terminate()
    assert base.daemon.wait(TIMEOUT) == 0
    assert ("Traceback" in base.log, listener.poll()) == (False, None)


def test_listeners_that_share_a_topic_keep_its_order(ends):
    hut, base = ends
    for topic in "aab":
        hut.client.wait(hut.client.post("base", topic, topic), TIMEOUT)
    with base.client.listen("a") as one, base.client.listen("#") as other:
        first = one.get(0)
        assert [each and each.topic for each in (other.get(0), other.get(0))] == ["b", None]
        one.close()
        assert other.get(TIMEOUT).id == first.id
        other.done()


def test_many_listeners_shut_no_other_client_out(net, ends):
    _, base = ends
    for _ in range(MAX_SESSIONS):
        net.stack.callback(base.client.listen("t").close)
    with pytest.raises(client.BusyError):
        base.client.listen("t")
    assert len(base.status()["listeners"]) == MAX_SESSIONS


def test_a_send_to_several_nodes_needs_the_room_of_one(net):
    hub, *others = net.line(["hub", "a", "b", "c"])
    hub.settings["store.quota"] = "2MB"
    hub.start()
    hub.wait_until_ready()
    for number in range(40):
        folder = net.file(f"maps/{number}", 30_000).parent
    sent = hub.client.send(["a", "b", "c", "A"], folder)
    assert (list(sent.ids), sent.files, sent.size) == (["a", "b", "c"], 40, 1_200_000)
    with pytest.raises(NoSpaceError):
        hub.client.send("a", folder)
    with pytest.raises(TimeoutError):
        hub.client.wait(sent, timeout=0.1)
    assert {each["files"] for each in hub.status()["queues"]} == {40}
    for box in others:
        box.start()
    assert hub.client.wait(sent, TIMEOUT)
    expected = {f"hub/maps/{name}": content for name, content in contents(folder).items()}
    assert [box.inbox() for box in others] == [expected] * 3
    assert hub.ferry("send", folder / "0", "--all", "--wait").stdout.count("Delivered") == 3


def test_errors_have_their_kinds(net):
    (hut,) = net.line(["hut"])
    hut.settings["store.quota"] = "100kB"
    hut.write_file()
    notices = []
    node = Client(hut.file, notify=notices.append)
    for call in (node.status, lambda: node.post("base", "t", "x"), lambda: node.listen("t")):
        with pytest.raises(NotRunningError):
            call()
    net.start()
    for arguments in ({"priority": "soon"}, {"lifetime": -1}, {"lifetime": "1h"}, {"key": 7}):
        with pytest.raises(BadInputError):
            node.post("base", "t", "x", **arguments)
    for call, *arguments in (
        (node.post, "t", 5),
        (node.post_many, "t", b"abc"),
        (node.post_many, "t", "abc"),
        (node.send, [__file__]),
        (node.send,),
    ):
        with pytest.raises(BadInputError):
            call("base", *arguments)
    with pytest.raises(FerryError, match="raise 'quota'"):
        node.post("base", "t", bytes(200_000))
    with pytest.raises(NoSpaceError, match=r"the first \d+ were accepted"):
        node.post_many("base", "t", ["x"] * 100)
    assert "no node called base" in notices[0]
    (sent,) = node.transfers()["mail"]
    assert node.cancel(sent["id"])["cancelled"] == sent["states"]["waiting"] > 10
    assert (node.wait(sent["id"]), (hut.state / "returned").exists()) == (False, False)


def test_a_program_in_any_language_can_post_and_listen(ends):
    def talk(box, *lines):
        with socket.socket(socket.AF_UNIX) as client, client.makefile("rb") as replies:
            client.connect(str(box.control))
            for line in lines:
                client.sendall(
                    line if isinstance(line, bytes) else json.dumps(line).encode() + b"\n"
                )
                yield json.loads(replies.readline())

    hut, base = ends
    post = {
        "command": "post",
        "to": "base",
        "topic": "alarms",
        "messages": [{"bytes": 5, "key": "a"}],
    }
    assert list(talk(hut, post)) == [{"version": 1, "ready": True}]  # and then it hangs up
    _, accepted = talk(hut, post, b"flood")
    assert list(talk(hut, post)) == [accepted]
    listen = {"command": "listen", "topic": "alarms/#"}
    done = {"done": accepted["ids"][0], "next": True}
    _, first, second, error = talk(base, listen, {"next": True, "wait": None}, done, b"[]\n")
    assert (first["item"]["text"], second["item"], error["kind"]) == ("flood", None, "bad_input")
