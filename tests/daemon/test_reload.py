"""Real daemons reload their node files on SIGHUP."""

import json
import stat
import threading
import time
from dataclasses import fields

import pytest

from ferryd.daemon.config import keyfile, reloadable
from ferryd.daemon.config.node_file import Config
from ferryd.protocol.common.settings import Settings
from support.netns.daemons import cable, wait_for


@pytest.fixture
def steady_traffic(net):
    """Starts streams both ways. Returns a function that ends them, and says if all arrived."""
    is_over = threading.Event()

    def start(one, other):
        streams = net.stream(one, other), net.stream(other, one)

        def send():
            while not is_over.wait(0.01):
                for stream in streams:
                    stream.send(1)

        def all_arrived():
            is_over.set()
            sender.join()
            return all(stream.sent and stream.each_arrived_once() for stream in streams)

        (sender := threading.Thread(target=send)).start()
        return all_arrived

    yield start
    is_over.set()


def link_interfaces(box):
    return {link["interface"] for each in box.status()["neighbours"] for link in each["links"]}


def test_every_setting_is_either_reloaded_or_said_to_need_a_restart():
    named = {
        field
        for each in (reloadable.RELOADABLE_KEYS | reloadable.RESTART_KEYS).values()
        for field in each
    }
    every = {f.name for f in fields(Config)} | {f"settings.{f.name}" for f in fields(Settings)}
    derived = {"file", "settings", "requires_store", "settings.has_store"}
    assert every - named == derived | {"settings.name"}


def test_links_tunnels_weights_and_keys_change_under_traffic_and_no_packet_is_lost(
    net, steady_traffic
):
    boat, hub = net.line(["boat", "hub"])
    cable(boat, "wwan0", "192.0.2.2/24", hub, "eth0", "192.0.2.1/24")
    keyfile.write_new_key(net.folder / "new.key")
    net.start()
    all_arrived = steady_traffic(boat, hub)

    hub.tunnel(boat)
    boat.tunnel(hub, {"remote": "192.0.2.1"})
    boat.weights["hub"] = 5
    assert "changed: [[tunnel]]\n" in hub.reload()
    assert "changed: [[tunnel]], [[weight]]\n" in boat.reload()
    wait_for(lambda: link_interfaces(boat) == {"to-hub", "tunnel:hub"})

    boat.interfaces.clear()
    assert "changed: [[link]]\n" in boat.reload()
    wait_for(lambda: link_interfaces(hub) == {"tunnel:boat"})
    assert boat.status()["interfaces"] == []
    assert "nodad" not in boat.run("ip", "addr", "show", "to-hub").stdout

    for box in (boat, hub):
        box.settings |= {"key_file": "new.key", "old_key_file": "network.key"}
        box.reload()
    wait_for(lambda: "All known nodes hold both" in boat.ferry("status").stdout)
    for box in (hub, boat):
        del box.settings["old_key_file"]
        box.reload()
    wait_for(lambda: "the settings changed" in hub.log and link_interfaces(hub) == {"tunnel:boat"})

    boat.interfaces, boat.tables = ["to-hub"], []
    boat.reload()
    wait_for(lambda: link_interfaces(hub) == {"to-boat"})
    assert all_arrived()
    assert [box.log.count("started") for box in (boat, hub)] == [1, 1]


def test_a_bad_file_is_refused_whole_and_the_old_settings_stay(net, steady_traffic):
    one, other = net.line("ab")
    net.start()
    all_arrived, good = steady_traffic(one, other), one.settings
    one.interfaces = []
    for bad, cause in [
        ({"port": "many"}, "'port' is \"many\""),
        ({"key_file": "gone.key"}, "gone.key does not exist"),
        ({"old_key_file": "network.key"}, "the same key"),
        ({"key_log": "no/such/folder"}, "cannot write the key log"),
        ({"name": "z"}, "this is a;"),
    ]:
        one.settings = good | bad
        assert cause in one.reload()
        assert cause in one.problems()["reload_refused"]
    one.file.write_text(f"[[[\n{one.file.read_text()}")
    result = one.ferry("status")
    assert (result.returncode, "not valid TOML" in result.stderr) == (0, True)
    assert "reload refused" in result.stdout
    one.file = one.file.rename(net.folder / "not-its-own.toml")
    assert one.ferry("status").returncode == 2
    one.file = net.folder / "a.toml"
    assert "does not exist" in one.reload(rewrites=False)
    assert one.neighbours() == {"b"}

    one.settings, one.interfaces = good | {"port": 7000, "store.quota": "1MB"}, ["to-b"]
    assert "changed: nothing" in one.reload()
    assert one.problems() == {"restart_needed": "changes wait for a restart: port, [store]"}
    assert all_arrived()
    assert "lost" not in other.log


def test_the_log_changes_its_level_and_form_and_a_key_log_gets_the_running_sessions(net):
    one, other = net.line("ab")
    net.start()
    one.settings |= {"log.level": "warning", "key_log": "keys"}
    assert "changed: key_log, [log]" in one.reload()
    keys = net.folder / "keys"
    assert [line.split()[0] for line in keys.read_text().splitlines()] == [
        "WELCOME",
        "SESSION",
        "SESSION",
    ]
    assert stat.S_IMODE(keys.stat().st_mode) == 0o600
    other.restart()
    wait_for(lambda: keys.read_text().count("WELCOME") > 1 and one.neighbours())
    assert one.log.count("found") == 1

    one.settings |= {"log.level": "DEBUG", "log.format": "json"}
    one.reload()
    other.daemon.terminate()
    other.daemon.wait()
    other.start()
    wait_for(lambda: "link_began" in one.log and '"debug"' in one.log)
    lines = [json.loads(line) for line in one.log.splitlines() if line.startswith("{")]
    (ended,) = (line for line in lines if line.get("event") == "link_ended")
    assert (ended["version"], ended["level"], ended["node"]) == (1, "info", "a")
    assert (ended["data"]["peer"], ended["data"]["interface"]) == ("b", "to-b")
    assert abs(ended["time"] - time.time()) < 60
